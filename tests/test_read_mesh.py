"""Meshes as Gmsh, meshio and DOLFINx save them, measured against the geometry that they were made from."""

import itertools

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from gmsh_models import blocks, model, occ
from launch import run

import cn_dolfinx as cn
from cn_dolfinx.meshes.cells import cell_volumes, determinant, geometry_map, local_cells, owned_cells
from cn_dolfinx.meshes.xdmf import import_h5py

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD
FORMATS = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]
import_h5py()  # for the files that meshio writes


def volume(mesh):
    return mesh.comm.allreduce(cell_volumes(mesh, owned_cells(mesh)).sum())


def check(data, cells=True, facets=True, tags=True, rounding=1e-9):
    """Compare with the two blocks, on ghosts too. Without ``tags``, only their shape counts."""
    mesh, dim = data.mesh, data.mesh.topology.dim
    assert mesh.geometry.dim == dim
    assert volume(mesh) == pytest.approx(2, rel=1e-12)
    geometry = geometry_map(mesh)
    jacobians = geometry.derivatives(geometry.element.points, local_cells(mesh))
    assert (determinant(jacobians) > 0).all()
    np.testing.assert_allclose(jacobians, np.broadcast_to(jacobians[:, :1], jacobians.shape), atol=rounding)
    if not tags:
        return
    assert (data.cell_tags is not None, data.facet_tags is not None) == (cells, facets)
    if cells:
        np.testing.assert_array_equal(data.cell_tags.indices, local_cells(mesh))
        x = dmesh.compute_midpoints(mesh, dim, local_cells(mesh))[:, 0]
        np.testing.assert_array_equal(data.cell_tags.values, 1 + (x > 1))
    for tag, end in [(3, 0), (4, 2)] if facets else []:
        expected = dmesh.locate_entities(mesh, dim - 1, lambda x, end=end: np.isclose(x[0], end))
        np.testing.assert_array_equal(data.facet_tags.find(tag), np.sort(expected))


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_formats_give_the_same_mesh(tmp_path, version, binary):
    plain = cn.read_mesh(SELF, blocks(tmp_path / "plain.msh"))
    data = cn.read_mesh(SELF, str(blocks(tmp_path / "pièce n° 1.msh", version=version, binary=binary)))
    check(data)
    assert data.physical_groups == {"soft part": (2, 1), "béton": (2, 2), "left": (1, 3), "right": (1, 4)}
    np.testing.assert_allclose(data.mesh.geometry.x, plain.mesh.geometry.x, atol=1e-15)

    check(cn.read_mesh(SELF, blocks(tmp_path / "bare.msh", groups=(), version=version, binary=binary)), False, False)
    path = blocks(tmp_path / "twice.msh", groups=("cells", "facets", "overlap"), version=version, binary=binary)
    check(data := cn.read_mesh(SELF, path))
    np.testing.assert_array_equal(data.facet_tags.find(6), data.facet_tags.indices)
    with pytest.raises(ValueError, match="no 2D or 3D cells.*Physical Surface.*SaveAll"):
        cn.read_mesh(SELF, blocks(tmp_path / "curves.msh", groups=("facets",), version=version, binary=binary))

    path = blocks(tmp_path / "all.msh", groups=("facets",), version=version, binary=binary, SaveAll=1)
    if version == 4.1:
        check(cn.read_mesh(SELF, path), cells=False)
    else:
        with pytest.warns(UserWarning, match="'left', 'right'.*no elements.*4.1"):
            check(cn.read_mesh(SELF, path), False, False)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize(("end", "encoding"), [("\r\n", "utf-8"), (" \r\n\r\n", "utf-8-sig"), ("\r", "utf-16")])
def test_text_as_editors_save_it(tmp_path, version, end, encoding):
    path = blocks(tmp_path / "a.msh", version=version)
    path.write_bytes(path.read_text("utf-8").replace("\n", end).encode(encoding))
    data = cn.read_mesh(SELF, path)
    check(data)
    assert data.physical_groups["béton"].tag == 2


@pytest.mark.parametrize(
    ("dim", "grid", "order"), [case for case in itertools.product((2, 3), (0, 2), (1, 2, 3)) if case != (3, 2, 3)]
)
def test_cell_types_in_msh_and_xdmf(tmp_path, dim, grid, order):
    data = cn.read_mesh(SELF, blocks(tmp_path / "a.msh", dim, grid=grid, order=order, clockwise=True))
    assert geometry_map(data.mesh).element.degree == order
    check(data)
    if order == 3:
        return
    for encoding in (io.XDMFFile.Encoding.HDF5, io.XDMFFile.Encoding.ASCII):
        with io.XDMFFile(SELF, tmp_path / "é b.xdmf", "w", encoding) as file:
            file.write_mesh(data.mesh)
            file.write_meshtags(data.facet_tags, data.mesh.geometry)
            file.write_meshtags(data.cell_tags, data.mesh.geometry)
        check(cn.read_mesh(SELF, tmp_path / "é b.xdmf"))
    theirs = meshio.gmsh.read(tmp_path / "a.msh")
    theirs.write(tmp_path / "c.xdmf")
    check(cn.read_mesh(SELF, tmp_path / "c.xdmf"))


def test_curved_cells_follow_the_circle(tmp_path):
    with model(tmp_path / "disk.msh", order=2, MeshSizeMin=0.3, MeshSizeMax=0.3):
        occ.addDisk(0, 0, 0, 1, 1)
    assert volume(cn.read_mesh(SELF, tmp_path / "disk.msh").mesh) == pytest.approx(np.pi, rel=1e-4)


