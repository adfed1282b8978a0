"""What makes large problems fast leaves their answers alone."""

from mpi4py import MPI

import all_pairs
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from launch import ROOT, run
from models import BOXES, CUBES, PINCERS, body, c_shape, model_one, model_two, neo_hookean, overlap_boxes, side

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD


def prescribed_pincers(h):
    m = body(PINCERS, h, degree=1)

    def displacement(p):
        z = -p[0] - 1j * p[1]
        w = -abs(z) * np.exp(1.1j * np.angle(z))
        return np.array([w.real, w.imag]) - p[:2]

    m.u.interpolate(displacement)
    return m


def assert_same(penalty, other):
    assert penalty.energy() == pytest.approx(other.energy(), rel=1e-12)
    assert other.energy() > 0
    assert (penalty.gradient() - other.gradient()).norm() <= 1e-12 * other.gradient().norm()


@pytest.mark.parallel
@pytest.mark.parametrize("eps", [1 / 2, 1 / 8])
def test_boundary_search_on_the_prescribed_pincers(eps):
    m = prescribed_pincers(1 / 16)
    boundary, tree = (cn.CiarletNecas(m.y, eps, 0.5, smoothing=0.1, search=name) for name in ("boundary", "tree"))
    assert_same(boundary, tree)
    assert WORLD.allreduce(len(boundary._state().points.x)) < 0.6 * 11 * 16**2


def test_boundary_search_fills_a_deep_overlap():
    m = body(BOXES, 1 / 16)
    boundary, tree = (cn.CiarletNecas(m.y, 1 / 8, search=name) for name in ("boundary", "tree"))
    assert boundary.energy() == 0
    overlap_boxes(m, 0.9)
    assert_same(boundary, tree)


@pytest.mark.parametrize("name", ["model_one", "model_two", "overlap"])
@pytest.mark.long_after(1)
def test_boundary_search_reaches_the_reference(name):
    weight, energy = {"model_one": (1, 7.14350031), "model_two": (0.1, 0.53833748), "overlap": (0.01, 0.50793298)}[name]
    m = model_one(0.7) if name == "model_one" else model_two(weight, 0.25)
    penalty = cn.CiarletNecas(m.y, 0.25, 1.8, weight, 0.1, search="boundary")
    result = cn.MinimizationProblem(m.energy, m.u, penalty=penalty, bcs=m.bcs).solve(check=False)
    assert result.energy == pytest.approx(energy, rel=1e-6)


def test_boundary_search_with_the_defaults():
    m = c_shape()
    m.problem.solve()
    assert_same(cn.CiarletNecas(m.y, search="boundary"), m.penalty)


def test_boundary_search_misses_an_enclosed_body_and_the_check_does_not():
    m = body([((0, 0), (2, 2)), ((3, 0), (3.25, 0.25))], 1 / 16, degree=1)
    m.u.interpolate(lambda p: np.outer([-2.1, 0.9], p[0] > 2.5))
    assert cn.CiarletNecas(m.y, 1 / 8, search="boundary").energy() == 0
    assert cn.CiarletNecas(m.y, 1 / 8).energy() > 0
    assert cn.check_injectivity(m.y).injective is False


@pytest.mark.parallel
def test_dense_contact_on_few_ranks_is_shared_out():
    m = prescribed_pincers(1 / 16)
    penalty = cn.CiarletNecas(m.y, 0.5, 0.5, smoothing=0.1)
    assert penalty.energy() == pytest.approx(all_pairs.energy(m.y, 0.5, 0.5, 0.1), rel=1e-12)
    work = WORLD.allgather(np.diff(penalty._state().candidates.blocks.reshape(-1, 2, 2)).prod(axis=1).sum())
    assert min(work) > 0.8 * max(work)


