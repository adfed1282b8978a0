"""Named sets of elements or nodes, as tags."""

from dataclasses import replace

import numpy as np

from cn_dolfinx.meshes.contents import Block, Contents
from cn_dolfinx.meshes.orders import SIDES, corner_weights, shape, side_block, side_nodes


def add_set(contents: Contents, name: str, blocks: list[Block], tag: int | None = None) -> None:
    """Make a group of a set's elements of the highest dimension. Equal sets share a tag, unless one is given."""
    blocks = [block for block in blocks if len(block.nodes)]
    if not blocks:
        return
    dim = max(block.dim for block in blocks)
    blocks = [block for block in blocks if block.dim == dim]
    members = frozenset(row.tobytes() for block in blocks for row in np.sort(block.nodes.astype(np.int64), axis=1))
    if name in contents.names:
        name = f"{name} (dimension {dim})"
    if tag is None and (dim, members) in contents.sets:
        contents.names[name] = dim, contents.sets[dim, members]
        return
    if tag is None:
        tag = 1 + max(contents.sets.values(), default=0)
    contents.sets[dim, members] = tag
    contents.blocks += [replace(block, tags=np.full(len(block.nodes), tag)) for block in blocks]
    if name:
        contents.names[name] = dim, tag


def _boundary(cells: list[Block]) -> list[Block]:
    """The sides that belong to one cell only."""
    sides: dict[str, list[np.ndarray]] = {}
    for block in cells:
        for side in range(len(SIDES.get(shape(block.kind), ()))):
            sides.setdefault(side_nodes(block.kind, side)[0], []).append(side_block(block, slice(None), side).nodes)
    boundary = []
    for kind, parts in sides.items():
        nodes = np.concatenate(parts)
        _, first, counts = np.unique(np.sort(nodes, axis=1), axis=0, return_index=True, return_counts=True)
        boundary.append(Block(kind, cells[0].dim - 1, nodes[first[counts == 1]]))
    return boundary


def add_node_sets(contents: Contents, sets: dict[str, np.ndarray]) -> None:
    """Make a group of the boundary facets whose corners are all in a set, or else of the vertices that are in it.

    A set of all nodes of the body marks nothing, and is left out.
    """
    dim = max((block.dim for block in contents.blocks), default=0)
    cells = [block for block in contents.blocks if block.dim == dim and block.tags is None]
    if not sets or dim < 2 or any(shape(block.kind) not in SIDES for block in cells):
        return
    boundary = _boundary(cells)
    vertices = np.unique(np.concatenate([_corners(block).ravel() for block in cells]))
    for name, nodes in sets.items():
        chosen = np.zeros(len(contents.points), dtype=bool)
        chosen[nodes] = True
        if chosen[vertices].all():
            continue
        blocks = [replace(block, nodes=block.nodes[chosen[_corners(block)].all(axis=1)]) for block in boundary]
        if not any(len(block.nodes) for block in blocks):
            blocks = [Block("vertex", 0, vertices[chosen[vertices], None])]
        elif spare := np.setdiff1d(vertices[chosen[vertices]], np.concatenate([b.nodes.ravel() for b in blocks])).size:
            contents.notes.append(
                f"the node set {name!r} is read as the boundary facets that it covers, without {spare} of its "
                "vertices that lie on none of them. Put those in a set of their own if you need them."
            )
        add_set(contents, name, blocks)


def _corners(block: Block) -> np.ndarray:
    return block.nodes[:, : corner_weights(block.kind).shape[1]]
