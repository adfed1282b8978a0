"""Tags from the cell data of meshio."""

from typing import Any

import numpy as np

from cn_dolfinx.meshes.contents import Block, Contents

_BOOKKEEPING = ("gmsh:", "vtk")


def _tag_names(mesh: Any) -> list[str]:
    """The cell data that can be tags: Gmsh's physical groups, or else any with one whole number a cell."""
    if "gmsh:physical" in mesh.cell_data:
        return ["gmsh:physical"]
    return [
        name
        for name, arrays in mesh.cell_data.items()
        if not name.startswith(_BOOKKEEPING)
        and all(values.size == len(values) and (values == values.round()).all() for values in arrays)
        and all((abs(values.astype(float)) < 2**31).all() for values in arrays)
    ]


def from_meshio(points: np.ndarray, meshes: list[Any]) -> Contents:
    """The cells of meshes on the same points, with the first set of tags of each dimension."""
    contents = Contents(points)
    source: dict[int, tuple[int, str]] = {}
    for number, mesh in enumerate(meshes):
        names = _tag_names(mesh)
        for index, cells in enumerate(mesh.cells):
            nodes = cells.data.astype(np.int64)
            contents.blocks.append(Block(cells.type, cells.dim, nodes))
            for name in names:
                tags = mesh.cell_data[name][index].ravel().astype(np.int32)
                if source.setdefault(cells.dim, (number, name)) != (number, name):
                    contents.notes.append(
                        f"it has several sets of tags of dimension {cells.dim}: {source[cells.dim][1]!r} is read, "
                        f"and {name!r} is not. Write only the set that you need."
                    )
                elif name == "gmsh:physical":
                    contents.add_physical(cells, tags)
                else:
                    contents.blocks.append(Block(cells.type, cells.dim, nodes, tags))
    return contents
