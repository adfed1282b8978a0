"""Named sets of elements or nodes, as tags."""

from dataclasses import replace

import numpy as np

from cn_dolfinx.meshes.contents import Block, Contents, shape
from cn_dolfinx.meshes.orders import SIDES, distinct, entity_numbers, side_block


def add_set(contents: Contents, name: str, blocks: list[Block], tag: int | None = None) -> None:
    """Make a group of a set's elements of the highest dimension. Equal sets share a tag, unless one is given."""
    if not (blocks := [block for block in blocks if len(block.nodes)]):
        contents.notes.append(f"the set {name or tag!r} holds no element or vertex of the body, and is left out.")
        return
    dim = max(block.dim for block in blocks)
    if any(block.dim < dim for block in blocks):
        contents.notes.append(f"the set {name!r} is read without its elements of a dimension below {dim}.")
    blocks = [block for block in blocks if block.dim == dim]
    members = frozenset(row.tobytes() for block in blocks for row in np.sort(block.corners().astype(np.int64)))
    if tag is not None or (tag := contents.sets.get((dim, members))) is None:
        taken = (int(block.tags[0]) for block in contents.blocks if block.tags is not None)
        tag = 1 + max(taken, default=0) if tag is None else tag
        contents.sets[dim, members] = tag
        contents.blocks += [replace(block, tags=np.full(len(block.nodes), tag)) for block in blocks]
    if name and contents.names.setdefault(name, (dim, tag)) != (dim, tag):
        contents.names[other := f"{name} (dimension {dim})"] = dim, tag
        contents.notes.append(f"two sets are named {name!r}, so one is the group {other!r}.")


def boundary_of(cells: list[Block]) -> Block:
    """The sides that belong to one cell only, however often that is listed."""
    cells = [distinct([b for b in cells if b.kind == kind]) for kind in sorted({block.kind for block in cells})]
    sides = [side_block(block, side) for block in cells for side in range(len(SIDES[shape(block.kind)]))]
    nodes = np.concatenate([block.nodes for block in sides])
    numbers = entity_numbers(nodes)
    return Block(sides[0].kind, nodes[np.bincount(numbers)[numbers] == 1])


def add_node_sets(contents: Contents, sets: dict[str, np.ndarray]) -> None:
    """Make a group of the boundary facets whose corners are all in a set, or else of the vertices that are in it.

    A set of all nodes of the body means no surface, and gives its vertices.
    """
    dim = max((block.dim for block in contents.blocks), default=0)
    cells = [block for block in contents.blocks if block.dim == dim and block.tags is None]
    if not sets or {shape(block.kind) for block in cells} not in [*({kind} for kind in SIDES), {"triangle", "quad"}]:
        return
    boundary = boundary_of(cells)
    vertices = np.unique(np.concatenate([block.corners().ravel() for block in cells]))
    for name, nodes in sets.items():
        chosen, facets = np.intersect1d(nodes, vertices), boundary.select(np.isin(boundary.nodes, nodes).all(axis=1))
        if len(chosen) == len(vertices) or not len(facets.nodes):
            facets = Block("vertex", chosen[:, None])
        elif spare := np.setdiff1d(chosen, facets.nodes).size:
            contents.notes.append(
                f"the node set {name!r} is read as the boundary facets that it covers, without {spare} of its "
                "vertices that lie on none of them. Put those in a set of their own if you need them."
            )
        add_set(contents, name, [facets])
