"""Spikes and knife edges in 3D: those that miss each other, those that cross, and Erleben's degenerate pairs."""

import itertools

from mpi4py import MPI

import numpy as np
import polyhedra
import pytest
from bodies import Body
from differences import differences
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
FAR = np.array([20.0, 0, 0])
pytestmark = pytest.mark.filterwarnings("ignore:.*is free to move")


def star(random, is_convex):
    """A flat or slender polyhedron, as tetrahedra round its centre. With rays of uneven length, it is concave."""
    rays = np.vstack([np.eye(3), -np.eye(3), random.normal(size=(random.integers(3), 3))])
    rays += random.uniform(-0.2, 0.2, rays.shape)
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    sides = ConvexHull(rays).simplices
    points = rays * (1 if is_convex else random.uniform(0.2, 1, (len(rays), 1))) * [1, *10 ** random.uniform(-1, 0, 2)]
    points = Rotation.from_rotvec(random.uniform(-2, 2, 3)).apply(np.vstack([points, [0, 0, 0]]))
    return points, np.column_stack([sides, np.full(len(sides), len(rays))])


def energy_when_apart(seed, is_rigid):
    """Of two shapes, of which one has come up to the other, to twice the longest activation distance or more."""
    random = np.random.default_rng(seed)
    (fixed, tiles), (moved, cells) = (star(random, random.random() < 0.5) for _ in range(2))
    way, gap = random.normal(size=3), random.uniform(0.01, 0.03)
    way /= np.linalg.norm(way)
    shift, pairs = 2.1 * way, list(itertools.product(tiles, cells))
    distances = np.zeros(len(pairs))
    for _ in range(12):
        # Only a pair that may have come nearer than the gap is measured again.
        for k in np.flatnonzero(distances < 2 * gap):
            distances[k] = polyhedra.distance(fixed[pairs[k][0]], moved[pairs[k][1]] + shift)
        stride = max(distances.min() - gap, 0)
        shift, distances = shift - stride * way, distances - stride
    assert distances.min() > 0.99 * gap
    body = Body(polyhedra.mesh_of([(moved + FAR, cells)] + [(fixed, tiles)] * (not is_rigid), WORLD), degree=1)
    if is_rigid:
        body.touch(obstacles=[cn.RigidSurface(polyhedra.skin(fixed, tiles))])
    body.u.x.array[:] = np.outer(body.V.tabulate_dof_coordinates()[:, 0] > 10, shift - FAR).ravel()
    return body.contact.energy()


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.booleans())
@example(288, False)  # the two faces of a knife edge, one of them a sliver
def test_shapes_that_are_apart_have_no_contact_energy(seed, is_rigid):
    assert energy_when_apart(seed, is_rigid) == 0


@pytest.mark.long
@pytest.mark.parametrize("is_rigid", [False, True])
def test_many_shapes_that_are_apart_have_no_contact_energy(is_rigid):
    assert [seed for seed in range(200) if energy_when_apart(seed, is_rigid)] == []


@pytest.mark.parametrize("upper", ["wedge", "spike"])
@pytest.mark.parametrize("rigid", [False, True])
def test_sharp_edges_that_miss_each_other_bear_nothing(upper, rigid):
    body = polyhedra.press(upper, "wedge", aside=(0.04, 0), pushes=[0.05], rigid=rigid)
    assert abs(body.forces).max() < 1e-12


def crossed(**options):
    return polyhedra.press("wedge", "wedge", **{"turn": np.pi / 2, "aside": (0.13, 0.21), "pushes": [0.05]} | options)


@pytest.mark.parallel
def test_a_knife_edge_on_a_rigid_one_bears_what_it_does_on_its_twin_at_twice_the_push():
    """Equal edges, crossed at the same place of each, take half of the push each."""
    twins, on_rigid = crossed(aside=(0.2, 0.2), pushes=[0.04]), crossed(aside=(0.2, 0.2), pushes=[0.02], rigid=True)
    assert on_rigid.forces[0, 2] == pytest.approx(twins.forces[0, 2], rel=0.05)
    assert on_rigid.forces[0, 2] < 0
    assert on_rigid.results[0].injectivity
    assert on_rigid.force_on(on_rigid.contact.obstacles[0]) == pytest.approx(on_rigid.forces[0], abs=1e-9)


@pytest.mark.parametrize("friction", [0.0, 0.3])
def test_derivatives_on_a_rigid_edge_agree_with_differences(friction):
    body = crossed(rigid=True, friction=friction, turn=1.2)
    body.u.x.array[:] += np.tile([3e-6, 2e-6, -1e-6], len(body.u.x.array) // 3)
    of_gradient, of_hessian, size = differences(body, step=1e-9)
    assert friction or of_gradient < 1e-4
    assert of_hessian < 1e-4
    assert size > 1


@pytest.mark.parametrize("rigid", [False, True])
@pytest.mark.long
def test_knife_edges_do_not_cut_through_each_other_in_a_long_step(rigid):
    long, short = (crossed(pushes=np.linspace(0, 0.3, count + 1)[1:], rigid=rigid) for count in (1, 4))
    assert long.forces[-1] == pytest.approx(short.forces[-1], abs=0.01 * abs(short.forces).max())
    assert long.forces[-1, 2] < 0


# The turn of the upper solid, and whether it is held up, or may slip off with any lesser force.
PAIRS = {
    ("spike", "plane"): (0, True),
    ("spike", "spike"): (0, False),
    ("spike", "wedge"): (0, False),
    ("wedge", "wedge"): (np.pi / 2, True),
    ("spike", "hole"): (0, True),
    ("spike", "crack"): (0, True),
    ("wedge", "crack"): (0, True),
    ("wedge", "cliff"): (np.pi / 2, True),
    ("plane", "cliff"): (0, True),
}


@pytest.mark.long
@pytest.mark.parametrize(("upper", "lower"), PAIRS)
@pytest.mark.parametrize("rigid", [False, True])
@pytest.mark.parametrize("n", [2, 4])
def test_erlebens_pairs_are_solved_in_any_units(upper, lower, rigid, n):
    turn, is_held = PAIRS[upper, lower]
    bodies = [
        polyhedra.press(upper, lower, turn, n=n, rigid=rigid, **units)
        for units in ({}, {"length": 1e-3, "modulus": 2e11})
    ]
    for body in bodies:
        assert all(result.injectivity for result in body.results)
        # No support can push harder than one that holds the tip.
        assert (body.forces[:, 2] <= 1e-9).all()
    if is_held:
        assert bodies[1].forces[:, 2] == pytest.approx(bodies[0].forces[:, 2], rel=0.02)
        assert bodies[0].forces[1, 2] / bodies[0].forces[0, 2] == pytest.approx(2, rel=0.15)
