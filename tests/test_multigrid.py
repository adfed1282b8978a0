"""Multigrid gives the factor's results, in as many iterations on any mesh."""

import logging

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import scipy.sparse
import shapes
import ufl
from bodies import Body
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn
from cn_dolfinx.solvers.linear.interpolation import at_vertices, interpolation
from cn_dolfinx.solvers.linear.matrices import in_blocks, product

MULTIGRID, TETRAHEDRA = {"pc_type": "mg"}, CellType.tetrahedron


def two_blocks(n, cell=TETRAHEDRA):
    parts = [
        ((0, 0, -0.5), (1, 1, 0), (n + 1, n + 1, n // 2)),
        ((0.21, 0.23, 0.001), (0.81, 0.83, 0.4), (n, n, n // 2)),
    ]
    return shapes.grids(parts, cell, MPI.COMM_WORLD)


def pressed(options, n=2, cell=TETRAHEDRA, degree=2, friction=0.0, lam=0.58, **more):
    body = Body(two_blocks(n, cell), degree, petsc_options=options, **more)
    body.touch(friction=friction)
    body.top = body.hold(2, 0.4, [body.load / 5, 0, -body.load])
    body.set_up(body.neo_hookean(lam=lam), [body.hold(2, -0.5), body.top])
    assert body.solve(0.03).injectivity
    return body


def same_force(body):
    """Within 0.5%, as the contact's own parameters depend on the iterates."""
    return pytest.approx(force := body.force(body.top), abs=5e-3 * np.linalg.norm(force))


def per_solve(problem):
    return problem.control.linear.iterations / problem.control.linear.solves


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("cell", [TETRAHEDRA, CellType.hexahedron])
def test_the_interpolation_keeps_linear_functions(cell, degree):
    V = fem.functionspace(two_blocks(2, cell), ("Lagrange", degree, (3,)))
    values = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local] @ np.arange(9).reshape(3, 3) ** 2 + 1
    matrix = interpolation(V)
    assert product(matrix, at_vertices(V, values).ravel()) == pytest.approx(values.ravel(), rel=1e-12)
    matrix.destroy()


@pytest.mark.parametrize(
    "case",
    [
        pytest.param({"friction": 0.3}, marks=pytest.mark.parallel),
        {"degree": 1, "n": 4},
        {"lam": 190.0},
        {"length": 1e-3, "modulus": 1e9},
        {"as_residual": True},
        pytest.param({"degree": 3}, marks=pytest.mark.long),
        pytest.param({"cell": CellType.hexahedron}, marks=pytest.mark.long),
    ],
    ids=str,
)
@pytest.mark.long_after(2)
def test_the_force_is_that_of_the_factor(case):
    iterative, direct = pressed(MULTIGRID, **case), pressed({}, **case)
    assert "factor" in direct.problem.control.linear.name != iterative.problem.control.linear.name
    assert iterative.force(iterative.top) == same_force(direct)
    assert iterative.steps <= 1.5 * direct.steps


@pytest.mark.long
def test_iterations_do_not_grow_with_the_mesh_or_with_gamg_for_the_coarse_level():
    coarse, fine = (per_solve(pressed(MULTIGRID, n).problem) for n in (2, 6))
    by_gamg = pressed(MULTIGRID | {"mg_coarse_pc_type": "gamg", "mg_coarse_pc_gamg_coarse_eq_limit": 100}, 4).problem
    assert "GAMG" in by_gamg.control.linear.name
    assert max(fine, per_solve(by_gamg)) < 1.5 * coarse < 12


@pytest.mark.parallel
def test_a_block_is_filled_again_also_in_another_pattern():
    """The third rank has no rows."""
    comm, block = MPI.COMM_WORLD, PETSc.Mat()
    counts = np.array([12, 4, 0][: comm.size])
    own, is_chosen = np.arange(counts[comm.rank]) + counts[: comm.rank].sum(), np.arange(counts.sum()) % 4 < 3
    chosen = PETSc.IS().createGeneral(own[is_chosen[own]].astype(PETSc.IntType), comm)
    for seed in range(3):
        dense = scipy.sparse.random_array((counts.sum(),) * 2, density=0.1, rng=seed).toarray()
        rows, v = scipy.sparse.csr_array(dense[own]), np.arange(counts.sum()) + 1.0
        matrix = PETSc.Mat().createAIJ([(len(own), None)] * 2, csr=(rows.indptr, rows.indices, rows.data), comm=comm)
        block = in_blocks(matrix, chosen, 3, block)
        expected = dense[:, is_chosen] @ v[is_chosen]
        assert product(block, v[chosen.indices]) == pytest.approx(expected[chosen.indices])


@pytest.mark.parallel
@pytest.mark.long
def test_taylor_hood_elements_get_a_block_preconditioner():
    forces, names = [], []
    for options in (MULTIGRID, {"pc_type": "lu"}):
        mesh = two_blocks(2)
        elements = [basix.ufl.element("P", "tetrahedron", 2, shape=(3,)), basix.ufl.element("P", "tetrahedron", 1)]
        W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
        w = fem.Function(W)
        (u, p), x = ufl.split(w), ufl.SpatialCoordinate(mesh)
        energy = (ufl.inner(strain := ufl.sym(ufl.grad(u)), strain) + p * ufl.div(u)) * ufl.dx
        top = cn.dirichletbc(W.sub(0), (0, 0, -0.02), lambda at: np.isclose(at[2], 0.4))
        bcs = [top, cn.dirichletbc(W.sub(0), (0, 0, 0), lambda at: np.isclose(at[2], -0.5))]
        contact = cn.SurfaceContact(x + u)
        problem = cn.NonlinearProblem(ufl.derivative(energy, w), w, bcs=bcs, penalty=contact, petsc_options=options)
        assert problem.solve().injectivity
        forces.append(problem.reaction(top)[2])
        names.append(problem.control.linear.name)
    assert names[0].startswith("a block")
    assert names[1] == "a factor"
    assert forces[0] == pytest.approx(forces[1], rel=1e-3)


@pytest.mark.parametrize("friction", [0.0, 0.3])
@pytest.mark.long
def test_a_straight_column_buckles_until_it_meets_a_wall(friction):
    forces = []
    for options in (MULTIGRID, {}):
        mesh = shapes.grids([((0, 0, 0), (0.1, 0.2, 2), (1, 1, 12))], TETRAHEDRA, MPI.COMM_WORLD)
        body = Body(mesh, petsc_options=options)
        body.touch(friction=friction, obstacles=[cn.Plane((-0.1, 0, 0), (1, 0, 0)), cn.Plane((0.2, 0, 0), (-1, 0, 0))])
        top = body.hold(2, 2, [0, 0, -body.load])
        body.set_up(body.neo_hookean(), [body.hold(2, 0), top])
        assert body.solve(0.05).penalty_energy > 0
        forces.append(body.force(top)[2])
    assert forces[0] == pytest.approx(forces[1], rel=0.03)


@pytest.mark.long
def test_the_default_goes_by_size_and_the_log_tells(caplog):
    with caplog.at_level(logging.INFO, "cn_dolfinx"):
        for n, options in [(3, {}), (9, {}), (9, {"mat_mumps_icntl_14": 30})]:
            body = Body(
                shapes.grids([((0, 0, 0), (1, 1, 1), (n,) * 3)], TETRAHEDRA, MPI.COMM_WORLD), petsc_options=options
            )
            body.set_up(body.neo_hookean(), [body.hold(2, 0)])
            body.solve(0)
    assert [line for line in caplog.messages if line.startswith("Solving")] == [
        "Solving for 1,029 unknowns by a factor",
        "Solving for 20,577 unknowns by multigrid with a factor for degree 1",
        "Solving for 20,577 unknowns by a factor",
    ]


@pytest.mark.parallel
def test_after_a_stall_the_factor_takes_over():
    stalled, direct = pressed(MULTIGRID | {"mg_levels_ksp_max_it": 1, "ksp_max_it": 2}), pressed({})
    assert stalled.problem.control.linear.name == "a factor"
    assert stalled.force(stalled.top) == same_force(direct)


def test_after_a_stall_a_factor_without_room_says_what_it_needs():
    with pytest.raises(cn.ConvergenceError, match=r"Multigrid has not converged .* needs about [\d.]+ GB") as caught:
        pressed(MULTIGRID | {"ksp_max_it": 2, "mat_mumps_icntl_23": 1}, 6)
    assert caught.value.reason is cn.ConvergenceError.Reason.LINEAR_SOLVER


def test_multigrid_is_not_for_bfs():
    body = Body(cn.create_box_union(MPI.COMM_WORLD, [((0, 0), (1, 1))], 0.5), "bfs", petsc_options=MULTIGRID)
    body.set_up(body.neo_hookean(), [body.hold(1, 0), body.hold(1, 1, [0, -body.load])])
    with pytest.warns(UserWarning, match="pc_type has no effect: multigrid needs"):
        body.solve(0.1)
