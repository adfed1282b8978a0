"""Where the nodes of an element lie, in the order of VTK and meshio."""

from functools import cache

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from scipy.optimize import linear_sum_assignment

from cn_dolfinx.meshes.building import coordinate_element
from cn_dolfinx.meshes.contents import KINDS, Block

# The kinds without nodes inside faces and cells: the kind that has them, and their own number of nodes.
INCOMPLETE = {"quad8": ("quad9", 8), "hexahedron20": ("hexahedron27", 20)}
_SIDE_KINDS = {(2, 2): "line", (2, 3): "line3", (3, 3): "triangle", (3, 6): "triangle6"}
_SIDE_KINDS |= {(4, 4): "quad", (4, 8): "quad8", (4, 9): "quad9"}

# The corners of each side, in turn around it. The sides are in the order of Abaqus.
SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
}
_DISPUTED = ("line3", "hexahedron20", "hexahedron27")
_SAMPLE = 1000  # elements, which are plenty to tell the node order of a block


def shape(kind: str) -> str:
    """The kind of first order with the same corners."""
    return kind.rstrip("0123456789")


@cache
def corner_weights(kind: str) -> np.ndarray:
    """Each node of a straight element as a mean of its corners: ``(nodes, corners)``."""
    complete, size = INCOMPLETE.get(kind, (kind, None))
    cell, degree = KINDS[complete]
    points = coordinate_element(cell, degree, 1).basix_element.points
    points = points[np.argsort(perm_vtk(cell, len(points)))][:size]
    linear = basix.create_element(basix.ElementFamily.P, basix.CellType[cell.name], 1)
    return linear.tabulate(0, points)[0, :, :, 0][:, np.argsort(perm_vtk(cell, linear.dim))]


def side_nodes(kind: str, side: int) -> tuple[str, list[int]]:
    """The kind of one side of an element, and its nodes among those of the element."""
    weights, corners = corner_weights(kind), list(SIDES[shape(kind)][side])
    on_side = np.flatnonzero(np.isclose(weights[:, corners].sum(axis=1), 1))
    side_kind = _SIDE_KINDS[len(corners), len(on_side)]
    distances = abs(corner_weights(side_kind)[:, None] - weights[on_side][:, corners]).sum(axis=2)
    return side_kind, on_side[distances.argmin(axis=1)].tolist()


def side_block(block: Block, rows: np.ndarray | slice, side: int) -> Block:
    """One side of some of a block's elements."""
    kind, nodes = side_nodes(block.kind, side)
    return Block(kind, block.dim - 1, block.nodes[rows][:, nodes])


def in_vtk_order(kind: str, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Sort the nodes of the kinds whose order differs among the programs that write one format, by where they lie."""
    if kind not in _DISPUTED or not len(nodes):
        return nodes
    weights, x = corner_weights(kind), points[nodes[:_SAMPLE]]
    if kind == "line3":
        ends_outside = np.square(x[:, 2] - x[:, 0]).sum() > np.square(x[:, 1] - x[:, 0]).sum()
        return nodes[:, [0, 2, 1]] if ends_outside else nodes
    count = weights.shape[1]
    straight = weights[count:] @ x[:, :count]
    _, order = linear_sum_assignment(np.square(straight[:, :, None] - x[:, None, count:]).sum(axis=(0, 3)))
    return nodes[:, np.r_[:count, count + order]]
