"""The check with hidden facets, seams and periods, against known overlaps and explicit tilings."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square
from models import body

import cn_dolfinx as cn
from cn_dolfinx.injectivity.boundary import own_boundary
from cn_dolfinx.injectivity.check import examine
from cn_dolfinx.spaces.constraint import Constraint
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.joints import Joints, Periods

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel
dims = pytest.mark.parametrize("dim", [2, 3])


def everywhere(array):
    return np.concatenate(WORLD.allgather(array))


def boxes_in(dim, boxes):
    """Plane boxes, in 3D with a depth of 1."""
    return [((*low, 0)[:dim], (*high, 1)[:dim]) for low, high in boxes]


def facets(m):
    """The keys, the centres and the radii of all boundary facets."""
    boundary = own_boundary(Deformation(m.y))
    return map(everywhere, (boundary.facets, boundary.places, boundary.reference.radii))


def glue(m, first, second, shift):
    """Join the facets at whose centres two markers hold, and that a shift brings together."""
    keys, places, radii = facets(m)
    a, b = np.flatnonzero(first(places.T)), np.flatnonzero(second(places.T))
    i, j = np.nonzero(np.linalg.norm(places[a, None] + shift - places[b], axis=2) < radii[a, None] + radii[b])
    return Joints(np.union1d(keys[a], keys[b]), np.column_stack([keys[a[i]], keys[b[j]]]))


def at(axis, value):
    return lambda p: np.isclose(p[axis], value)


def periodic(m, lengths, point):
    """For a cell from the origin, with periods along the first axes. A node's coordinate is 0 or that of ``point``."""
    dim, index_map, joints = m.mesh.geometry.dim, m.V.dofmap.index_map, Joints()
    vectors, nodes = np.eye(dim)[: len(lengths)] * np.array(lengths)[:, None], []
    positions = everywhere(m.V.tabulate_dof_coordinates()[: index_map.size_local, :dim])
    for axis, vector in enumerate(vectors):
        joints |= glue(m, at(axis, 0), at(axis, lengths[axis]), vector)
        start = np.array(point[:dim]) * (vector == 0)
        nodes += [np.linalg.norm(positions - each, axis=1).argmin() for each in (start, start + vector)]
    return joints | Joints(periods=Periods(vectors, np.array(nodes), np.kron(np.eye(len(vectors)), [-1, 1])))


def found(m, joints, *obstacles):
    """The report, and the places and depths of the facets of all ranks."""
    own = examine(Deformation(m.y), [each.at(each.pose()) for each in obstacles], joints)
    assert all(other == own.report for other in WORLD.allgather(own.report))
    return own.report, everywhere(own.places), everywhere(own.depths)


def move(m, function):
    """Set y in the plane from a function of the two coordinates."""
    dim = m.mesh.geometry.dim
    m.u.interpolate(lambda p: np.array([*function(p[0], p[1]), p[2]])[:dim] - p[:dim])


def tied_blocks(dim, cell_type=None):
    """Two unit blocks on each other, with 4 and 6 facets along their seam."""
    m = body([((0,) * dim, (4,) * dim), ((0, 10, 0)[:dim], (6, 16, 6)[:dim])], 1, degree=1, cell_type=cell_type)
    x = m.mesh.geometry.x
    is_upper = x[:, 1] > 5
    x[is_upper] = (x[is_upper] - [0, 4, 0]) / 6
    x[~is_upper] /= 4
    return m, glue(m, at(1, 1), at(1, 1), 0)


@dims
@pytest.mark.parametrize("bend", [0, 0.3])
def test_tied_parts_count_as_one(dim, bend):
    m, joints = tied_blocks(dim, CellType.triangle if dim == 2 else CellType.tetrahedron)
    m.u.interpolate(lambda p: bend * np.array([p[1] ** 2 / 3, np.sin(3 * p[0] + p[2]), p[0] ** 2])[:dim])
    assert cn.check_injectivity(m.y).injective is (False if bend else None)
    report, places, _ = found(m, joints, cn.Plane(np.full(dim, -1.0), np.eye(dim)[0]))
    assert report
    assert report.min_gap == pytest.approx(1)
    assert not len(places)


