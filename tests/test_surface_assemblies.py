"""Solves with contact and ties, rollers, periods, excluded facets or friction for each pair."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bodies import Body
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags
from scipy.spatial.transform import Rotation
from test_surface_joints import CUBE, SQUARE, TETRAHEDRON, TRIANGLE, parts_on_grids

import cn_dolfinx as cn
from cn_dolfinx.couplings.periodic import Periodic
from cn_dolfinx.couplings.roller import Roller
from cn_dolfinx.couplings.tie import Tie

WORLD = MPI.COMM_WORLD


def at_height(height):
    return lambda p: abs(p[1] - height) < 1e-9


def tagged(body, *markers):
    found = [locate_entities_boundary(body.mesh, body.dim - 1, marker) for marker in markers]
    facets, values = np.concatenate(found), np.repeat(np.arange(len(found), dtype=np.int32), list(map(len, found)))
    tags = meshtags(body.mesh, body.dim - 1, np.sort(facets), values[np.argsort(facets)])
    return [(tags, value) for value in range(len(found))]


@pytest.mark.parametrize(("lower", "upper"), [(0.1, 0.3), (0.3, 0.2)])
@pytest.mark.parametrize("cell", [SQUARE, pytest.param(CUBE, marks=pytest.mark.long)])
@pytest.mark.long
def test_a_stack_slides_where_the_coefficient_is_lower(cell, lower, upper):
    gap = 1e-6
    parts = (0, 0, 3, 0.25, 6, 1, 1), (0.4, 0.25 + gap, 2.6, 0.5, 5, 1, 1), (1, 0.5 + gap, 2, 0.75, 3, 1, 1)
    body = parts_on_grids(cell, *parts)
    faces = tagged(body, *map(at_height, (0.25, 0.25 + gap, 0.5, 0.5 + gap)))
    body.touch(friction={(faces[0], faces[1]): lower, (faces[3], faces[2]): upper, faces[1]: 0.9, "default": 0.7})
    top = body.hold(1, 0.75, [body.load, -0.003, 0][: body.dim])
    body.set_up(body.neo_hookean(), [body.hold(1, 0), top])
    body.solve(0, 0.02, 0.04)
    force = body.force(top)
    assert -force[0] / force[1] == pytest.approx(min(lower, upper), rel=0.01)
    moved = body.displacement_at((1.5, 0.4, 0.5)[: body.dim])[0]
    assert moved == pytest.approx(0.04 * (lower < upper), abs=0.003)


def test_friction_between_an_obstacle_and_tagged_facets():
    body = parts_on_grids(SQUARE, *[(x, 0, x + 1, 0.25, 4, 1) for x in (0, 2, 4)])
    first, second = tagged(body, *[lambda p, x=x: (p[1] < 1e-9) & (abs(p[0] - x) < 0.6) for x in (0.5, 2.5)])
    floor, wall = cn.Plane((0, 0), (0, 1)), cn.Plane((-1, 0), (1, 0))
    rough = fem.Constant(body.mesh, 0.0)
    body.touch(
        obstacles=[wall, floor], friction={(floor, first): 0.1, (second, floor): rough, floor: 0.2, (wall, second): 0.0}
    )
    rough.value = 0.4
    tops = [
        cn.dirichletbc(body.V, (body.load, -1e-3), lambda p, x=x: (p[1] > 0.24) & (abs(p[0] - x - 0.5) < 0.6))
        for x in (0, 2, 4)
    ]
    body.set_up(body.neo_hookean(), tops)
    body.solve(0, 0.02)
    assert [-np.divide(*body.force(top)) for top in tops] == pytest.approx([0.1, 0.4, 0.2], rel=0.01)
    with pytest.raises(ValueError, match="two obstacles"):
        body.touch(obstacles=[wall, floor], friction={(wall, floor): 0.1})
    with pytest.raises(ValueError, match="not among the obstacles"):
        body.touch(obstacles=floor, friction={(wall, first): 0.1})
    with pytest.raises(ValueError, match="the tag 5"):
        body.touch(friction={(first, (first[0], 5)): 0.1})


def test_excluding_far_facets_changes_no_force():
    forces = []
    for exclude in (None, lambda p: abs(p[1] - 1) > 0.4):
        body = parts_on_grids(TRIANGLE, (0, 0, 2, 1, 6, 4), (0.4, 1.01, 1.3, 2, 4, 4))
        body.touch(friction=0.2, exclude=exclude)
        top = body.hold(1, 2, [body.load / 2, -body.load])
        body.set_up(body.neo_hookean(), [body.hold(1, 0), top])
        body.solve(0.05, 0.1)
        forces.append(body.force(top))
    assert forces[0][1] < 0
    assert forces[1] == pytest.approx(forces[0], rel=1e-9)


@pytest.mark.parametrize("left", [0, 0.3])
@pytest.mark.parametrize("cell", [TRIANGLE, pytest.param(TETRAHEDRON, marks=pytest.mark.long)])
def test_a_tied_seam_shows_no_pressure(cell, left):
    body = parts_on_grids(cell, (0, 0, 1, 0.25, 4, 1, 2), (left, 0.25, 1 - left, 0.75, 3, 3, 3))
    plate = cn.Plane((0, 0.75 - body.load, 0)[: body.dim], (0, -1, 0)[: body.dim])
    body.touch(obstacles=plate, friction=0.3)
    floor = body.hold(1, 0)
    body.set_up(body.neo_hookean(), [floor, Tie(body.V, at_height(0.25))])
    assert body.solve(0.05, 0.1).injectivity.injective
    points, pressures = body.nodal_pressures()
    assert pressures.max() > 0.1
    assert not pressures[points[:, 1] < 0.55].any()
    assert body.force_on(plate)[1] == pytest.approx(body.force(floor)[1], rel=1e-6)


@pytest.mark.parametrize("cell", [SQUARE, pytest.param(CUBE, marks=pytest.mark.long)])
def test_skew_rollers_act_as_those_along_the_axes(cell):
    """Two blocks end on the same rollers, beside which a point that has sunk in is nearest to the side."""
    forces = []
    for is_turned in (False, True):
        body = parts_on_grids(cell, (0, 0, 1, 0.5, 3, 2, 1), (0, 0.49, 1, 1, 4, 2, 2))
        dim, mesh = body.dim, body.mesh
        faces = [
            [locate_entities_boundary(mesh, dim - 1, lambda p, k=k, at=at: abs(p[k] - at) < 1e-9) for at in (0, 1)]
            for k in range(dim)
        ]
        (bottom, top), sides = faces[1], list(map(np.concatenate, faces[::2]))
        turn = Rotation.from_rotvec(is_turned * np.array([0.3 * (dim - 2), 0.5 * (dim - 2), 0.7])).as_matrix()
        mesh.geometry.x[:] = mesh.geometry.x @ turn.T
        body, turn = Body(mesh), turn[:dim, :dim]
        if is_turned:
            rollers = [Roller(body.V, each) for each in sides]
        else:
            rollers = [cn.dirichletbc(body.V, 0.0, each, 2 * k) for k, each in enumerate(sides)]
        along = ufl.dot(fem.Constant(mesh, turn[:, 0].copy()), body.x)
        press = cn.dirichletbc(body.V, -body.load * (1 + along) * fem.Constant(mesh, turn[:, 1].copy()), top)
        body.set_up(body.neo_hookean(), [cn.dirichletbc(body.V, [0.0] * dim, bottom), press, *rollers])
        body.solve(0.03, 0.06)
        forces.append([*body.force(press) @ turn, body.contact.energy()])
    assert forces[1] == pytest.approx(forces[0], rel=1e-6, abs=1e-9)


def slotted(cell, window, h):
    """A window on a solid with one flat hole in each unit cell."""
    dim = len(window)
    corners = h * np.indices([round(1 / h)] * dim).reshape(dim, -1).T
    offsets = (corners + h / 2 + window) % 1
    is_void = (offsets[:, -1] < 2 * h) & (offsets[:, :-1] < 0.75).all(axis=1)
    mesh = cn.create_box_union(WORLD, [(at, at + h) for at in corners[~is_void]], h, cell)
    # The two layers of cells with the hole are flattened, wherever they lie.
    heights, lost = mesh.geometry.x[:, dim - 1] + window[-1], 0.84
    mesh.geometry.x[:, dim - 1] = heights - lost * (np.minimum(heights % 1, 2 * h) + 2 * h * (heights // 1))
    return Body(mesh, 4 - dim), np.diag([1.0] * (dim - 1) + [1 - 2 * h * lost])


@pytest.mark.parametrize("friction", [0.0, 0.3])
@pytest.mark.parametrize(
    ("cell", "h", "windows"),
    [
        pytest.param(SQUARE, 1 / 8, [(7 / 8, 1 / 2), (3 / 8, 1 / 8)], marks=pytest.mark.parallel),
        pytest.param(CUBE, 1 / 4, [(0, 0, 3 / 4), (1 / 4, 1 / 2, 1 / 4)], marks=pytest.mark.long),
    ],
)
@pytest.mark.long_after(1)
def test_any_window_gives_the_same_stress(cell, h, windows, friction):
    stresses = []
    for window in windows:
        body, periods = slotted(cell, np.array(window), h)
        body.touch(friction=friction)
        strain, shear = body.load, fem.Constant(body.mesh, 0.0)
        gradient = [[0.0] * body.dim for _ in range(body.dim)]
        gradient[-1][-1], gradient[0][-1] = strain, shear
        periodic = Periodic(body.V, periods, gradient)
        body.set_up(body.neo_hookean(), [periodic])
        for strain.value, shear.value in ((-0.32 * h, 0), (-0.64 * h, 0), (-0.8 * h, 0.03)):
            assert body.problem.solve().injectivity.injective
        assert body.contact.energy() > 0
        stresses.append(body.problem.reaction(periodic)[[0, -1], -1])
    assert stresses[1] == pytest.approx(stresses[0], rel=0.01)
