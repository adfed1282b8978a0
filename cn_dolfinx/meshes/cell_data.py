"""Tags from arrays with a value for each cell."""

from dataclasses import replace

import numpy as np

from cn_dolfinx.meshes.contents import Block, Contents

_BOOKKEEPING = ("gmsh:", "vtk")

type Grid = tuple[list[Block], dict[str, np.ndarray]]  # each array runs through all of the blocks


def from_grids(points: np.ndarray, grids: list[Grid]) -> Contents:
    """The cells of grids on the same points, with Gmsh's physical groups or else the first tags of each dimension."""
    contents, source = Contents(points), dict[int, tuple[int, str]]()
    for number, (blocks, arrays) in enumerate(grids):
        contents.blocks += blocks
        ends = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        for name, values in sorted(arrays.items(), key=lambda item: item[0] != "gmsh:physical"):
            if len(values) != ends[-1]:
                raise ValueError(f"its cell data {name!r} has {len(values)} values for {ends[-1]} cells")
            if name.startswith(_BOOKKEEPING) and name != "gmsh:physical":
                continue
            are_numbers = values.dtype.kind in "biuf" and values.size == len(values)
            if not (are_numbers and ((values % 1 == 0) & (abs(values.astype(float)) < 2**31)).all()):
                contents.notes.append(f"the cell data {name!r} is left out: tags are single whole numbers below 2^31.")
                continue
            for block, tags in zip(blocks, np.split(values.ravel().astype(np.int32), ends[1:]), strict=False):
                if source.setdefault(block.dim, (number, name)) != (number, name):
                    contents.notes.append(
                        f"it has several sets of tags of dimension {block.dim}: {source[block.dim][1]!r} is read, "
                        f"and {name!r} is not. Write only the set that you need."
                    )
                elif name == "gmsh:physical":
                    contents.add_physical(block, tags)
                else:
                    contents.blocks.append(replace(block, tags=tags))
    return contents
