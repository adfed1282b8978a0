"""check_injectivity on deformations whose answer is known."""

from mpi4py import MPI

import numpy as np
import pytest
import shapely
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st
from models import BOXES, CUBES, PINCERS, body, position

import cn_dolfinx as cn

SPACES = {
    "P1": (2, 1, "triangle"),
    "P3": (2, 3, "triangle"),
    "Q2": (2, 2, "quadrilateral"),
    "BFS": (2, None, "quadrilateral"),
    "P2 3D": (3, 2, "tetrahedron"),
    "Q1 3D": (3, 1, "hexahedron"),
    "BFS 3D": (3, None, "hexahedron"),
}
IN_PARALLEL = ("P3", "BFS", "P2 3D")


def spaces(*names):
    return pytest.mark.parametrize("space", names or SPACES)


def deform(m, y):
    """Set the deformation from a function of points (dim, n), and check it."""
    dim = len(m.x)
    m.u.interpolate(lambda p: np.array(y(p[:dim])) - p[:dim])
    return cn.check_injectivity(m.y)


def make(space, flat, solid=None, h=1 / 2):
    dim, degree, cell = SPACES[space]
    boxes = flat if dim == 2 else solid or [((*low, 0), (*high, 1)) for low, high in flat]
    return body(boxes, h, degree=degree, cell_type=CellType[cell])


def shifted(m, shift):
    """Move the upper box."""
    return deform(m, lambda p: p + np.outer(shift[-len(p) :], p[-1] > 0))


def assert_twins(m, report):
    assert report.injective is False
    assert not report
    assert report.min_gap == 0
    first, second = report.witness
    assert np.linalg.norm(np.subtract(first, second)) > 1e-3
    assert position(m, first) == pytest.approx(position(m, second), abs=1e-9)


@pytest.mark.parametrize(
    "space", [pytest.param(name, marks=[pytest.mark.parallel] * (name in IN_PARALLEL)) for name in SPACES]
)
def test_boxes_apart_touching_and_overlapping(space):
    m = make(space, BOXES, CUBES)
    area = 1.8 if len(m.x) == 2 else 0.9 * 0.8
    for gap in (1, 0.3, 1e-5):
        report = shifted(m, (0.1, 0.2, gap - 1))
        assert (report.injective, report.overlap, report.witness) == (True, 0, ())
        assert (report.min_gap, report.min_det) == pytest.approx((gap, 1), rel=1e-6)
    for shift in [(0, 0, -1), (0.1, 0.2, -1)]:
        report = shifted(m, shift)
        assert (report.injective, report.overlap, report.min_gap) == (None, 0, 0)
        assert report.tolerance < 1e-6
    for depth in (0.4, 0.005):
        report = shifted(m, (0.1, 0.2, -1 - depth))
        assert_twins(m, report)
        assert report.overlap == pytest.approx(area * depth, rel=1e-9 if len(m.x) == 2 else 1e-4)


@spaces("P1", "Q1 3D")
def test_coincident_bodies_and_a_gap_between_corners(space):
    m = make(space, BOXES, CUBES)
    report = shifted(m, (0, 0, -2))
    assert_twins(m, report)
    assert report.overlap == pytest.approx(2 if len(m.x) == 2 else 1, rel=1e-4)
    assert shifted(m, (0, (2 if len(m.x) == 2 else 1) + 0.3, -0.6)).min_gap == pytest.approx(0.5)


@spaces("Q2", "BFS", "P2 3D")
@pytest.mark.parametrize("depth", [-0.01, -1e-5, 0, 1e-4, 0.005])
def test_a_curved_facet_between_its_nodes(space, depth):
    """The upper box's underside is a parabola or paraboloid, whose lowest point lies on no node."""
    m = make(space, BOXES, CUBES)

    def y(p):
        sag = 0.5 * ((p[:-1] - 0.37) ** 2).sum(axis=0) - 1 - depth
        return [*p[:-1], p[-1] + sag * (p[-1] > 0)]

    report = deform(m, y)
    if depth < 0:
        assert report.injective
        assert report.min_gap == pytest.approx(-depth, rel=2e-3)
    elif depth == 0:
        assert report.injective is None
    else:
        assert_twins(m, report)
        exact = 4 / 3 * depth * np.sqrt(2 * depth) if len(m.x) == 2 else np.pi * depth**2
        assert report.overlap == pytest.approx(exact, rel=0.02)


@spaces("P1", "BFS", "P2 3D")
def test_one_body_inside_another(space):
    m = make(space, BOXES, CUBES)
    report = deform(m, lambda p: np.where(p[-1] > 0, p, 0.1 * p + np.array([0.2, 0.2, 0.8])[-len(p) :, None]))
    assert_twins(m, report)
    assert report.overlap == pytest.approx(0.02 if len(m.x) == 2 else 0.001, rel=1e-4)


