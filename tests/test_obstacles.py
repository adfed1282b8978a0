"""SurfaceContact with rigid obstacles, against closed forms and finite differences."""

import itertools

from mpi4py import MPI

import cases
import numpy as np
import pytest
import shapes
import tools
import ufl
from bodies import Body
from differences import differences
from dolfinx import fem
from scipy.optimize import brentq
from scipy.spatial import ConvexHull
from test_surface_solves import CUBE, SI, SQUARE, TETRAHEDRON, TRIANGLE, assert_touches

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def hull(points, *pose, **options):
    return cn.RigidSurface((np.array(points, float), ConvexHull(points).simplices), *pose, **options)


def box(low, high, *pose, **options):
    return hull(list(itertools.product(*zip(low, high, strict=True))), *pose, **options)


def pressed(make, cell, n=4, loads=(0.05,), comm=WORLD, friction=0.0, **options):
    """A clamped block of height 1/4, under an obstacle that is made from the vector by which it moves."""
    body = tools.block(cell, n, comm, **options)
    body.tool = make(ufl.as_vector([0] * (body.dim - 1) + [-body.load * body.length]))
    body.touch(obstacles=[body.tool], friction=friction)
    body.base = body.hold(body.dim - 1, 0)
    body.set_up(body.hookean(1, 0), [body.base])
    body.results += cn.step_load(body.problem, body.load, loads, progress=False)
    body.reaction = body.force_on(body.tool)
    assert body.reaction == pytest.approx(body.force(body.base), abs=1e-6 * abs(body.reaction[-1]))
    return body


def at(point, shift):
    return ufl.as_vector(point) + shift


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "make"),
    [
        (TRIANGLE, lambda: cn.Plane((0.5, 0.24), (0.05, -1))),
        (TRIANGLE, lambda: cn.Sphere((0.5, 0.1), 0.51, inside=True)),
        (TRIANGLE, lambda: cn.RigidSurface([(-1, 0.3), (0.41, 0.235), (0.8, 0.26), (1.005, 0.2), (2, 0.3)])),
        (TETRAHEDRON, lambda: cn.Sphere((0.4, 0.45, 1.23), 1)),
        (TETRAHEDRON, lambda: cn.Cylinder((0.4, 0.45, 0.73), (1, 2, 0), 0.5)),
        (TETRAHEDRON, lambda: box((0, 0, 0), (1, 1, 1), (0.43, 0.37, 0.225), (0.07, -0.05, 0.3))),
    ],
)
def test_derivatives_agree_with_differences(cell, make):
    body = tools.block(cell, 3, WORLD)
    body.touch(obstacles=make())
    body.u.interpolate(lambda p: 0.01 * np.sin(4 * p[: body.dim][::-1] + p[0]))
    of_gradient, of_hessian, _ = differences(body)
    assert max(of_gradient, of_hessian) < 1e-5


@pytest.mark.parametrize(
    ("cell", "make", "options"),
    [
        (TRIANGLE, lambda shift: cn.Plane(at((0, 0.3e-3), shift), (0, -7)), SI),
        (SQUARE, lambda shift: cn.RigidSurface([(-1, 0.3), (0.3, 0.3), (2, 0.3)], shift), {"degree": 1}),
        (SQUARE, lambda shift: box((-1, -1), (2, 0.3), shift, inside=True), {"solver": "snes"}),
        (CUBE, lambda shift: box((-1, -1, 0.3), (2, 2, 0.31), shift), {"degree": 1}),
    ],
)
@pytest.mark.long_after(1)
def test_a_flat_tool_gives_a_uniform_strain(cell, make, options):
    loads = [0.05 + 0.25 * strain for strain in (0.2, 1e-4)]
    body = pressed(make, cell, loads=loads, **options)
    assert body.reaction[-1] == pytest.approx(1e-4, rel=0.01)
    assert_touches(body, 0.25)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "make"),
    [
        (TRIANGLE, lambda shift: hull([(0.43, 0.26), (0.3, 0.6), (0.7, 0.6)], shift)),
        pytest.param(
            CUBE, lambda shift: cn.Cylinder(at((0.4, 0.5, 0.56), shift), (1, 2, 0), 0.3), marks=pytest.mark.long
        ),
        (CUBE, lambda shift: hull([(0.43, 0.6, 0.26), (0, 0, 0.6), (1, 0, 0.6), (0.5, 1.3, 0.6)], shift)),
    ],
    ids=["wedge", "cylinder", "pyramid"],
)
@pytest.mark.long_after(1)
def test_ranks_change_nothing(cell, make):
    shared, alone = (pressed(make, cell, 3, (0.04,), comm, 0.2, degree=1) for comm in (WORLD, MPI.COMM_SELF))
    assert shared.reaction == pytest.approx(alone.reaction, abs=1e-5 * alone.reaction[-1])
    assert_touches(shared, 1 / 3)


