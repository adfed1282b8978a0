"""From the contents of a file to one body's arrays: each cell once, no spare nodes, one tag an entity."""

from dataclasses import dataclass

import numpy as np
from dolfinx.mesh import CellType

from cn_dolfinx.meshes.aligning import align
from cn_dolfinx.meshes.contents import KINDS, Block, Contents
from cn_dolfinx.meshes.converting import complete, split_mixed


@dataclass
class Arrays:
    """A mesh in the order of DOLFINx, and for each dimension the nodes of its tagged entities and their tags.

    ``file_numbers`` are those of the points in the file, if they are to be kept and have gaps.
    """

    cell_type: CellType
    degree: int
    cells: np.ndarray
    points: np.ndarray
    tagged: dict[int, tuple[np.ndarray, np.ndarray]]
    file_numbers: np.ndarray | None


def label(names: dict[str, tuple[int, int]], dim: int, tag: int) -> str:
    """How messages call a group."""
    return next((repr(name) for name, group in names.items() if group == (dim, tag)), f"{tag} of dimension {dim}")


def _first_of_each(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the distinct entities, their first row; for each row, the first row of the same entity."""
    _, first, inverse = np.unique(np.sort(nodes, axis=1), axis=0, return_index=True, return_inverse=True)
    return np.sort(first), first[inverse.ravel()]


def _cell_blocks(blocks: list[Block], advice: str) -> list[Block]:
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise ValueError(f"it holds no 2D or 3D cells. {advice}")
    kinds = sorted({block.kind for block in blocks if block.dim == dim})
    if len(kinds) > 1:
        raise ValueError(
            f"it mixes the cell types {' and '.join(kinds)}. Mesh with one type: in Gmsh, recombine no surface, or "
            "set Mesh.SubdivisionAlgorithm to 1 (all quadrilaterals) or 2 (all hexahedra)."
        )
    if unsupported := sorted({block.kind for block in blocks} - set(KINDS)):
        raise ValueError(
            f"cells of type {' and '.join(unsupported)} are not supported. Use triangles, quadrilaterals, tetrahedra "
            "or hexahedra of order 1 or 2."
        )
    return [block for block in blocks if block.dim == dim]


def _in_own_dimension(points: np.ndarray, dim: int, advice: str) -> np.ndarray:
    if not np.isfinite(points).all():
        raise ValueError("some of its coordinates are NaN or infinite. Mesh the body again.")
    if points.shape[1] == dim:
        return points
    extent = np.ptp(points, axis=0)
    normal = 2 - extent[::-1].argmin()
    if extent[normal] > 1e-9 * extent.max():
        raise ValueError(
            "its cells are 2D, but do not lie in a plane parallel to xy, xz or yz. Turn a plane body into one of "
            f"these; shells are not supported. If this is the surface of a solid, its cells are missing. {advice}"
        )
    return np.delete(points, normal, axis=1)


def _one_tag_each(contents: Contents, dim: int, nodes: np.ndarray, tags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """MeshTags hold one value an entity. The smallest group keeps it, so that a part of a larger group survives."""
    _, group, sizes = np.unique(tags, return_inverse=True, return_counts=True)
    order = np.lexsort((tags, sizes[group]))
    nodes, tags = nodes[order], tags[order]
    first, winner = _first_of_each(nodes)
    for kept, lost in np.unique(np.c_[tags[winner], tags][tags[winner] != tags], axis=0):
        kept, lost = label(contents.names, dim, kept), label(contents.names, dim, lost)
        contents.notes.append(
            f"the groups {kept} and {lost} overlap. An entity holds one tag, so those in both have the tag of {kept}. "
            f"Use groups that do not overlap if you need all of {lost}."
        )
    return nodes[first], tags[first].astype(np.int32)


def clean(contents: Contents) -> Arrays:
    """The arrays of the mesh. What the user should know is added to ``contents.notes``."""
    blocks = contents.blocks = [block for block in contents.blocks if len(block.nodes)]
    if blocks and not len(contents.points):
        raise ValueError(f"it holds no points. {contents.advice}")
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(contents.points) for block in blocks):
        raise ValueError("it is damaged: some elements refer to nodes that it does not hold. Save it again.")
    complete(contents)
    split_mixed(contents)
    blocks = contents.blocks
    body = _cell_blocks(blocks, contents.advice)
    cell_type, degree = KINDS[body[0].kind]
    cells = np.concatenate([block.ordered_nodes() for block in body], dtype=np.int64)
    cells = cells[_first_of_each(cells)[0]]
    used = np.unique(cells)
    numbers = np.full(len(contents.points), -1, dtype=np.int64)
    numbers[used] = np.arange(len(used))
    cells = numbers[cells]
    points = _in_own_dimension(contents.points[used].astype(np.float64), body[0].dim, contents.advice)
    align(cell_type, degree, cells, points)

    tagged = {}
    for dim in range(body[0].dim + 1):
        parts = [(block, block.tags) for block in blocks if block.dim == dim and block.tags is not None]
        if not parts:
            continue
        kinds = {block.kind for block, _ in parts}
        if len(kinds) > 1 or (dim and KINDS[min(kinds)][1] != degree):
            raise ValueError(
                f"its tagged elements of type {' and '.join(sorted(kinds))} do not fit its cells of type "
                f"{body[0].kind}. Mesh the whole model with one type and order."
            )
        nodes = numbers[np.concatenate([block.ordered_nodes() for block, _ in parts], dtype=np.int64)]
        tags = np.concatenate([tags for _, tags in parts])
        inside = (nodes >= 0).all(axis=1)
        for tag in np.unique(tags[~inside]):
            contents.notes.append(
                f"the group {label(contents.names, dim, tag)} has elements off the body, which are left out. "
                "Embed them in the body, or put the surface or volume that they bound in a physical group."
            )
        if inside.any():
            tagged[dim] = _one_tag_each(contents, dim, nodes[inside], tags[inside])

    present = {(block.dim, tag) for block in blocks if block.tags is not None for tag in np.unique(block.tags)}
    if empty := [name for name, group in contents.names.items() if group not in present]:
        contents.notes.append(
            f"the groups {empty} have no elements. Gmsh drops all tags when it saves format 2.2 with "
            "Mesh.SaveAll = 1; format 4.1 keeps them."
        )
        contents.names = {name: group for name, group in contents.names.items() if group in present}
    has_gaps = contents.keeps_numbers and used[-1] >= len(used)
    return Arrays(cell_type, degree, cells, points, tagged, used if has_gaps else None)
