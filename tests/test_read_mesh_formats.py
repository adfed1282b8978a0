"""The formats of other programs, as Gmsh, meshio, VTK and DOLFINx write them, or as their manuals lay them out."""

import re
import sys

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista
from dolfinx import io
from dolfinx import mesh as dmesh
from gmsh_models import blocks
from test_read_mesh import check, volume

import cn_dolfinx as cn
from cn_dolfinx.meshes.libraries import import_apart

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD
netCDF4 = import_apart("netCDF4", "Exodus")
LINEAR = [{"dim": dim, "grid": grid} for dim in (2, 3) for grid in (0, 2)]
QUADRATIC = [{**case, "order": 2, "SecondOrderIncomplete": 1} for case in LINEAR]
COMPLETE = [{"dim": dim, "grid": 2, "order": 2} for dim in (2, 3)]
CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)], dtype=float)

ASSEMBLY = """*Heading
 Two cubes, as Abaqus/CAE lays them out
*Part, name=Cube
*Node
 11, 0., 0., 0.
 12, 1., 0., 0.
 13, 1., 1., 0.
 14, 0., 1., 0.
*Node
*Include, input=top.txt
*Element, type=C3D8R,
 elset=Steel
 5, 11, 12, 13, 14,
** the top
 15, 16, 17, 18
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Cube
*End Instance
*Instance, name=B, part=CUBE
 2., 0., 0.
 2., 0., 0., 2., 0., 1., -90.
*End Instance
*Nset, nset="Fixed end", instance=A
 11, 14, 15, 18,
*Elset, elset="Fixed end", instance=A
 5
*Nset, nset=Tip
 B.17
*Elset, elset=_Load_S4, internal, instance=B, generate
 5, 5, 1
*Surface, type=ELEMENT, name=Load
_Load_S4, S4
*End Assembly
*Step
*Node Output
U, RF
*End Step
"""
BULK = """SOL 101
CEND
BEGIN BULK
GRID,1,,0.,0.,0.
GRID\t2\t\t2.\t0.\t0.
GRID*                  3                           20.-1           1.0D0+G3
*G3                  0.0
GRID           4             0.0    .1+1
CQUAD4         1       7       1       2       3       4    45.0     0.1
ENDDATA"""


def places(data, name):
    """The midpoints of a group's entities."""
    dim, tag = data.physical_groups[name]
    tags = [data.cell_tags, data.facet_tags, data.ridge_tags, data.peak_tags][data.mesh.topology.dim - dim]
    data.mesh.topology.create_connectivity(dim, data.mesh.topology.dim)
    return dmesh.compute_midpoints(data.mesh, dim, tags.find(tag))


def body(path, decimals=15, **case):
    """The cells of the two blocks and their tags, as meshio holds them."""
    mesh = meshio.gmsh.read(blocks(path / "source.msh", groups=("cells",), **case))
    kind, points = mesh.cells[0].type, mesh.points.round(decimals) + 0.0
    tags = {"part": [mesh.cell_data_dict["gmsh:physical"][kind].astype(np.int32)]}
    return meshio.Mesh(points, {kind: mesh.cells_dict[kind].astype(np.int64)}, cell_data=tags)


@pytest.mark.parametrize(
    ("suffix", "cases"), [(".inp", LINEAR + QUADRATIC + COMPLETE), (".med", LINEAR + QUADRATIC)], ids=["inp", "med"]
)
def test_named_groups_as_gmsh_writes_them(tmp_path, suffix, cases):
    for case in cases:
        data = cn.read_mesh(SELF, blocks(tmp_path / f"a{suffix}", **case))
        check(data, tags=False)
        groups = {re.sub(r"[ _]", "", name): name for name in data.physical_groups}
        assert set(groups) == {"softpart", "béton", "left", "right"}
        soft, hard = places(data, groups["softpart"]), places(data, "béton")
        assert len(soft) + len(hard) == data.mesh.topology.index_map(case["dim"]).size_global
        assert soft[:, 0].max() < 1 < hard[:, 0].min()
        for name, end in [("left", 0), ("right", 2)]:
            facets = dmesh.locate_entities(data.mesh, case["dim"] - 1, lambda x, end=end: np.isclose(x[0], end))
            np.testing.assert_allclose(places(data, name)[:, 0], np.full(len(facets), end), atol=1e-12)


