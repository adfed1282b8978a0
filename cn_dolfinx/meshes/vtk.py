"""VTK's .vtu and legacy .vtk files, through meshio."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
from meshio.vtk._main import read_buffer

from cn_dolfinx.meshes.buffers import as_file, as_path
from cn_dolfinx.meshes.cell_data import from_meshio
from cn_dolfinx.meshes.contents import Contents, Refusal, parsing
from cn_dolfinx.meshes.orders import in_vtk_order
from cn_dolfinx.meshes.text import encoded, lines, plain_xml, without_mark

_AGAIN = "Write it again, as an unstructured grid."
_UNKNOWN_CELLS = (
    "it holds cells that are not supported, such as pixels, voxels or strips. "
    "Convert them, as with ParaView's filter Tetrahedralize."
)
# The cells of any order that DOLFINx writes, and polygons, by their number of nodes.
_VARIABLE = {
    "VTK_LAGRANGE_CURVE": {2: "line", 3: "line3"},
    "VTK_LAGRANGE_TRIANGLE": {3: "triangle", 6: "triangle6"},
    "VTK_LAGRANGE_QUADRILATERAL": {4: "quad", 9: "quad9"},
    "VTK_LAGRANGE_TETRAHEDRON": {4: "tetra", 10: "tetra10"},
    "VTK_LAGRANGE_HEXAHEDRON": {8: "hexahedron", 27: "hexahedron27"},
    "polygon": {3: "triangle", 4: "quad"},
}
# meshio knows only the first names in legacy files before version 5.1, and only the second in that version.
_INTEGERS = {b"char": b"vtktypeint8", b"short": b"vtktypeint16", b"int": b"vtktypeint32", b"long": b"vtktypeint64"}
_INTEGERS |= {b"unsigned_" + old: new.replace(b"int", b"uint") for old, new in _INTEGERS.items()}
_ARRAY = re.compile(
    rb"(\n(?:POINTS \d+|OFFSETS|CONNECTIVITY|(?:SCALARS|VECTORS) \S+|[!-~]+ \d+ \d+) )([A-Za-z]\w+)", re.I
)


@contextmanager
def _parsing() -> Iterator[None]:
    with parsing(_AGAIN):
        try:
            yield
        except (KeyError, meshio.ReadError) as error:
            if error.args == ("pixel",) or "cells that meshio cannot handle" in str(error):
                raise Refusal(_UNKNOWN_CELLS) from error
            raise


def _contents(mesh: Any, count: re.Match[bytes] | None) -> Contents:
    # meshio skips the cells that it does not know.
    if count and sum(map(len, mesh.cells)) != int(count[1]):
        raise Refusal(f"it is cut off, or {_UNKNOWN_CELLS}")
    if any(cells.type.startswith("polyhedron") for cells in mesh.cells):
        raise Refusal(_UNKNOWN_CELLS)
    for cells in mesh.cells:
        if kind := _VARIABLE.get(cells.type, {}).get(cells.data.shape[1]):
            cells.type, cells.data = kind, in_vtk_order(kind, cells.data, mesh.points)
    return from_meshio(mesh.points, [mesh])


def read_vtu(path: Path) -> Contents:
    """The contents of a file of one piece."""
    data = plain_xml(path.read_bytes())
    markup, start, appended = data.partition(b"<AppendedData")
    markup = re.sub(rb"<!--.*?-->", b"", markup, flags=re.DOTALL)
    if (pieces := len(re.findall(rb"<Piece\b", markup))) > 1:
        raise ValueError(f"it holds {pieces} pieces. Merge them, as with ParaView's filter Clean to Grid.")
    # meshio refuses the later versions, which differ only in the order of some nodes.
    markup = re.sub(rb"""(<VTKFile[^>]*\sversion\s*=\s*["'])[\d.]+""", rb"\g<1>1.0", markup)
    with as_path(markup + start + appended) as file, _parsing():
        if not start:
            ElementTree.fromstring(markup)  # names the line of an error, which meshio hides
        return _contents(meshio.vtu.read(file), re.search(rb"""NumberOfCells\s*=\s*["']\s*(\d+)""", markup))


def _plain_legacy(rows: list[str]) -> bytes:
    """The text of a legacy file without comments and metadata, with the keywords as meshio spells them."""
    start = next(index for index, row in enumerate(rows) if row.strip().upper() == "ASCII")
    version = re.search(r"\d\.\d", next(filter(None, rows)))
    text = "\n".join(row.strip() for row in rows[start:] if not row.lstrip().startswith("#"))
    text = re.sub(r"(?im)^METADATA$(\n+(COMPONENT_NAMES(\n.+)*|INFORMATION \d+|NAME .*|DATA .*))*", "", text)
    text = re.sub(r"(?im)^(OFFSETS|CONNECTIVITY|LOOKUP_TABLE)\b", lambda match: match[0].upper(), text)
    return encoded([f"# vtk DataFile Version {version[0] if version else ''}", "mesh", *text.split("\n")])


def _with_known_types(data: bytes) -> bytes:
    is_new = b"5.1" in data.partition(b"\n")[0]
    names = _INTEGERS if is_new else {new: old for old, new in _INTEGERS.items()}
    names = names | {b"vtkidtype": names.get(b"int", b"int")}
    return _ARRAY.sub(lambda match: match[1] + names.get(match[2].lower(), match[2].lower()), data)


def read_vtk(path: Path) -> Contents:
    """The contents of a legacy file."""
    data = without_mark(path.read_bytes())
    if not re.match(rb"(?i)\s*#\s*vtk", data):
        raise ValueError(f"it does not start with '# vtk DataFile', so it is no legacy VTK file. {_AGAIN}")
    if re.search(rb"(?i)[\r\n]\s*DATASET\s+POLYDATA", data):
        raise ValueError(f"it holds POLYDATA, which is for surfaces. {_AGAIN}")
    with _parsing():
        mode = re.search(rb"(?i)[\r\n][ \t]*(ASCII|BINARY)[ \t]*[\r\n]", data)
        if mode and mode[1].upper() == b"ASCII":
            data = _plain_legacy([" ".join(row.split()) for row in lines(data)])
        # Gmsh ends binary data without the newline that meshio expects.
        with as_file(_with_known_types(data) + b"\n") as file:
            return _contents(read_buffer(file), re.search(rb"(?i)\nCELL_TYPES (\d+)", data))
