"""FluidPressure: the load and its tangent, the pressure at which seals leak, and the wet surface between solves."""

from mpi4py import MPI

import basix.ufl
import gmsh_models
import numpy as np
import pytest
import ufl
from bodies import Body
from dolfinx import fem
from dolfinx.mesh import CellType, create_mesh, create_rectangle

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
TRIANGLE, SQUARE = CellType.triangle, CellType.quadrilateral
SQUEEZE = 0.002  # the strain of a flat seal, and so its contact pressure in Young's moduli
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def plane(axis, at, length=1.0):
    return lambda p: np.isclose(p[axis] / length, at)


def with_fluid(body, where, energy, bcs, is_residual=False):
    body.pressure, body.results = fem.Constant(body.mesh, 0.0), []
    body.fluid = cn.FluidPressure(body.contact, body.modulus * body.pressure, where)
    kind, model = (
        (cn.NonlinearProblem, ufl.derivative(energy, body.u)) if is_residual else (cn.MinimizationProblem, energy)
    )
    body.problem = kind(model, body.u, penalty=[body.contact, body.fluid], bcs=bcs)
    return body


def wet_points(body):
    points, values = body.at_nodes(body.fluid.wet())
    return points[values[:, 0] == 1].round(9)


def two_blocks(upper, lower):
    """[0, 2] x [0, 1] on [0, 2] x [-1, 0], with so many cells along each."""
    points, cells = [], []
    for bottom, count in ((0, upper), (-1, lower)):
        grid = len(points) + np.arange(3 * (count + 1)).reshape(3, -1)
        points += [(x, bottom + y) for y in (0, 0.5, 1) for x in np.linspace(0, 2, count + 1)]
        cells += [grid[j : j + 2, i : i + 2].ravel() for j in range(2) for i in range(count)]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,)))
    kept = slice(None if WORLD.rank == 0 else 0)
    return create_mesh(WORLD, np.array(cells)[kept], element, np.array(points, dtype=float)[kept])


def flat_seal(partner="rigid", friction=0.0, is_residual=False, cells=8, **units):
    """A block without lateral contraction, so that the fluid on its left leaves the contact pressure as it is."""
    is_rigid = partner == "rigid"
    mesh = create_rectangle(WORLD, [(0, 0), (2, 1)], (cells, 2), SQUARE) if is_rigid else two_blocks(cells, cells + 3)
    body = Body(mesh, **units)
    body.touch(obstacles=[cn.Plane((0, 0), (0, 1))] * is_rigid, friction=friction)
    body.top = body.hold(1, 1, -(1 if is_rigid else 2) * body.load, 1)
    bcs = [body.top, body.hold(0, 2, 0.0, 0)] + ([] if is_rigid else [body.hold(1, -1, 0.0, 1)])
    body.far = lambda p: (p[0] > 1.7 * body.length) & np.isclose(p[1] / body.length, 0)
    return with_fluid(body, plane(0, 0), body.hookean(1.0, 0.0), bcs, is_residual)


def squeezed(body):
    body.solve(SQUEEZE)
    return body


def raise_to(body, share, steps=1):
    values = np.linspace(float(body.pressure.value), share * SQUEEZE, steps + 1)[1:]
    cn.step_load(body.problem, body.pressure, values)
    return body.fluid.reaches(body.far)


@pytest.mark.parametrize(
    ("cell", "degree", "is_ring"),
    [
        (TRIANGLE, 2, False),
        pytest.param(SQUARE, 2, True, marks=pytest.mark.parallel),
        (SQUARE, "bfs", False),
        (CellType.tetrahedron, 2, False),
        (CellType.hexahedron, 1, False),
    ],
)
def test_the_tangent_and_the_work_against_differences(cell, degree, is_ring):
    dim = 2 if cell in (TRIANGLE, SQUARE) else 3
    body = Body(cn.create_box_union(WORLD, [((1,) * dim, (2,) * dim)], 0.5, cell), degree)
    body.touch(axisymmetric=is_ring)
    fluid = cn.FluidPressure(body.contact, 3.0, lambda p: p[0] < 1.6)
    matrix, random = fluid.hessian(), np.random.default_rng(WORLD.rank)
    direction, product = matrix.createVecs()
    start, step = 0.03 * random.normal(size=(2, len(direction.array)))

    def gradient(length):
        body.u.x.array[: len(start)] = start + length * step
        return fluid.gradient()

    direction.array[:], change = step, (gradient(1e-4) - gradient(-1e-4)) / 2e-4
    gradient(0)
    fluid.hessian().mult(direction, product)
    assert (change - product).norm() < 1e-8 * product.norm()

    places, weights = np.polynomial.legendre.leggauss(4)
    work = weights @ [gradient(1 + place).dot(direction) for place in places]
    slope, adapter = gradient(2).dot(direction), fluid.newton_adapter(fluid)
    adapter.aim(step, 0.0)
    assert adapter.merit(2) == pytest.approx((work, slope), rel=1e-10)