@pytest.mark.parametrize(
    ("suffix", "cases", "options"),
    [
        (".msh", QUADRATIC, {}),
        (".vtk", LINEAR + QUADRATIC + COMPLETE, {}),
        (".vtk", LINEAR[:1], {"binary": 1}),
        (".mesh", LINEAR, {"SaveElementTagType": 2}),
        *[(".bdf", LINEAR[1::2] + QUADRATIC[1::2], {"SaveElementTagType": 2, "BdfFieldFormat": n}) for n in range(3)],
    ],
)
def test_numbered_groups_as_gmsh_writes_them(tmp_path, suffix, cases, options):
    for case in cases:
        facets = suffix != ".bdf" or "order" not in case or case["dim"] == 3
        path = blocks(tmp_path / f"a{suffix}", groups=("cells", "facets")[: 1 + facets], **case, **options)
        check(cn.read_mesh(SELF, path), facets=facets)


@pytest.mark.parametrize(
    ("name", "cases", "options"),
    [
        ("a.vtu", LINEAR + QUADRATIC + COMPLETE, {}),
        ("a.vtk", LINEAR + QUADRATIC, {}),
        ("a.xdmf", QUADRATIC, {}),
        ("a.meshb", LINEAR, {}),
        ("a.inp", LINEAR + QUADRATIC, {}),
        ("a.med", LINEAR[1:3], {}),
        ("a.exo", LINEAR + QUADRATIC + COMPLETE, {}),
        ("a.nas", LINEAR[1::2] + QUADRATIC[1::2], {}),
        ("a.msh", LINEAR, {}),
        ("a.msh", LINEAR[:1], {"binary": False}),
    ],
)
def test_files_as_meshio_writes_them(tmp_path, name, cases, options):
    for case in cases:
        body(tmp_path, 6 if name == "a.nas" else 15, **case).write(tmp_path / name, **options)
        data = cn.read_mesh(SELF, tmp_path / name)
        check(data, facets=False, tags=name in ("a.vtu", "a.vtk", "a.xdmf", "a.meshb"))


@pytest.mark.parametrize("case", [LINEAR[0], COMPLETE[1]])
def test_files_as_vtk_and_dolfinx_write_them(tmp_path, case):
    grid = pyvista.from_meshio(body(tmp_path, **case))
    grid.GetPoints().GetData().GetRange(-1)  # makes VTK write METADATA
    for name in ("a.vtu", "a.vtk"):
        for binary in (True, False):
            grid.save(tmp_path / name, binary=binary)
            data = cn.read_mesh(SELF, tmp_path / name)
            assert volume(data.mesh) == pytest.approx(2)
            assert set(data.cell_tags.values) == {1, 2}
    with io.VTKFile(SELF, tmp_path / "b.pvd", "w") as file:
        file.write_mesh(cn.read_mesh(SELF, tmp_path / "source.msh").mesh)
    check(cn.read_mesh(SELF, next(tmp_path.glob("b*.vtu"))), False, False)


@pytest.mark.parallel
def test_abaqus_instances_sets_and_surfaces(shared_path):
    if WORLD.rank == 0:
        (shared_path / "a.inp").write_text(ASSEMBLY)
        (shared_path / "top.txt").write_text("15, 0, 0, 1\n16, 1, 0, 1\n17, 1, 1, 1\n18, 0, 1, 1.D0\n")
    WORLD.barrier()
    data = cn.read_mesh(WORLD, shared_path / "a.inp")
    expected = {"A.Steel": (0.5, 0.5, 0.5), "B.Steel": (2.5, -0.5, 0.5), "Fixed end": (0, 0.5, 0.5)}
    expected |= {"Load": (2.5, -1, 0.5), "Tip": (3, -1, 1)}
    assert set(data.physical_groups) == set(expected)
    for name, place in expected.items():
        found = np.concatenate(WORLD.allgather(places(data, name)))
        np.testing.assert_allclose(found, [place] * max(len(found), 1), atol=1e-14)


def test_nastran_fields_of_all_widths(tmp_path):
    (tmp_path / "a.bdf").write_text(BULK)
    data = cn.read_mesh(SELF, tmp_path / "a.bdf")
    assert (volume(data.mesh), data.cell_tags.values.tolist()) == (pytest.approx(2), [7])


