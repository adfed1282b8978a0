"""Obstacles that move under loads, and facets that are tied to them."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
import shapes
import tools
from bodies import Body
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn
from cn_dolfinx.solvers.linear.jacobian import Jacobian

WORLD = MPI.COMM_WORLD


def slab(cell=CellType.quadrilateral, n=8, **options):
    return tools.block(cell, n, WORLD, **options)


def loaded(body, rigid, friction=0.0, base=0):
    body.touch(obstacles=[rigid], friction=friction)
    body.base = body.hold(body.dim - 1, 0, base)
    body.set_up(body.neo_hookean(), [body.base])


@pytest.mark.parametrize(("apart", "length", "modulus"), [(0.01, 1, 1), (3.0, 1e-3, 1e9)])
def test_a_ball_under_a_force_sinks_as_hertz_says(apart, length, modulus):
    body, radius, depth = Body(shapes.half_space(0.02, WORLD, 2), length=length, modulus=modulus), 10.0, 6.4e-4
    force = 4 / 3 / (1 - 0.3**2) * np.sqrt(radius * depth**3)
    sphere = cn.Sphere((0, length * (radius + apart)), length * radius)
    ball = cn.RigidBody(sphere, force=(None, -force * modulus * length**2))
    body.touch(obstacles=[ball], axisymmetric=True)
    body.set_up(body.hookean(1, 0.3), [base := body.hold(1, -20), body.hold(0, 0, 0, 0)])
    assert body.solve(0).injectivity
    assert -ball.translation / length == pytest.approx([0, apart + depth], abs=0.02 * depth)
    assert body.force(base)[1] == pytest.approx(force, rel=1e-6)
    assert body.force(ball)[1] == pytest.approx(-force, rel=1e-6)
    assert body.steps < 25


@pytest.mark.parametrize(
    ("way", "options"), [(0.06, {}), pytest.param(0.3, {"as_residual": True}, marks=pytest.mark.long)], ids=str
)
@pytest.mark.long
def test_a_free_roller_rolls_without_slip(way, options):
    body = slab(n=16, **options)
    roller = cn.RigidBody(cn.Sphere((0.3 + body.load, 0.46), 0.2), force=(None, -0.002), moment=0)
    loaded(body, roller, friction=0.5)
    cn.step_load(body.problem, body.load, [0.0, way], progress=False)
    assert roller.translation[0] == pytest.approx(way)
    assert roller.rotation == pytest.approx(-way / 0.2, rel=0.03)
    assert abs(body.force(roller)[0]) < 0.02 * 0.002


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        (CellType.quadrilateral, {}),
        (CellType.quadrilateral, {"solver": "snes"}),
        pytest.param(CellType.tetrahedron, {"petsc_options": {"pc_type": "mg"}}, marks=pytest.mark.parallel),
    ],
    ids=str,
)
@pytest.mark.long
def test_a_free_plate_tilts_until_its_moment_vanishes(cell, options):
    body = slab(cell, 4, **options)
    dim, force = body.dim, 1e-4
    center, up = np.append([0.58, 0.45][: dim - 1], 0.26), np.eye(dim)[-1]
    moment = 0 if dim == 2 else (0, 0, None)
    plate = cn.RigidBody(cn.Plane(center, -up), force=[None] * (dim - 1) + [-force], moment=moment)
    body.touch(obstacles=[plate])
    body.set_up(body.hookean(1, 0), [body.hold(dim - 1, 0)])
    body.solve(0)
    objective = body.problem.control.objective
    is_base = np.isclose(objective.identity[:, -1], 0)
    reactions = objective.part.restricted(objective.local_forces()).reshape(-1, dim)[is_base, -1]
    assert WORLD.allreduce(reactions @ objective.identity[is_base, :-1]) / force == pytest.approx(center[:-1], abs=1e-5)
    # So thin a slab is nearly a bed of springs.
    assert abs(np.atleast_1d(plate.rotation)[dim - 2]) == pytest.approx(12 * force * 0.25 * 0.08, rel=0.1)


@pytest.mark.parametrize("friction", [0.0, 0.3])
@pytest.mark.parametrize("cell", [CellType.triangle, CellType.tetrahedron])
def test_the_tangent_is_the_derivative_of_the_forces(cell, friction):
    body = slab(cell, 3)
    dim = body.dim
    wide = cn.Sphere(np.append([0.47, 0.52][: dim - 1], 1.25), 1.0)
    ball = cn.RigidBody(wide, force=[None] * (dim - 1) + [-0.002], center=np.full(dim, 0.6))
    loaded(body, ball, friction)
    body.solve(0)
    objective = body.problem.control.objective
    random = np.random.default_rng(1)
    state = objective.dofs
    state[objective.unknowns.tail[: len(ball.freedoms)]] += 1e-5 * random.normal(size=len(ball.freedoms))
    step = random.normal(size=len(state))
    forces = []
    for length in (1e-9, -1e-9, 0):
        objective.move_to(state + length * step)
        forces.append(objective.forces() - objective.bodies.loads())
    with closing(Jacobian(objective)) as jacobian:
        jacobian.take_terms(convex=False)
        product = jacobian.product(step)
    tail, differences = objective.unknowns.tail, (forces[0] - forces[1]) / 2e-9
    assert product == pytest.approx(differences, abs=1e-4 * abs(product).max())
    assert product[tail] == pytest.approx(differences[tail], abs=1e-4 * abs(product[tail]).max())


@pytest.mark.parametrize("options", [pytest.param({}, marks=pytest.mark.parallel), {"as_residual": True}], ids=str)
@pytest.mark.long
def test_a_remote_moment_bends_a_beam_into_an_arc(options):
    body = Body(shapes.grids([((0, 0), (1, 0.02), (20, 2))], CellType.quadrilateral, WORLD), **options)
    grip = cn.RigidBody(force=(0, 0), moment=body.load * 0.02**3 / 12)
    tie = cn.Tie(body.V, lambda p: np.isclose(p[0], 1), to=grip)
    body.set_up(body.neo_hookean(0.5, 0), [body.hold(0, 0), tie])
    results = cn.step_load(body.problem, body.load, np.linspace(0, 2, 5)[1:], progress=False)
    assert results[-1].injectivity
    assert grip.rotation == pytest.approx(2, rel=2e-3)
    assert grip.translation == pytest.approx([np.sin(2) / 2 - 1, (1 - np.cos(2)) / 2], abs=2e-3)


@pytest.mark.parametrize("options", [{}, {"petsc_options": {"pc_type": "mg"}}], ids=str)
def test_a_remote_force_twists_and_bends_a_bar(options):
    body = Body(shapes.grids([((0, 0, 0), (0.3, 0.3, 1), (2, 2, 5))], CellType.tetrahedron, WORLD), **options)
    force, center = np.array([1e-4, 0, 2e-4]), np.array([0.15, 0.9, 1.2])
    grip = cn.RigidBody(force=force, moment=(0, 0, 1e-5), center=center)
    tie, base = cn.Tie(body.V, lambda p: np.isclose(p[2], 1), to=grip), body.hold(2, 0)
    body.set_up(body.neo_hookean(), [base, tie])
    assert body.solve(0).iterations < 15
    assert body.force(tie) == pytest.approx(force, abs=1e-10)
    assert body.force(base) == pytest.approx(-force, abs=1e-10)
    objective = body.problem.control.objective
    is_base = np.isclose(objective.identity[:, 2], 0)
    reactions = objective.part.restricted(objective.local_forces()).reshape(-1, 3)[is_base]
    moment = WORLD.allreduce(np.cross(objective.identity[is_base], reactions).sum(axis=0))
    assert -moment == pytest.approx(np.cross(center + grip.translation, force) + [0, 0, 1e-5], abs=1e-9)
    assert np.linalg.norm(grip.rotation) > 0.05


def test_a_body_without_loads_goes_as_its_shape_prescribes():
    forces = []
    for wrap in (cn.RigidBody, lambda shape: shape):
        body = slab()
        corners = [(0.3, 0.26), (0.7, 0.26), (0.7, 0.5), (0.3, 0.5), (0.3, 0.26)]
        tool = wrap(cn.RigidSurface(corners, (0, -body.load), body.load, center=(0.5, 0.4)))
        loaded(body, tool)
        body.solve(0.03)
        forces.append(body.force_on(tool))
    assert forces[0] == pytest.approx(forces[1], abs=5e-3 * forces[1][1])


@pytest.mark.long
def test_a_run_resumes_and_a_sweep_starts_afresh(shared_path):
    def run(values, checkpoint=None):
        body = slab()
        body.ball = cn.RigidBody(cn.Sphere((0.5, 0.77), 0.5), force=(0.1 * body.load, -body.load), moment=None)
        loaded(body, body.ball, friction=0.3)
        cn.step_load(body.problem, body.load, values, checkpoint=checkpoint, progress=False)
        return body

    whole = run([0.002, 0.004])
    run([0.002], cn.Checkpoint(shared_path / "run"))
    expected = pytest.approx(whole.ball.translation, rel=1e-5)
    assert run([0.002, 0.004], cn.Checkpoint(shared_path / "run")).ball.translation == expected
    whole.u.x.array[:], whole.load.value = 0, 0
    cn.step_load(whole.problem, whole.load, [0.002, 0.004], progress=False)
    assert whole.ball.translation == expected


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("loads", "axis"), [({"force": (1e-4, -1e-3)}, r"along x\[0\]"), ({"force": (None, 1e-3)}, r"along x\[1\]")]
)
def test_a_free_axis_that_nothing_holds_is_named(loads, axis):
    body = slab()
    plate = cn.RigidBody(cn.Plane((0.5, 0.26), (0, -1)), **loads)
    loaded(body, plate)
    with pytest.raises(
        cn.ConvergenceError, match=rf"\(0.5, 0.26\) runs away: nothing holds it against its load {axis}"
    ):
        body.solve(0)
    assert not plate.translation.any()


def test_a_free_axis_without_a_load_gets_a_warning():
    body = slab()
    loaded(body, cn.RigidBody(cn.Sphere((0.5, 0.76), 0.5), force=(None, -1e-3), moment=0))
    with pytest.warns(UserWarning, match=r"is free to move about x\[2\]"):
        body.solve(0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cn.RigidBody("ball"), "shape must be"),
        (lambda: cn.RigidBody(cn.Sphere((0, 0), 1), force=(0, 0, 1)), "force of this RigidBody needs 2 entries"),
        (lambda: cn.RigidBody(cn.Sphere((0, 0), 1), force=(0, np.nan)), "must be finite"),
        (lambda: cn.RigidBody(), "needs a shape"),
        (lambda: slab().touch(obstacles=[cn.RigidBody(force=(0, 1))]), "without a shape is no obstacle"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_constant_is_read_at_each_solve():
    body = slab()
    force = fem.Constant(body.mesh, np.array([0.0, -1e-3]))
    plate = cn.RigidBody(cn.Plane((0.5, 0.25), (0, -1)), force=(None, force[1]))
    loaded(body, plate)
    for size in (1e-3, 5e-3, 2e-3):
        force.value[1] = -size
        body.solve(0)
        assert body.force(body.base)[1] == pytest.approx(size, rel=1e-6)


def test_a_body_of_revolution_moves_along_its_axis_alone():
    body = slab()
    body.touch(obstacles=[cn.RigidBody(cn.Sphere((0, 0.76), 0.5), force=(0, -1e-3))], axisymmetric=True)
    with pytest.raises(ValueError, match="along its axis alone"):
        body.set_up(body.hookean(1, 0.3), [body.hold(1, 0)])


def test_a_grip_on_a_mesh_that_has_moved_is_refused():
    body = slab()
    grip = cn.Tie(body.V, lambda p: np.isclose(p[1], 0.25), to=cn.RigidBody(force=(0, 1e-3)))
    body.set_up(body.neo_hookean(), [body.hold(1, 0), grip])
    body.solve(0)
    body.mesh.geometry.x[:] *= 1.1
    with pytest.raises(ValueError, match="The mesh has moved at a Tie"):
        body.solve(0)
