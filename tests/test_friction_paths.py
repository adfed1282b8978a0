"""Friction gives one answer for a path, in whatever steps, units and place it is followed."""

import shutil

from mpi4py import MPI

import numpy as np
import pytest
import resumed
import shapes
import tools
import ufl
from bodies import Body
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import ROOT
from test_surface_solves import SI, SQUARE, TRIANGLE

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
UNITS = st.fixed_dictionaries({"length": st.sampled_from([1e-6, 1.0, 1e3]), "modulus": st.sampled_from([1e-9, 8e10])})


def follow(body, load, corners, steps=1, **options):
    """Go from the present value through the corners, in equal steps between two."""
    ends = np.array([load.value, *corners], float)
    values = [a + (b - a) * k / steps for a, b in zip(ends, ends[1:], strict=False) for k in range(1, steps + 1)]
    body.results = cn.step_load(body.problem, load, values, progress=False, **options)


def slab(obstacle, mu=0.3, comm=WORLD, **options):
    """A slab that is held below. The obstacle is made from the body and its ``shift``."""
    body = Body(shapes.grids([((0, 0), (2, 0.5), (12, 3))], SQUARE, comm), **options)
    body.shift = fem.Constant(body.mesh, np.zeros(2))
    body.tool = obstacle(body, body.length * body.shift)
    body.touch(obstacles=[body.tool], friction=mu)
    body.set_up(body.neo_hookean(), [body.hold(1, 0)])
    return body


def ball(body, shift):
    return cn.Sphere(body.length * ufl.as_vector([0.8, 1.0]) + shift, 0.5 * body.length)


def stack(comm=WORLD, offset=0.0, gap=None, **options):
    """A block with sharp corners, just above a slab."""
    parts = [((0, 0), (2, 0.5), (8, 2)), ((0.55, 0.51), (1.3, 1.01), (3, 2))]
    body = Body(
        shapes.grids([(np.add(a, offset), np.add(b, offset), n) for a, b, n in parts], TRIANGLE, comm), **options
    )
    body.shift = fem.Constant(body.mesh, np.zeros(2))
    body.touch(friction=0.3, gap=gap)
    body.top = body.hold(1, 1.01 + offset, list(body.shift))
    body.set_up(body.neo_hookean(), [body.hold(1, offset), body.top])
    return body


@settings(max_examples=5)
@given(steps=st.integers(1, 7), press=st.sampled_from([0.001, 0.01]), units=UNITS)
def test_the_flight_before_the_first_touch_is_no_slip(steps, press, units):
    """A long layer with Poisson's ratio 0 has T/N = G du / (E dv), for the way that is left after the touch."""
    body = Body(shapes.grids([((0, 0), (8, 0.25), (32, 1))], SQUARE, WORLD), **units)
    shift = fem.Constant(body.mesh, np.zeros(2))
    plane = cn.Plane(body.length * (ufl.as_vector([0, 0.375]) + shift), (0, -1))
    body.touch(obstacles=[plane], friction=0.5)
    body.set_up(body.hookean(2, 0), [body.hold(1, 0)])
    follow(body, shift, [(0.02, -0.125 - press)], steps)
    shear, normal = body.force_on(plane)
    # The free ends take 2% from the shear.
    assert -shear / normal == pytest.approx(0.01 / (0.125 + press), rel=0.04)


@pytest.mark.parametrize("by_reset", [False, True])
@pytest.mark.long
def test_a_body_that_is_put_back_starts_afresh(by_reset):
    body, forces = slab(ball), []
    for _ in range(2):
        follow(body, body.shift, [(0, -0.05)])
        forces.append([*body.force_on(body.tool), body.contact.slip().x.array.max()])
        follow(body, body.shift, [(0.05, -0.05)])
        if by_reset:
            body.contact.reset()
            assert not body.contact.slip().x.array.any()
        body.u.x.array[:], body.shift.value = 0, (0, 0)
    assert forces[1] == pytest.approx(forces[0], rel=1e-3, abs=1e-6)


@pytest.mark.long
def test_a_start_that_the_user_sets_is_a_guess_and_no_motion():
    forces = []
    for factor in (1, 0.9):
        body = slab(ball)
        follow(body, body.shift, [(0, -0.05)])
        body.u.x.array[:] *= factor
        body.shift.value = 0.005, -0.05
        body.problem.solve()
        forces.append(body.force_on(body.tool))
    assert forces[1] == pytest.approx(forces[0], rel=2e-3)


@pytest.mark.parametrize("turn", [pytest.param(2.0), pytest.param(2 * np.pi, marks=pytest.mark.long)])
@pytest.mark.long
def test_a_roller_that_turns_far_in_one_load_step_drags_the_right_way(turn):
    def roller(body, shift):
        around = np.linspace(0, 2 * np.pi, 361)[[*range(360), 0]]
        points = 1 + 0.5 * np.column_stack([np.cos(around), np.sin(around)])
        return cn.RigidSurface(points, translation=shift, rotation=body.load, center=(1, 1))

    body = slab(roller)
    follow(body, body.shift, [(0, -0.05)])
    follow(body, body.load, [turn])
    assert np.divide(*body.force_on(body.tool)) == pytest.approx(-0.29, abs=0.01)
    # Until it slips, the slab goes along by about 0.05.
    assert body.contact.slip().x.array.max() == pytest.approx(turn / 2 - 0.05, rel=0.05)


