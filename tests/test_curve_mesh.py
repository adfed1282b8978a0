"""The boundary of `curve_mesh` against the exact shapes, and what it keeps of the mesh."""

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType
from gmsh_models import model, occ
from models import side
from numpy.linalg import norm

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
PLANE, SOLID = [CellType.triangle, CellType.quadrilateral], [CellType.tetrahedron, CellType.hexahedron]


def boundary_nodes(mesh):
    """Those of all ranks."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    nodes = dmesh.entities_to_geometry(mesh, dim - 1, dmesh.exterior_facet_indices(mesh.topology))
    return np.concatenate(mesh.comm.allgather(mesh.geometry.x[nodes.ravel()]))


def box(cell, counts, comm=WORLD):
    if cell in PLANE:
        return dmesh.create_unit_square(comm, *counts[:2], cell)
    return dmesh.create_unit_cube(comm, *counts, cell)


def sector(cell, counts=(2, 7, 3), inner=1.0, outer=1.5, comm=WORLD):
    """A quarter of a ring or a tube, on an uneven grid."""
    mesh = box(cell, counts, comm)
    r, t = mesh.geometry.x[:, :2].T
    r, t = inner + (outer - inner) * r, np.pi / 2 * (t + 0.4 * t * (1 - t))
    mesh.geometry.x[:, :2] = np.column_stack([r * np.cos(t), r * np.sin(t)])
    return mesh


def off_sector(x, dim, inner=1.0, outer=1.5):
    r = np.hypot(x[:, 0], x[:, 1])
    return abs(np.array([r - inner, r - outer, x[:, 0], x[:, 1], *([x[:, 2], x[:, 2] - 1] * (dim == 3))])).min(axis=0)


def least_jacobian(mesh):
    """Over that of the same cell's middle, on a fine lattice."""
    points = np.array(list(np.ndindex(*[12] * mesh.topology.dim))) / 11
    points = points[points.sum(axis=1) <= 1] if mesh.topology.cell_type in (PLANE[0], SOLID[0]) else points
    table = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[1:, :, :, 0]
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.topology.dim]
    values = np.linalg.det(np.einsum("ipn,cnk->cpik", table, nodes))
    return min(mesh.comm.allgather((values / values.mean(axis=1, keepdims=True)).min(initial=1)))


@pytest.mark.parallel
@pytest.mark.parametrize("cell", PLANE + SOLID, ids=lambda cell: cell.name)
@pytest.mark.parametrize("counts", [(2, 7, 3), (1, 5, 1)])
def test_a_tube_becomes_round_up_to_its_sharp_edges(cell, counts):
    mesh = sector(cell, counts)
    before, curved = mesh.geometry.x.copy(), cn.curve_mesh(mesh)
    assert curved.geometry.cmaps[0].degree == 2
    assert off_sector(boundary_nodes(curved), mesh.topology.dim).max() < 1e-9
    assert np.array_equal(mesh.geometry.x, before)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", PLANE + SOLID, ids=lambda cell: cell.name)
def test_the_nodes_do_not_depend_on_the_ranks(cell):
    def nodes(comm):
        mesh = sector(cell, comm=comm)
        mesh.geometry.x[:, 0] *= 1.2 + 0.1 * mesh.geometry.x[:, 2] ** 2
        curved = cn.curve_mesh(mesh)
        return curved.topology.original_cell_index, curved.geometry.x[curved.geometry.dofmaps[0]]

    (names, shared), (all_names, whole) = nodes(WORLD), nodes(MPI.COMM_SELF)
    assert abs(shared - whole[np.argsort(all_names)][names]).max(initial=0) < 1e-12


@pytest.mark.parallel
def test_a_rank_may_have_no_cells():
    mesh = cn.create_box_union(WORLD, [((0, 0), (1, 1))], 1.0, CellType.quadrilateral)
    assert {*boundary_nodes(cn.curve_mesh(mesh)).ravel().round(12)} == {0, 0.5, 1}


@pytest.mark.parallel
def test_tags_of_the_straight_mesh_hold():
    mesh = sector(CellType.triangle)
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda p: np.isclose(np.hypot(p[0], p[1]), 1.5))
    tags, curved = dmesh.meshtags(mesh, 1, facets, 7), cn.curve_mesh(mesh)
    length = fem.assemble_scalar(fem.form(1 * ufl.ds(7, domain=curved, subdomain_data=tags)))
    assert WORLD.allreduce(length) == pytest.approx(0.75 * np.pi, rel=2e-5)


def off_rounded_box(x, half, radius):
    q = abs(x[:, : len(half)]) - half + radius
    return norm(q.clip(min=0), axis=1) + q.max(axis=1).clip(max=0) - radius


def rounded_block():
    block = occ.addBox(-0.7, -0.6, -0.5, 1.4, 1.2, 1)
    occ.synchronize()
    occ.fillet([block], [tag for _, tag in gmsh.model.getEntities(1)], [0.4])


def chamfered_pin():
    occ.fuse([(3, occ.addCylinder(0, 0, -1, 0, 0, 1, 1))], [(3, occ.addCone(0, 0, 0, 0, 0, 0.15, 1, 0.955))])


def radii(x):
    return np.hypot(x[:, 0], x[:, 1])


