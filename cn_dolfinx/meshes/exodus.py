"""Exodus II files, through netCDF4.

meshio drops the numbers of blocks and all side sets, and fails on 4-node tetrahedra. So the arrays are read here.
"""

from pathlib import Path
from typing import Any

import numpy as np

from cn_dolfinx.meshes.contents import SHAPES, USE_CELLS, Block, Contents, Refusal, shape
from cn_dolfinx.meshes.libraries import import_apart
from cn_dolfinx.meshes.orders import in_vtk_order, is_among, side_block
from cn_dolfinx.meshes.sets import add_node_sets, add_set, boundary_of
from cn_dolfinx.meshes.text import padded_name

# The shapes, by the first letters of an element type.
_SHAPES = {"SPH": "vertex", "CIR": "vertex", "BEA": "line", "BAR": "line", "TRU": "line", "EDG": "line", "QUA": "quad"}
_SHAPES |= {"SHE": "quad", "TRI": "triangle", "TET": "tetra", "PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron"}
_PADDING = 2**16  # bytes: more than netCDF reads ahead of a header
# The place in SIDES of each side of Exodus.
_SIDE_ORDER = {"triangle": (0, 1, 2), "quad": (0, 1, 2, 3), "tetra": (1, 2, 3, 0), "hexahedron": (2, 3, 4, 5, 0, 1)}


def _groups(file: Any, prefix: str, array: str) -> list[tuple[int, int, str]]:
    """The place, number and name of each block (eb), side set (ss) or node set (ns) that has an array of members."""
    numbers = file[f"{prefix}_prop1"][:].tolist() if f"{prefix}_prop1" in file.variables else []
    rows = file[f"{prefix}_names"][:] if f"{prefix}_names" in file.variables else np.zeros((len(numbers), 0))
    groups = enumerate(zip(numbers, map(padded_name, rows), strict=True), 1)
    return [(place, *group) for place, group in groups if f"{array}{place}" in file.variables]


def _block(variable: Any, points: np.ndarray) -> Block:
    if (name := variable.elem_type.upper())[:3] not in _SHAPES:
        raise Refusal(f"elements of type {name} are not supported. {USE_CELLS}")
    nodes = variable[:].astype(np.int64) - 1
    kind = "line" if name.startswith("SHE") and nodes.shape[1] < 4 else _SHAPES[name[:3]]
    kind += str(nodes.shape[1]) if nodes.shape[1] != SHAPES[kind][1] else ""
    return Block(kind, in_vtk_order(kind, nodes, points))


def _require_whole(netcdf: Any, data: bytes) -> None:
    """netCDF's classic formats give zeros beyond the end of a file. No value of a whole one depends on what follows."""
    ends = []
    for filler in (b"\0", b"\1") if data.startswith(b"CDF") else ():
        with netcdf.Dataset("padded", memory=data + filler * _PADDING) as file:
            file.set_auto_mask(False)
            ends.append([np.array(each[(-1,) * each.ndim]).tobytes() for each in file.variables.values() if each.size])
    if ends[:1] != ends[1:]:
        raise Refusal("it is cut off. Copy or export it again.")


def _add_side_sets(contents: Contents, file: Any, blocks: list[Block], types: list[str]) -> None:
    sets = _groups(file, "ss", "elem_ss")
    pairs = [(file[f"elem_ss{place}"][:] - 1, file[f"side_ss{place}"][:]) for place, _, _ in sets]
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    # In space, a shell's first two sides are its faces. Programs differ on whether a triangle is a shell.
    owners = [np.searchsorted(starts, elements, side="right") - 1 for elements, _ in pairs]
    beyond = {types[i][:3] for (_, sides), at in zip(pairs, owners, strict=True) for i in set(at[sides > 3])}
    firsts = [3 if "SHELL" in name or (name[:3] == "TRI" and "TRI" in beyond) else 1 for name in types]
    is_in_doubt = contents.points.shape[1] == 3 and {name[:3] for name in types} == {"TRI"} and 3 not in firsts
    for (_, number, name), (elements, sides), at in zip(sets, pairs, owners, strict=True):
        parts = [
            side_block(blocks[i].select(elements[(at == i) & (sides == side)] - starts[i]), ours)
            for i in np.unique(at)
            for side, ours in enumerate(_SIDE_ORDER.get(shape(blocks[i].kind), ()), firsts[i])
        ]
        if lost := len(sides) - sum(len(part.nodes) for part in parts):
            contents.notes.append(f"{lost} sides in the side set {name or number!r} are no facets, and are left out.")
        if is_in_doubt and not all(is_among(part.nodes, boundary_of(blocks).nodes).all() for part in parts):
            contents.notes.append(f"the side set {name or number!r} is read as inner edges. If wrong, export in 2D.")
        add_set(contents, name, parts, number)


def read_exodus(path: Path) -> Contents:
    """The contents of a file. Blocks and side sets keep their numbers as tags, and node sets become groups."""
    netcdf = import_apart("netCDF4", "Exodus")
    with netcdf.Dataset(path) as file:
        _require_whole(netcdf, path.read_bytes())
        file.set_auto_mask(False)
        file.set_auto_chartostring(False)
        axes = [f"coord{axis}" for axis in "xyz"[: len(file.dimensions["num_dim"])]]
        points = np.transpose(file["coord"][:] if "coord" in file.variables else [file[axis][:] for axis in axes])
        groups = _groups(file, "eb", "connect")
        blocks = [_block(file[f"connect{place}"], points) for place, _, _ in groups]
        contents = Contents(points, list(blocks))
        for (_, number, name), block in zip(groups, blocks, strict=True):
            add_set(contents, name, [block], number)
        _add_side_sets(contents, file, blocks, [file[f"connect{place}"].elem_type.upper() for place, _, _ in groups])
        names = {place: name or f"node set {number}" for place, number, name in _groups(file, "ns", "node_ns")}
        add_node_sets(contents, {name: file[f"node_ns{place}"][:] - 1 for place, name in names.items()})
        for prefix, what in {"es": "edge", "fs": "face", "els": "element"}.items():
            contents.notes += [f"its {what} sets are left out."] * (f"{prefix}_prop1" in file.variables)
    return contents
