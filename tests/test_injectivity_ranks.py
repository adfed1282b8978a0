"""The check on shares of the boundary, and on meshes that are folded before any deformation."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import shapes
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square
from models import body
from scipy.spatial import ConvexHull

import cn_dolfinx as cn
from cn_dolfinx.injectivity.boundary import Boundary, own_boundary
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.slabs import Slabs
from cn_dolfinx.injectivity.winding import shared_parts
from cn_dolfinx.meshes.validity import turned_cell
from cn_dolfinx.spaces.deformation import Deformation

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.parallel


def at_rest(mesh):
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (mesh.geometry.dim,))))
    return u, ufl.SpatialCoordinate(mesh) + u


def row_of_boxes(dim, count, comm=WORLD):
    """Unit boxes 3 apart, but for the last, which is 2 from its neighbour."""
    lows = 4 * np.arange(count) - (np.arange(count) == count - 1)
    boxes = [((low, *[0] * (dim - 1)), (low + 1, *[1] * (dim - 1))) for low in lows]
    return at_rest(cn.create_box_union(comm, boxes, 0.25))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("count", [2, 3, 6])
def test_the_least_gap_is_found_between_ranks(dim, count):
    report = cn.check_injectivity(row_of_boxes(dim, count)[1])
    assert report
    assert report.min_gap == pytest.approx(2)


@pytest.fixture
def held(monkeypatch):
    """The numbers of patches in each boundary that this rank makes, and of pieces in each slab that it is dealt."""
    counts, make, deal = [], Boundary.of, Slabs.deal

    def counted_boundary(basis, table):
        counts.append(len(table))
        return make(basis, table)

    def counted_slab(slabs, pieces):
        counts.append(len(pieces := deal(slabs, pieces)))
        return pieces

    monkeypatch.setattr(Boundary, "of", staticmethod(counted_boundary))
    monkeypatch.setattr(Slabs, "deal", counted_slab)
    return counts


def assert_no_rank_held_all(held, y):
    most, whole = max(held), WORLD.allreduce(len(own_boundary(Deformation(y)).patches))
    assert most <= (1 if WORLD.size == 1 else 0.8) * whole


def test_a_proof_needs_no_rank_to_hold_the_boundary(held):
    y = at_rest(shapes.foam(0.2, WORLD, order=1))[1]
    report = cn.check_injectivity(y, [cn.Plane((0, -0.05), (0, 1)), cn.Sphere((1.5, 1.5), 0.1)])
    assert report
    assert report.min_gap == pytest.approx(0.05)
    assert_no_rank_held_all(held, y)


def bars(dim, overlap):
    """Two bars of a unit cross-section, end to end, which overlap by a length at x = 8."""
    boxes = [((low, *[0] * (dim - 1)), (low + 8, *[1] * (dim - 1))) for low in (0, 9)]
    u, y = at_rest(cn.create_box_union(WORLD, boxes, 0.5))
    u.interpolate(lambda p: np.outer(np.eye(dim)[0], -(1 + overlap) * (p[0] > 8.5)))
    return y


def post(dim, middle, half):
    corners = np.array(list(itertools.product((-half, half), repeat=dim))) + [middle, *[0.5] * (dim - 1)]
    return cn.RigidSurface((corners, ConvexHull(corners).simplices))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("overlap", [0, 0.004, 0.3])
@pytest.mark.long_after(1)
def test_nor_does_the_measure_of_a_fault(held, dim, overlap):
    y = bars(dim, overlap)
    report = cn.check_injectivity(y)
    assert report.injective is (False if overlap else None)
    assert (report.overlap, report.depth) == pytest.approx((overlap, overlap), rel=0.02)
    for obstacle, depth in [(post(dim, 12, 0.1), 0.5), (cn.Sphere((3, 0.5, 0.5)[:dim], 0.1), 0.6)]:
        report = cn.check_injectivity(y, obstacle)
        assert (report.injective, report.obstacle) == (False, 0)
        assert report.depth == pytest.approx(depth, rel=0.02)
    assert_no_rank_held_all(held, y)


@pytest.mark.parametrize(("dim", "bend"), [(2, 0.1), (2, 0.6), (3, 0.1)], ids=["plane", "folded", "solid"])
@pytest.mark.long
def test_curved_overlaps_measure_as_on_one_rank(dim, bend):
    def report(comm):
        m = body([((0,) * dim, (1,) * dim), ((0, *[2] * (dim - 1)), (1, *[3] * (dim - 1)))], 1 / 3, comm, degree=2)
        m.u.interpolate(lambda p: bend * np.sin(3 * p[:dim][::-1]) - np.outer(np.arange(dim) > 0, 1.4 * (p[1] > 1.5)))
        return cn.check_injectivity(m.y)

    shared, alone = report(WORLD), report(MPI.COMM_SELF)
    assert (shared.injective, len(shared.witness)) == (False, 2 if bend < 1 / 3 else 1)
    assert shared.overlap == pytest.approx(alone.overlap, rel=1e-3)
    assert alone.min_det < 0 or shared.depth == pytest.approx(alone.depth, rel=0.02)


@pytest.mark.parametrize("dim", [2, 3])
def test_two_cells_that_overlap_leave_a_third_rank_empty(dim):
    cell = CellType.quadrilateral if dim == 2 else CellType.hexahedron
    m = body([((low, *[0] * (dim - 1)), (low + 1, *[1] * (dim - 1))) for low in (0, 2)], 1, WORLD, 1, cell)
    m.u.interpolate(lambda p: np.outer(np.eye(dim)[0], -1.25 * (p[0] > 1.5)))
    report = cn.check_injectivity(m.y)
    assert (report.overlap, report.depth) == pytest.approx((0.25, 0.25), rel=0.02)


@pytest.mark.parametrize("stage", ["depth.climb", "volume._plane_defect", "witness._jets", "faceted.Approach"])
def test_an_error_while_one_rank_measures_is_raised_on_all(monkeypatch, stage):
    def fail(*_):
        raise MemoryError("no room")

    y = bars(2, 4.3)
    if WORLD.rank == WORLD.size // 2:
        monkeypatch.setattr(f"cn_dolfinx.injectivity.{stage}", fail)
    with pytest.raises(MemoryError, match="no room"):
        cn.check_injectivity(y, post(2, 2, 0.1))


def test_parts_have_one_name_on_all_ranks():
    share = Share(WORLD, own_boundary(Deformation(at_rest(shapes.foam(0.2, WORLD, order=1))[1])))
    assert len(np.unique(np.concatenate(WORLD.allgather(shared_parts(share))))) == 1 + 9


@pytest.mark.parametrize("dim", [2, 3])
def test_a_body_inside_one_of_another_rank_is_found(dim):
    u, y = row_of_boxes(dim, 2)
    u.interpolate(lambda p: (p[0] > 2) * (0.4 + 0.2 * (p - [[3], [0], [0]]) - p)[:dim])
    report = cn.check_injectivity(y)
    assert report.injective is False
    assert report.overlap == pytest.approx(0.2**dim, rel=1e-2)


@pytest.mark.parametrize("cell", [CellType.triangle, CellType.quadrilateral, CellType.tetrahedron, CellType.hexahedron])
def test_a_mesh_that_folds_onto_itself_is_not_proved_injective(cell):
    is_flat = cell in (CellType.triangle, CellType.quadrilateral)
    mesh = create_unit_square(WORLD, 4, 4, cell) if is_flat else create_unit_cube(WORLD, 4, 2, 2, cell)
    mesh.geometry.x[:, 1] += 0.3 * mesh.geometry.x[:, 0]
    assert turned_cell(mesh) is None
    # A whole layer of cells is mirrored, and none has a Jacobian that changes sign.
    mesh.geometry.x[np.isclose(mesh.geometry.x[:, 0], 0.5), 0] = 0.85
    assert 0.25 < turned_cell(mesh)[0] < 1
    assert not cn.check_injectivity(at_rest(mesh)[1])


def test_a_fold_under_a_sound_boundary_is_named():
    mesh = create_unit_square(WORLD, 4, 4)
    mesh.geometry.x[np.isclose(mesh.geometry.x[:, :2], 0.5).all(axis=1), :2] = 0.9, 0.45
    u, y = at_rest(mesh)
    assert cn.check_injectivity(y).injective is None
    energy, bc = (
        ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx,
        cn.dirichletbc(u.function_space, (0, 0), lambda p: p[0] < 0.1),
    )
    with pytest.raises(cn.ConvergenceError, match="In the mesh, the cell at .* folds over itself or a neighbour"):
        cn.MinimizationProblem(energy, u, penalty=cn.SurfaceContact(y), bcs=[bc]).solve()
