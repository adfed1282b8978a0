"""The check on shares of the boundary, and on meshes that are folded before any deformation."""

from mpi4py import MPI

import numpy as np
import pytest
import shapes
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_cube, create_unit_square

import cn_dolfinx as cn
from cn_dolfinx.injectivity.boundary import own_boundary
from cn_dolfinx.injectivity.share import Share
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


def test_a_proof_needs_no_rank_to_hold_the_boundary(monkeypatch):
    held, view = [], Share.view

    def counted(share, ids):
        found = view(share, ids)
        held.append(len(found[0].patches))
        return found

    monkeypatch.setattr(Share, "view", counted)
    monkeypatch.delattr(Share, "gather")
    y = at_rest(shapes.foam(0.2, WORLD, order=1))[1]
    report = cn.check_injectivity(y, [cn.Plane((0, -0.05), (0, 1)), cn.Sphere((1.5, 1.5), 0.1)])
    assert report
    assert report.min_gap == pytest.approx(0.05)
    whole = WORLD.allreduce(len(own_boundary(Deformation(y)).patches))
    assert max(held) <= (1 if WORLD.size == 1 else 0.8) * whole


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
