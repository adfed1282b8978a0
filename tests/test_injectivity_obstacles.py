"""The check against rigid obstacles, compared with closed forms and with Shapely."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import shapely
from dolfinx import fem
from dolfinx.mesh import CellType
from findings import findings
from models import body
from scipy.spatial import ConvexHull

import cn_dolfinx as cn
from cn_dolfinx.injectivity.bernstein import simplex
from cn_dolfinx.injectivity.least import least

SPACES = {
    "P1": (2, 1, "triangle"),
    "P3": (2, 3, "triangle"),
    "BFS": (2, None, "quadrilateral"),
    "P1 3D": (3, 1, "tetrahedron"),
    "P2 3D": (3, 2, "tetrahedron"),
    "Q2 3D": (3, 2, "hexahedron"),
    "BFS 3D": (3, None, "hexahedron"),
}
CURVED = ["P3", "BFS", "P2 3D", "Q2 3D", "BFS 3D"]
APEX = np.array([0.37, 0.61])  # on no node, and on no edge of a facet


def spaces(*names):
    """Those that are first in their dimension also run on several ranks."""
    firsts = {SPACES[name][0]: name for name in reversed(names)}.values()
    return pytest.mark.parametrize(
        "space", [pytest.param(name, marks=[pytest.mark.parallel] * (name in firsts)) for name in names]
    )


def block(space, bend=0.0, h=0.5, unit=1.0):
    """The unit box. Its base is bent to the height ``bend`` times the squared distance from the apex."""
    dim, degree, cell = SPACES[space]
    m = body([((0,) * dim, (unit,) * dim)], h * unit, degree=degree, cell_type=CellType[cell])
    m.dim, m.up, m.apex = dim, np.eye(dim)[-1], np.append(APEX[: dim - 1], 0)

    def image(p):
        return p + bend * np.multiply.outer(((p - unit * m.apex)[..., :-1] ** 2).sum(axis=-1) / unit, m.up)

    m.u.interpolate(lambda p: image(p[:dim].T).T - p[:dim])
    m.image = image
    return m


def hull(points, **options):
    return cn.RigidSurface((points, ConvexHull(points).simplices), **options)


def box(low, high, **options):
    return hull(np.array(list(itertools.product(*zip(low, high, strict=True))), dtype=float), **options)


def spike(tip, width=0.2):
    """A pyramid under its tip, 1 high."""
    base = [[*corner, -1] for corner in itertools.product((-width, width), repeat=len(tip) - 1)]
    return hull(tip + np.array([0 * tip, *base]))


def sheet(dim, height, reach=30.0):
    corners = np.array([[*corner, height] for corner in itertools.product((-reach, reach), repeat=dim - 1)])
    return cn.RigidSurface((corners, [[0, 1]] if dim == 2 else [[0, 1, 3], [0, 3, 2]]))


def assert_gap(report, gap, accuracy=0.01):
    """A negative gap is the depth of an overlap."""
    assert report.injective is bool(gap > 0), report
    assert report.obstacle == (None if gap > 0 else 0)
    assert report.min_gap == pytest.approx(max(gap, 0), rel=accuracy, abs=0)
    assert report.depth == pytest.approx(max(-gap, 0), rel=accuracy, abs=0)
    assert len(report.witness) == (gap < 0)


@pytest.mark.parametrize(("corners", "degree"), [(2, 1), (2, 2), (2, 6), (3, 1), (3, 2), (3, 4)])
def test_least_bounds_dense_samples(corners, degree):
    basis, samples = simplex(corners, degree), np.random.default_rng(0).dirichlet([0.5] * corners, 4000)
    coefficients = np.random.default_rng(1).normal(size=(200, len(basis.lattice)))
    lower, weights = least(basis, coefficients)
    assert (lower <= (coefficients @ basis.basis(samples).T).min(axis=1) + 1e-12).all()
    if degree <= 2:
        assert lower == pytest.approx((coefficients * basis.basis(weights)).sum(axis=1), abs=1e-12)


@spaces(*CURVED)
@pytest.mark.parametrize("gap", [0.3, 1e-8, -1e-5, -0.05])
def test_a_belly_between_the_nodes(space, gap):
    m = block(space, bend=0.4)
    under = m.apex - gap * m.up
    for obstacle in [
        cn.Plane(under, m.up),
        cn.Sphere(under - 0.7 * m.up, 0.7),
        box(under - 20, under + 20 - 20 * m.up),
        *([cn.Cylinder(under - 0.7 * m.up, (1, 2, 0), 0.7)] if m.dim == 3 else []),
    ]:
        report = cn.check_injectivity(m.y, obstacle)
        assert_gap(report, gap)
        if gap < 0:
            assert m.image(np.array(report.witness[0]))[-1] < -gap
            assert "lies in obstacle 0" in str(report)


@spaces(*SPACES)
@pytest.mark.parametrize("gap", [0.02, 1e-8, -1e-5, -0.1])
def test_a_spike_in_the_middle_of_a_facet(space, gap):
    m = block(space, bend=-0.4 * (space in CURVED))
    report = cn.check_injectivity(m.y, spike(m.apex - gap * m.up))
    assert_gap(report, gap)
    if gap < 0:
        offset = m.image(np.array(report.witness[0])) - (m.apex - gap * m.up)
        assert abs(offset[:-1]).max() < -0.2 * offset[-1]


@pytest.mark.parametrize("space", ["P2 3D", "Q2 3D"])
@pytest.mark.parametrize("gap", [1e-7, -1e-4])
def test_a_long_edge_under_a_belly(space, gap):
    m = block(space, bend=0.4)
    wedge = [
        [*end, 0] + np.array(corner) for end in ([-9, -4], [9, 4]) for corner in ([0, 0, 0], [0, 1, -2], [0, -1, -2])
    ]
    assert_gap(cn.check_injectivity(m.y, hull(m.apex - gap * m.up + wedge)), gap)


@pytest.mark.parametrize("gap", [1e-8, -1e-5])
def test_a_line_of_contact_askew_to_the_mesh(gap):
    m = block("P2 3D")
    m.u.interpolate(lambda p: [0 * p[0], 0 * p[0], 0.3 * (2 * p[0] - p[1] - 0.3) ** 2])
    assert_gap(cn.check_injectivity(m.y, cn.Cylinder((0.15, 0, -0.5 - gap), (1, 2, 0), 0.5)), gap)
    assert_gap(cn.check_injectivity(m.y, box((-3, -3, -3), (3, 3, -gap))), gap)


@spaces("P3", "P2 3D")
@pytest.mark.parametrize("gap", [0.1, 1e-8, -1e-3])
def test_held_within(space, gap):
    m = block(space)
    middle = np.full(m.dim, 0.5)
    assert_gap(cn.check_injectivity(m.y, cn.Sphere(middle, np.sqrt(m.dim) / 2 + gap, inside=True)), gap)
    assert_gap(cn.check_injectivity(m.y, box([-1] * m.dim, 2 - (1 - gap) * m.up, inside=True)), gap)
    if m.dim == 3:
        assert_gap(cn.check_injectivity(m.y, cn.Cylinder(middle, m.up, np.sqrt(0.5) + gap, inside=True)), gap)


@spaces("P1", "P2 3D")
def test_one_wholly_in_the_other(space):
    m = block(space)
    point, ones = m.apex + 0.2 * m.up, np.ones(m.dim)
    for obstacle in [cn.Sphere(point, 0.01), box(point - 0.01, point + 0.01)]:
        found = findings(m.y, obstacle)
        assert_gap(found.report, -0.21)
        assert abs(found.report.witness[0] - point).max() < 0.01
        assert found.depths.max() == found.report.depth
    for obstacle, depth in [
        (cn.Sphere(-2 * m.up, 9), 7),
        (box(-2 * ones, 4 * ones), 3),
        (box(5 * ones, 6 * ones, inside=True), 5 * np.sqrt(m.dim)),
    ]:
        found = findings(m.y, obstacle)
        assert_gap(found.report, -depth)
        assert len(found.facets) == (8 if m.dim == 2 else 48)
        assert found.depths.min() > 1
    assert cn.check_injectivity(m.y, box(0 * ones, ones)).injective is False


def test_a_body_in_the_cavity_of_a_hollow_solid():
    square, loop = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]), np.array([[0, 1], [1, 2], [2, 3], [3, 0]])
    hollow = cn.RigidSurface((np.vstack([3 * square, 1.25 * square]), np.vstack([loop, loop + 4])))
    assert_gap(cn.check_injectivity(block("P1").y, hollow), 0.25)


@spaces("P3", "P2 3D", "Q2 3D")
def test_an_open_sheet_has_no_solid_side(space):
    m = block(space, bend=0.4)
    for gap in (0.2, 1e-8, -1e-5, -0.05):
        assert_gap(cn.check_injectivity(m.y, sheet(m.dim, -gap)), gap)
    m = block(space, h=0.25)
    assert_gap(cn.check_injectivity(m.y, sheet(m.dim, 1.5)), 0.5)
    report = cn.check_injectivity(m.y, sheet(m.dim, 0.7))
    assert_gap(report, -0.3)
    assert report.witness[0][-1] == pytest.approx(0.7)


@pytest.mark.parametrize("space", ["P1", "P1 3D"])
@pytest.mark.parametrize("poke", [1e-4, 0.1])
def test_a_corner_through_a_sheet(space, poke):
    """The largest ball in the corner that is centred on the sheet."""
    m = block(space)
    corners = 5 * np.eye(m.dim) + poke / np.sqrt(m.dim) - 5 / m.dim
    report = cn.check_injectivity(m.y, cn.RigidSurface((corners, [list(range(m.dim))])))
    assert_gap(report, -poke / np.sqrt(m.dim), accuracy=0.05)


@spaces("P3", "P2 3D", "Q2 3D")
def test_a_plane_of_symmetry_touches(space):
    m = block(space)
    m.u.interpolate(lambda p: 0.1 * p[: m.dim] * p[0])
    far, ones = cn.Sphere(5 * m.up, 1), np.ones(m.dim)
    for wall in [cn.Plane(0 * m.up, m.up), sheet(m.dim, 0), box(-3 * ones, 3 * (ones - m.up))]:
        found = findings(m.y, far, wall)
        report = found.report
        assert (report.injective, report.obstacle, report.depth, report.min_gap) == (None, 1, 0, 0)
        assert report.tolerance < 2e-6
        assert "touches obstacle 1" in str(report)
        assert not found.depths.any()
        assert (abs(found.places[:, -1]) < 1e-15).sum() == {"P3": 2, "P2 3D": 8, "Q2 3D": 4}[space]
        assert found.places[:, -1].max() < 0.5


@pytest.mark.parametrize("space", ["P3", "P2 3D"])
def test_a_tangent_touches(space):
    m = block(space, bend=0.4)
    for obstacle in [cn.Plane(m.apex, m.up), cn.Sphere(m.apex - m.up, 1), spike(m.apex), sheet(m.dim, 0)]:
        report = cn.check_injectivity(m.y, obstacle)
        assert (report.injective, report.obstacle, report.depth) == (None, 0, 0)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize("gap", [1e-7, -1e-3])
def test_any_units(unit, gap):
    m = block("P2 3D", bend=0.4, unit=unit)
    under = m.apex - gap * m.up
    for obstacle in [
        cn.Plane(unit * under, m.up),
        cn.Sphere(unit * (under - m.up), unit),
        box(unit * (under - 2), unit * (under + 2 - 2 * m.up)),
        sheet(3, -gap * unit, 3 * unit),
    ]:
        assert_gap(cn.check_injectivity(m.y, obstacle), gap * unit)


@pytest.mark.long
def test_random_polygons_against_shapely():
    m, rng = block("P3", bend=0.6), np.random.default_rng(2)
    outline = shapely.segmentize(shapely.box(0, 0, 1, 1), 1e-3)
    image, verdicts = shapely.transform(outline, m.image), []
    for _ in range(24):
        angles = np.linspace(0, 2 * np.pi, 8)[:-1]
        star = rng.uniform(0.05, 0.6, (7, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
        shift, turn = rng.uniform(-0.7, 1.7, 2), rng.uniform(0, 6)
        placed = shapely.Polygon(shift + star @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
        report = cn.check_injectivity(m.y, cn.RigidSurface((star, (np.arange(7)[:, None] + [0, 1]) % 7), shift, turn))
        verdicts.append(report.injective)
        assert report.injective is image.disjoint(placed)
        assert report.min_gap == pytest.approx(image.distance(placed), rel=0.01)
        if not report:
            assert placed.contains(shapely.Point(m.image(np.array(report.witness[0]))))
            depths = []
            for first, second in itertools.permutations([image, placed]):
                points = shapely.points(shapely.get_coordinates(shapely.segmentize(first, 1e-3)))
                depths.append(
                    shapely.distance(points[shapely.contains(second, points)], second.exterior).max(initial=0)
                )
            assert report.depth == pytest.approx(max(depths), rel=0.03, abs=1e-3)
    assert 5 < sum(verdicts) < 19


@pytest.mark.parametrize("gap", [1e-7, -1e-3])
def test_a_fine_polyhedron_in_a_bowl(gap):
    """All vertices of its top lie at one height under the bowl, and its facets sag away from it."""
    m = block("P2 3D", bend=-0.4)
    top = m.image(np.column_stack([np.random.default_rng(3).uniform(0.1, 0.9, (2000, 2)), np.zeros(2000)]))
    report = cn.check_injectivity(m.y, hull(np.vstack([top - gap * m.up, [0.5, 0.5, -2]])))
    slopes = 0.8 * np.linalg.norm(top[:, :2] - APEX, axis=1)
    distances = gap / np.hypot(1, slopes)
    assert_gap(report, distances.min(), accuracy=0.02)


@pytest.mark.parallel
def test_the_deepest_fault_is_named():
    m = body([((0, 0), (1, 1)), ((0, 2), (1, 3))], 0.5, degree=1, cell_type=CellType.triangle)
    height = fem.Constant(m.mesh, 0.1)
    walls = [cn.Plane((0.05, 0), (1, 0)), cn.Plane((0, height), (0, 1))]
    assert cn.check_injectivity(m.y, walls).obstacle == 1
    height.value = 0.01
    assert cn.check_injectivity(m.y, walls).obstacle == 0

    m.u.interpolate(lambda p: [0 * p[0], -1.25 * (p[1] > 1.5)])
    report = cn.check_injectivity(m.y, walls)
    assert (report.obstacle, len(report.witness)) == (None, 2)
    height.value = 0.4
    report = cn.check_injectivity(m.y, walls)
    assert (report.obstacle, report.depth, report.overlap) == pytest.approx((1, 0.4, 0.25))

    m.u.interpolate(lambda p: [-2 * p[0], 0 * p[0]])
    report = cn.check_injectivity(m.y, walls)
    assert (report.obstacle, report.depth) == (None, pytest.approx(1.05))
    assert "det grad y <= 0" in str(report)


@pytest.mark.parallel
def test_one_cell_leaves_other_ranks_empty():
    m = block("Q2 3D", h=1)
    point = m.apex + 0.2 * m.up
    for obstacle in [cn.Sphere(point, 0.1), spike(point + 0.1 * m.up), cn.Plane(point + 0.1 * m.up, m.up)]:
        report = cn.check_injectivity(m.y, obstacle)
        assert_gap(report, -0.3)
        assert all(other == report for other in MPI.COMM_WORLD.allgather(report))


@pytest.mark.parallel
def test_bad_obstacles_raise_on_all_ranks():
    m = block("P1")
    with pytest.raises(ValueError, match="wrong dimension"):
        cn.check_injectivity(m.y, cn.Sphere((0, 0, 0), 1))
    with pytest.raises(TypeError, match="obstacles must hold"):
        cn.check_injectivity(m.y, [3])
    radius = fem.Constant(m.mesh, 1.0)
    sphere = cn.Sphere((5, 5), radius)
    radius.value = -1 if MPI.COMM_WORLD.rank == 0 else 1
    with pytest.raises(ValueError, match="radius must be positive"):
        cn.check_injectivity(m.y, sphere)