@pytest.mark.parametrize("space", [pytest.param("Q2", marks=pytest.mark.parallel), "P1", "Q1 3D"])
def test_a_plug_in_a_hole(space):
    frame = [((-2, -2), (2, -1)), ((-2, 1), (2, 2)), ((-2, -2), (-1, 2)), ((1, -2), (2, 2))]
    m = make(space, [*frame, ((-0.5, -0.5), (0.5, 0.5))])

    def scaled(half):
        return deform(m, lambda p: [*(p[:2] * np.where(abs(p[:2]).max(axis=0) < 0.7, 2 * half, 1)), *p[2:]])

    assert scaled(0.9).injective
    assert scaled(0.9).min_gap == pytest.approx(0.1)
    assert scaled(1).injective is None
    # In the plane, no boundaries cross.
    assert_twins(m, report := scaled(1.001))
    assert report.overlap == pytest.approx(4 * (1.001**2 - 1), rel=1e-3)


@spaces("Q2", "BFS", "P2 3D")
@pytest.mark.parametrize("turns", [0.98, 1.1, 2.5])
@pytest.mark.long_after(2)
def test_a_strip_wound_into_a_ring(space, turns):
    m = make(space, [((1, 0), (1.5, 16))], [((1, 0, 0), (1.5, 16, 0.5))])
    angle = 2 * np.pi * turns / 16
    report = deform(m, lambda p: [p[0] * np.cos(angle * p[1]), p[0] * np.sin(angle * p[1]), *p[2:]])
    assert report.min_det == pytest.approx(angle, rel=0.03)
    if turns < 1:
        assert report.injective
        assert report.min_gap == pytest.approx(2 * np.sin(np.pi * (1 - turns)), rel=0.01)
    else:
        assert_twins(m, report)
        assert report.overlap == pytest.approx((turns - 1) * np.pi * 1.25 * (1 if len(m.x) == 2 else 0.5), rel=0.01)


def test_a_closed_ring_wound_twice():
    frame = [((-2, -2), (2, -1)), ((-2, 1), (2, 2)), ((-2, -2), (-1, 2)), ((1, -2), (2, 2))]
    m = make("Q2", frame)
    report = deform(m, lambda p: [p[0] ** 2 - p[1] ** 2, 2 * p[0] * p[1]])
    assert_twins(m, report)
    assert report.overlap == pytest.approx(4 * (8 * 16 / 3 - 8 / 3) / 2, rel=1e-3)


@pytest.mark.parametrize("space", [pytest.param("BFS", marks=pytest.mark.parallel), "P3", "BFS 3D"])
@pytest.mark.parametrize("least", [1e-3, -1e-4, -0.03])
@pytest.mark.long_after(4)
def test_a_fold_inside_one_cell(space, least):
    """det grad y = 3 (x - 0.37)^2 + least."""
    m = make(space, [((0, 0), (1, 1))], h=1)
    report = deform(m, lambda p: [(p[0] - 0.37) ** 3 + least * p[0], *p[1:]])
    assert report.injective is (least > 0)
    assert report.min_det <= least + 1e-12
    if len(m.x) == 2:
        assert report.min_det == pytest.approx(least, rel=2e-3)
    if least < 0:
        ((x, *_),) = report.witness
        assert 3 * (x - 0.37) ** 2 + least <= 0


def test_a_mirror_image_has_a_negative_defect():
    report = deform(make("P1", BOXES), lambda p: [-p[0], p[1]])
    assert (report.injective, len(report.witness)) == (False, 1)
    assert (report.min_det, report.overlap) == pytest.approx((-1, -8))


def test_a_convex_body_has_no_gap_and_inner_corners_are_none():
    assert cn.check_injectivity(make("Q2", [((0, 0), (2, 1)), ((0, 0), (1, 2))]).y).min_gap == np.inf
    assert cn.check_injectivity(make("BFS", PINCERS).y).min_gap == pytest.approx(1)
    assert cn.check_injectivity(make("P2 3D", [((0, 0), (1, 1)), ((1, 1), (2, 2))]).y).injective


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_units_do_not_matter(scale):
    m = make("Q2", BOXES)
    m.mesh.geometry.x[:] *= scale
    assert shifted(m, (0.2 * scale, -0.99 * scale)).min_gap == pytest.approx(0.01 * scale)
    assert shifted(m, (0.2 * scale, -1.01 * scale)).overlap == pytest.approx(0.018 * scale**2)


@given(st.integers(0, 10**6), st.floats(0.01, 0.3), st.floats(0.7, 1.3))
def test_random_triangles_against_their_union(seed, noise, closing):
    m = body(BOXES, 1 / 2, MPI.COMM_SELF, degree=1, cell_type=CellType.triangle)
    x = m.V.tabulate_dof_coordinates()[:, :2]
    moved = np.random.default_rng(seed).uniform(-noise, noise, x.shape) - np.outer(x[:, 1] > 0, (0.1, closing))
    m.u.x.array[:] = moved.ravel()
    before, after = (points[m.V.dofmap.list] for points in (x, x + moved))
    dets = np.linalg.det(np.diff(after, axis=1)) / np.linalg.det(np.diff(before, axis=1))
    overlap = dets.sum() / 8 - shapely.union_all(shapely.polygons(after)).area

    report = cn.check_injectivity(m.y)
    assert report.injective is bool(dets.min() > 0 and overlap < 1e-12)
    assert (report.min_det, report.overlap) == pytest.approx((dets.min(), overlap), abs=1e-9)
    if report.injective:
        upper, lower = (shapely.union_all(shapely.polygons(after[sign * before[:, 0, 1] > 0])) for sign in (1, -1))
        assert report.min_gap <= upper.distance(lower) + 1e-9
