"""VTK's .vtu and legacy .vtk files, through its own readers."""

import re
from pathlib import Path

import numpy as np

from cn_dolfinx.meshes.cell_data import from_grids
from cn_dolfinx.meshes.contents import Block, Contents, Refusal
from cn_dolfinx.meshes.orders import in_vtk_order
from cn_dolfinx.meshes.text import as_path, lines, plain_xml, without_mark

# By the names of VTK's cell types, and their number of nodes. DOLFINx writes Lagrange cells of every order.
_KINDS = {"VERTEX": {1: "vertex"}, "^LINE|EDGE|CURVE": {2: "line", 3: "line3"}, "TETRA": {4: "tetra", 10: "tetra10"}}
_KINDS |= {"TRIANGLE$": {3: "triangle", 6: "triangle6"}, "QUAD$|LATERAL|PIXEL": {4: "quad", 8: "quad8", 9: "quad9"}}
_KINDS |= {"GON$": {3: "triangle", 4: "quad"}, "HEX|VOXEL": {8: "hexahedron", 20: "hexahedron20", 27: "hexahedron27"}}
_IN_TURN = {"PIXEL": [0, 1, 3, 2], "VOXEL": [0, 1, 3, 2, 4, 5, 7, 6]}  # their corners are stored row by row
# meshio writes names of integer types that VTK does not know.
_INTEGERS = {b"int8": b"signed_char", b"int16": b"short", b"int32": b"int"}
_INTEGERS |= {b"uint8": b"unsigned_char", b"uint16": b"unsigned_short", b"uint32": b"unsigned_int"}
# VTK crashes on files that end before their cells, and on negative counts.
_WHOLE = rb"(?is)</VTKFile|CELLS +[1-9]\d* +[1-9].*CELL_TYPES +\d+\s|DIMENSIONS +\d"
_NEGATIVE = rb"(?i)(NumberOf\w+=.|POINTS |CELL_TYPES |_DATA )-\d"
_METADATA = r"(?im)^METADATA$(\n+(COMPONENT_NAMES(\n.+)*|INFORMATION \d+|NAME .*|DATA .*))*"


def _block(name: str, size: int, nodes: np.ndarray, points: np.ndarray) -> Block:
    kinds = [kinds[size] for pattern, kinds in _KINDS.items() if re.search(pattern, name) and size in kinds]
    if not kinds or "BEZIER" in name:
        raise Refusal(f"its {name} of {size} nodes is not supported. Convert it, as with ParaView's Tetrahedralize.")
    return Block(kinds[0], in_vtk_order(kinds[0], nodes[:, _IN_TURN.get(name, slice(None))], points))


def _read(data: bytes, suffix: str) -> Contents:
    import pyvista as pv
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    if not re.search(_WHOLE, data) or re.search(_NEGATIVE, data):
        raise EOFError("it lacks its cells, or has a negative count")
    # VTK prints its errors, some as warnings, and goes on with what it has. The catcher restores the old window.
    with as_path(data, suffix) as path, pv.vtk_verbosity("off"), pv.VtkErrorCatcher(send_to_logging=False):
        vtkOutputWindow.SetInstance(window := vtkStringOutputWindow())
        (reader := pv.get_reader(path).reader).Update()
    if printed := window.GetOutput().strip():
        raise OSError(printed.splitlines()[:2][-1].rpartition("): ")[2].replace(str(path), "it"))
    if not isinstance(grid := pv.wrap(reader.GetOutput()), pv.UnstructuredGrid):
        grid = grid.cast_to_unstructured_grid()
    points, nodes, offsets = map(np.array, (grid.points, grid.cell_connectivity, grid.GetCells().GetOffsetsArray()))
    shapes, kinds = np.unique(np.c_[grid.celltypes, np.diff(offsets)], axis=0, return_inverse=True)
    tables = [nodes[offsets[:-1][kinds == kind, None] + np.arange(size)] for kind, (_, size) in enumerate(shapes)]
    blocks = [_block(pv.CellType(code).name, n, x, points) for (code, n), x in zip(shapes, tables, strict=True)]
    order, cell_data = np.argsort(kinds, kind="stable"), grid.GetCellData()
    ids = [array.GetName() for array in (cell_data.GetGlobalIds(), cell_data.GetPedigreeIds()) if array is not None]
    arrays = {name: np.asarray(values)[order] for name, values in grid.cell_data.items() if name not in ids}
    return from_grids(points, [(blocks, arrays)])


def read_vtu(path: Path) -> Contents:
    """The contents of a file of one piece."""
    markup, start, appended = plain_xml(path.read_bytes()).partition(b"<AppendedData")
    # VTK would take a comment within an array for its end, and leave pieces unjoined.
    markup = re.sub(rb"<!--.*?-->", b"", markup, flags=re.DOTALL)
    if (pieces := len(re.findall(rb"<Piece\b", markup))) > 1:
        raise Refusal(f"it holds {pieces} pieces. Merge them, as with ParaView's filter Clean to Grid.")
    return _read(markup + start + appended, ".vtu")


def read_vtk(path: Path) -> Contents:
    """The contents of a legacy file."""
    data = without_mark(path.read_bytes())
    if not (header := re.match(rb"(?i)\s*#\W*vtk\D*(\d\.\d)", data)):
        raise Refusal("it does not start with '# vtk DataFile', so it is no legacy VTK file. Write it again.")
    if re.search(rb"(?i)[\r\n]\s*DATASET\s+POLYDATA", data):
        raise Refusal("it holds POLYDATA, which is for surfaces. Write it as an unstructured grid.")
    if (mode := re.search(rb"(?i)[\r\n][ \t]*(ASCII|BINARY)[ \t]*[\r\n]", data)) and mode[1].upper() == b"ASCII":
        # VTK knows no comments, and is strict about the lines of the header and of metadata.
        text = "\n".join(" ".join(row.split()) for row in lines(data[mode.start(1) :]) if row.lstrip()[:1] != "#")
        data = b"# vtk DataFile Version %b\n\n%b\n" % (header[1], re.sub(_METADATA, "", text).encode(errors="replace"))
    return _read(re.sub(rb"(?i)vtktype(u?int(8|16|32))", lambda match: _INTEGERS[match[1].lower()], data), ".vtk")
