"""XDMF files, through meshio.

meshio reads one grid a file, while DOLFINx writes one for the mesh and one for each set of tags, and it fails on the
mixed topologies of second order that it writes itself. So it reads the arrays, and they are put together here.
"""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio._common import cell_data_from_raw, num_nodes_per_cell
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from cn_dolfinx.meshes.cell_data import from_meshio
from cn_dolfinx.meshes.contents import SAVE_CELLS, Contents, Refusal, parsing
from cn_dolfinx.meshes.libraries import import_apart
from cn_dolfinx.meshes.text import plain_xml

_AGAIN = "Write it again, and keep its .h5 file beside it."
_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}
_KINDS |= {"tri_6": "triangle6", "quad_8": "quad8", "tet_10": "tetra10", "hex_20": "hexahedron20"}
_FORMATS = {"XML": "XML", "HDF": "HDF", "BINARY": "Binary"}
_NUMBER_TYPES = {"FLOAT": "Float", "INT": "Int", "UINT": "UInt", "CHAR": "Int", "UCHAR": "UInt"}


def import_h5py() -> Any:
    """Import h5py so that it calls its own HDF5."""
    return import_apart("h5py", "XDMF")


def _option(element: Any, *names: str, default: str = "") -> str:
    """An attribute that has several spellings, in upper case."""
    return next((element.get(name) for name in names if name in element.attrib), default).strip().upper()


def _target(root: Any, element: Any) -> Any:
    """The element that one refers to, or else itself."""
    if (reference := element.get("Reference")) is None:
        return element
    path = (element.text if reference.upper() == "XML" else reference).strip()
    if (target := root.find(path.replace("/Xdmf/", "./", 1))) is None:
        raise Refusal(f"it refers to {path}, which it does not hold. {_AGAIN}")
    return _target(root, target)


def _read_array(path: Path, root: Any, item: Any) -> np.ndarray:
    """The numbers of a DataItem. meshio knows neither the format's defaults nor its other spellings."""
    item = _target(root, item)
    if (kind := _option(item, "ItemType", "Type", default="Uniform")) != "UNIFORM":
        raise Refusal(f"it has a DataItem of the type {kind}, which is not supported. Write plain arrays.")
    form, number = _option(item, "Format", default="XML"), _option(item, "NumberType", "DataType", default="Float")
    plain = ElementTree.Element("DataItem", Format=_FORMATS[form], DataType=_NUMBER_TYPES.get(number, "Float"))
    plain.set("Dimensions", item.get("Dimensions", "-1"))
    # DOLFINx leaves the precision of text out, and the default would round its coordinates to single precision.
    plain.set("Precision", "8" if form == "XML" else "1" if "CHAR" in number else item.get("Precision", "4"))
    plain.text = item.text or ""
    if form == "BINARY" and (beside := path.parent / plain.text.strip()).exists():
        plain.text = str(beside)
    array = XdmfReader(path)._read_data_item(plain)
    return array.byteswap() if form == "BINARY" and _option(item, "Endian") == "BIG" else array


def _read_points(path: Path, root: Any, geometry: Any) -> np.ndarray:
    kind = _option(geometry, "GeometryType", "Type", default="XYZ")
    if kind not in ("XY", "XYZ", "X_Y", "X_Y_Z"):
        raise Refusal("its geometry is not a list of points. Write it with the GeometryType XY or XYZ.")
    arrays = [_read_array(path, root, item) for item in geometry.findall("DataItem")]
    if "_" in kind:
        return np.column_stack([array.ravel() for array in arrays])
    return arrays[0] if arrays[0].shape[1:] in ((2,), (3,)) else arrays[0].reshape(-1, len(kind))


def _grids(parent: Any) -> list[Any]:
    """The grids with cells of their own. If there are none, those of the collections, and of a series the first."""
    if grids := parent.findall("Grid[Topology]"):
        return grids[:1] if _option(parent, "CollectionType") == "TEMPORAL" else grids
    return [grid for child in parent.findall("*[Grid]") for grid in _grids(child)]


def _split_mixed(data: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Runs of equal cells. Each cell is its type, for points and lines its size, and its nodes."""
    runs = []
    while len(data):
        kind, head = xdmf_idx_to_meshio_type[data[0]], 2 if data[0] <= 2 else 1
        width = head + num_nodes_per_cell[kind]
        count = np.append(data[::width] == data[0], False).argmin()
        rows, data = data[: count * width].reshape(count, width), data[count * width :]
        runs.append((kind, rows[:, head:]))
    return runs


def _read_grid(path: Path, root: Any, grid: Any, points: np.ndarray) -> Any:
    topology = _target(root, grid.find("Topology"))
    name = _option(topology, "TopologyType", "Type").lower()
    if name not in (*_KINDS, "mixed"):
        raise Refusal(f"its TopologyType {name!r} is not supported. Write an unstructured mesh of order 1 or 2.")
    data = _read_array(path, root, topology.find("DataItem")).astype(np.int64)
    if name == "mixed":
        cells = _split_mixed(data.ravel())
    else:
        cells = [(_KINDS[name], data.reshape(-1, num_nodes_per_cell[_KINDS[name]]))]
    cells = [(kind, nodes - int(topology.get("BaseOffset", 0))) for kind, nodes in cells]
    values = {
        item.get("Name", ""): _read_array(path, root, item.find("DataItem"))
        for item in grid.findall("Attribute")
        if _option(item, "Center") == "CELL"
    }
    mesh = meshio.Mesh(points, cells)
    if any(len(array) != sum(map(len, mesh.cells)) for array in values.values()):
        raise ValueError("its cell data and its cells differ in number")
    mesh.cell_data = cell_data_from_raw(mesh.cells, values)
    return mesh


def read_xdmf(path: Path) -> Contents:
    """The contents of a file with one mesh and its tags, or with tags alone and perhaps no points."""
    import_h5py()
    with parsing(_AGAIN):
        root = ElementTree.fromstring(plain_xml(path.read_bytes()))
        grids = _grids(root)
        geometries = {_target(root, geometry) for grid in grids for geometry in grid.findall("Geometry")}
        clouds = [_read_points(path, root, geometry) for geometry in geometries if len(geometry.findall("DataItem"))]
        if not grids or not all(np.array_equal(cloud, clouds[0]) for cloud in clouds):
            raise Refusal(f"it holds {len(clouds)} meshes. Write one mesh to a file.")
        points = clouds[0] if clouds else np.zeros((0, 3))
        contents = from_meshio(points, [_read_grid(path, root, grid, points) for grid in grids])
    contents.keeps_numbers = True
    contents.advice = f"If it holds the tags of facets, pass it as `tags`, after the file of the cells. {SAVE_CELLS}"
    return contents
