"""The table of contact pairs: a point, and the place that is closest to it."""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.terms.surface.geometry.facets import CROSSING

# The columns of a contact's names: the two facets, the point, the kind of place, and the edge or corner on each facet.
# RIGID is k + 1 where obstacle k takes the place of the other facet, and -(k + 1) where its tip is the point,
# whose number then stands in OWN_EDGE. In a crossing with an obstacle, PLACE is the number of the obstacle's edge.
FACET, OTHER, POINT, KIND, OWN_EDGE, PLACE, RIGID, NAMES = range(8)
# The columns of its numbers: the coordinates on both facets, its count in the sum, the gap, and the unit normal.
OWN_S, OWN_T, S, T, COUNT, GAP, NORMAL = range(7)
# Against an obstacle the gap has the curvature BEND across the normal, except along the unit AXIS if that is not zero.
BEND, AXIS, NUMBERS = NORMAL + 3, NORMAL + 4, NORMAL + 7

_POINTS = 1 << 13  # more than any facet has
SOURCES = 1 << 16  # so that two of a point's seldom get one number, which would only cost a Newton step
_SLOTS = 2  # what a point can touch beside the obstacles: a facet, and an edge that crosses its own


class Contacts(NamedTuple):
    """One row for each term of the sum."""

    names: np.ndarray
    numbers: np.ndarray

    @staticmethod
    def blank(rows: int) -> "Contacts":
        """Filled with zeros."""
        return Contacts(np.zeros((rows, NAMES), dtype=np.int64), np.zeros((rows, NUMBERS)))

    def chosen(self, rows: np.ndarray | slice) -> "Contacts":
        """Some of them."""
        return Contacts(self.names[rows], self.numbers[rows])

    def joined(self, other: "Contacts") -> "Contacts":
        """These and the other's."""
        if not len(other.names):
            return self
        return Contacts(np.concatenate([self.names, other.names]), np.concatenate([self.numbers, other.numbers]))


class Named(NamedTuple):
    """Values for sorted names, each of a point and what it touches. They do not depend on the ranks."""

    names: np.ndarray
    values: np.ndarray

    def of(self, wanted: np.ndarray) -> np.ndarray:
        """The values of some names, and 0 for those that have none."""
        found = np.zeros((len(wanted), *self.values.shape[1:]))
        if len(self.names):
            places = np.searchsorted(self.names, wanted).clip(max=len(self.names) - 1)
            is_known = self.names[places] == wanted
            found[is_known] = self.values[places[is_known]]
        return found


class Naming:
    """Numbers for each point and what it touches, from the keys of the own facets. They do not depend on the ranks."""

    def __init__(self, keys: np.ndarray, obstacles: int) -> None:
        self._keys, self._slots, self._order = keys, _SLOTS + obstacles, np.argsort(keys)

    def of(self, names: np.ndarray) -> np.ndarray:
        """For each pair."""
        slots = np.where(names[:, RIGID] == 0, names[:, KIND] == CROSSING, _SLOTS - 1 + abs(names[:, RIGID]))
        return (self._keys[names[:, FACET]] * _POINTS + names[:, POINT]) * self._slots + slots

    def of_sources(self, names: np.ndarray, keys: np.ndarray) -> np.ndarray:
        """Finer ones, given the keys of all facets. They tell apart the tips and the edges that one point hosts."""
        crossings = (keys[names[:, OTHER]] * 4 + names[:, PLACE]) * (names[:, KIND] == CROSSING)
        return self.of(names) * SOURCES + np.where(names[:, RIGID] < 0, names[:, OWN_EDGE], crossings) % SOURCES

    def split(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The key of the facet, and the point."""
        return np.divmod(labels // self._slots, _POINTS)

    def places(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The own facet, and the point."""
        keys, points = self.split(labels)
        return self._order[np.searchsorted(self._keys, keys, sorter=self._order)], points
