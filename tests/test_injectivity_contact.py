"""The check on surfaces in contact: tiny gaps, wedges, and shallow overlaps of known depth."""

from types import SimpleNamespace

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from findings import findings
from gmsh_models import model, occ
from models import body

import cn_dolfinx as cn
from cn_dolfinx.injectivity.check import Report

SPACES = {
    "P1": (2, 1, "triangle"),
    "P3": (2, 3, "triangle"),
    "BFS": (2, None, "quadrilateral"),
    "P1 3D": (3, 1, "tetrahedron"),
    "P2 3D": (3, 2, "tetrahedron"),
    "Q2 3D": (3, 2, "hexahedron"),
    "BFS 3D": (3, None, "hexahedron"),
}
H = 0.5


def spaces(*names, parallel=()):
    return pytest.mark.parametrize(
        "space", [pytest.param(name, marks=[pytest.mark.parallel] * (name in parallel)) for name in names]
    )


def make(space, boxes, h=H):
    """Boxes in the plane of the last two coordinates, of width 1 in 3D."""
    dim, degree, cell = SPACES[space]
    boxes = boxes if dim == 2 else [((0, *low), (1, *high)) for low, high in boxes]
    return body(boxes, h, degree=degree, cell_type=CellType[cell])


def blocks(space, h=H):
    return make(space, [((0, -1), (1, 0)), ((0, 1), (1, 2))], h)


def deform(m, y):
    dim = len(m.x)
    m.u.interpolate(lambda p: np.array(y(p[:dim].copy())) - p[:dim])
    return findings(m.y)


def stacked(p, gap):
    p[-1] += (gap - 1) * (p[-1] > 0.5)
    return p


def bent(p):
    """A shear that keeps vertical distances, and that quadratic cells hold exactly."""
    p[-1] += 0.4 * (p[-2] - 0.37) ** 2 - 0.3 * (len(p) == 3) * (p[0] - 0.6) ** 2
    return p


def turned(p):
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(len(p), len(p))))[0]
    rotation[:, 0] *= np.linalg.det(rotation)
    return rotation @ p


def from_gmsh(folder, dim, build, sizes):
    """Quadratic cells on the bodies that `build` makes and returns, each with its own cell size."""
    if MPI.COMM_WORLD.rank == 0:
        with model(folder / "m.msh", dim, order=2, MeshSizeMin=0):
            tags = build()
            occ.synchronize()
            for tag, size in zip(tags, sizes, strict=True):
                gmsh.model.mesh.setSize(gmsh.model.getBoundary([(dim, tag)], recursive=True), size)
    mesh = cn.read_mesh(MPI.COMM_WORLD, folder / "m.msh").mesh
    u, x = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (dim,)))), ufl.SpatialCoordinate(mesh)
    return SimpleNamespace(mesh=mesh, u=u, x=x, y=x + u)


def unlike_plates(folder, sizes):
    return from_gmsh(folder, 3, lambda: [occ.addBox(0, 0, z, 1, 1, 0.2) for z in (-0.2, 1)], sizes)


def concentric(folder, dim, sizes):
    """A ball of radius 1 in a shell between the radii 1.5 and 2."""

    def build():
        ball, inner, outer = (
            occ.addDisk(0, 0, 0, r, r) if dim == 2 else occ.addSphere(0, 0, 0, r) for r in (1, 1.5, 2)
        )
        return ball, occ.cut([(dim, outer)], [(dim, inner)])[0][0][1]

    return from_gmsh(folder, dim, build, sizes)


def inflated(m, radius):
    return deform(m, lambda p: p * np.where(np.linalg.norm(p, axis=0) < 1.2, radius, 1))


def assert_proved(found, gap=None):
    assert (found.report.injective, found.report.depth) == (True, 0)
    assert (len(found.facets), len(found.depths), len(found.places)) == (0, 0, 0)
    if gap is not None:
        assert found.report.min_gap == pytest.approx(gap, rel=0.02)


def assert_overlap(found, depth):
    assert found.report.injective is False
    assert found.report.depth == found.depths.max() == pytest.approx(depth, rel=0.02)


