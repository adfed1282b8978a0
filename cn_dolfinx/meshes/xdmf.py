"""XDMF files, through meshio.

meshio reads one grid a file, while DOLFINx writes one for the mesh and one for each set of tags, and it fails on the
mixed topologies of second order that it writes itself. So it reads the arrays, and they are put together here.
"""

import importlib
import os
import sys
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio._common import cell_data_from_raw, num_nodes_per_cell
from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from cn_dolfinx.meshes.contents import Block, Contents, parsing

_AGAIN = "Write it again, and keep its .h5 file beside it."
_KINDS = {name.lower(): kind for name, kind in xdmf_to_meshio_type.items()}


def import_h5py() -> Any:
    """Import h5py so that it calls its own HDF5.

    ``dolfinx.fem.petsc`` makes the HDF5 of DOLFINx global. A plain import then binds to that, and fails if the two
    versions differ.
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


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


def _read_grid(reader: Any, root: Any, grid: Any, points: np.ndarray) -> Any:
    topology = grid.find("Topology")
    name = (topology.get("TopologyType") or topology.get("Type")).lower()
    data = reader._read_data_item(topology.find("DataItem"), root).astype(np.int64)
    if name == "mixed":
        cells = _split_mixed(data.ravel())
    else:
        cells = [(_KINDS[name], data.reshape(-1, num_nodes_per_cell[_KINDS[name]]))]
    values = {
        item.get("Name"): reader._read_data_item(item.find("DataItem"), root)
        for item in grid.findall("Attribute[@Center='Cell']")
    }
    mesh = meshio.Mesh(points, cells)
    if any(len(array) != sum(map(len, mesh.cells)) for array in values.values()):
        raise ValueError("its cell data and its cells differ in number")
    mesh.cell_data = cell_data_from_raw(mesh.cells, values)
    return mesh


def _tag_names(mesh: Any) -> list[str]:
    """The cell data that can be tags: Gmsh's physical groups, or else any with one whole number a cell."""
    if "gmsh:physical" in mesh.cell_data:
        return ["gmsh:physical"]
    return [
        name
        for name, arrays in mesh.cell_data.items()
        if not name.startswith("gmsh:")
        and all(values.size == len(values) and (values == values.round()).all() for values in arrays)
        and all((abs(values) < 2**31).all() for values in arrays)
    ]


def read_xdmf(path: Path) -> Contents:
    """The contents of a file with one mesh, and its tags."""
    with parsing(_AGAIN):
        root = ElementTree.parse(path).getroot()
    grids = root.findall("Domain/Grid[Topology]")
    geometries = root.findall("Domain/Grid[Topology]/Geometry[DataItem]")
    if len(geometries) != 1:
        raise ValueError(f"it holds {len(geometries)} meshes. Write one mesh to a file.")
    if geometries[0].get("GeometryType", geometries[0].get("Type", "XYZ")) not in ("XY", "XYZ"):
        raise ValueError("its geometry is not a list of points. Write it with the GeometryType XY or XYZ.")
    for item in root.findall(".//DataItem[@Format='XML']"):
        # DOLFINx leaves the precision out, and the default would round its coordinates to single precision.
        item.set("Precision", "8")
    import_h5py()
    reader = XdmfReader(path)
    with parsing(_AGAIN):
        contents = Contents(reader._read_data_item(geometries[0].find("DataItem"), root))
        meshes = [_read_grid(reader, root, grid, contents.points) for grid in grids]
    source: dict[int, tuple[int, str]] = {}
    for number, mesh in enumerate(meshes):
        for index, cells in enumerate(mesh.cells):
            contents.blocks.append(Block(cells.type, cells.dim, cells.data))
            for name in _tag_names(mesh):
                tags = mesh.cell_data[name][index].ravel().astype(np.int32)
                if source.setdefault(cells.dim, (number, name)) != (number, name):
                    contents.notes.append(
                        f"it has several sets of tags of dimension {cells.dim}: {source[cells.dim][1]!r} is read, "
                        f"and {name!r} is not. Write only the set that you need."
                    )
                elif name == "gmsh:physical":
                    contents.add_physical(cells, tags)
                else:
                    contents.blocks.append(Block(cells.type, cells.dim, cells.data, tags))
    return contents