@pytest.mark.parametrize(("cell", "x"), [(SQUARE, 0.41), (SQUARE, 0.53), (CUBE, 0.4)])
@pytest.mark.long_after(1)
def test_a_load_value_may_fall_on_a_first_touch_between_the_points(cell, x):
    def make(shift):
        if cell is SQUARE:
            return cn.Sphere(at((x, 0.56), shift), 0.3)
        return cn.Cylinder(at((x, 0.5, 0.56), shift), (1, 2, 0), 0.3)

    touching, deep = (pressed(make, cell, 3, (depth,), degree=1) for depth in (0.01, 0.05))
    assert touching.results[-1].injectivity
    assert 0 < touching.reaction[-1] < 0.05 * deep.reaction[-1]


@pytest.mark.parametrize(
    "make",
    [
        lambda shift: cn.Sphere(at((0.9, 0.3), shift), 0.03),
        lambda shift: cn.RigidSurface([(0.8, 0.3), (0.95, 0.3)], shift),
    ],
)
@pytest.mark.long
def test_a_long_step_does_not_jump_through_a_thin_strip(make):
    body = Body(shapes.grids([((0, 0), (1, 0.02), (20, 1))], SQUARE, WORLD))
    tool = make(ufl.as_vector([0, -body.load]))
    body.touch(obstacles=tool)
    body.set_up(body.neo_hookean(), [body.hold(0, 0)])
    assert body.solve(0.5).injectivity
    assert body.displacement_at((1, 0))[1] < -0.2
    assert body.force_on(tool)[1] > 0


def test_a_tool_that_turns():
    body = tools.block(SQUARE, 8, WORLD)
    lever = cn.RigidSurface([(-1, 0.25), (2, 0.25)], rotation=-body.load, center=(0, 0.25))
    body.touch(obstacles=lever)
    body.set_up(body.hookean(1, 0), [body.hold(1, 0)])
    body.solve(1e-3)
    assert body.force_on(lever)[1] == pytest.approx(0.5e-3 / 0.25, rel=0.01)


def test_a_plane_of_symmetry_stands_for_the_other_half():
    whole = cases.notch(0.1)
    half = Body(shapes.half_notch(0.1, WORLD))
    mirror = cn.Plane((1, 0), (-1, 0))
    half.touch(obstacles=mirror)
    end = half.hold(0, 0, [0.15, 0])
    half.set_up(half.neo_hookean(), [end, half.hold(0, 1, 0, 0)])
    assert half.solve(0).injectivity.depth < 0.005 * 0.1
    assert half.force(end)[0] == pytest.approx(-whole.reaction, rel=0.005)
    assert half.force_on(mirror)[0] > 0.1 * half.force(end)[0]


@pytest.mark.parametrize(("dim", "h", "bound"), [(2, 0.02, 0.02), (3, 0.04, 0.05)])
@pytest.mark.long
def test_hertz_under_a_rigid_ball(dim, h, bound):
    body = tools.indenter(h, dim=dim)
    assert abs(body.error) < bound
    assert abs(body.imbalance) < 1e-6


def test_axisymmetry_gives_the_force_on_a_whole_cylinder():
    body = tools.block(TRIANGLE, 4, WORLD)
    plate = cn.Plane((0, 0.25 - body.load), (0, -1))
    body.touch(obstacles=plate, axisymmetric=True)
    F = body.ring.F
    energy = (ufl.inner(F, F) / 2 - ufl.ln(ufl.det(F)) + ufl.ln(ufl.det(F)) ** 2) * body.ring.dx(degree=4)
    body.set_up(energy, [body.hold(0, 0, 0, 0), body.hold(1, 0, 0, 1)])
    body.solve(0.05)
    wide = brentq(lambda w: w**2 - 1 + 2 * np.log(0.8 * w**2), 1, 2)
    log = np.log(0.8 * wide**2)
    assert body.displacement_at((1, 0.1))[0] == pytest.approx(wide - 1, rel=0.01)
    force = -np.pi * (0.8 + (2 * log - 1) / 0.8)
    assert body.force_on(plate) == pytest.approx([0, force], rel=0.01)
    assert body.nodal_pressures()[1].max() == pytest.approx(force / (np.pi * wide**2), rel=0.02)


