"""Cells that a load would fold between their quadrature points."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import shapes
import ufl
from bodies import Body
from dolfinx import fem
from test_surface_solves import CUBE, SI, SQUARE, TETRAHEDRON, TRIANGLE

import cn_dolfinx as cn
from cn_dolfinx.solvers.safeguards.folds import FoldBarrier
from cn_dolfinx.spaces.control_points import determinant_net
from cn_dolfinx.spaces.deformation import Deformation

WORLD, LONG = MPI.COMM_WORLD, pytest.mark.long
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def block(cell=TRIANGLE, count=4, degree=2, comm=WORLD, **options):
    dim = 3 if cell in (CUBE, TETRAHEDRON) else 2
    return Body(shapes.grids([((0,) * dim, (1,) * dim, (count,) * dim)], cell, comm), degree, **options)


def clamped(*arguments, **options):
    """A block between two grips, whose corners a squeeze with shear crushes."""
    body = block(*arguments, **options)
    grip = body.hold(1, 1, [0.3 * body.load, -body.load, 0.0][: body.dim])
    body.set_up(body.neo_hookean(1, 2), [body.hold(1, 0), grip])
    return body


def least_determinant(y):
    """Sampled densely in each cell."""
    y = Deformation(y)
    points = basix.create_lattice(y.mesh.basix_cell(), 16, basix.LatticeType.equispaced, True)
    cells = np.arange(len(y.space.dofmap.list))
    values = np.linalg.det(y.derivatives(points, cells)) / np.linalg.det(y.geometry.derivatives(points, cells))
    return y.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)


def held_cells(problem):
    return problem.functions[0].function_space.mesh.comm.allreduce(len(problem.control.barrier.cells()))


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "degree"), [(TRIANGLE, 3), (SQUARE, 1), (TETRAHEDRON, 2), (CUBE, 2)])
def test_the_barrier_starts_before_a_fold_and_has_its_derivatives(cell, degree):
    body = block(cell, 1, degree)
    y, values = Deformation(body.y), body.u.x.array
    barrier = FoldBarrier(y, determinant_net(body.mesh.basix_cell(), degree), lambda: np.ones(6))
    points = body.V.tabulate_dof_coordinates()
    wild, direction = (
        np.sin(points**2 @ np.random.default_rng(seed).uniform(9, 99, (3, body.dim))).ravel() for seed in (1, 2)
    )
    size = 0.01
    while barrier.is_idle:
        size *= 1.02
        values[:] = size * wild
    assert least_determinant(body.y) > 0

    gradient, hessian = barrier.gradient(), barrier.hessian_operator()
    along, product = hessian.createVecs()
    along.array[:] = direction[: len(along.array)]
    hessian.mult(along, product)
    sides = []
    for step in (1e-8, -1e-8):
        values[:] = size * wild + step * direction
        sides.append((barrier.energy(), barrier.gradient()))
    assert (sides[0][0] - sides[1][0]) / 2e-8 == pytest.approx(gradient.dot(along), rel=1e-5)
    assert ((sides[0][1] - sides[1][1]) / 2e-8 - product).norm() < 1e-5 * product.norm()


@pytest.mark.parallel
def test_a_crushed_corner_does_not_fold_in_any_units_on_any_ranks(caplog):
    body, other = clamped(), clamped(comm=MPI.COMM_SELF, **SI)
    with caplog.at_level("INFO", "cn_dolfinx"):
        result = cn.step_load(body.problem, body.load, [0.35, 0.7])[-1]
    assert ("from folding between the quadrature points" in caplog.text) == (WORLD.rank == 0)
    assert result.injectivity
    assert least_determinant(body.y) > 0
    assert 0 < held_cells(body.problem) <= 4
    bottom, top = (body.force(bc) for bc in body.problem.bcs)
    assert bottom == pytest.approx(-top, rel=1e-7)
    other.solve(0.25, 0.5, 0.7)
    assert other.force(other.problem.bcs[0]) == pytest.approx(bottom, rel=1e-6)


def test_the_reaction_is_the_slope_of_the_energy_and_needs_no_history():
    body, fresh = clamped(), clamped()
    before, _, after = (body.solve(*loads).energy for loads in ([0.3, 0.6, 0.6999], [0.7], [0.7001]))
    body.solve(0.7)
    force = body.force(body.problem.bcs[1])
    assert force @ (0.3, -1) == pytest.approx((after - before) / 2e-4, rel=1e-5)
    fresh.u.x.array[:] = body.u.x.array
    assert fresh.force(fresh.problem.bcs[1]) == pytest.approx(force, rel=1e-12)
    assert fresh.solve(0.7).iterations <= 1


@pytest.mark.parallel
def test_a_start_that_is_folded_unfolds():
    body = clamped()
    energy = body.solve(0.1).energy
    # Beyond the quarter of its edge, a node folds the cells at the vertex.
    is_moved = np.linalg.norm(body.V.tabulate_dof_coordinates() - (0.375, 0.5, 0), axis=1) < 1e-9
    body.u.x.array.reshape(-1, 2)[is_moved, 0] += 0.075
    assert least_determinant(body.y) < 0
    result = body.solve(0.1)
    assert result.injectivity
    assert result.iterations < 20
    assert result.energy == pytest.approx(energy, rel=1e-10)


@pytest.mark.parallel
def test_a_start_whose_corners_have_crossed_is_given_up():
    """The push on such a corner shortens its side, and does not turn it back."""
    body, plain = clamped(), clamped()
    plain.problem = cn.MinimizationProblem(plain.neo_hookean(1, 2), plain.u, bcs=plain.problem.bcs)
    with pytest.warns(UserWarning, match="overlaps itself"):
        plain.solve(0.3, 0.55, 0.6)
    assert least_determinant(plain.y) < 0
    body.u.x.array[:] = plain.u.x.array
    with pytest.raises(cn.ConvergenceError, match="folded cell that does not unfold") as caught:
        body.solve(0.6)
    assert len(caught.value.history) < 100
    body.u.x.array[:] = 0
    assert body.solve(0.6).injectivity


def test_a_uniform_squeeze_to_a_fiftieth_meets_no_barrier():
    body = block(count=2)
    sides = [body.hold(axis, at, 0.0, axis) for axis, at in ((0, 0), (0, 1), (1, 0))]
    body.set_up(body.neo_hookean(1, 0), [*sides, body.hold(1, 1, -body.load, 1)])
    body.solve(0.5, 0.9, 0.98)
    assert held_cells(body.problem) == 0
    assert body.force(sides[2])[1] == pytest.approx(1 / 0.02 - 0.02, rel=1e-8)


def test_hookes_law_is_not_helped_through_zero_volume():
    body = block()
    body.set_up(body.hookean(1, 0.3) + body.load * body.x[0] * body.u[1] * body.dx, [body.hold(1, 0)])
    with pytest.raises(cn.ConvergenceError, match="must resist compression"):
        body.solve(2.0)


def test_data_that_fold_a_cell_are_refused():
    body = block(count=1)
    folded = fem.Function(body.V)
    folded.interpolate(lambda x: [-0.55 * x[0] ** 2, 0 * x[0]])
    everywhere = fem.locate_dofs_geometrical(body.V, lambda x: x[0] > -1)
    body.set_up(body.neo_hookean(), [fem.dirichletbc(folded, everywhere)])
    with pytest.raises(cn.ConvergenceError, match="without inverting a cell"):
        body.solve(0)


@LONG
@pytest.mark.parametrize(("cell", "count", "degree"), [(SQUARE, 4, 2), (TRIANGLE, 4, 3), (CUBE, 2, 2)])
def test_a_residual_is_crushed_like_its_energy(cell, count, degree):
    forces = []
    for as_residual in (False, True):
        body = clamped(cell, count, degree, as_residual=as_residual)
        cn.step_load(body.problem, body.load, [0.2, 0.4, 0.6])
        assert least_determinant(body.y) > 0 < held_cells(body.problem)
        forces.append(body.force(body.problem.bcs[0]))
    assert forces[0] == pytest.approx(forces[1], abs=1e-6)


@LONG
@pytest.mark.parallel
def test_a_mixed_model_whose_pressure_alone_resists_does_not_fold():
    mesh = block().mesh
    parts = [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
    w, load = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts))), fem.Constant(mesh, 0.0)
    (u, p), V = ufl.split(w), w.function_space.sub(0)
    y = ufl.SpatialCoordinate(mesh) + u
    F = ufl.grad(y)
    energy = (ufl.inner(F, F) / 2 - (p + 1) * (ufl.det(F) - 1) - p**2 / 40) * ufl.dx(degree=4)
    grip = cn.dirichletbc(V, ufl.as_vector([0.3 * load, -load]), lambda x: x[1] > 0.999)
    bcs = [cn.dirichletbc(V, (0, 0), lambda x: x[1] < 0.001), grip]
    problem = cn.NonlinearProblem(ufl.derivative(energy, w), w, penalty=cn.SurfaceContact(y), bcs=bcs)
    assert cn.step_load(problem, load, [0.2, 0.4])[-1].injectivity
    assert least_determinant(y) > 0 < held_cells(problem)


@LONG
def test_a_hollow_ball_of_curved_cells_is_crushed():
    with shapes.meshing(WORLD, 0.6, 3, 2, False) as made:
        shapes.occ.cut([(3, shapes.occ.addSphere(0, 0, 0, 1))], [(3, shapes.occ.addSphere(0, 0, 0, 0.6))])
        shapes.occ.intersect([(3, 1)], [(3, shapes.occ.addBox(0, 0, 0, 2, 2, 2))])
    body = Body(made.mesh)
    body.touch(obstacles=(plate := cn.Plane(ufl.as_vector([0, 1.001 - body.load, 0]), (0, -1, 0))))
    body.set_up(body.neo_hookean(1, 4), [body.hold(1, 0), body.hold(0, 0, 0.0, 0), body.hold(2, 0, 0.0, 2)])
    cn.step_load(body.problem, body.load, [0.25, 0.5, 0.75])
    assert least_determinant(body.y) > 0 < held_cells(body.problem)
    assert body.force(body.problem.bcs) == pytest.approx(body.force_on(plate), abs=1e-6)