def test_plane_meshes_lose_their_constant_coordinate(tmp_path):
    check(cn.read_mesh(SELF, blocks(tmp_path / "xz.msh", plane=(1, 0, 0, np.pi / 2))))
    mesh = cn.read_mesh(SELF, blocks(tmp_path / "yz.msh", groups=(), plane=(1, 1, 1, 2 * np.pi / 3))).mesh
    np.testing.assert_allclose(mesh.geometry.x.max(axis=0), [2, 1, 0])


def test_touching_bodies_stay_apart(tmp_path):
    with model(tmp_path / "a.msh"):
        occ.addRectangle(0, 0, 0, 1, 1)
        occ.addRectangle(1, 0, 0, 1, 1)
    x = cn.read_mesh(SELF, tmp_path / "a.msh").mesh.geometry.x
    assert (abs(x - [1, 0, 0]).max(axis=1) == 0).sum() == 2


def test_tags_of_points_and_of_curves_off_the_body(tmp_path):
    with model(tmp_path / "a.msh"):
        occ.addRectangle(0, 0, 0, 1, 1)
        stray = occ.addLine(3, occ.addPoint(5, 5, 0))
        occ.synchronize()
        for dim, entity, name in [(2, 1, "body"), (1, stray, "stray"), (0, 3, "tip")]:
            gmsh.model.addPhysicalGroup(dim, [entity], 7, name)
    with pytest.warns(UserWarning, match="'stray' has elements off the body"):
        data = cn.read_mesh(SELF, tmp_path / "a.msh")
    np.testing.assert_array_equal(dmesh.compute_midpoints(data.mesh, 0, data.ridge_tags.find(7)), [[1, 1, 0]])


@pytest.mark.parallel
def test_cells_and_tags_are_distributed_with_ghosts(shared_path):
    if WORLD.rank == 0:
        blocks(shared_path / "fine.msh", 3, order=2)
        blocks(shared_path / "two cells.msh", grid=1)
    for name in ("fine.msh", "two cells.msh"):
        data = cn.read_mesh(WORLD, shared_path / name)
        check(data)
    data = cn.read_mesh(WORLD, shared_path / "fine.msh")
    assert (data.mesh.topology.index_map(3).num_ghosts > 0) == (WORLD.size > 1)


@pytest.mark.parallel
def test_bad_files_are_refused_on_all_ranks(shared_path, capfd):
    if WORLD.rank == 0:
        good = blocks(shared_path / "good.msh", version=2.2).read_bytes()
        for name, data in {
            "empty.msh": b"",
            "cut.msh": good[:-30],
            "longer.msh": good.replace(b"$EndElements", b"99 2 2 1 1 1 2 3\n$EndElements"),
            "wider.msh": good.replace(b"\n$EndElements", b" 1\n$EndElements"),
            "other.msh": b"Point(1) = {0, 0, 0};",
            "cut.xdmf": b"<Xdmf><Domain>",
            "a.geo": good,
        }.items():
            (shared_path / name).write_bytes(data)
        blocks(shared_path / "tilted.msh", plane=(1, 0, 0, 0.3))
        blocks(shared_path / "faces.msh", 3, groups=("facets",))
        mixed = {"tetra": [range(4)], "hexahedron": [range(8)]}
        meshio.write_points_cells(shared_path / "mixed.xdmf", np.eye(8, 3), mixed)
        meshio.write_points_cells(shared_path / "prism.xdmf", np.eye(6, 3), {"wedge": [range(6)]})
        meshio.write_points_cells(shared_path / "flat.xdmf", np.eye(3, 2), {"triangle": [[0, 1, 1]]})
        meshio.write_points_cells(shared_path / "alone.xdmf", np.eye(3, 2), {"triangle": [[0, 1, 2]]})
        (shared_path / "alone.h5").unlink()
    capfd.readouterr()
    with pytest.raises(FileNotFoundError, match="missing.msh"):
        cn.read_mesh(WORLD, shared_path / "missing.msh")
    for name, message in {
        "empty.msh": "is empty",
        "cut.msh": "cut off",
        "longer.msh": "header promises",
        "wider.msh": "differ in their number of nodes",
        "other.msh": "no Gmsh mesh",
        "cut.xdmf": "cut off",
        "a.geo": "suffix",
        "tilted.msh": "do not lie in a plane",
        "faces.msh": "no 3D cells.*Physical Volume",
        "mixed.xdmf": "mixes the cell types hexahedron and tetra",
        "prism.xdmf": "wedge are not supported",
        "flat.xdmf": "no volume",
        "alone.xdmf": "alone.h5",
    }.items():
        with pytest.raises(ValueError, match=f"{name}.*{message}"):
            cn.read_mesh(WORLD, shared_path / name)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_file_cut_at_any_byte_is_refused_or_whole(tmp_path, version, binary):
    path = blocks(tmp_path / "a.msh", grid=1, version=version, binary=binary)
    size = path.stat().st_size
    with path.open("r+b") as file:
        file.truncate(size - 1)
        check(cn.read_mesh(SELF, path))
        for length in range(size - 2, 0, -1):
            file.truncate(length)
            with pytest.raises(ValueError, match="cut off"):
                cn.read_mesh(SELF, path)


def test_meshio_and_h5py_load_late_and_work_beside_the_hdf5_of_dolfinx(tmp_path):
    with io.XDMFFile(SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(dmesh.create_unit_square(SELF, 2, 2))
    script = """
import sys, cn_dolfinx, dolfinx.fem.petsc
from mpi4py import MPI
assert not {"meshio", "gmsh", "h5py"} & set(sys.modules)
assert len(cn_dolfinx.read_mesh(MPI.COMM_SELF, "a.xdmf").mesh.geometry.x) == 9
"""
    run(["-W", "error::UserWarning", "-c", script], cwd=tmp_path)