@dims
@pytest.mark.parametrize("push", [0.8, 1.25])
def test_tied_parts_are_tested_elsewhere(dim, push):
    """A C of two parts, whose upper jaw has a tooth that comes down on the lower one."""
    m = body(boxes_in(dim, [((0, 0), (5, 1)), ((0, 2), (1, 5)), ((0, 4), (4, 5)), ((3, 3), (4, 5))]), 0.5, degree=1)
    m.mesh.geometry.x[:, 1] -= m.mesh.geometry.x[:, 1] > 1.5
    joints = glue(m, *[lambda p: np.isclose(p[1], 1) & (p[0] < 1)] * 2, 0)
    move(m, lambda x, y: (x, y - push * (y > 1.5) * np.clip((x - 1) / 2, 0, 1)))
    report, places, depths = found(m, joints)
    if push < 1:
        assert report
        assert report.min_gap == pytest.approx(0.2)
    else:
        assert report.injective is False
        assert (report.depth, report.overlap, depths.max()) == pytest.approx((0.25, 0.25, 0.25), rel=0.02)
        assert places[:, 0].min() > 2


@pytest.mark.parametrize("opening", [0.02, -0.02])
def test_a_notch_that_closes_at_a_seam(opening):
    """Only the two facets next to the seam overlap."""
    m = body([((0, 0), (2, 1)), ((0, 2), (2, 3))], 1, degree=1)
    x = m.mesh.geometry.x
    x[:, 1] += 0.3 * ((x[:, 0] == 2) & (x[:, 1] == 2)) - (x[:, 1] > 1.5)
    joints = glue(m, *[lambda p: np.isclose(p[1], 1) & (p[0] < 1)] * 2, 0)
    move(m, lambda x, y: (x, np.where(np.isclose(y, 1.3), 1 + opening, y)))
    report, _, depths = found(m, joints)
    assert report.injective is (opening > 0)
    assert depths.max(initial=0) == pytest.approx(max(-opening, 0), abs=0.012)


def test_a_part_inside_an_assembly_is_found():
    m = body([((0, 0), (4, 2)), ((0, 3), (4, 5)), ((6, 0), (7, 1))], 1, degree=1)
    m.mesh.geometry.x[:, 1] -= m.mesh.geometry.x[:, 1] > 2.5
    joints = glue(m, at(1, 2), at(1, 2), 0)
    assert found(m, joints)[0].min_gap == pytest.approx(2)
    assert found(m, joints, cn.Sphere((2, 2.1), 0.5))[0].obstacle == 0
    move(m, lambda x, y: (x - 4.5 * (x > 5), y + 1.3 * (x > 5)))
    report = found(m, joints)[0]
    assert report.injective is False
    assert report.overlap == pytest.approx(1)


@dims
def test_excluded_facets_let_things_through(dim):
    m = body([((0,) * dim, (4, 2, 4)[:dim]), ((1, 3, 1)[:dim], (3, 4, 3)[:dim])], 1, degree=1)
    top, bottom = at(1, 2), at(1, 0)
    assert cn.check_injectivity(m.y, exclude=bottom).min_gap == pytest.approx(1)
    floor = cn.Sphere((2, 0.1, 2)[:dim], 0.5)
    assert cn.check_injectivity(m.y, floor, exclude=bottom)
    assert cn.check_injectivity(m.y, floor, exclude=top).obstacle == 0
    move(m, lambda x, y: (x, y - 1.8 * (y > 2.5)))
    assert cn.check_injectivity(m.y, exclude=top)
    assert cn.check_injectivity(m.y, exclude=bottom).depth == pytest.approx(0.8, rel=0.02)
    assert cn.check_injectivity(m.y, exclude=lambda p: p[0] < 9).min_gap == np.inf
    with pytest.raises(ValueError, match="exclude matches no facet"):
        cn.check_injectivity(m.y, exclude=at(0, 9))


def comb(dim, cells=((0, 0),)):
    """Cells of 6 by 4: a post with a bar, from which a tooth points at the underside of the next cell's bar."""
    one = np.array([((1, 0), (2, 4)), ((0, 0.5), (6, 1.5)), ((3, 1), (4, 3.5))])
    return body(boxes_in(dim, [box + np.multiply(cell, (6, 4)) for cell in cells for box in one]), 0.5, degree=1)


def push_tooth(m, push, shear):
    def y(a, b):
        is_tooth = (abs(a % 6 - 3.5) < 0.6) & (b % 4 > 1.6)
        b = b + push * is_tooth * (b % 4 - 1.5) / 2
        return a + shear * b, b

    move(m, y)


