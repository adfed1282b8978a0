"""Ordinary files that are easily misread or refused: each gives its right groups, or a word on what is left out."""

import re
import warnings

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from gmsh_models import blocks
from test_read_mesh import check, volume
from test_read_mesh_formats import BULK, CUBE, netCDF4, places

import cn_dolfinx as cn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SELF, WORLD = MPI.COMM_SELF, MPI.COMM_WORLD
# Three unit squares in a row, whose nodes are 1 to 4 below and 5 to 8 above.
POINTS = np.array([(x, y, 0.0) for y in range(2) for x in range(4)])
QUADS = np.array([1, 2, 6, 5]) + np.arange(3)[:, None]


def table(rows, first=1):
    return "".join(", ".join(map(str, [number, *row])) + "\n" for number, row in enumerate(rows, first))


ROW = f"*Node\n{table(POINTS)}*Element, type=CPS4\n{table(QUADS)}"
BRICK = f"*Node\n{table(np.r_[CUBE, CUBE + 2])}*Element, type=C3D8, elset=Solid\n{table([range(1, 9)])}"
GRIDS = "".join(f"GRID,{n},,{x},{y},{z}\n" for n, (x, y, z) in enumerate(POINTS, 1))


def read(path, text=None, says=()):
    """Read a file that must give just one warning for each pattern."""
    if text is not None:
        path.write_text(text)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        data = cn.read_mesh(SELF, path)
    messages = [str(warning.message) for warning in caught if warning.category is UserWarning]
    assert len(messages) == len(says), messages
    assert all(any(re.search(pattern, message) for message in messages) for pattern in says), messages
    return data


def along(data):
    """The x of the midpoints of each group."""
    return {name: sorted(places(data, name)[:, 0].round(9).tolist()) for name in data.physical_groups}


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "order"), [(2, 1), (3, 2)])
def test_overlapping_groups_are_found_whole(shared_path, dim, order):
    if WORLD.rank == 0:
        blocks(shared_path / "a.msh", dim, groups=("cells", "facets", "overlap"), grid=1, order=order)
    check(data := cn.read_mesh(WORLD, shared_path / "a.msh"))
    ends = dmesh.locate_entities(data.mesh, dim - 1, lambda x: np.isclose(abs(x[0] - 1), 1))
    np.testing.assert_array_equal(data.facet_tags.find(data.physical_groups["ends"].tag), np.sort(ends))
    np.testing.assert_array_equal(data.cell_tags.find(5), data.cell_tags.indices)
    assert isinstance(data.facet_tags, dmesh.MeshTags)
    assert data.facet_tags.name == "facet_tags"


@pytest.mark.parallel
def test_integrals_cover_overlapping_groups(shared_path):
    if WORLD.rank == 0:
        blocks(shared_path / "a.msh", groups=("cells", "facets", "overlap"))
    data = cn.read_mesh(WORLD, shared_path / "a.msh")
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    assert WORLD.allreduce(fem.assemble_scalar(fem.form(10 * ds(6) + 1 * ds(3)))) == pytest.approx(21)


@pytest.mark.parametrize(
    ("cards", "groups"),
    [
        ("*Elset, elset=A, gen\n1, 3", {"A": [0.5, 1.5, 2.5]}),
        ("*Els, els=A,\n gen\n1, 3, 2", {"A": [0.5, 2.5]}),
        ("*Elset, el set=A, int\n3\n*Surf, n=B, ty=el\nA, S2", {"B": [3]}),
        ("*Elset, elset=1\n2, 3\n*Elset, elset=2\n1\n*Elset, elset=3\n2", {"1": [1.5, 2.5], "2": [0.5], "3": [1.5]}),
        ("*Elset, elset=1, internal\n3\n*Nset, nset=B, elset=1", {"B": [2.5, 2.5, 3]}),
        ("*Nset, nset=1\n4, 8\n*Nset, nset=B\n1, 5", {"1": [3], "B": [0]}),
        ("*Elset, elset=Line1\n2\n*Surface, name=Surface1\n1, S4", {"Line1": [1.5], "Surface1": [0]}),
        ("*Surface, name=A\n1, S1\n2, S1\n*Surface, name=B\n2, S1\n3, S1", {"A": [0.5, 1.5], "B": [1.5, 2.5]}),
        ("*Nset, nset=All, generate\n1, 8", {"All": [0, 0, 1, 1, 2, 2, 3, 3]}),
        ("*Step\n*Nset, nset=Late\n4\n*End step", {"Late": [3]}),
    ],
)
def test_abaqus_sets_however_they_are_written(tmp_path, cards, groups):
    assert along(read(tmp_path / "a.inp", ROW + cards)) == groups


