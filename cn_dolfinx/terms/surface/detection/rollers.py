"""Flat sides on which a Dirichlet condition or a ``Roller`` fixes the normal motion, such as planes of symmetry.

Two parts that end on one such plane cannot get round each other there. A point that has sunk in beside the plane would
still be nearest to the side, and never be pushed back. So between their facets, the side and its rim do not count.
Only a free part of the same side can fold back onto it, and still meets it.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cn_dolfinx.core.native import bare
from cn_dolfinx.terms.surface.detection.neighbours import SHEET
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.facets import dot, plus, row
from cn_dolfinx.terms.surface.geometry.shape import Shape

_FLUSH = 1e-6  # of a cell; meshers place the nodes of a plane more exactly
_SHARP = 0.5  # radians; flat facets that meet at a smaller angle stand for a curved surface
_MOST_AXES = 31  # whose bits fit an integer


class Rollers(NamedTuple):
    """Each axis has two bits, for the outward normals against it and along it. With no rows, there are no rollers.

    Attributes:
        facets: The bit of each facet that is on a roller.
        corners: The bits ``(facets, corners)`` of the rollers that reach each corner.
        valences: The number of facets on rollers at each corner.
        axes: Unit vectors ``(1, axes, 3)``: those of the coordinates, and then the normals of skew rollers.
    """

    facets: np.ndarray
    corners: np.ndarray
    valences: np.ndarray
    axes: np.ndarray


NO_ROLLERS = Rollers(
    np.empty(0, dtype=np.int64), np.empty((0, 0), dtype=np.int64), np.empty((0, 0)), np.empty((1, 0, 3))
)


def flat_rollers(boundary: Boundary) -> np.ndarray:
    """Whether each own facet belongs to a flat side of a ``Roller``. Collective."""
    is_flat = np.isin(boundary.keys, boundary.joints.rollers)
    if not len(boundary.joints.rollers):
        return is_flat
    normals = boundary.rest_frames[:, 3:6]
    labels, every = (np.concatenate(boundary.comm.allgather(each[is_flat])) for each in (boundary.labels, normals))
    own, other = (
        csr_array(
            (np.ones(each.size), each.ravel(), each.shape[1] * np.arange(len(each) + 1)), (len(each), labels.max() + 1)
        )
        for each in (boundary.labels[is_flat], labels)
    )
    (a, b), rows = (own @ other.T).nonzero(), np.flatnonzero(is_flat)
    turns = np.linalg.norm(normals[rows[a]] - every[b], axis=1)
    is_flat[rows[a[(turns > _FLUSH) & (turns < _SHARP)]]] = False
    heights = np.matvec(boundary.shape.to_net @ boundary.rest, normals)
    return is_flat & (np.ptp(heights, axis=1) < _FLUSH * boundary.sizes)


def _axes(boundary: Boundary, is_flat: np.ndarray) -> np.ndarray:
    """Those of the coordinates, and the distinct normals of the flat rollers, the greatest facets' first."""
    axes = np.eye(3)[: boundary.dim]
    if len(boundary.joints.rollers):
        table = np.column_stack([boundary.areas, boundary.rest_frames[:, 3:6]])[is_flat]
        table = np.concatenate(boundary.comm.allgather(table))
        normals = table[np.argsort(-table[:, 0]), 1:]
        while len(axes) < _MOST_AXES:
            normals = normals[np.linalg.norm(np.cross(normals[:, None], axes), axis=2).min(axis=1) > _FLUSH]
            if not len(normals):
                break
            axes = np.concatenate([axes, normals[:1]])
    return axes


def find_rollers(boundary: Boundary, is_fixed: np.ndarray, is_flat: np.ndarray) -> Rollers:
    """Those of the own facets, from the axes ``(facets, dim)`` fixed on each, and :func:`flat_rollers`. Collective."""
    nets, slack, shape = boundary.shape.to_net @ boundary.rest, _FLUSH * boundary.sizes, boundary.vertices.shape
    axes = _axes(boundary, is_flat)
    rollers = Rollers(np.zeros(len(nets), np.int64), np.zeros(shape, np.int64), np.zeros(shape), axes[None].copy())
    for bit in range(2 * len(axes)):
        axis, outward = bit // 2, (2 * (bit % 2) - 1) * axes[bit // 2]
        heights, is_held = nets @ outward, is_flat | (is_fixed[:, axis] if axis < boundary.dim else False)
        is_outermost = heights.max(axis=1, keepdims=True) - heights < slack[:, None]
        is_on = is_held & is_outermost.all(axis=1) & (boundary.rest_frames[:, 3:6] @ outward > 0)
        counts = boundary.vertex_sums(np.broadcast_to(1.0 * is_on[:, None], shape))
        # A ledge that juts out beyond the plane does not end on it.
        rollers.corners[(counts > 0) & is_outermost[:, boundary.shape.net_corners]] |= 1 << bit
        rollers.facets[is_on], rollers.valences[:] = 1 << bit, rollers.valences + counts
    return rollers


@bare
def _common_planes(rollers: Rollers, shape: Shape, nets: np.ndarray, size: float, a: int, b: int) -> int:
    """The bits of the planes on which two facets both have a corner."""
    common, corners = 0, shape.net_corners
    for i in range(rollers.corners.shape[1]):
        for j in range(rollers.corners.shape[1] if rollers.corners[a, i] else 0):
            offset = plus(row(nets, a, corners[i]), -1.0, row(nets, b, corners[j]))
            for axis in range(rollers.axes.shape[1]):
                if abs(dot(offset, row(rollers.axes, 0, axis))) < _FLUSH * size:
                    common |= rollers.corners[a, i] & rollers.corners[b, j] & 3 << 2 * axis
    return common


@bare
def is_flush(rollers: Rollers, shape: Shape, nets: np.ndarray, size: float, kind: int, a: int, b: int) -> bool:
    """Whether facet b lies in a plane on which facet a, of another sheet, has a corner."""
    own = rollers.facets[b] if len(rollers.facets) and kind != SHEET else 0
    return own != 0 and own & _common_planes(rollers, shape, nets, size, a, b) != 0


@bare
def rim_planes(rollers: Rollers, shape: Shape, nets: np.ndarray, size: float, a: int, b: int) -> int:
    """The bits of the planes on which both facets have a corner, without one in which facet b lies."""
    return _common_planes(rollers, shape, nets, size, a, b) & ~rollers.facets[b] if len(rollers.facets) else 0


@bare
def is_on_rim(rollers: Rollers, planes: int, b: int, first: int, second: int) -> bool:
    """Whether two corners of facet b, or one given twice, lie on one of the given planes."""
    return planes != 0 and planes & rollers.corners[b, first] & rollers.corners[b, second] != 0
