"""Exodus II files, through netCDF4.

meshio drops the numbers of blocks and all side sets, and fails on 4-node tetrahedra. So the arrays are read here.
"""

from pathlib import Path
from typing import Any

import numpy as np

from cn_dolfinx.meshes.contents import Block, Contents, Refusal, parsing
from cn_dolfinx.meshes.libraries import import_apart
from cn_dolfinx.meshes.orders import SIDES, in_vtk_order, shape, side_block
from cn_dolfinx.meshes.sets import add_node_sets, add_set

# By the first letters of an element type: its shape, dimension and number of corners.
_SHAPES = {
    **dict.fromkeys(["SPH", "CIR"], ("vertex", 0, 1)),
    **dict.fromkeys(["BEA", "BAR", "TRU", "EDG"], ("line", 1, 2)),
    **dict.fromkeys(["QUA", "SHE"], ("quad", 2, 4)),
    "TRI": ("triangle", 2, 3),
    "TET": ("tetra", 3, 4),
    "PYR": ("pyramid", 3, 5),
    "WED": ("wedge", 3, 6),
    "HEX": ("hexahedron", 3, 8),
}
# The place in SIDES of each side of Exodus.
_SIDE_ORDER = {"triangle": (0, 1, 2), "quad": (0, 1, 2, 3), "tetra": (1, 2, 3, 0), "hexahedron": (2, 3, 4, 5, 0, 1)}


def _groups(file: Any, prefix: str) -> list[tuple[int, int, str]]:
    """The place, the number and the name, which may be empty, of each block (eb), side set (ss) or node set (ns)."""
    numbers = file[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in file.variables else []
    rows = file[f"{prefix}_names"][:] if f"{prefix}_names" in file.variables else np.zeros((len(numbers), 0))
    names = [row.tobytes().partition(b"\0")[0].decode(errors="surrogateescape").strip() for row in rows]
    return [(place, *group) for place, group in enumerate(zip(numbers, names, strict=True), 1)]


def _block(variable: Any, points: np.ndarray) -> Block:
    if (name := variable.elem_type.upper())[:3] not in _SHAPES:
        raise Refusal(
            f"elements of type {name} are not supported. Use triangles, quadrilaterals, tetrahedra or bricks."
        )
    kind, dim, corners = _SHAPES[name[:3]]
    nodes = variable[:].astype(np.int64) - 1
    kind += str(nodes.shape[1]) if nodes.shape[1] != corners else ""
    return Block(kind, dim, in_vtk_order(kind, nodes, points))


def _sides(blocks: list[Block], elements: np.ndarray, sides: np.ndarray, skipped: int) -> list[Block]:
    found, start = [], 0
    for block in blocks:
        inside = (start <= elements) & (elements < start + len(block.nodes))
        if shape(block.kind) in SIDES:
            for number, side in enumerate(_SIDE_ORDER[shape(block.kind)], 1 + (skipped if block.dim == 2 else 0)):
                found.append(side_block(block, elements[inside & (sides == number)] - start, side))
        start += len(block.nodes)
    return found


def read_exodus(path: Path) -> Contents:
    """The contents of a file. Blocks and side sets keep their numbers as tags, and node sets become groups."""
    netcdf = import_apart("netCDF4", "Exodus")
    with parsing("Export it again."), netcdf.Dataset(path) as file:
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        if "coord" in file.variables:
            points = file["coord"][:].T
        else:
            points = np.column_stack([file[f"coord{axis}"][:] for axis in "xyz"[: len(file.dimensions["num_dim"])]])
        groups = [group for group in _groups(file, "eb") if f"connect{group[0]}" in file.variables]
        blocks = [_block(file[f"connect{place}"], points) for place, _, _ in groups]
        contents = Contents(points, list(blocks))
        for (_, number, name), block in zip(groups, blocks, strict=True):
            add_set(contents, name, [block], number)
        # In space, a plate's first two sides are its faces.
        skipped = 2 if points.shape[1] == 3 else 0
        for place, number, name in _groups(file, "ss"):
            if f"elem_ss{place}" in file.variables:
                sides = _sides(blocks, file[f"elem_ss{place}"][:] - 1, file[f"side_ss{place}"][:], skipped)
                add_set(contents, name, sides, number)
        node_sets = {
            name or f"node set {number}": file[f"node_ns{place}"][:] - 1
            for place, number, name in _groups(file, "ns")
            if f"node_ns{place}" in file.variables
        }
        add_node_sets(contents, {name: nodes for name, nodes in node_sets.items() if name not in contents.names})
    return contents
