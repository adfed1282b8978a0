"""Options, boundary data, logging and failures of MinimizationProblem."""

import logging
import sys

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import BOXES, body, model_one, paper_energy, position, side

import cn_dolfinx as cn

SQUARE = [((0, 0), (1, 1))]


def coarse(**options):
    return model_one(0.6, h=1 / 4, eps=0.5, **options)


@pytest.fixture(scope="module")
def coarse_energy():
    return coarse().problem.solve().energy


@pytest.mark.parametrize("kind", ["ntr", "ntl", "bnls", "bntr", "lmvm"])
@pytest.mark.long_after(3)
def test_other_tao_types_reach_the_same_minimum(kind, coarse_energy):
    result = coarse(petsc_options={"tao_type": kind}).problem.solve()
    assert result.energy == pytest.approx(coarse_energy, rel=1e-9)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_options_of_a_nonlinear_problem_script_serve(coarse_energy):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "snes_rtol": 1e-12}
    options |= {"snes_linesearch_type": "none", "snes_error_if_not_converged": True, "ksp_error_if_not_converged": True}
    result = coarse(solver="snes", petsc_options_prefix="mine_", petsc_options=options).problem.solve()
    assert result.energy == pytest.approx(coarse_energy, rel=1e-10)


def test_a_loose_tolerance_ends_the_solve_early(coarse_energy):
    result = coarse(petsc_options={"tao_gatol": 1.0}).problem.solve()
    assert coarse_energy * (1 + 1e-8) < result.energy < coarse_energy * 1.05


def test_command_line_overrides_the_dictionary(monkeypatch):
    m = coarse(petsc_options_prefix="box_", petsc_options={"tao_max_it": 500})
    monkeypatch.setattr(sys, "argv", ["script.py", "--h", "1", "-box_tao_max_it", "1"])
    with pytest.raises(cn.ConvergenceError, match="MAXITS"):
        m.problem.solve()
    assert not [key for key in PETSc.Options().getAll() if key.startswith("box_")]


def test_mistyped_option_is_reported():
    with pytest.warns(UserWarning, match="tao_tipe"):
        coarse(petsc_options={"tao_tipe": "ntr"}).problem.solve()


@pytest.mark.parallel
def test_unknown_solver_type_is_an_error():
    with pytest.raises(PETSc.Error, match="nonsense"):
        coarse(petsc_options={"tao_type": "nonsense"}).problem.solve()


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["tao", "snes"])
def test_failure_is_raised_and_leaves_the_unknown_alone(solver):
    m = coarse(solver=solver, petsc_options={f"{solver}_max_it": 1})
    with pytest.raises(cn.ConvergenceError, match="No minimum after"):
        m.problem.solve()
    assert not m.u.x.array.any()


@pytest.mark.parallel
def test_progress_is_logged_on_rank_zero(caplog):
    with caplog.at_level(logging.INFO, "cn_dolfinx"):
        result = coarse().problem.solve()
    if MPI.COMM_WORLD.rank == 0:
        assert f"{result.iterations:5d}  energy" in caplog.text
        assert f"Converged in {result.iterations} steps" in caplog.messages[-1]
    else:
        assert not caplog.messages


@pytest.mark.parallel
def test_large_dirichlet_data_give_the_homogeneous_state():
    m = body(SQUARE, 1 / 8)
    stretch = fem.Constant(m.mesh, 0.0)
    bc = cn.dirichletbc(m.V, stretch * m.x, lambda p: np.full(p.shape[1], True))
    problem = cn.MinimizationProblem(paper_energy(m), m.u, bcs=[bc])
    for scale in (0.7, 1.8):
        stretch.value = scale - 1
        assert problem.solve().energy == pytest.approx(4 * scale**4 - 4 + 4 / 3 * (scale**-12 - 1), rel=1e-10)
        assert position(m, (0.3, 0.6)) == pytest.approx([0.3 * scale, 0.6 * scale], abs=1e-8)


@pytest.mark.parallel
def test_one_cell_leaves_ranks_empty():
    def solve(comm):
        m = body(SQUARE, 1, comm)
        penalty = cn.CiarletNecas(m.y, 0.25, 1.8, smoothing=0.1)
        bcs = [cn.dirichletbc(m.V, (0, 0), side(1, 0))]
        return cn.MinimizationProblem(paper_energy(m, 0.5), m.u, penalty=penalty, bcs=bcs).solve().energy

    energy = solve(MPI.COMM_WORLD)
    assert energy < 0.249
    assert energy == pytest.approx(solve(MPI.COMM_SELF), rel=1e-10)


