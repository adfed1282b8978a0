"""Cells that DOLFINx lacks, turned into cells of the same shape that it has."""

from dataclasses import replace

import numpy as np

from cn_dolfinx.meshes.contents import Block, Contents
from cn_dolfinx.meshes.orders import INCOMPLETE, corner_weights, distinct

# For a quadrilateral cut from corner 0 to corner 2: the kind of its halves, and their nodes.
_HALVES = {
    "quad": ("triangle", [[0, 1, 2], [0, 2, 3]]),
    "quad9": ("triangle6", [[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]]),
}
_TURNED = np.array([1, 2, 3, 0, 5, 6, 7, 4, 8])  # the nodes of a quadrilateral, from its next corner on
_TIE = 1e-6  # areas that differ by less than this fraction count as equal


def _new_nodes(kind: str) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each node that an element lacks: the corners around it, and the weights of the nodes that give its place."""
    complete, size = INCOMPLETE[kind]
    touches = corner_weights(complete) > 1e-9
    rules = []
    for around in touches[size:]:
        within = ~touches[:size, ~around].any(axis=1)
        is_corner = touches[:size].sum(axis=1) == 1
        # The serendipity shape functions at the centre of a face (4 corners) or of a hexahedron (8).
        rules.append((np.flatnonzero(around), within * np.where(is_corner, -1 / 4, 2 / around.sum())))
    return rules


def complete(contents: Contents) -> None:
    """Give 8-node quadrilaterals and 20-node hexahedra their inner nodes, which are numbered after the file's."""
    if not (blocks := [block for block in contents.blocks if block.kind in INCOMPLETE]):
        return
    keys, places = [], []
    for block in blocks:
        x = contents.points[block.nodes].astype(np.float64)
        for corners, weights in _new_nodes(block.kind):
            keys.append(np.sort(block.nodes[:, np.resize(corners, 8)], axis=1))
            places.append(weights @ x)
    _, first, inverse = np.unique(np.concatenate(keys), axis=0, return_index=True, return_inverse=True)
    columns = iter(np.split(len(contents.points) + inverse.ravel(), np.cumsum([len(key) for key in keys])))
    for block in blocks:
        block.nodes = np.column_stack([block.nodes, *(next(columns) for _ in _new_nodes(block.kind))])
        block.kind = INCOMPLETE[block.kind][0]
    contents.points = np.concatenate([contents.points, np.concatenate(places)[first]])


def _halves(block: Block, points: np.ndarray) -> Block:
    """Cut along the diagonal whose smaller half is larger, which lies inside also where a corner is re-entrant."""
    x = points[block.nodes[:, :4]]
    x = np.pad(x, ((0, 0), (0, 0), (0, 3 - x.shape[2])))
    normals = np.cross(np.roll(x, -1, axis=1) - x, np.roll(x, 1, axis=1) - x)
    areas = np.einsum("cki,ci->ck", normals, normals.sum(axis=1))
    gain = areas[:, 0::2].min(axis=1) - areas[:, 1::2].min(axis=1)
    # The node numbers break a tie, so that a cell that is listed twice is cut alike.
    turn = np.where(abs(gain) > _TIE * areas.sum(axis=1), gain > 0, block.nodes[:, :4].argmin(axis=1) % 2 == 1)
    nodes = np.where(turn[:, None], block.nodes[:, _TURNED[: block.nodes.shape[1]]], block.nodes)
    kind, halves = _HALVES[block.kind]
    tags = None if block.tags is None else np.repeat(block.tags, 2)
    return replace(block, kind=kind, nodes=nodes[:, halves].reshape(2 * len(nodes), -1), tags=tags)


def split_mixed(contents: Contents) -> None:
    """In a plane mesh of triangles and quadrilaterals of one order, cut each quadrilateral into two triangles."""
    kinds = {block.kind for block in contents.blocks if block.dim >= 2}
    for quadrilateral, (triangle, _) in _HALVES.items():
        if kinds == {quadrilateral, triangle}:
            count = len(distinct([block for block in contents.blocks if block.kind == quadrilateral]).nodes)
            contents.blocks = [_halves(b, contents.points) if b.kind == quadrilateral else b for b in contents.blocks]
            contents.notes.append(
                f"triangles and quadrilaterals are mixed, so each of the {count} quadrilaterals is split into two "
                "triangles. Mesh with one type to keep the cells as they are."
            )
