"""Incomplete, mixed and inverted cells."""

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from gmsh_models import model, occ
from test_read_mesh import check, volume

import cn_dolfinx as cn
from cn_dolfinx.meshes.validity import inverted_cell

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD


@pytest.mark.parametrize("dim", [2, 3])
def test_incomplete_cells_keep_their_curved_shape(tmp_path, dim):
    with model(tmp_path / "a.msh", dim, order=2, SecondOrderIncomplete=1, SubdivisionAlgorithm=dim - 1):
        occ.addDisk(0, 0, 0, 1, 1) if dim == 2 else occ.addSphere(0, 0, 0, 1)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.open(str(tmp_path / "a.msh"))
        (kind,) = gmsh.model.mesh.getElementTypes(dim)
        points, weights = gmsh.model.mesh.getIntegrationPoints(kind, "CompositeGauss6")
        jacobians = gmsh.model.mesh.getJacobians(kind, points)[1].reshape(-1, len(weights))
    finally:
        gmsh.finalize()
    mesh = cn.read_mesh(SELF, tmp_path / "a.msh").mesh
    assert volume(mesh) == pytest.approx((jacobians @ weights).sum(), rel=1e-12)
    assert len(np.unique(mesh.geometry.x.round(9), axis=0)) == len(mesh.geometry.x)


@pytest.mark.parametrize(("order", "incomplete"), [(1, 0), (2, 0), (2, 1)])
def test_mixed_plane_meshes_become_triangles(tmp_path, order, incomplete):
    with model(tmp_path / "a.msh", version=2.2, order=order, SecondOrderIncomplete=incomplete):
        occ.fragment([(2, occ.addRectangle(0, 0, 0, 1, 1))], [(2, occ.addRectangle(1, 0, 0, 1, 1))])
        occ.synchronize()
        for tag in (1, 2):
            gmsh.model.addPhysicalGroup(2, [tag], tag)
        for _, curve in gmsh.model.getEntities(1):
            gmsh.model.mesh.setTransfiniteCurve(curve, 3)
        gmsh.model.mesh.setTransfiniteSurface(1)
        gmsh.model.mesh.setRecombine(2, 1)
    with pytest.warns(UserWarning, match="4 quadrilaterals is split into two triangles"):
        data = cn.read_mesh(SELF, tmp_path / "a.msh")
    assert data.mesh.topology.cell_type == dmesh.CellType.triangle
    check(data, facets=False)


@pytest.mark.parametrize("start", range(4))
def test_a_dart_is_split_inside(tmp_path, start):
    points = [(0, 0), (2, 0), (0.5, 0.5), (0, 2), (-1, 0)]
    cells = {"quad": [np.roll(range(4), start)], "triangle": [(0, 3, 4)]}
    meshio.write_points_cells(tmp_path / "a.xdmf", points, cells)
    with pytest.warns(UserWarning, match="split"):
        assert volume(cn.read_mesh(SELF, tmp_path / "a.xdmf").mesh) == pytest.approx(2)


@pytest.mark.parallel
def test_inverted_cells_are_the_fault_of_the_mesh(shared_path):
    # The Jacobian at a corner vanishes when the node of an edge is a quarter of the edge away from it.
    for name, x in {"quarter.xdmf": 0.25, "folded.xdmf": 0.24}.items():
        points = np.array([(0, 0), (1, 0), (0, 1), (x, 0), (0.5, 0.5), (0, 0.5)]) + (3, 4)
        if WORLD.rank == 0:
            meshio.write_points_cells(shared_path / name, points, {"triangle6": [range(6)]})
    assert inverted_cell(cn.read_mesh(WORLD, shared_path / "quarter.xdmf").mesh) is None
    with pytest.warns(UserWarning, match=r"cell at \(3, 4\) is inverted.*mesh is at fault"):
        mesh = cn.read_mesh(WORLD, shared_path / "folded.xdmf").mesh
    assert inverted_cell(mesh) == pytest.approx((3, 4))
    mirrored = dmesh.create_unit_cube(WORLD, 2, 2, 2, dmesh.CellType.hexahedron)
    mirrored.geometry.x[:, 0] *= -1
    assert inverted_cell(mirrored) is None