def test_only_the_sets_that_gmsh_adds_give_way(tmp_path):
    deck = ROW.replace("CPS4", "CPS4, elset=Surface1") + "*Elset, elset=A\n1\n"
    assert along(read(tmp_path / "a.inp", deck)) == {"Surface1": [0.5, 1.5, 2.5], "A": [0.5]}
    text = blocks(tmp_path / "a.inp", grid=1).read_text("utf-8").replace("béton", "Surface1")
    assert along(read(tmp_path / "a.inp", text))["Surface1"] == [1.5]


@pytest.mark.parametrize(
    ("cards", "says"),
    [
        ("*Element, type=R3D4, elset=Punch\n2, 9, 10, 11, 12", ["quad.*left out.*'Punch'"]),
        ("*Element, type=R3D3\n2, 1, 2, 3", ["triangle.*left out"]),
        ("*Element, type=B32, elset=Beam\n2, 7, 9, 10", ["line.*left out.*'Beam'"]),
        ("*Element, type=T3D2\n2, 1, 7", ["line.*left out"]),
        ("*Element, type=SPRINGA\n2, 1, 7", ["SPRINGA"]),
        ("*Elset, elset=Solid\n1, 29", ["'Solid' that are not defined, such as 29"]),
        ("*Nset, nset=Reference\n9", ["'Reference'.*left out"]),
        ("*Surface, type=segments, name=Die\nSTART, 0, 0", ["'Die'.*S1 to S6", "'Die' holds no"]),
        ("*Rigid body, elset=Solid, ref node=9", ["RIGIDBODY is left out"]),
        ("*Elset, elset=Solid, in\n1", ["option IN of"]),
        ("*Element, type=C3D8\n1, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10,", ["surplus"]),
        ("*Element, type=C3D8\n" + table([range(1, 16)]) + "16, 9, 10", ["surplus"]),
    ],
)
def test_what_is_left_out_of_a_deck_is_named(tmp_path, cards, says):
    data = read(tmp_path / "a.inp", f"{BRICK}*Nset, nset=Base\n1, 2, 3, 4\n{cards}", says)
    assert volume(data.mesh) == pytest.approx(1)
    assert along(data) == {"Solid": [0.5], "Base": [0.5]}


def test_abaqus_parameters(tmp_path):
    head = (
        '*Parameter\nside = 3  # mm\nend = -side + sqrt(max(4, 1)) ** 3\nkind = "CPS4"\nE = other.value\nhalf = 1/2\n'
    )
    deck = head + ROW.replace("3.0", "<end>").replace("CPS4", "<kind>") + "*Material, name=A\n*Elastic\n<E>, 0.3\n"
    assert volume(read(tmp_path / "a.inp", deck).mesh) == pytest.approx(5)
    for name in ("E", "half"):
        with pytest.raises(ValueError, match=f"parameter <{name}>"):
            read(tmp_path / "a.inp", deck.replace("<end>", f"<{name}>"))


def exodus(path, kind, cells, sides, layout="NETCDF3_64BIT_OFFSET"):
    """The row of squares in 3D, with one side set of (element, side)."""
    arrays = {"coord": POINTS.T, "connect1": cells, "eb_prop1": [1], "ss_prop1": [7]}
    arrays |= dict(zip(("elem_ss1", "side_ss1"), np.transpose(sides), strict=True))
    with netCDF4.Dataset(path, "w", format=layout) as file:
        file.createDimension("num_dim", 3)
        for name, values in arrays.items():
            axes = [file.createDimension(f"{name}_{axis}", size) for axis, size in enumerate(np.shape(values))]
            file.createVariable(name, "f8" if name == "coord" else "i4", axes)[:] = values
        file["connect1"].elem_type = kind
    return path