@pytest.mark.parametrize(("dim", "shear"), [(2, 0), (2, 0.4), (2, 3), pytest.param(3, 0.4, marks=pytest.mark.long)])
@pytest.mark.parametrize("push", [0.3, 0.95, 1.01, 1.3])
def test_a_cell_meets_its_images_as_in_a_tiling(dim, shear, push):
    cell, tiling = comb(dim), comb(dim, list(itertools.product(range(1 + (dim == 2)), range(2))))
    joints = periodic(cell, (6, 4, 1)[:dim], (1, 1, 0))
    for m in (cell, tiling):
        push_tooth(m, push, shear)
    (report, places, depths), expected = found(cell, joints), cn.check_injectivity(tiling.y)
    assert cn.check_injectivity(cell.y)
    assert report.injective is expected.injective is (push < 1)
    assert report.overlap == pytest.approx(max(push - 1, 0), rel=0.05, abs=1e-9)
    if push < 1:
        assert report.min_gap == pytest.approx(expected.min_gap, rel=1e-4)
        assert shear > 1 or report.min_gap == pytest.approx(1 - push, rel=1e-4)
        return
    assert report.depth == depths.max() == pytest.approx(expected.depth, rel=0.03)
    assert {0.5, 3.5} <= set(places[depths > 0, 1].round(9))
    tooth, bar = sorted(report.witness, key=lambda point: -(point[1] % 4))
    assert bar[1] == pytest.approx(tooth[1] + push * (tooth[1] % 4 - 1.5) / 2)


@pytest.mark.parametrize("periods", [0, 1, 3])
def test_far_images_are_met(periods):
    """A loose block, carried some periods along, stands on a post or in it."""
    m = body([((0, 0), (3, 1)), ((1, 0), (2, 2)), ((1, 3), (1.5, 4))], 0.5, degree=1)
    joints = periodic(m, (3,), (0, 0))
    move(m, lambda x, y: (x + (3 * periods + 0.2) * (y > 2.5), y - 0.9 * (y > 2.5)))
    assert found(m, joints)[0].min_gap == pytest.approx(0.1)
    move(m, lambda x, y: (x + (3 * periods + 0.2) * (y > 2.5), y - 1.1 * (y > 2.5)))
    report = found(m, joints)[0]
    assert (report.depth, report.overlap) == pytest.approx((0.1, 0.05), rel=0.02)


@dims
def test_a_part_inside_an_image_is_found(dim):
    m = body([((0,) * dim, (4, 3, 3)[:dim]), ((1, 4, 1)[:dim], (2, 5, 2)[:dim])], 1, degree=1)
    joints = periodic(m, (4,), (0, 0, 0))
    move(m, lambda x, y: (x + 8.2 * (y > 3.5), y - 3.4 * (y > 3.5)))
    report = found(m, joints)[0]
    assert report.injective is False
    assert report.overlap == pytest.approx(1, rel=0.02)


def test_a_solid_cell_and_the_joints_of_bcs():
    mesh = create_unit_square(WORLD, 1, 1)
    m = body([((0, 0), (1, 1))], 1, degree=1)
    constraint = Constraint()
    constraint.given_space, constraint.joints = m.V, periodic(m, (1, 1), (0, 0))
    move(m, lambda x, y: (x + 2 * y, y / 2))
    report = cn.check_injectivity(m.y, bcs=[cn.dirichletbc(m.V, (0, 0), at(0, 0)), constraint])
    assert report
    assert (report.min_det, report.min_gap) == (pytest.approx(0.5), np.inf)
    other = ufl.SpatialCoordinate(mesh) + fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    with pytest.raises(ValueError, match="another mesh"):
        cn.check_injectivity(other, bcs=[constraint])


def test_periods_are_read_from_a_deformation_too():
    m = comb(2)
    joints = periodic(m, (6, 4), (1, 1))
    push_tooth(m, 0.9, 0.2)
    y = fem.Function(m.V)
    y.x.array[:] = m.u.x.array + m.V.tabulate_dof_coordinates()[:, :2].ravel()
    assert examine(Deformation(y), joints=joints).report.min_gap == pytest.approx(0.1)


@dims
def test_a_tie_and_a_period_in_bcs(dim):
    m, _ = tied_blocks(dim)
    assert cn.check_injectivity(m.y).injective is None
    assert cn.check_injectivity(m.y, bcs=[cn.Tie(m.V, at(1, 1))])
    m = comb(dim)
    bcs = [cn.Periodic(m.V, np.diag((6, 4, 1)[:dim]), np.zeros((dim, dim)))]
    push_tooth(m, 0.9, 0.4)
    assert cn.check_injectivity(m.y, bcs=bcs).min_gap == pytest.approx(0.1)
