"""What is wet, and how tightly contact seals each vertex. Functions are collective."""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.geometry import columns as c
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.facets import FACE
from cn_dolfinx.terms.surface.geometry.shape import monomials

_BESIDE = 0.75  # a vertex's linear function at the places that count as beside it; each facet has Gauss points there
_ON_FACET = 1e-9  # and above which a place is not on the far edge of its facet


class Wet(NamedTuple):
    """Sorted names, the same on all ranks.

    Attributes:
        facets: The keys of those that the fluid has reached.
        points: The Gauss points of other facets that face these, as key times points a facet, plus the point.
    """

    facets: np.ndarray
    points: np.ndarray

    def loaded(self, boundary: Boundary) -> np.ndarray:
        """Whether each own Gauss point ``(facets, points)`` bears the pressure. Local."""
        count = boundary.weights.shape[1]
        names = count * boundary.keys[:, None] + np.arange(count)
        return np.isin(boundary.keys, self.facets)[:, None] | np.isin(names, self.points)

    def fingerprint(self) -> tuple[bytes, bytes]:
        """Equal for equal sets. Local."""
        return self.facets.tobytes(), self.points.tobytes()


def facing_points(boundary: Boundary, state: State, wet: np.ndarray, free: np.ndarray) -> np.ndarray:
    """:attr:`Wet.points` for wet facets, among the free ones.

    Two surfaces in contact must be loaded alike. A load on one side alone would relieve the contact on the other,
    whose front would then overtake the first.
    """
    (names, numbers), count = state.found.contacts, boundary.weights.shape[1]
    is_facing = (names[:, c.KIND] == FACE) | state.rows
    rows = np.flatnonzero(is_facing & (names[:, c.RIGID] == 0) & (names[:, c.POINT] < count))
    rows = rows[np.argsort(numbers[rows, c.GAP], kind="stable")]
    points, nearest = np.unique(count * boundary.keys[names[rows, c.FACET]] + names[rows, c.POINT], return_index=True)
    partners = state.pairs.neighbours.extended(boundary.keys)[names[rows[nearest], c.OTHER]]
    points = points[np.isin(partners, wet) & np.isin(points // count, np.setdiff1d(free, wet))]
    return np.sort(np.concatenate(boundary.comm.allgather(points)))


class Sealing:
    """Means over the facets at each vertex, weighted by its linear function. The same on all ranks.

    Args:
        boundary: The own facets.
        state: The contact forces.
        labels: The sorted global vertices.

    Attributes:
        is_open: Whether nothing touches the surface beside each vertex, and ``is_clear`` anywhere on its facets.
    """

    def __init__(self, boundary: Boundary, state: State, labels: np.ndarray) -> None:
        self._boundary, self._state, self._count = boundary, state, len(labels)
        self._corners, shape = np.searchsorted(labels, boundary.labels), boundary.shape
        (names, numbers), nearness = state.contacts, np.zeros((2, len(labels)))
        partners = state.pairs.neighbours.extended(self._corners)
        for facet, place, rows in (
            (c.FACET, c.OWN_S, names[:, c.RIGID] >= 0),
            (c.OTHER, c.S, names[:, c.RIGID] <= 0),
        ):
            hats = monomials(shape.exponents, numbers[rows, place : place + 2]) @ shape.to_hats
            for counts, least in zip(nearness, (_BESIDE, _ON_FACET), strict=True):
                np.add.at(counts, partners[names[rows, facet]], hats > least)
        self.is_open, self.is_clear = boundary.comm.allreduce(nearness) == 0

    def _sums(self, at_corners: np.ndarray) -> np.ndarray:
        return self._boundary.comm.allreduce(np.bincount(self._corners.ravel(), at_corners.ravel(), self._count) + 0.0)

    def passable(self, pressure: float, is_loaded: np.ndarray) -> np.ndarray:
        """Whether the contact pressure at each vertex, plus the fluid's own load there, is at most the fluid's.

        That sum is the same whether or not a closed point is wet. Only closed points count in its mean, so that a
        seal is not thinned by the open surface next to it. At an open vertex all points count, as dry ones: it lets
        the fluid by, unless a ridge on one of its facets bears more than the fluid would on all of them.
        """
        boundary, state, shape = self._boundary, self._state, self._boundary.shape
        facets, names, count = boundary.deformed(), state.contacts.names, len(shape.weights)
        areas = np.linalg.norm(boundary.area_vectors(facets), axis=2) * boundary.girths(facets)
        is_closed = np.zeros(areas.shape, dtype=bool)
        rows = (names[:, c.RIGID] >= 0) & (names[:, c.POINT] < count)
        is_closed[names[rows, c.FACET], names[rows, c.POINT]] = True
        whole, dry = (self._sums(each @ shape.hats[:count]) for each in (areas, areas * (is_closed & ~is_loaded)))
        tables = np.tile(shape.to_hats, (len(boundary.tables), 1, 1))
        forces = state.pairs.facet_forces(state.is_on_surface[:, None] * state.pushes, tables)
        return self._sums(np.linalg.norm(forces, axis=2)) <= pressure * np.where(self.is_open, whole, dry)
