"""XDMF files, through ElementTree and h5py.

meshio reads one grid a file, while DOLFINx writes one for the mesh and one for each set of tags.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from cn_dolfinx.meshes.cell_data import Grid, from_grids
from cn_dolfinx.meshes.contents import SAVE_CELLS, SHAPES, Block, Contents, Refusal, shape
from cn_dolfinx.meshes.libraries import import_apart
from cn_dolfinx.meshes.text import plain_xml

# The kinds by the start of a topology's name, and by their codes in a mixed topology.
_SHAPES = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle", "quad": "quad"}
_SHAPES |= {"tet": "tetra", "pyr": "pyramid", "wedge": "wedge", "hex": "hexahedron"}
_CODES = {1: "vertex", 2: "line", 4: "triangle", 5: "quad", 6: "tetra", 7: "pyramid", 8: "wedge", 9: "hexahedron"}
_CODES |= {34: "line3", 35: "quad9", 36: "triangle6", 37: "quad8", 38: "tetra10", 39: "pyramid13", 40: "wedge15"}
_CODES |= {48: "hexahedron20", 50: "hexahedron27"}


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
        raise Refusal(f"it refers to {path}, which it does not hold. Write it again.")
    return _target(root, target)


def _read_array(path: Path, root: Any, item: Any) -> np.ndarray:
    """The numbers of a DataItem."""
    item = _target(root, item)
    if (kind := _option(item, "ItemType", "Type", default="Uniform")) != "UNIFORM":
        raise Refusal(f"it has a DataItem of the type {kind}, which is not supported. Write plain arrays.")
    form, number = _option(item, "Format", default="XML"), _option(item, "NumberType", "DataType", default="Float")
    text, dimensions = (item.text or "").strip(), [int(word) for word in item.get("Dimensions", "-1").split()]
    if form == "HDF":
        name, _, dataset = text.rpartition(":")
        with import_h5py().File(path.parent / name, "r") as file:
            return file[dataset][()]
    letter = "f" if number == "FLOAT" else "u" if number.startswith("U") else "i"
    if form == "XML":
        # DOLFINx leaves the precision of text out, and the default would round its coordinates to single precision.
        return np.array(text.split(), f"{letter}8").reshape(dimensions)
    order, size = ">" if _option(item, "Endian") == "BIG" else "<", 1 if "CHAR" in number else item.get("Precision", 4)
    source = path.parent / text if (path.parent / text).exists() else text
    return np.fromfile(source, f"{order}{letter}{size}").reshape(dimensions)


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


def _size(kind: str) -> int:
    return int(kind.removeprefix(shape(kind)) or SHAPES[kind][1])


def _split_mixed(data: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Runs of equal cells. Each cell is its code, for points and lines its size, and its nodes."""
    while len(data):
        if data[0] not in _CODES:
            raise Refusal(f"its cells with the code {data[0]} are not supported. Write a mesh of order 1 or 2.")
        kind, head = _CODES[data[0]], 2 if data[0] <= 2 else 1
        width = head + _size(kind)
        count = np.append(data[::width] == data[0], False).argmin()
        rows, data = data[: count * width].reshape(count, width), data[count * width :]
        yield kind, rows[:, head:]


def _read_grid(path: Path, root: Any, grid: Any) -> Grid:
    topology = _target(root, grid.find("Topology"))
    name, _, size = _option(topology, "TopologyType", "Type").lower().partition("_")
    kind = next((kind + size for start, kind in _SHAPES.items() if name.startswith(start)), None)
    if kind is None and name != "mixed":
        raise Refusal(f"its TopologyType {name!r} is not supported. Write an unstructured mesh of order 1 or 2.")
    data = _read_array(path, root, topology.find("DataItem")).astype(np.int64)
    runs = [(kind, data.reshape(-1, _size(kind)))] if kind else _split_mixed(data.ravel())
    items = [item for item in grid.findall("Attribute") if _option(item, "Center") == "CELL"]
    arrays = {item.get("Name", ""): _read_array(path, root, item.find("DataItem")) for item in items}
    return [Block(kind, nodes - int(topology.get("BaseOffset", 0))) for kind, nodes in runs], arrays


def read_xdmf(path: Path) -> Contents:
    """The contents of a file with one mesh and its tags, or with tags alone and perhaps no points."""
    root = ElementTree.fromstring(plain_xml(path.read_bytes()))
    grids = _grids(root)
    geometries = {_target(root, geometry) for grid in grids for geometry in grid.findall("Geometry")}
    clouds = [_read_points(path, root, geometry) for geometry in geometries if len(geometry.findall("DataItem"))]
    if not grids or not all(np.array_equal(cloud, clouds[0]) for cloud in clouds):
        raise Refusal(f"it holds {len(clouds)} meshes. Write one mesh to a file.")
    points = clouds[0] if clouds else np.zeros((0, 3))
    contents = from_grids(points, [_read_grid(path, root, grid) for grid in grids])
    advice = f"If it holds the tags of facets, pass it as `tags`, after the file of the cells. {SAVE_CELLS}"
    return replace(contents, advice=advice, keeps_numbers=True)