@pytest.mark.long
def test_a_point_slips_no_further_than_the_block_that_passes_it_is_long():
    body = Body(shapes.grids([((0, 0), (4, 0.5), (8, 1)), ((0.5, 0.5), (1.5, 1), (2, 1))], SQUARE, WORLD))
    shift = fem.Constant(body.mesh, np.zeros(2))
    body.touch(friction=0.3)
    body.set_up(body.neo_hookean(), [body.hold(1, 0), body.hold(1, 1, list(shift))])
    follow(body, shift, [(0, -0.005), (2, -0.005)])
    points, slips = body.at_nodes(body.contact.slip())
    assert slips[np.isclose(points[:, :2], (2, 0.5)).all(axis=1)].min() == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    ("make", "end", "steps"),
    [
        (lambda: slab(ball), (0.03, -0.08), 12),
        pytest.param(lambda: slab(ball, mu=0.6, **SI), (0.04, -0.1), 64, marks=pytest.mark.long),
        pytest.param(lambda: slab(ball), (0.5, -0.1), 64, marks=pytest.mark.long),
        pytest.param(stack, (0.03, -0.06), 64, marks=pytest.mark.long),
        # The default gap, of up to 0.5% of these few cells, would itself change the force by 3%.
        pytest.param(lambda: stack(gap=4e-4), (0.3, -0.04), 64, marks=pytest.mark.long),
    ],
)
@pytest.mark.long
def test_a_straight_path_has_one_force_in_one_load_step_and_in_many(make, end, steps):
    forces = []
    for count in (1, steps):
        body = make()
        follow(body, body.shift, [end], count)
        forces.append(body.force(body.problem.bcs[0]))
    assert np.linalg.norm(forces[0] - forces[1]) < 0.02 * np.linalg.norm(forces[1])


@pytest.mark.long
def test_a_tighter_tolerance_takes_more_increments():
    increments = []
    for tolerance in (0.3, 0.005):
        body = slab(ball, mu=0.6)
        follow(body, body.shift, [(0, -0.03), (0.03, -0.08)], tolerance=tolerance)
        assert all(result.iterations >= result.increments for result in body.results)
        increments.append(sum(result.increments for result in body.results))
    assert increments[1] > increments[0]


def corner_force(**options):
    body = stack(**options)
    follow(body, body.shift, [(0, -0.06), (0.12, -0.06)])
    return body.force(body.top)


@pytest.fixture(scope="module")
def force_on_one_rank():
    return corner_force(comm=MPI.COMM_SELF)


@settings(max_examples=3)
@given(units=UNITS, offset=st.sampled_from([-7.0, 1e3]))
@pytest.mark.long
def test_a_sharp_corner_slides_alike_in_all_units_and_places(force_on_one_rank, units, offset):
    assert corner_force(offset=offset, **units) == pytest.approx(force_on_one_rank, rel=0.02)


@pytest.mark.parallel
def test_a_sharp_corner_slides_alike_on_all_ranks(force_on_one_rank):
    assert corner_force() == pytest.approx(force_on_one_rank, rel=0.02)


@pytest.mark.parallel
def test_the_status_tells_open_from_stick_from_slip():
    body, seen = slab(ball, mu=1.0), []
    for place in [(0, 0.01), (0, -0.02), (0.15, -0.02)]:
        follow(body, body.shift, [place])
        points, status = body.at_nodes(body.contact.status())
        assert not status[points[:, 1] < 0.49].any()
        seen.append(set(status.ravel()))
    assert seen == [{0}, {0, 1}, {0, 2}]


@pytest.mark.parametrize(("mu", "options"), [(0, {}), (0.1, SI), (0.2, {"steps": 3})])
@pytest.mark.long
def test_the_sliding_wedge_of_nafems(mu, options):
    assert abs(tools.sliding_wedge(mu, h=0.7, **options).error) < 0.02


@pytest.mark.parallel
def test_a_checkpoint_of_an_earlier_release_resumes_with_its_friction(shared_path):
    path = shared_path / "state"
    if WORLD.rank == 0:
        shutil.copy(ROOT / "tests" / "data" / "friction_f847c4a.checkpoint", path)
    WORLD.barrier()
    body = resumed.stacked(resumed.PATH, WORLD, cn.Checkpoint(path))
    # Those of the release that wrote the file.
    for force, old in [
        (body.force(body.top), (0.00025227, -0.02611678)),
        (body.force_on(body.plane), (-0.00144782, -0.02614095)),
    ]:
        assert np.linalg.norm(force - old) < 0.01 * np.linalg.norm(old)
    assert body.at_nodes(body.contact.slip())[1].max() == pytest.approx(0.0212679, rel=0.01)
    assert [result.increments for result in body.results[:3]] == [1, 1, 1]
    assert path.read_bytes().startswith(b"cn_dolfinx checkpoint 3\n")
    assert resumed.stacked(resumed.PATH, WORLD, cn.Checkpoint(path)).results == body.results