def test_native_conditions_are_accepted():
    m = body(SQUARE, 1 / 4)
    ours = cn.dirichletbc(m.V, (0, 0), side(1, 0))
    native = fem.dirichletbc(fem.Function(m.V), np.unique(ours.dof_indices()[0] // 2))
    energy = paper_energy(m, 0.5)
    expected = cn.MinimizationProblem(energy, m.u, bcs=[ours]).solve().energy
    m.u.x.array[:] = 0
    assert cn.MinimizationProblem(energy, m.u, bcs=[native]).solve().energy == pytest.approx(expected, rel=1e-12)


class Spring:
    """A nonlocal term of the user's: k/2 (a . u - 1)^2."""

    def __init__(self, u, a):
        self.u, self.a = u, a

    def _stretch(self):
        return self.a.dot(self.u.x.petsc_vec) - 1

    def energy(self):
        return 50 * self._stretch() ** 2

    def gradient(self):
        return 100 * self._stretch() * self.a

    def mult(self, _, v, out):
        out.axpby(100 * self.a.dot(v), 0, self.a)

    def hessian_operator(self, convex=False):
        return PETSc.Mat().createPython((self.a.sizes, self.a.sizes), self, comm=self.a.comm).setUp()

    def preconditioner_blocks(self):
        return np.empty((0, 0), dtype=np.int32), np.empty((0, 0, 0))

    def safe_step(self, step):
        return 1.0


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["tao", "snes"])
@pytest.mark.parametrize("h", [1, 1 / 2, 1 / 4])
def test_a_users_own_nonlocal_term(h, solver):
    mesh = cn.create_box_union(MPI.COMM_WORLD, SQUARE, h)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    mean = fem.petsc.assemble_vector(fem.form(ufl.TestFunction(u.function_space) * ufl.dx))
    mean.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    result = cn.MinimizationProblem(u**2 / 2 * ufl.dx, u, penalty=Spring(u, mean), solver=solver).solve()
    assert u.x.array == pytest.approx(100 / 101)
    # The first Hessian serves throughout, but the tolerance of the start, which is zero, must not.
    assert result.iterations <= 2


@pytest.mark.parallel
def test_bad_arguments_are_named():
    m, other = body(BOXES, 1 / 2), body(BOXES, 1 / 2)
    energy = paper_energy(m)
    foreign = cn.dirichletbc(other.V, (0, 0), side(1, 1.5))
    for error, message, arguments, options in [
        (TypeError, "must be a Function", (energy, m.y), {}),
        (TypeError, "must be a UFL form", (m.u[0] ** 2, m.u), {}),
        (TypeError, "must be a UFL form", (ufl.derivative(energy, m.u), m.u), {}),
        (ValueError, "does not depend on u", (energy, fem.Function(m.V)), {}),
        (ValueError, '"tao" or "snes"', (energy, m.u), {"solver": "newton"}),
        (TypeError, "penalty must be", (energy, m.u), {"penalty": energy}),
        (ValueError, "not built from the unknown", (energy, m.u), {"penalty": cn.CiarletNecas(other.y, 0.5)}),
        (ValueError, "another function space", (energy, m.u), {"bcs": [foreign]}),
    ]:
        with pytest.raises(error, match=message):
            cn.MinimizationProblem(*arguments, **options)


@pytest.mark.parallel
def test_nan_on_one_rank_is_raised_on_all():
    m = coarse()
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        m.u.x.array[0] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        m.problem.solve()


@pytest.mark.parallel
def test_the_cell_that_the_data_crush_is_named():
    m = body([((0, 0), (1, 0.5))], 1 / 2, degree=1)
    bcs = [cn.dirichletbc(m.V, (0, 0), lambda p: p[0] < 0.6), cn.dirichletbc(m.V, (-0.7, 0), lambda p: p[0] > 0.9)]
    energy = ufl.inner(ufl.grad(m.u), ufl.grad(m.u)) * ufl.dx
    with pytest.raises(cn.ConvergenceError, match=r"Only 71.4% .* cell at x = \(0.75, 0.25\)"):
        cn.MinimizationProblem(energy, m.u, bcs=bcs).solve()
    assert not m.u.x.array.any()
