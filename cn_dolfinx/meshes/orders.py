"""Where the nodes of an element lie, in the order of VTK and meshio."""

from functools import cache

import basix
import numpy as np
from dolfinx.cpp.io import perm_vtk
from scipy.optimize import linear_sum_assignment

from cn_dolfinx.meshes.building import coordinate_element
from cn_dolfinx.meshes.contents import KINDS, Block, shape

# The kinds without nodes inside faces and cells: the kind that has them, and their own number of nodes.
INCOMPLETE = {"quad8": ("quad9", 8), "hexahedron20": ("hexahedron27", 20)}

# The corners of each side, in turn around it. The sides are in the order of Abaqus.
SIDES: dict[str, list[tuple[int, ...]]] = {
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
}
_DISPUTED = ("line3", "hexahedron20", "hexahedron27")
_SAMPLE = 1000  # elements, which are plenty to tell the node order of a block


@cache
def corner_weights(kind: str) -> np.ndarray:
    """Each node of a straight element as a mean of its corners: ``(nodes, corners)``."""
    complete, size = INCOMPLETE.get(kind, (kind, None))
    cell, degree = KINDS[complete]
    points = coordinate_element(cell, degree, 1).basix_element.points
    points = points[np.argsort(perm_vtk(cell, len(points)))][:size]
    linear = basix.create_element(basix.ElementFamily.P, basix.CellType[cell.name], 1)
    return linear.tabulate(0, points)[0, :, :, 0][:, np.argsort(perm_vtk(cell, linear.dim))]


def side_block(block: Block, side: int) -> Block:
    """One side of each of a block's elements, by its corners."""
    corners = SIDES[shape(block.kind)][side]
    return Block({2: "line", 3: "triangle", 4: "quad"}[len(corners)], block.nodes[:, corners])


def entity_numbers(corners: np.ndarray) -> np.ndarray:
    """A number for each row, which rows with the same corners share."""
    return np.unique(np.sort(corners), axis=0, return_inverse=True)[1].ravel()


def distinct(blocks: list[Block]) -> Block:
    """Each element of some blocks of one kind, once."""
    nodes = np.concatenate([block.nodes for block in blocks], dtype=np.int64)
    return Block(blocks[0].kind, nodes[np.sort(np.unique(entity_numbers(nodes), return_index=True)[1])])


def is_among(corners: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether each entity is one of the others."""
    if corners.shape[1] != others.shape[1]:
        return np.zeros(len(corners), dtype=bool)
    numbers = entity_numbers(np.concatenate([corners, others[np.isin(others, corners).all(axis=1)]]))
    return np.isin(numbers[: len(corners)], numbers[len(corners) :])


def in_vtk_order(kind: str, nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Sort the nodes of the kinds whose order differs among the programs that write one format, by where they lie."""
    if kind not in _DISPUTED or not len(nodes):
        return nodes
    x = points[nodes[:_SAMPLE]]
    if kind == "line3":
        ends_outside = np.square(x[:, 2] - x[:, 0]).sum() > np.square(x[:, 1] - x[:, 0]).sum()
        return nodes[:, [0, 2, 1]] if ends_outside else nodes
    count = (weights := corner_weights(kind)).shape[1]
    straight = weights[count:] @ x[:, :count]
    _, order = linear_sum_assignment(np.square(straight[:, :, None] - x[:, None, count:]).sum(axis=(0, 3)))
    return nodes[:, np.r_[:count, count + order]]