@pytest.mark.parallel
def test_the_gradient_can_be_added_to_a_vector():
    m = prescribed_pincers(1 / 8)
    penalty, vector = cn.CiarletNecas(m.y, 0.5), m.u.x.petsc_vec.copy()
    assert (penalty.gradient(add_to=vector) - m.u.x.petsc_vec - penalty.gradient()).norm() < 1e-12 * vector.norm()
    with pytest.raises(ValueError, match="add_to must be"):
        penalty.gradient(add_to=m.u)


def test_a_change_of_derivative_dofs_alone_is_seen():
    m = body(BOXES, 1 / 4)
    overlap_boxes(m, 0.3)
    penalty = cn.CiarletNecas(m.y, 0.4, 1.8, smoothing=0.1)
    assert penalty.energy() == 0
    nodes = m.V.dofmap.list.reshape(-1, 4, 4)[:, :, 1].ravel()
    for size in (0.01, 0.1, 1.0):
        m.u.x.array[2 * nodes + 1] = np.random.default_rng(0).uniform(-size, size, len(nodes))
        assert penalty.energy() == pytest.approx(all_pairs.energy(m.y, 0.4, 1.8, 0.1), rel=1e-12)
    assert penalty.energy() > 0


@pytest.mark.parametrize(
    "options",
    [pytest.param({"pc_type": "gamg"}, marks=pytest.mark.parallel), {"pc_type": "gamg", "tao_type": "ntr"}],
    ids=["nls", "ntr"],
)
@pytest.mark.long
def test_multigrid_reaches_the_minimum_of_the_factorisation(options):
    m = body(CUBES, 1 / 4, degree=1)
    bcs = [cn.dirichletbc(m.V, (0, 0, -0.45 * sign), side(2, 1.5 * sign)) for sign in (1, -1)]
    states = []
    for each in ({}, options | {"pc_gamg_coarse_eq_limit": 50}):
        m.u.x.array[:] = 0
        penalty = cn.CiarletNecas(m.y, 0.5, 3.2, 0.1, 0.3)
        problem = cn.MinimizationProblem(neo_hookean(m), m.u, penalty=penalty, bcs=bcs, petsc_options=each)
        assert problem.solve(check=False).penalty_energy > 0
        states.append(m.u.x.array.copy())
    assert states[1] == pytest.approx(states[0], abs=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize(("source", "target"), [(None, None), (3, None), (None, 3)])
def test_a_function_is_carried_to_another_mesh(source, target):
    def cubic(p):
        return [p[0] ** 3 - p[0] * p[1], p[1] ** 2 * p[0] + np.sign(p[1])]

    coarse, fine = (
        body(BOXES, h, degree=degree, cell_type=degree and CellType.triangle)
        for h, degree in ((1 / 2, source), (1 / 5, target))
    )
    expected = fem.Function(fine.V)
    coarse.u.interpolate(cubic)
    expected.interpolate(cubic)
    cn.interpolate(fine.u, coarse.u)
    assert fine.u.x.array == pytest.approx(expected.x.array, abs=1e-11)
    with pytest.raises(ValueError, match="outside the mesh"):
        cn.interpolate(body(PINCERS, 1 / 2).u, coarse.u)


SECOND_RUN = """
import os, sys
from models import model_one
import threadpoolctl
from numba.core import event

forms = []
sys.addaudithook(lambda name, args: name == "subprocess.Popen" and "-O3" in args[1] and forms.append(args))
with event.install_recorder("numba:compile") as kernels:
    model_one(0.7).problem.solve()
compiled = len(kernels.buffer) + len(forms)
threads = max(pool["num_threads"] for pool in threadpoolctl.threadpool_info())
os.write(1, f"compiled {compiled}, threads {threads};".encode())
"""


@pytest.mark.long
def test_a_second_run_compiles_nothing_and_ranks_take_one_thread():
    unset = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"])
    for _ in range(2):
        result = run(["-c", SECOND_RUN], ranks=2, cwd=ROOT / "tests", env=unset)
    assert result.stdout.count("compiled 0, threads 1;") == 2