@spaces("P1", "BFS", "P1 3D", "Q2 3D", parallel=("BFS", "P1 3D"))
def test_flush_blocks(space):
    m = blocks(space)
    assert_proved(deform(m, lambda p: turned(stacked(p, 1e-8 * H))), 1e-8 * H)
    for depth in (0, 1e-5, 2e-3, 0.3):
        found = deform(m, lambda p, depth=depth: turned(stacked(p, -depth)))
        if depth:
            assert_overlap(found, depth)
            assert f"depth of {found.report.depth:.3g}" in str(found.report)
        else:
            assert (found.report.injective, found.report.depth, found.depths.any()) == (None, 0, False)
        # The two faces, and the rows of side facets that end on them.
        heights, faces = abs(found.places[:, -1] - 0.5), {"P1 3D": 16, "Q2 3D": 8}.get(space, 4)
        assert (np.isclose(heights, 0.5).sum(), len(found.facets)) == (faces, faces * len(m.x))
        assert heights.max() < 0.5 + H
        if depth < H / 2:
            assert found.depths[np.isclose(heights, 0.5)] == pytest.approx(depth, rel=0.02)


@pytest.mark.parallel
def test_the_keys_name_cells_and_sides_on_any_number_of_ranks():
    m, comm = blocks("P1"), MPI.COMM_WORLD
    found = deform(m, lambda p: stacked(p, -1e-3))
    corners = m.mesh.geometry.x[m.mesh.geometry.dofmaps[0]][:, :, :2]
    cells = {}
    for each in comm.allgather(dict(zip(m.mesh.topology.original_cell_index, corners, strict=True))):
        cells |= each
    assert found.facets.dtype == np.int64
    for key, place in zip(found.facets, found.places, strict=True):
        assert np.delete(cells[key // 8], key % 8, axis=0).mean(axis=0) == pytest.approx(place)
    assert len(np.unique(found.facets)) == len(found.facets) == 8


@spaces("P3", "BFS", "Q2 3D", "BFS 3D", parallel=("P3",))
def test_curved_faces_that_conform(space):
    m = blocks(space)

    def pressed(gap):
        return deform(m, lambda p: bent(stacked(p, gap)))

    assert_proved(pressed(1e-6 * H))
    assert_overlap(pressed(-1e-4), 1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1, 1e-7])
def test_curved_plates_with_unlike_meshes(shared_path, scale):
    m = unlike_plates(shared_path, (0.3, 0.22))
    m.mesh.geometry.x[:] *= scale

    def pressed(gap):
        return deform(m, lambda p: scale * bent(stacked(p / scale, gap)))

    steepest = np.hypot(1, np.hypot(0.8 * 0.63, 0.6 * 0.6))
    assert_proved(pressed(2e-7), scale * 2e-7 / steepest)
    touching = pressed(0).report
    assert (touching.injective, touching.depth, touching.overlap) == (None, 0, 0)
    assert touching.tolerance < 1e-5 * scale
    assert_overlap(found := pressed(-1e-4), 1e-4 * scale)
    assert found.report.overlap == pytest.approx(1e-4 * scale**3, rel=0.03)


@pytest.mark.parametrize(("dim", "sizes", "error"), [(2, (0.05, 0.09), 1e-6), (3, (0.4, 0.55), 4e-3)])
@pytest.mark.long
def test_a_ball_in_a_shell(shared_path, dim, sizes, error):
    """The cells follow the two spheres to within `error`."""
    m = concentric(shared_path, dim, sizes)
    assert_proved(found := inflated(m, 1.5 - 2 * error))
    assert found.report.min_gap == pytest.approx(2 * error, abs=error)
    found = inflated(m, 1.5 + 4 * error)
    assert found.report.injective is False
    assert found.depths == pytest.approx(4 * error, abs=error)
    assert set(np.linalg.norm(found.places, axis=1).round(1)) == {1, 1.5}


@spaces("P1", "P3", "P1 3D", "P2 3D", parallel=("P2 3D",))
@pytest.mark.parametrize("angle", [1e-2, 1e-6, -1e-3])
def test_a_wedge(space, angle):
    """Three quarters of a square, whose two inner faces close on the diagonal, and are of unlike lengths there."""
    m = make(space, [((-1, -1), (1, 0)), ((-1, -1), (0, 1))])

    def closed(p):
        right, up = np.maximum(p[-2], 0), np.maximum(p[-1], 0)
        p[-2] += 0.8 * up
        p[-1] += right + (0.8 * (1 + 2 * angle) - 1) * up
        return bent(p) if space in ("P3", "P2 3D") and angle > 0 else p

    found = deform(m, closed)
    if angle > 0:
        assert_proved(found)
    else:
        assert_overlap(found, -0.8 * np.sqrt(2) * angle)


@spaces("P1 3D", "Q2 3D", parallel=("P1 3D",))
@pytest.mark.parametrize("depth", [-1e-7, 1e-4, 0.02])
def test_ridges_that_cross(space, depth):
    def crossed(p):
        x, y, z = p
        lower = [x - 0.37, (y - 1 - z) / np.sqrt(2), (y - 1 + z) / np.sqrt(2)]
        upper = [(z - 1 - y) / np.sqrt(2), x - 0.41, (y + z - 1) / np.sqrt(2) - depth]
        return np.where(z > 0.5, upper, lower)

    found = deform(blocks(space), crossed)
    if depth < 0:
        assert_proved(found, -depth)
    else:
        assert_overlap(found, depth / np.sqrt(2))


@spaces("P1", "P2 3D")
def test_a_thin_wall(space):
    """A wall of thickness 0.005 is not inside itself, and can sink deeper than it is thick."""
    m = make(space, [((-1, -1), (2, 0)), ((0, 1), (1, 1.5))])

    def sunk(depth):
        return deform(m, lambda p: [*p[:-1], np.where(p[-1] > 0.5, 0.01 * (p[-1] - 1) - depth, p[-1])])

    assert_proved(sunk(-1e-6), 1e-6)
    assert (sunk(0).report.injective, sunk(0).report.depth) == (None, 0)
    assert_overlap(sunk(1e-3), 1e-3)
    assert_overlap(sunk(0.03), 0.03)


@spaces("P1", "P1 3D", parallel=("P1",))
def test_a_body_wholly_inside_another(space):
    found = deform(blocks(space), lambda p: np.where(p[-1] > 0.5, 0.2 * p + np.c_[[0.4, 0.25, -0.9][-len(p) :]], p))
    assert_overlap(found, 0.45)
    assert (found.places[:, -1] >= 1).all()
    assert len(found.facets) == (8 if space == "P1" else 48)


def test_a_report_from_an_old_checkpoint_has_no_depth():
    assert Report(True, 0.0, 1.0, 0.5, (), 1e-6).depth == 0


@spaces("P1", "P2 3D")
def test_a_mesh_that_overlaps_at_rest(space):
    m = blocks(space)
    m.mesh.geometry.x[:, len(m.x) - 1] -= 1.1 * (m.mesh.geometry.x[:, len(m.x) - 1] > 0.5)
    report = cn.check_injectivity(m.y)
    assert report.injective is False
    assert report.depth == pytest.approx(0.1)


@spaces("P3", "P2 3D")
def test_a_closed_crack_touches_only_along_its_faces(space):
    m = make(space, [((-1, -1), (1, 0)), ((-1, -1), (0, 1))])

    def closed(p):
        right, up = np.maximum(p[-2], 0), np.maximum(p[-1], 0)
        return bent(np.array([*p[:-2], p[-2] + 0.8 * up, p[-1] + right - 0.2 * up]))

    found = deform(m, closed)
    assert (found.report.injective, found.report.depth, found.report.overlap) == (None, 0, 0)
    assert found.report.tolerance < 1e-4 * H
    assert found.places[:, -2:].min() > -H


@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_rough_faces_are_proved_apart_only_if_they_are(cell):
    """Both faces are graphs over one plane, so the gap is the difference of two polynomials, which is sampled."""
    m = blocks("P3" if cell == "triangle" else "P2 3D", h=1)
    dim, x = len(m.x), m.V.tabulate_dof_coordinates()
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 2001 if dim == 2 else 201)] * (dim - 1))).reshape(dim - 1, -1)
    for seed in range(6):
        lower, upper = np.random.default_rng(seed).uniform(-0.3, 0.3, (2, dim, dim))

        def height(c, p):
            p = np.vstack([np.ones(p.shape[1]), p[: dim - 1]])
            return np.einsum("ij,in,jn->n", c, p, p)

        for gap in (2e-5, -2e-5):
            lift = gap - (height(upper, grid) - height(lower, grid)).min() - 1
            m.u.x.array[dim - 1 :: dim] = np.where(x[:, dim - 1] > 0.5, height(upper, x.T) + lift, height(lower, x.T))
            assert cn.check_injectivity(m.y).injective is (gap > 0)