@pytest.mark.long
def test_a_tube_of_rubber_is_inflated():
    """Taylor-Hood elements against the closed form for an incompressible neo-Hookean tube of fixed length."""
    mesh = create_rectangle(WORLD, [(1, 0), (2, 0.25)], (8, 1), TRIANGLE)
    parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
    w = fem.Function(W := fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    u, p = ufl.split(w)
    ring = cn.Axisymmetry(y := ufl.SpatialCoordinate(mesh) + u)
    energy = (ufl.inner(ring.F, ring.F) / 2 - (1 + p) * (ufl.det(ring.F) - 1)) * ring.dx(degree=4)
    contact, inner = cn.SurfaceContact(y, axisymmetric=True), 1.5
    outer = np.sqrt(3 + inner**2) / 2
    fluid = cn.FluidPressure(contact, np.log(inner / outer) + (outer**-2 - inner**-2) / 2, plane(0, 1))
    ends = [cn.dirichletbc(W.sub(0), 0.0, plane(1, at), 1) for at in (0, 0.25)]
    result = cn.NonlinearProblem(ufl.derivative(energy, w), w, penalty=[contact, fluid], bcs=ends).solve()
    assert WORLD.allreduce(w.sub(0).collapse().x.array.max(initial=0), MPI.MAX) == pytest.approx(inner - 1, rel=1e-3)
    assert not fluid.reaches(plane(0, 2))
    assert result.iterations <= 8


@pytest.mark.parametrize("steps", [1, *(pytest.param(count, marks=pytest.mark.long) for count in (3, 20))])
@pytest.mark.parametrize("partner", ["rigid", "elastic"])
def test_a_flat_seal_leaks_at_its_contact_pressure(partner, steps):
    for share, leaks in ((0.98, False), (1.02, True)):
        assert raise_to(squeezed(flat_seal(partner)), share, steps) == leaks


@pytest.mark.parametrize(
    "options", [{"length": 1e-3, "modulus": 2e11, "cells": 31}, {"friction": 0.3}, {"is_residual": True}]
)
@pytest.mark.long_after(1)
def test_so_it_does_in_other_models(options):
    body = squeezed(flat_seal(**options))
    assert not raise_to(body, 0.95)
    assert raise_to(body, 1.05)


@pytest.mark.parallel
def test_the_front_recedes():
    body = squeezed(flat_seal("elastic"))
    assert raise_to(body, 1.5)
    assert body.force(body.top)[1] == pytest.approx(-2 * 1.5 * SQUEEZE, rel=0.01)
    assert not raise_to(body, 0.5)
    assert wet_points(body)[:, 0].max() == 0
    assert body.force(body.top)[1] == pytest.approx(-2 * SQUEEZE, rel=0.01)


def test_the_pressure_may_come_with_the_squeeze_and_before_the_contact():
    body = flat_seal()
    body.pressure.value = 0.9 * SQUEEZE
    bcs = body.problem.bcs
    body.problem = cn.MinimizationProblem(body.hookean(1.0, 0.0), body.u, penalty=[body.fluid, body.contact], bcs=bcs)
    assert not squeezed(body).fluid.reaches(body.far)
    assert raise_to(body, 1.05)


@pytest.mark.parametrize("is_blocked", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.long
def test_the_fluid_finds_a_bent_channel(is_blocked):
    """A plate on a plane is soft under a Z-shaped strip, where the contact pressure is a tenth of that elsewhere."""
    body = Body(cn.create_box_union(WORLD, [((0, 0, 0), (12, 12, 1))], 1.0), degree=1)
    body.touch(obstacles=[cn.Plane((0, 0, 0), (0, 0, 1))])
    young = fem.Function(fem.functionspace(body.mesh, ("DG", 0)))

    def in_strip(p, slack=0.0):
        boxes = [((0, 1), (7, 3)), ((5, 1), (7, 6 if is_blocked else 11)), ((5, 9), (12, 11))]
        return np.any(
            [((p.T[:, :2] > np.subtract(a, slack)) & (p.T[:, :2] < np.add(b, slack))).all(1) for a, b in boxes], 0
        )

    young.interpolate(lambda p: np.where(in_strip(p), 0.1, 1.0))
    bcs = [body.hold(2, 1, [0.0, 0.0, -body.load]), *(body.hold(1, at, 0.0, 1) for at in (0, 12))]
    with_fluid(body, plane(0, 0), body.hookean(young, 0.0), bcs).far = plane(0, 12)
    assert not raise_to(squeezed(body), 0.05)
    assert raise_to(body, 0.2) != is_blocked
    points = wet_points(body)
    under = points[(points[:, 0] > 0) & (points[:, 0] < 12)]
    assert in_strip(under.T, slack=1.01).all()
    assert under[:, 1].max() >= (5 if is_blocked else 11)


@pytest.mark.parallel
def test_the_fluid_crosses_a_tied_seam_on_its_own_side():
    body = Body(two_blocks(1, 3))
    rollers = [cn.Roller(body.V, plane(1, at)) for at in (-1, 1)]
    bcs = [cn.Tie(body.V, plane(1, 0)), *rollers, body.hold(1, -1, 0.0, 0)]
    with_fluid(body, lambda p: (p[0] < 0.1) & (p[1] > 0.1), body.hookean(1.0, 0.0), bcs).pressure.value = 1e-6
    body.problem.solve()
    assert not body.fluid.reaches(plane(0, 2))
    assert body.force(bcs[-1])[0] == pytest.approx(-2e-6, rel=1e-4)


def test_the_fluid_goes_round_a_periodic_cell():
    """Its direct way along the top is excluded."""
    body = Body(create_rectangle(WORLD, [(0, 0), (4, 1)], (4, 1), SQUARE))
    body.touch(exclude=lambda p: (p[1] > 0.9) & (abs(p[0] - 1.5) < 0.6))
    bcs = [cn.Periodic(body.V, [(4, 0)], [[0, None], [0, None]]), body.hold(1, 0)]
    with_fluid(body, lambda p: (p[0] < 1.1) & (p[1] > 0.9), body.hookean(1.0, 0.0), bcs).pressure.value = 1e-6
    body.problem.solve()
    assert body.force(bcs[-1])[1] == pytest.approx(3e-6, rel=1e-4)


@pytest.mark.parallel
def test_one_cell_leaves_other_ranks_empty():
    body = Body(create_rectangle(WORLD, [(0, 0), (2, 1)], (1, 1), SQUARE))
    body.touch(obstacles=[cn.Plane((0, 0), (0, 1))])
    bcs = [body.hold(1, 1, -body.load, 1), body.hold(0, 2, 0.0, 0)]
    squeezed(with_fluid(body, plane(0, 0), body.hookean(1.0, 0.0), bcs)).far = plane(1, 0)
    assert not raise_to(body, 0.95)
    assert raise_to(body, 1.05)


@pytest.mark.parametrize("cells", [20, pytest.param(100, marks=pytest.mark.long)])
def test_the_front_stops_where_the_contact_pressure_is_the_fluids(cells):
    """A thin layer is squeezed by a parabola, and then bears that pressure."""
    body = Body(create_rectangle(WORLD, [(0, 0), (2, 0.1)], (cells, 2), SQUARE))
    body.touch(obstacles=[cn.Plane((0, 0), (0, 1))])
    top = body.hold(1, 0.1, [0.0, -0.1 * body.load * (1 - 0.8 * (body.x[0] - 1) ** 2)])
    squeezed(with_fluid(body, plane(0, 0), body.hookean(1.0, 0.0), [top])).far = plane(0, 2)
    for share in (0.9, 0.6):
        assert not raise_to(body, share)
        assert wet_points(body)[:, 0].max() == pytest.approx(1 - np.sqrt((1 - share) / 0.8), abs=2 / cells + 0.01)
    assert raise_to(body, 1.02)


@pytest.mark.parallel
def test_a_checkpoint_keeps_the_wet_surface(shared_path):
    first, second, values = squeezed(flat_seal()), squeezed(flat_seal()), [0.5 * SQUEEZE, 1.5 * SQUEEZE]
    for body in (first, second):
        assert not body.fluid.reaches(body.far)
        cn.step_load(body.problem, body.pressure, values, checkpoint=cn.Checkpoint(shared_path / "seal"))
        assert body.fluid.reaches(body.far)
    assert second.force(second.top) == pytest.approx(first.force(first.top), rel=1e-12)
    other = flat_seal()
    squeezed(with_fluid(other, lambda p: p[0] < 0.3, other.hookean(1.0, 0.0), other.problem.bcs))
    with pytest.raises(ValueError, match="a fluid on other facets"):
        cn.step_load(other.problem, other.pressure, values, checkpoint=cn.Checkpoint(shared_path / "seal"))


def test_a_failed_solve_leaves_the_wet_surface():
    """Once the fluid has passed under it, nothing holds the block against a pressure on one side."""
    body = Body(create_rectangle(WORLD, [(0, 0), (2, 1)], (8, 2), SQUARE))
    body.touch(obstacles=[cn.Plane((0, 0), (0, 1))], exclude=lambda p: (p[0] > 1.99) | (p[1] > 0.99), friction=0.8)
    with_fluid(body, plane(0, 0), body.hookean(1.0, 0.0), [body.hold(1, 1, -body.load, 1)])
    before = wet_points(squeezed(body))
    body.pressure.value = 1.2 * SQUEEZE
    with pytest.raises(cn.ConvergenceError):
        body.problem.solve()
    assert np.array_equal(wet_points(body), before)


@pytest.mark.parallel
def test_bad_input():
    body = flat_seal()
    energy, bcs = body.hookean(1.0, 0.0), body.problem.bcs
    with pytest.raises(TypeError, match="must be a SurfaceContact"):
        cn.FluidPressure(body.y, 1.0, plane(0, 0))
    with pytest.raises(ValueError, match="source `where` matches no facet"):
        cn.FluidPressure(body.contact, 1.0, plane(0, 5))
    with pytest.raises(ValueError, match="starts on no facet"):
        cn.FluidPressure(cn.SurfaceContact(body.y, exclude=plane(0, 0)), 1.0, plane(0, 0))
    with pytest.raises(TypeError, match="varies in space"):
        cn.FluidPressure(body.contact, body.x[0], plane(0, 0))
    for body.pressure.value, message in ((-1.0, "not be negative"), (np.nan, "must be finite")):
        with pytest.raises(ValueError, match=message):
            body.problem.solve()
    body.pressure.value = 1e-3
    with pytest.raises(ValueError, match="in the same problem"):
        cn.MinimizationProblem(energy, body.u, penalty=body.fluid, bcs=bcs).solve()
    with pytest.raises(ValueError, match="starts on no facet"):
        with_fluid(body, plane(1, 1), energy, bcs).problem.solve()


def o_ring(folder, h=0.2):
    """Of Mooney-Rivlin rubber in a groove, squeezed by 20%."""
    if WORLD.rank == 0:
        with gmsh_models.model(folder / "ring.msh", order=2, MeshSizeMin=0, MeshSizeMax=h):
            gmsh_models.occ.addDisk(12, 1.75, 0, 1.75, 1.75)
    WORLD.barrier()
    mesh = cn.read_mesh(WORLD, folder / "ring.msh").mesh
    parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
    w = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    u, p = ufl.split(w)
    ring = cn.Axisymmetry(y := ufl.SpatialCoordinate(mesh) + u)
    J, C = ufl.det(ring.F), ring.F.T * ring.F
    rubber = 0.8 * J ** (-2 / 3) * ufl.tr(C) + 0.1 * J ** (-4 / 3) * (ufl.tr(C) ** 2 - ufl.tr(C * C))
    energy = (rubber - p * (J - 1) + 10 * (J - 1) ** 2) * ring.dx(degree=4)
    profile = [(8, -1), (16, -1), (16, 2.7), (14, 2.7), (14, 0), (9.6, 0), (9.6, 2.7), (8, 2.7), (8, -1)]
    height, pressure = fem.Constant(mesh, 3.5), fem.Constant(mesh, 0.0)
    obstacles = [cn.RigidSurface(profile), cn.Plane((0, height), (0, -1))]
    contact = cn.SurfaceContact(y, obstacles=obstacles, friction=0.1, axisymmetric=True)
    fluid = cn.FluidPressure(contact, pressure, lambda x: x[0] < 10.4)
    problem = cn.NonlinearProblem(ufl.derivative(energy, w), w, penalty=[contact, fluid])
    cn.step_load(problem, height, [3.15, 2.8])
    return problem, pressure, contact, fluid


@pytest.mark.long
def test_an_o_ring_holds_many_times_its_first_contact_pressure(shared_path):
    problem, pressure, contact, fluid = o_ring(shared_path)
    assert WORLD.allreduce(contact.pressure().x.array.max(initial=0), MPI.MAX) < 3
    cn.step_load(problem, pressure, [1, 4, 12])
    assert not fluid.reaches(lambda x: x[0] > 12.8)
    assert WORLD.allreduce(contact.pressure().x.array.max(initial=0), MPI.MAX) > 12