@pytest.mark.parametrize(
    ("kind", "points", "sides"),
    [
        ("TETRA4", CUBE[[0, 1, 3, 4]], np.array([(1, 0, 1), (1, 1, 1), (0, 1, 1), (1, 1, 0)]) / 3),
        ("HEX20", CUBE, np.array([(1, 0, 1), (2, 1, 1), (1, 2, 1), (0, 1, 1), (1, 1, 0), (1, 1, 2)]) / 2),
    ],
)
def test_exodus_blocks_and_side_sets(tmp_path, kind, points, sides):
    if kind == "HEX20":
        edges = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 5), (2, 6), (3, 7), (4, 5), (5, 6), (6, 7), (7, 4)]
        points = np.concatenate([points, points[edges].mean(axis=1)])
    numbers = np.arange(1, len(sides) + 1)
    arrays = {f"coord{axis}": x for axis, x in zip("xyz", points.T, strict=True)}
    arrays |= {"connect1": [np.arange(len(points)) + 1], "eb_prop1": [40], "ss_prop1": 10 * numbers}
    arrays |= {f"elem_ss{n}": [1] for n in numbers} | {f"side_ss{n}": [n] for n in numbers}
    arrays["ss_names"] = np.array([list(f"s{n}\0") for n in numbers], dtype="S1")
    with netCDF4.Dataset(tmp_path / "a.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        file.createDimension("num_dim", 3)
        for name, values in arrays.items():
            values = np.asarray(values)
            axes = [file.createDimension(f"{name}_{axis}", size) for axis, size in enumerate(values.shape)]
            file.createVariable(name, "i4" if values.dtype.kind == "i" else values.dtype, axes)[:] = values
        file["connect1"].elem_type = kind
    data = cn.read_mesh(SELF, tmp_path / "a.e")
    assert volume(data.mesh) == pytest.approx(1 if kind == "HEX20" else 1 / 6)
    assert data.cell_tags.values.tolist() == [40]
    for number, middle in zip(numbers, sides, strict=True):
        assert data.physical_groups[f"s{number}"].tag == 10 * number
        np.testing.assert_allclose(places(data, f"s{number}"), [middle], atol=1e-14)


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.exo").write_bytes(b"CDF")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    with pytest.raises(ModuleNotFoundError, match="Exodus.*pip install netCDF4"):
        cn.read_mesh(SELF, tmp_path / "a.exo")


@pytest.mark.parametrize(
    ("name", "comment", "options"),
    [
        ("a.inp", "** é", {}),
        ("a.bdf", "$ é", {}),
        ("a.mesh", "# é", {}),
        ("a.vtk", "# é", {"binary": False}),
        ("a.msh", "// é", {"binary": False, "file_format": "gmsh22"}),
        ("a.msh", "", {"binary": False}),
        ("a.vtu", "<!-- é -->", {"binary": False}),
        ("a.xdmf", "<!-- é -->", {"data_format": "XML"}),
    ],
)
def test_text_as_people_save_it(tmp_path, name, comment, options):
    path = tmp_path / name
    body(tmp_path, 6, grid=2).write(path, **options)
    text, clean = path.read_text(), cn.read_mesh(SELF, path).mesh
    assert volume(clean) == pytest.approx(2)
    is_xml = comment.startswith("<")
    commented = re.sub(r"</Data\w+>", rf"\g<0>{comment}", text)
    variants = [
        text.replace("\n", "\r\n").encode("utf-8-sig"),
        text.replace("\n", "\r").encode("utf-16"),
        ("\n" + text.replace("\n", " \n\n")).rstrip().encode(),
        (commented if is_xml else text.replace("\n", f"\n{comment}\n")).encode(),
        *([] if is_xml else [text.lower().encode(), text.upper().encode()]),
    ]
    for variant in variants:
        (other := tmp_path / name.upper()).write_bytes(variant)
        mesh = cn.read_mesh(SELF, other).mesh
        np.testing.assert_array_equal(mesh.geometry.x, clean.geometry.x)
        np.testing.assert_array_equal(mesh.geometry.dofmaps[0], clean.geometry.dofmaps[0])


@pytest.mark.parametrize("name", ["a.msh", "a.vtk", "a.vtu", "a.bdf", "a.med", "a.exo", "a.meshb"])
def test_cut_off_files_are_refused(tmp_path, name):
    path = tmp_path / name
    meshio.write_points_cells(path, CUBE, {"hexahedron": np.arange(8)[None]})
    data = path.read_bytes()
    for length in np.linspace(1, 0.9 * len(data), 20, dtype=int):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match=f"Cannot read the mesh.*{name}"):
            cn.read_mesh(SELF, path)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.inp", ASSEMBLY, "'top.txt', which is missing"),
        ("a.inp", "*Include, input=a.inp", "includes itself"),
        ("a.inp", "*Node\n1, 0, 0\n*Ngen\n1, 5", r"uses \*NGEN"),
        ("a.inp", "*Node\n1, 0, 0\n*Element, type=CPE3\n1, 1, 2, 3", "node set '2', which it does not define"),
        ("a.bdf", BULK.replace("GRID,1,,", "GRID,1,3,"), "local coordinate system"),
        ("a.mesh", "MFEM mesh v1.0", "no Medit mesh"),
        ("a.msh", "(2 2)\n(13 (3 1 1 3 2)(\n1 2 1 0))", "Fluent"),
        ("a.vtu", "<VTKFile><Piece/><Piece/></VTKFile>", "2 pieces"),
        ("a.vtk", "# vtk DataFile Version 2.0\n\nASCII\nDATASET POLYDATA\n", "POLYDATA"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        cn.read_mesh(SELF, tmp_path / name)
