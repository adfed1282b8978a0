"""The manual's scheme for inertia, run as it is printed, gains no energy from contact."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import ROOT
from pages import python_blocks

import cn_dolfinx as cn

(SCHEME,) = [block for block in python_blocks(ROOT / "docs" / "your-script.md") if "theta" in block]
LONG = pytest.mark.long


def move(boxes, h, speeds, step, end, obstacles=()):
    """The energies over the first, and the final velocity, of unit boxes that start with these upward speeds."""
    mesh, dim = cn.create_box_union(MPI.COMM_WORLD, boxes, h), len(boxes[0][0])
    V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    u, velocity = fem.Function(V), fem.Function(V)
    velocity.interpolate(lambda p: np.outer(np.eye(dim)[1], np.where(p[1] > 1 + h / 2, speeds[-1], speeds[0])))
    # A second box comes down to within a third of a step of the first.
    u.interpolate(lambda p: np.outer(np.eye(dim)[1], (p[1] > 1 + h / 2) * (np.ptp(speeds) * step / 3 - 1)))
    contact = cn.SurfaceContact(ufl.SpatialCoordinate(mesh) + u, obstacles=obstacles)
    names = {"cn": cn, "fem": fem, "ufl": ufl, "mesh": mesh, "V": V, "u": u, "velocity": velocity, "contact": contact}
    exec(SCHEME, names := names | {"times": step * np.arange(1, round(end / step) + 1)})
    return np.array([1, *np.divide(names["energies"], np.square(speeds).sum() / 2)]), velocity


def momentum(velocity):
    return velocity.function_space.mesh.comm.allreduce(fem.assemble_scalar(fem.form(velocity[1] * ufl.dx)))


@pytest.mark.parametrize(
    ("step", "h", "speed", "apart"),
    [
        (0.5, 1 / 4, 0.2, 0.3),
        (0.2, 1 / 4, 0.02, 0.5),
        (0.1, 1 / 2, 1e-4, 0),
        pytest.param(0.025, 1 / 8, 0.02, 0.5, marks=LONG),
        pytest.param(0.01, 1 / 4, 1e-3, 0.013, marks=LONG),
    ],
)
@pytest.mark.long_after(1)
def test_a_bounce_gains_no_energy(step, h, speed, apart):
    floor = cn.Plane((0, -apart * speed), (0, 1))
    energies, velocity = move([((0, 0), (1, 1))], h, [-speed], step, apart + 2.5, [floor])
    assert np.diff(energies).max() < 1e-9
    # The block does bounce, and its flight holds no more than the energy that is left.
    assert 0.5 < momentum(velocity) / speed < np.sqrt(energies[-1])


@pytest.mark.parametrize("step", [5e-3, pytest.param(1e-3, marks=LONG), pytest.param(1e-4, marks=LONG)])
def test_steps_far_shorter_than_the_ringing_of_the_mesh_gain_no_energy(step):
    floor = cn.Plane((0, -0.02 * 2.4 * step), (0, 1))
    energies, _ = move([((0, 0), (1, 1))], 1 / 8, [-0.02], step, 30 * step, [floor])
    assert np.diff(energies).max() < 1e-9
    assert 0.9 < energies[-1] < 0.999


@pytest.mark.parametrize(
    ("dim", "step"), [(2, 0.25), pytest.param(2, 0.04, marks=LONG), pytest.param(3, 0.2, marks=LONG)]
)
def test_a_collision_keeps_the_momentum_and_gains_no_energy(dim, step):
    boxes = [((0, low, 0)[:dim], (1, low + 1, 1)[:dim]) for low in (0, 2)]
    energies, velocity = move(boxes, 1 / 2, [0.01, -0.03], step, 3)
    assert np.diff(energies).max() < 1e-9
    assert energies[-1] < 0.99
    assert momentum(velocity) == pytest.approx(-0.02, rel=1e-7)
