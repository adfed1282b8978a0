"""Newton's method with contact: its tangent, its failures, and PETSc's part in it."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import residuals
import shapes
import tools
from bodies import Body
from dolfinx import fem
from dolfinx.fem import petsc
from test_surface_solves import CUBE, SQUARE, TETRAHEDRON, TRIANGLE

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [TRIANGLE, CUBE])
@pytest.mark.parametrize(("slide", "status"), [(1e-4, 1), (0.05, 2)])
def test_the_tangent_of_friction_is_the_derivative_of_its_forces(cell, slide, status):
    dim = 2 if cell is TRIANGLE else 3
    parts = [((0,) * dim, (1,) * (dim - 1) + (0.25,), (3,) * (dim - 1) + (1,))]
    parts += [((0.21,) * (dim - 1) + (0.25,), (0.74,) * (dim - 1) + (0.5,), (2,) * (dim - 1) + (1,))]
    body = Body(shapes.grids(parts, cell, WORLD), degree=1)
    body.touch(friction=2.0 if status == 1 else 0.2)
    shift = fem.Constant(body.mesh, -0.01 * np.eye(dim)[-1])
    body.set_up(body.neo_hookean(), [body.hold(dim - 1, 0), body.hold(dim - 1, 0.5, list(shift))])
    body.solve(0)
    before, contact = body.u.x.array.copy(), body.contact
    shift.value[:-1] = [slide, slide / 3][: dim - 1]
    saved = contact.saved_state()
    body.solve(0)
    assert set(body.at_nodes(contact.status())[1].ravel()) == {0, status}
    end = body.u.x.array.copy()
    # With the earlier history, the solution is a state in the middle of an increment.
    body.u.x.array[:] = before
    contact.restore(saved)
    body.u.x.array[:] = end
    tangent = contact.hessian()
    direction, product = tangent.createVecs()
    direction.array[:] = np.random.default_rng(WORLD.rank).normal(size=len(direction.array))
    tangent.mult(direction, product)
    forces, step, owned = [], 1e-10, len(direction.array)
    for sign in (1, -1):
        body.u.x.array[:owned] = end[:owned] + sign * step * direction.array
        forces.append(contact.gradient())
    assert ((forces[0] - forces[1]) / (2 * step) - product).norm() < 1e-5 * product.norm()


@pytest.mark.filterwarnings("ignore:.*is free to move")
def test_a_ring_is_held_by_rough_plates_alone():
    """A thin ring under two forces P closes by (pi / 4 - 2 / pi) P R^3 / (E I)."""
    with shapes.meshing(WORLD, 0.6) as made:
        shapes.occ.cut([(2, shapes.occ.addDisk(0, 0, 0, 10, 10))], [(2, shapes.occ.addDisk(0, 0, 0, 9.5, 9.5))])
    body = Body(made.mesh)
    plates = [cn.Plane((0, side * 9.95), (0, -side)) for side in (1, -1)]
    body.touch(obstacles=plates, friction=0.1)
    body.set_up(body.hookean(200e3, 0), [])
    body.solve(0)
    exact = 0.1 * 200e3 * 0.5**3 / 12 / (np.pi / 4 - 2 / np.pi) / 9.75**3
    assert body.force_on(plates[0])[1] == pytest.approx(exact, rel=0.02)


def test_a_shrink_fit_with_friction_needs_no_supports():
    """Lame's pressure for like rings with Poisson's ratio 0."""
    with shapes.meshing(WORLD, 0.2) as made:
        for inner, outer in [(0.5, 1.002), (1, 1.5)]:
            shapes.occ.cut(*([(2, shapes.occ.addDisk(0, 0, 0, r, r))] for r in (outer, inner)))
    body = Body(made.mesh)
    body.touch(friction=0.15)
    body.set_up(body.neo_hookean(0.5, 0), [])
    with pytest.warns(UserWarning, match="free"):
        body.solve(0)
    pressures = body.nodal_pressures()[1]
    assert pressures[pressures > 0].mean() == pytest.approx(0.002 / (3.25 / 1.25 + 1.25 / 0.75), rel=0.02)


@pytest.mark.long
@pytest.mark.parametrize("steps", [6, 10, 12, 16, 20])
def test_rubber_blocks_past_their_instability_stay_uniform_or_say_why(steps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            is_uniform, said = abs(residuals.rubber_blocks(steps=steps).error) < 0.02, ""
        except cn.ConvergenceError as error:
            is_uniform, said = False, str(error)
    assert is_uniform or "modes of single cells" in said + "".join(str(each.message) for each in caught)


@pytest.mark.long
@pytest.mark.parametrize("steps", [5, 12, 20])
def test_stabilised_rough_rubber_blocks_stay_uniform_in_any_number_of_load_steps(steps):
    assert abs(residuals.rubber_blocks(steps=steps, bulk=5, friction=0.3).error) < 0.01


@pytest.mark.parametrize("options", [{"cell": TETRAHEDRON, "n": 2, "weight": 1e-3}, {"cell": SQUARE}])
@pytest.mark.long
def test_an_increment_that_cannot_succeed_is_given_up_soon(options):
    with pytest.raises(cn.ConvergenceError, match="slides away") as caught:
        tools.incline(1.01, **options)
    assert caught.value.reason is cn.ConvergenceError.Reason.UNBOUNDED
    assert 1 < len(caught.value.history) <= 100


def pressed(**options):
    """A block on a rough plane, as a residual."""
    body = tools.block(SQUARE, 4, WORLD, as_residual=True, **options)
    body.touch(obstacles=[tools.floor(body)], friction=0.1)
    body.set_up(body.neo_hookean(), [body.hold(1, 0.25, [0, -0.05 * (1 + body.load)])])
    return body


@pytest.mark.parallel
def test_bounds_and_monitors_on_the_solver_are_honoured():
    free, body, norms = pressed(), pressed(), []
    free.solve(0)
    low, high = body.u.x.petsc_vec.duplicate(), body.u.x.petsc_vec.duplicate()
    low.set(-1e3)
    high.set(1e3)
    low.array[0::2] = -0.01
    solver = body.problem.solver
    solver.setType("vinewtonrsls")
    solver.setVariableBounds(low, high)
    solver.setMonitor(lambda _, step, norm: norms.append(norm))
    body.solve(0)
    assert free.at_nodes(free.u)[1][:, 0].min() < -0.012
    assert body.at_nodes(body.u)[1][:, 0].min() == pytest.approx(-0.01)
    assert len(norms) == solver.getIterationNumber() + 1 > 2
    assert norms[-1] == solver.getFunctionNorm() < 1e-6 * norms[0]


def test_a_second_problem_with_the_same_prefix_has_its_own_options():
    for rtol in (0.5, 1e-12):
        body = pressed(petsc_options_prefix="twice_", petsc_options={"snes_rtol": rtol})
        assert body.problem.solver.getTolerances()[0] == rtol


def test_a_nonlinear_problem_has_the_attributes_of_that_of_dolfinx():
    body = pressed()
    problem = body.problem
    assert [name for name in dir(petsc.NonlinearProblem) if name[0] != "_" and not hasattr(problem, name)] == []
    body.solve(0)
    assert problem.x.array == pytest.approx(body.u.x.array)
    assert problem.A.getSize() == (problem.b.getSize(),) * 2


def test_the_steps_of_failed_tries_are_counted():
    body, seen = pressed(petsc_options={"snes_max_it": 6}), []
    body.problem.solver.setMonitor(lambda _, step, norm: seen.append(step))
    (result,) = cn.step_load(body.problem, body.load, [2.0], progress=False)
    assert result.increments > 1
    assert result.iterations == np.count_nonzero(seen)
