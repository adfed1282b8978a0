"""The facets of a solid's boundary: how they are joined, which are flat, and which lie round each. Local."""

from typing import NamedTuple

import basix
import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components

from cn_dolfinx.curving.curves import FLAT, turn

_FEW_POINTS = {
    3: 10,
    4: 12,
}  # round a triangle or a quadrilateral; so few may lie on three lines, which any circle fits


def _components(links: np.ndarray, size: int) -> np.ndarray:
    return connected_components(coo_array((np.ones(len(links)), links.T), shape=(size, size)), directed=False)[1]


class Stencils(NamedTuple):
    """For each facet: the facets round it and their points, as sparse rows, and whether all those lie on creases."""

    facets: csr_array
    points: csr_array
    is_ruled: np.ndarray


class Patches:
    """Triangles or quadrilaterals in the order of Basix, with their outward normals.

    Attributes:
        edges: The two points of each, and ``sides`` the edges ``(facets, corners)`` of each facet.
        joints: The edges at which just two facets meet. ``pairs`` are those facets, and ``turns`` their angle.
    """

    def __init__(self, points: np.ndarray, facets: np.ndarray, normals: np.ndarray) -> None:
        self.points, self.facets, self.normals, count = points, facets, normals, facets.shape[1]
        cell = basix.CellType.triangle if count == 3 else basix.CellType.quadrilateral
        corners = np.arange(facets.size).reshape(facets.shape)[:, basix.topology(cell)[1]].reshape(-1, 2)
        self._corners = np.take_along_axis(corners, facets.ravel()[corners].argsort(axis=1), axis=1)
        ends = facets.ravel()[self._corners]
        _, first, sides, counts = np.unique(
            ends @ [len(points), 1], return_index=True, return_inverse=True, return_counts=True
        )
        self.edges, self.sides, self.joints = ends[first], sides.reshape(facets.shape), np.flatnonzero(counts == 2)
        order = np.argsort(sides, kind="stable")
        self._halves = order[counts[sides[order]] == 2].reshape(-1, 2)
        self.pairs = self._halves // count
        self.turns = turn(*normals[self.pairs.T])

    def creases(self, is_smooth: np.ndarray) -> np.ndarray:
        """A mask of the edges that are none of these joints."""
        return ~np.isin(np.arange(len(self.edges)), self.joints[is_smooth])

    def _fans(self, is_smooth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A number for each corner, which those at one point share across smooth joints; and which fans are closed."""
        fans = _components(self._corners[self._halves[is_smooth]].mT.reshape(-1, 2), self.facets.size)
        is_closed = np.ones(fans.max() + 1, dtype=bool)
        is_closed[fans[self._corners[self.creases(is_smooth)[self.sides.ravel()]]]] = False
        return fans, is_closed

    def flats(self, is_smooth: np.ndarray) -> np.ndarray:
        """A mask of the facets of flat faces.

        A row of facets along a cylinder lies in a plane too. A face is more than that: it has a point with its plane
        all round, or an inner edge with its plane at both ends.
        """
        (fans, is_closed), is_level = self._fans(is_smooth), is_smooth & (self.turns < FLAT)
        ends = fans[self._corners[self._halves[:, 0]]]
        is_plane = np.ones(len(is_closed), dtype=bool)
        is_plane[ends[is_smooth & ~is_level]] = False
        is_inner = is_level & (is_plane[ends].all(axis=1) | (is_plane & is_closed)[ends].any(axis=1))
        planes = _components(self.pairs[is_level], len(self.facets))
        return np.isin(planes, planes[self.pairs[is_inner, 0]])

    def stencils(self, is_smooth: np.ndarray) -> Stencils:
        """One ring of facets round each, or two where that has few points. None reaches across a crease."""
        (fans, is_closed), (count, corners) = self._fans(is_smooth), self.facets.shape
        owners, ones = np.arange(count).repeat(corners), np.ones(count * corners)
        in_fans, at_points = (csr_array((ones, (owners, columns))) for columns in (fans, self.facets.ravel()))
        ring = in_fans @ in_fans.T
        is_small = np.diff((ring @ at_points).indptr) <= _FEW_POINTS[corners]
        ring = csr_array(ring + diags_array(1.0 * is_small) @ ring @ ring).sign()
        return Stencils(ring, (ring @ at_points).sorted_indices(), ring @ (in_fans @ is_closed) == 0)
