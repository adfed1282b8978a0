"""SurfaceContact at a given deformation, with hidden facets, seams and periodic images."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import shapes
from bodies import Body
from differences import differences
from dolfinx import fem
from dolfinx.mesh import CellType
from scipy.spatial import KDTree

import cn_dolfinx as cn
from cn_dolfinx.spaces.joints import Joints, Periods

WORLD = MPI.COMM_WORLD
SQUARE, TRIANGLE = CellType.quadrilateral, CellType.triangle
CUBE, TETRAHEDRON = CellType.hexahedron, CellType.tetrahedron


def dimension(cell):
    return 2 if cell in (SQUARE, TRIANGLE) else 3


def gathered(values):
    return np.concatenate(WORLD.allgather(values))


def deform(body, displacement):
    body.u.interpolate(lambda x: displacement(x[: body.dim].T).T)


def as_vector(body, displacement):
    function, vector = fem.Function(body.V), body.contact.gradient()
    function.interpolate(lambda x: displacement(x[: body.dim].T).T)
    vector.array[:] = function.x.array[: len(vector.array)]
    return vector


def parts_on_grids(cell, *parts):
    """From rectangles (left, bottom, right, top, cells across, cells up), which in 3D are 1 deep."""
    if dimension(cell) == 2:
        return Body(shapes.grids([(p[:2], p[2:4], p[4:6]) for p in parts], cell, WORLD))
    return Body(shapes.grids([((*p[:2], 0), (*p[2:4], 1), (*p[4:6], p[6])) for p in parts], cell, WORLD))


def glue(body, chosen):
    """Join the facets whose centres and normals are chosen, each to the nearest opposite one."""
    keys, frames = gathered(body.contact.boundary.keys), gathered(body.contact.boundary.rest_frames)
    keys, frames = (each[chosen(frames.T)] for each in (keys, frames))
    distances = np.linalg.norm(frames[:, None, :3] - frames[:, :3], axis=2)
    partners = np.where(frames[:, 3:6] @ frames[:, 3:6].T < 0, distances, np.inf).argmin(axis=1)
    body.contact.join(Joints(np.sort(keys), np.column_stack([keys, keys[partners]])))


def porous(cell, copies):
    """Unit cells with a box-shaped hole round each corner. Of several, only the holes between them are open."""
    dim = dimension(cell)
    h, hole = (0.125, np.array([0.375, 0.125])) if dim == 2 else (0.25, np.full(3, 0.25))
    corners = h * np.array(list(itertools.product(range(round(copies / h)), repeat=dim)))
    nearest = (corners + h / 2).round()
    is_void = (abs(corners + h / 2 - nearest) < hole).all(axis=1)
    is_void &= (copies == 1) | ((nearest > 0) & (nearest < copies)).all(axis=1)
    return Body(cn.create_box_union(WORLD, [(at, at + h) for at in corners[~is_void]], h, cell))


def make_periodic(body):
    boundary, dim, index_map = body.contact.boundary, body.dim, body.V.dofmap.index_map
    keys, centres = gathered(boundary.keys), gathered(boundary.rest_frames[:, :dim])
    glued, nodes = [], KDTree(gathered(body.V.tabulate_dof_coordinates()[: index_map.size_local, :dim]))
    for axis, period in enumerate(np.eye(dim)):
        rows = centres[:, axis] < 1e-9
        glued.append(np.column_stack([keys[rows], keys[KDTree(centres).query(centres[rows] + period)[1]]]))
    ends = nodes.query(0.5 + 0.5 * np.concatenate([np.eye(dim), -np.eye(dim)]))[1]
    periods = Periods(np.eye(dim), ends, np.hstack([np.eye(dim), -np.eye(dim)]))
    glued = np.concatenate(glued)
    body.contact.join(Joints(np.unique(glued), glued, periods=periods))
    return body


def closing(x, depth=1.0):
    """Shears the cell, and presses the top and the bottom of each hole into each other, askew."""
    dim, waves = x.shape[1], np.sin(2 * np.pi * x)
    u = x @ np.array([[0.02, 0.03, 0.01], [0.05, -0.04, 0.02], [0.04, -0.03, -0.02]])[:dim, :dim]
    bump = np.prod(np.cos(np.pi * (x[:, :-1] - 0.013)) ** 2, axis=1)
    u[:, -1] += 0.004 * waves[:, 0] - depth * 0.251 * bump * (abs((x[:, -1] - 0.25) % 1 - 0.5) * 4 - 1)
    u[:, 0] += 0.011 * waves[:, -1]
    return u


def probe(x):
    dim = x.shape[1]
    return x @ np.cos(np.arange(dim**2).reshape(dim, dim)) + np.sin(2 * np.pi * (x[:, ::-1] + 0.1))


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "copies"), [(SQUARE, 3), (TRIANGLE, 3), (CUBE, 2), (TETRAHEDRON, 2)])
@pytest.mark.parametrize("friction", [0.0, 0.3])
def test_a_cell_has_its_share_of_a_tiling(cell, copies, friction):
    figures = []
    for body in (porous(cell, 1), porous(cell, copies)):
        # The outside of the tiling folds too, and has no counterpart.
        body.touch(
            friction=friction,
            exclude=(lambda p: (abs(2 * p / copies - 1) > 0.999)[: dimension(cell)].any(axis=0)) if figures else None,
        )
        if not figures:
            make_periodic(body)
        deform(body, lambda x: closing(x, 0.0))
        step = as_vector(body, lambda x: closing(x, 1.5) - closing(x, 0.0))
        fraction = body.contact.safe_step(step)
        deform(body, closing)
        direction, product = as_vector(body, probe), body.contact.gradient()
        work = product.dot(direction)
        body.contact.hessian().mult(direction, product)
        holes = (copies - 1) ** body.dim if figures else 1
        figures.append([fraction, *np.array([body.contact.energy(), work, product.dot(direction)]) / holes])
    assert 0.6 < figures[1][0] < 0.8
    assert figures[1][1] > 0
    assert figures[0] == pytest.approx(figures[1], rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", [TRIANGLE, CUBE])
@pytest.mark.parametrize("friction", [0.0, 0.3])
def test_derivatives_with_images(cell, friction):
    body = porous(cell, 1)
    body.touch(friction=friction)
    deform(make_periodic(body), closing)
    of_gradient, of_hessian, size = differences(body, 1e-9)
    assert friction or of_gradient < 1e-5
    assert of_hessian < 1e-5
    assert size > 1


def test_a_sheared_cell_meets_images_beyond_the_nearest():
    energies = []
    for slide in (0.1, 2.1):
        # Two hidden blocks give the second period.
        body = parts_on_grids(SQUARE, (0, 0.25, 1, 0.75, 4, 2), (0.25, 0, 0.5, 0.1, 1, 1), (0.25, 0.9, 0.5, 1, 1, 1))
        keys, frames = gathered(body.contact.boundary.keys), gathered(body.contact.boundary.rest_frames)
        nodes = KDTree(gathered(body.V.tabulate_dof_coordinates()[: body.V.dofmap.index_map.size_local, :2]))
        ends, sides = nodes.query([(1, 0.5), (0.5, 1), (0, 0.5), (0.5, 0)])[1], abs(frames[:, 0] - 0.5) > 0.49
        hidden = np.sort(keys[sides | (abs(frames[:, 1] - 0.5) > 0.3)])
        periods = Periods(np.eye(2), ends, np.hstack([np.eye(2), -np.eye(2)]))
        body.contact.join(Joints(hidden, np.column_stack([hidden, hidden]), periods=periods))
        deform(body, lambda x, slide=slide: np.outer(x[:, 1] > 0.8, [slide, -0.51]))
        energies.append(body.contact.energy())
    assert energies[0] > 0
    assert energies[1] == pytest.approx(energies[0], rel=1e-9)


def bending(x):
    return 0.1 * np.sin(2 * x[:, ::-1] + 1) * (1 + x[:, :1] / 3)


@pytest.mark.parametrize("cell", [TRIANGLE, SQUARE, TETRAHEDRON, CUBE])
@pytest.mark.parametrize(("left", "covered"), [(0, 1), (0.3, 0.25), (0.3, 0.01), (0.251, 0.25), (0.249, 0.25)])
def test_a_seam_feels_no_force(cell, left, covered):
    """Flush, and with a block on a plate whose partly covered facets are hidden or not."""
    body = parts_on_grids(cell, (0, 0, 1, 0.25, 4, 1, 2), (left, 0.25, 1 - left, 0.75, 3, 3, 3))
    reach = 0.25 if covered < 0.1 else covered + 0.02
    glue(body, lambda f: (abs(f[1] - 0.25) < 1e-9) & ((f[4] < 0) | (abs(f[0] - 0.5) < reach)))
    assert body.contact.energy() == 0
    assert body.contact.safe_step(as_vector(body, bending)) == 1
    # The two meshes interpolate it differently, and so overlap a little.
    deform(body, bending)
    assert body.contact.energy() == 0


@pytest.mark.parametrize("cell", [SQUARE, CUBE, TETRAHEDRON])
@pytest.mark.parametrize("gap", [0.001, -0.01])
def test_a_flush_seam_counts_as_a_flat_surface(cell, gap):
    """A slider feels the same force over it as anywhere else."""
    body = parts_on_grids(cell, (0, 0, 2, 1, 2, 1, 1), (2, 0, 4, 1, 2, 1, 1), (0, 2, 1, 3, 1, 1, 1))
    glue(body, lambda f: abs(f[0] - 2) < 1e-9)
    forces = []
    for shift in (0.3, 1.0005, 1.4995, 1.5, 1.9999):
        deform(body, lambda x, shift=shift: np.outer(x[:, 1] > 1.5, [shift, gap - 1, 0][: body.dim]))
        state = body.contact.present_forces().state
        is_slider = body.contact.boundary.rest_frames[state.contacts.names[:, 0], 1] > 1.5
        is_gauss = state.contacts.names[:, 2] < body.contact.boundary.weights.shape[1]
        faces_down = body.contact.boundary.rest_frames[state.contacts.names[:, 0], 4] < 0
        forces.append(WORLD.allreduce(state.pushes[is_slider & is_gauss & faces_down].sum(axis=0)))
    assert forces[0][1] > 0
    assert np.array(forces) == pytest.approx(np.array([forces[0]] * 5), abs=1e-9 * forces[0][1])


@pytest.mark.parametrize("cell", [TRIANGLE, CUBE])
def test_excluded_facets_meet_nothing(cell):
    """Not even the far side of the thin plate, nor the rims, push a block that hovers there or sinks in."""
    body = parts_on_grids(cell, (0, 0, 4, 0.1, 4, 1, 1), (1.5, 1, 2.5, 2, 1, 1, 1))
    body.touch(
        exclude=lambda p: (abs(p[1] - 0.1) < 1e-9) | ((body.dim == 3) & (p[1] < 0.5) & (abs(p[2] - 0.5) > 0.499))
    )
    down = np.eye(body.dim)[1]
    assert body.contact.safe_step(as_vector(body, lambda x: np.outer(x[:, 1] > 0.5, -0.99 * down))) == 1
    deform(body, lambda x: np.outer(x[:, 1] > 0.5, -0.8999 * down))
    assert body.contact.energy() == 0


@pytest.mark.parametrize("cell", [TRIANGLE, CUBE])
@pytest.mark.parametrize("kind", ["plane", "ball", "spike"])
def test_excluded_facets_meet_no_obstacle(cell, kind):
    body = parts_on_grids(cell, (0, 0, 1, 1, 2, 1, 2))
    dim, energies, fractions = body.dim, [], []
    spike = [(0.4, -0.02), (0, -1), (1, -1), (0.4, -0.02)]
    if dim == 3:
        corners = [(0.4, -0.02, 0.45), (0, -1, 0), (1, -1, 0), (0.5, -1, 1)]
        spike = np.array(corners), np.array(list(itertools.combinations(range(4), 3)))
    obstacle = {
        "plane": lambda: cn.Plane((0, -0.02, 0)[:dim], (0, 1, 0)[:dim]),
        "ball": lambda: cn.Sphere((0.4, -0.32, 0.45)[:dim], 0.3),
        "spike": lambda: cn.RigidSurface(spike),
    }[kind]()

    def sinking(x):
        return np.outer(np.sin(np.pi * x[:, 0]) * (np.sin(np.pi * x[:, 2]) if dim == 3 else 1), -np.eye(dim)[1])

    for exclude in (None, lambda p: p[1] < 1e-9):
        body.u.x.array[:] = 0
        body.touch(obstacles=obstacle, exclude=exclude)
        fractions.append(body.contact.safe_step(as_vector(body, lambda x: 0.15 * sinking(x))))
        deform(body, lambda x: 0.05 * sinking(x))
        energies.append(body.contact.energy())
    assert fractions[0] < fractions[1] == 1
    assert energies[0] > energies[1] == 0