@pytest.mark.parametrize(
    ("kind", "sides", "says"),
    [
        ("QUAD4", [(1, 1), (3, 2)], []),
        ("SHELL4", [(1, 3), (3, 4)], []),
        ("SHELL4", [(1, 3), (3, 4), (2, 1)], ["1 sides.*no facets"]),
        ("TRI3", [(1, 1), (3, 2)], []),
        ("TRI3", [(1, 3), (3, 4)], []),
        ("TRISHELL3", [(1, 3), (3, 4)], []),
    ],
)
def test_exodus_sides_of_a_plane_mesh_in_space(tmp_path, kind, sides, says):
    cells = np.r_[QUADS[:, :3], QUADS[:, [0, 2, 3]]] if kind.startswith("TRI") else QUADS
    data = read(exodus(tmp_path / "a.e", kind, cells, sides), says=says)
    assert sorted(dmesh.compute_midpoints(data.mesh, 1, data.facet_tags.find(7)).tolist()) == [[0.5, 0, 0], [3, 0.5, 0]]


@pytest.mark.parametrize("layout", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_cut_off_exodus_files_are_refused(tmp_path, layout):
    path = exodus(tmp_path / "a.e", "QUAD4", QUADS, [(1, 1), (2, 1), (3, 1)], layout)
    assert len(read(path).facet_tags.find(7)) == 3
    data = path.read_bytes()
    for missing in (1, 4, 8, 30, 100):
        path.write_bytes(data[:-missing])
        with pytest.raises(ValueError, match="cut off"):
            read(path)


@pytest.mark.parametrize(
    "bulk",
    [
        GRIDS + "CQUAD4,1,4,1,2,6,5\n=,*1,=,*1,*1,*1,*1\n=1",
        GRIDS
        + "CQUAD4  1       4       1       2       6       5\n=       *(1)    ="
        + "       *1      *1      *1      *1\n=(1)",
        "GRID,1,,0.,0.,0.\n=,*1,,*1.,==\n=2\nGRID,5,,0.,1.\nGRID,*1,=,*(1.),==\n=(2)\n"
        + "".join(f"CQUAD4,{n},4,{n},{n + 1},{n + 5},{n + 4}\n" for n in (1, 2, 3)),
    ],
)
def test_nastran_replication(tmp_path, bulk):
    data = read(tmp_path / "a.bdf", bulk + "\nENDDATA")
    assert sorted(dmesh.compute_midpoints(data.mesh, 2, data.cell_tags.find(4))[:, 0]) == [0.5, 1.5, 2.5]


def test_what_is_missing_from_nastran_data_is_named(tmp_path):
    read(tmp_path / "a.bdf", GRIDS + "CQUAD4,1,4,1,2,6,5\n", ["may be cut off"])
    read(tmp_path / "a.bdf", BULK.replace("ENDDATA", "CIHEX1,2,1\nRBE2,3\nENDDATA"), ["CIHEX1, RBE2.*left out"])
    for cards, message in [("CIHEX1,2,1", "no 2D or 3D cells.*CIHEX1"), ("CQUAD4,1,4,1,2,6,5\n+,\n=,*1", "repeat")]:
        with pytest.raises(ValueError, match=message):
            read(tmp_path / "a.bdf", f"{GRIDS}{cards}\nENDDATA")


@pytest.mark.parametrize(
    ("suffix", "dim", "grid"), [(".bdf", 2, 0), (".bdf", 2, 2), (".bdf", 3, 0), (".bdf", 3, 2), (".med", 3, 2)]
)
def test_complete_cells_of_order_two_as_gmsh_exports_them(tmp_path, suffix, dim, grid):
    case, rounding = {"dim": dim, "grid": grid, "order": 2}, 1e-9 if grid else 1e-4  # Nastran's fields have 8 columns
    check(read(blocks(tmp_path / f"a{suffix}", groups=(), **case)), tags=False, rounding=rounding)
    check(read(blocks(tmp_path / f"a{suffix}", SaveElementTagType=2, **case)), tags=suffix == ".bdf", rounding=rounding)


def voxels():
    return pyvista.ImageData(dimensions=(3, 2, 2)).cast_to_unstructured_grid()


@pytest.mark.parametrize(("name", "binary"), [("a.vtu", True), ("a.vtu", False), ("a.vtk", True), ("a.vtk", False)])
def test_vtk_tags_of_any_integer_type(tmp_path, name, binary):
    for kind in "bBhHiIlLq?":
        grid, tags = voxels(), np.array([1, 0 if kind == "?" else 100 if kind in "BHIL" else -100], kind)
        grid.cell_data["part"] = tags
        grid.save(tmp_path / name, binary=binary)
        files = [tmp_path / name]
        if kind not in "q?":
            cells = {"hexahedron": grid.cell_connectivity.reshape(2, 8)[:, [0, 1, 3, 2, 4, 5, 7, 6]]}
            files.append(tmp_path / f"b{name}")
            meshio.write_points_cells(files[1], grid.points, cells, cell_data={"part": [tags]}, binary=binary)
        for data in map(read, files):
            assert [dmesh.compute_midpoints(data.mesh, 3, data.cell_tags.find(int(t)))[0, 0] for t in tags] == [
                0.5,
                1.5,
            ]


@pytest.mark.parametrize(
    ("name", "options"), [("a.vtu", {"compression": "lz4"}), ("a.vtk", {}), ("a.vtk", {"binary": False})]
)
def test_vtk_files_with_other_arrays(tmp_path, name, options):
    grid = voxels()
    grid.field_data["Title"] = ["a block", "", "of two"]
    grid.point_data["n"] = grid.points * 1.0
    grid.GetPointData().SetActiveNormals("n")
    for array, values in {"id": [11, 12], "part": [3, 4], "metal": ["tin", "lead"], "big": [2**40, 1]}.items():
        grid.cell_data.set_array(np.array(values), array)
    grid.GetCellData().SetActiveGlobalIds("id")
    grid.save(tmp_path / name, **options)
    data = read(tmp_path / name, says=["'metal' is left out", "'big' is left out"])
    assert (volume(data.mesh), sorted(data.cell_tags.values)) == (pytest.approx(2), [3, 4])


def test_what_is_missing_from_a_medit_file_is_named(tmp_path):
    text = "MeshVersionFormatted 2 Dimension 2 Vertices 3 0 0 0 1 0 0 0 1 0 Triangles 1 1 2 3 5 Corners 1 2"
    assert read(tmp_path / "a.mesh", text, ["Corners is left out", "may be cut off"]).cell_tags.values.tolist() == [5]


@pytest.mark.parametrize("binary", [True, False])
def test_vtk_files_that_would_crash_its_reader_are_refused(tmp_path, binary):
    grid, path = voxels(), tmp_path / "a.vtk"
    grid.field_data["Title"] = ["a block"]
    grid.save(path, binary=binary)
    data = path.read_bytes()
    cuts = [data[:length] for length in range(data.index(b"FIELD"), data.index(b"CELL_TYPES"), 7)]
    for damaged in [*cuts, data.replace(b"POINTS ", b"POINTS -")]:
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged or cut off"):
            read(path)


def test_a_structured_vtk_file_with_no_break_spaces(tmp_path):
    pyvista.ImageData(dimensions=(3, 2, 1)).save(path := tmp_path / "a.vtk", binary=False)
    path.write_text(
        path.read_text().replace("# ", "#\N{NO-BREAK SPACE}").replace("3 2", "3\N{NO-BREAK SPACE}2"), "utf-8"
    )
    check(read(path), False, False)