# How to build each, its dimension and mesh size, and a function that vanishes on its boundary.
SHAPES = {
    "fillets with one edge between": (
        lambda: occ.addRectangle(-1, -0.55, 0, 2, 1.1, roundedRadius=0.5),
        2,
        0.2,
        lambda x: off_rounded_box(x, [1, 0.55], 0.5),
    ),
    "ball": (lambda: occ.addSphere(0, 0, 0, 1), 3, 0.35, lambda x: norm(x, axis=1) - 1),
    "rounded block": (rounded_block, 3, 0.16, lambda x: off_rounded_box(x, [0.7, 0.6, 0.5], 0.4)),
    "chamfered pin": (
        chamfered_pin,
        3,
        0.3,
        lambda x: abs(np.array([radii(x) - 1 + 0.3 * x[:, 2].clip(min=0), x[:, 2] + 1, x[:, 2] - 0.15])).min(axis=0),
    ),
}


def meshed(folder, build, dim, h):
    with model(folder / "body.msh", dim, MeshSizeMin=0, MeshSizeMax=h):
        build()
        gmsh.model.mesh.setSizeCallback(lambda _, __, x, y, z, size: min(size, h * (0.8 + 0.2 * np.sin(3 * x + y + z))))
    return cn.read_mesh(WORLD, folder / "body.msh").mesh


@pytest.mark.parametrize("name", SHAPES)
def test_uneven_meshes_get_their_exact_shape(name, tmp_path):
    *arguments, distance = SHAPES[name]
    assert abs(distance(boundary_nodes(cn.curve_mesh(meshed(tmp_path, *arguments))))).max() < 1e-8


def test_other_surfaces_come_far_nearer(tmp_path):
    mesh = meshed(tmp_path, lambda: occ.addTorus(0, 0, 0, 1, 0.5), 3, 0.22)
    errors = [
        np.std(np.hypot(radii(x) - 1, x[:, 2]))
        for x in (boundary_nodes(cn.curve_mesh(mesh, angle=angle)) for angle in (0, 30))
    ]
    assert errors[1] < errors[0] / 10


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e3, 1e7)])
@pytest.mark.parametrize("cell", [CellType.triangle, CellType.tetrahedron], ids=lambda cell: cell.name)
def test_units_and_origin_do_not_matter(cell, scale, shift):
    mesh = sector(cell)
    dim = mesh.topology.dim
    mesh.geometry.x[:, :dim] = scale * mesh.geometry.x[:, :dim] + shift
    assert off_sector((boundary_nodes(cn.curve_mesh(mesh)) - shift) / scale, dim).max() < 1e-9


@pytest.mark.parametrize("cell", PLANE + SOLID, ids=lambda cell: cell.name)
def test_flat_faces_stay_flat_at_a_blunt_edge(cell):
    mesh = box(cell, (4, 2, 2))
    mesh.geometry.x[:, 1] *= 1 - 0.1 * abs(mesh.geometry.x[:, 0] - 0.5)
    assert abs(cn.curve_mesh(mesh).geometry.x - cn.curve_mesh(mesh, angle=0).geometry.x).max() < 1e-13


def test_the_angle_decides_what_is_a_corner():
    mesh = sector(CellType.triangle, (1, 2, 1))
    assert off_sector(boundary_nodes(cn.curve_mesh(mesh)), 2).max() > 0.05
    assert off_sector(boundary_nodes(cn.curve_mesh(mesh, angle=50)), 2).max() < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize("cell", PLANE + SOLID, ids=lambda cell: cell.name)
@pytest.mark.filterwarnings("error")
def test_thin_layers_bend_with_the_boundary(cell):
    curved = cn.curve_mesh(sector(cell, (4, 5, 1), outer=1.03))
    assert off_sector(boundary_nodes(curved), curved.topology.dim, outer=1.03).max() < 1e-9
    assert least_jacobian(curved) > 0


@pytest.mark.parallel
def test_a_cell_that_would_fold_stays_flatter_with_a_warning():
    mesh = box(CellType.quadrilateral, (3, 1))
    x = mesh.geometry.x
    # The arc through the upper vertices dips below the flat bottom.
    x[:, 1] *= 0.002 + 0.4 * (x[:, 0] - 0.5) ** 2 - 0.4 / 36
    with pytest.warns(UserWarning, match=r"fold 1 of the cells, as near x = \(0.5, "):
        assert least_jacobian(cn.curve_mesh(mesh)) > 0


def test_a_curved_mesh_is_returned_with_a_warning():
    curved = cn.curve_mesh(sector(CellType.triangle))
    with pytest.warns(UserWarning, match="curved cells already"):
        assert cn.curve_mesh(curved) is curved


@pytest.mark.parallel
def test_bad_input_is_named():
    mesh = box(CellType.triangle, (2, 2))
    for angle in (-1, 180, np.nan):
        with pytest.raises(ValueError, match="angle must be"):
            cn.curve_mesh(mesh, angle=angle)
    with pytest.raises(TypeError, match="DOLFINx Mesh, not str"):
        cn.curve_mesh("body.msh")
    with pytest.raises(ValueError, match="interval are not supported"):
        cn.curve_mesh(dmesh.create_unit_interval(WORLD, 6))
    mesh.geometry.x[side(0, 0.5)(mesh.geometry.x.T), 0] = 1.2
    with pytest.raises(ValueError, match="is inverted"):
        cn.curve_mesh(mesh)