def test_a_ring_is_not_pushed_through_its_axis():
    body = Body(shapes.grids([((0.1, 0), (1, 1), (4, 4))], SQUARE, WORLD), degree=1)
    body.touch(axisymmetric=True)
    body.set_up(body.hookean(1, 0.3), [body.hold(0, 0.1, -0.15, 0), body.hold(1, 0, 0, 1)])
    with pytest.raises(cn.ConvergenceError, match="negative radius"):
        body.solve(0)


def test_a_body_that_is_free_is_named():
    with pytest.warns(UserWarning, match=r"centre is at x = \(0.5, 0.125\) is free to move"):
        body = tools.incline(0, mu=0, below=0.1)
    assert body.error < 1e-6
    body = tools.block(SQUARE, 4, WORLD)
    body.touch(obstacles=tools.floor(body))
    body.set_up(body.neo_hookean() - body.load * body.u[1] * body.dx, [])
    with pytest.raises(cn.ConvergenceError, match=r"\(0.5, 0.125\) runs away"):
        body.solve(0.01)


@pytest.mark.parallel
def test_bad_input_is_refused_on_all_ranks():
    body = tools.block(SQUARE, 2, WORLD, degree=1)
    for make, error, words in [
        (lambda: cn.Plane((0, 0), (0, 0)), ValueError, "normal of a Plane must not be zero"),
        (lambda: cn.Plane((0, 0), (0, 0, 1)), ValueError, "wrong dimension"),
        (lambda: cn.Sphere((0, np.nan), 1), ValueError, "must be finite"),
        (lambda: cn.Sphere((0, 0), -1), ValueError, "radius must be positive"),
        (lambda: cn.Sphere(body.x, 1), TypeError, "varies in space"),
        (lambda: cn.Cylinder((0, 0), (0, 1), 1), ValueError, "in 2D, use a Sphere"),
        (lambda: body.touch(obstacles=cn.Sphere((0, 0, 3), 1)), ValueError, "wrong dimension"),
        (lambda: body.touch(obstacles=[(0, 1)]), TypeError, "obstacles must hold"),
        (lambda: body.contact.force_on(cn.Sphere((0, 3), 1)), ValueError, "not one of the obstacles"),
        (lambda: body.touch(friction=-0.1), ValueError, "must not be negative"),
        (lambda: body.touch(friction=np.nan if WORLD.rank == 0 else 0.1), ValueError, "must be finite"),
        (lambda: body.touch(friction={"top": 0.1}), TypeError, "A key of friction"),
        (lambda: tools.block(CUBE, 1, WORLD).touch(axisymmetric=True), ValueError, "needs a 2D mesh"),
    ]:
        with pytest.raises(error, match=words):
            make()
    for obstacle in (cn.Plane((0, 0.2), (0, 1)), cn.Sphere((0, 0), 9), box((-9, -9), (9, 9))):
        body.touch(obstacles=obstacle)
        body.set_up(body.neo_hookean(), [body.hold(0, 0)])
        with pytest.raises(ValueError, match="starts deep inside the (Plane|Sphere|RigidSurface), near x"):
            body.solve(0)
    mu = fem.Constant(body.mesh, 0.1)
    body.touch(friction=mu)
    body.set_up(body.neo_hookean(), [body.hold(0, 0)])
    mu.value = -1
    with pytest.raises(ValueError, match="must not be negative"):
        body.solve(0)
    body.mesh.geometry.x[:, 0] -= 0.1
    with pytest.raises(ValueError, match=r"negative radius: x = \(-0.1,"):
        body.touch(axisymmetric=True)


def test_a_result_that_fails_the_check_is_not_sought_again_from_inside_the_tool(caplog):
    """The start of a solve overlaps the tool where that ends up, and is sound all the same."""
    body = Body(shapes.grids([((0, 0), (4, 1), (16, 4))], TRIANGLE, WORLD))
    body.touch(obstacles=cn.Sphere(ufl.as_vector([1.0, 2 - body.load]), 1.0))
    crushing = ufl.conditional(body.x[0] > 3.5, 20 * body.load**2, 0) * body.u[1] * body.dx
    body.set_up(body.hookean(1, 0.3) + crushing, [body.hold(1, 0)])
    body.solve(0.05)
    caplog.clear()
    with caplog.at_level("INFO", "cn_dolfinx"), pytest.raises(cn.ConvergenceError, match="must resist compression"):
        body.solve(0.25)
    assert caplog.text.count("adapting the contact") == 1
