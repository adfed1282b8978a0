"""Flat sides on which a Dirichlet condition fixes the normal motion: rollers, and planes of symmetry.

Two parts that end on one such plane cannot get round each other there. A point that has sunk in beside the plane would
still be nearest to the side, and never be pushed back. So between their facets, the side and its rim do not count.
Only a free part of the same side can fold back onto it, and still meets it.
"""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.core.native import bare
from cn_dolfinx.terms.surface.detection.neighbours import SHEET
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.shape import Shape

_FLUSH = 1e-6  # of a cell; meshers place the nodes of a plane more exactly


class Rollers(NamedTuple):
    """Each of the outward normals -x, +x, -y, +y, -z, +z has a bit. With no rows, there are no rollers.

    Attributes:
        facets: The bit of each facet that is on a roller.
        corners: The bits ``(facets, corners)`` of the rollers that reach each corner.
        valences: The number of facets on rollers at each corner.
    """

    facets: np.ndarray
    corners: np.ndarray
    valences: np.ndarray


NO_ROLLERS = Rollers(np.empty(0, dtype=np.int64), np.empty((0, 0), dtype=np.int64), np.empty((0, 0)))


def find_rollers(boundary: Boundary, is_fixed: np.ndarray) -> Rollers:
    """Those of the own facets, from the axes ``(facets, dim)`` along which each is fixed. Collective."""
    nets, slack, shape = boundary.shape.to_net @ boundary.rest, _FLUSH * boundary.sizes, boundary.vertices.shape
    rollers = Rollers(np.zeros(len(nets), dtype=np.int64), np.zeros(shape, dtype=np.int64), np.zeros(shape))
    for bit in range(2 * boundary.dim):
        axis, sign = bit // 2, 2 * (bit % 2) - 1
        heights = sign * nets[:, :, axis]
        is_outermost = heights.max(axis=1, keepdims=True) - heights < slack[:, None]
        is_on = is_fixed[:, axis] & is_outermost.all(axis=1) & (sign * boundary.rest_frames[:, 3 + axis] > 0)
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
            for axis in range(3):
                if abs(nets[a, corners[i], axis] - nets[b, corners[j], axis]) < _FLUSH * size:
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
