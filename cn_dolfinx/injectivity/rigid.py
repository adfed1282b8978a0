"""A polyhedron in space, with the trees that the check asks about it."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from cn_dolfinx.injectivity.patches import Patches
from cn_dolfinx.injectivity.shards import as_shards
from cn_dolfinx.injectivity.shell import Shell
from cn_dolfinx.injectivity.vectors import in_space
from cn_dolfinx.obstacles.polyhedron import Polyhedron
from cn_dolfinx.obstacles.solids import Faceted
from cn_dolfinx.search.boxes import Boxes


class _Index(NamedTuple):
    """In the polyhedron's own frame, so that it serves in every pose."""

    shell: Shell
    boxes: Boxes
    is_closed: np.ndarray
    vertices: np.ndarray


_indices: WeakKeyDictionary[Polyhedron, _Index] = WeakKeyDictionary()


def _index(polyhedron: Polyhedron) -> _Index:
    if polyhedron not in _indices:
        corners, firsts = polyhedron.points[polyhedron.facets], np.unique(polyhedron.pieces, return_index=True)[1]
        shell, is_closed = Shell(corners[:, :, : corners.shape[1]]), np.asarray(polyhedron.is_closed)[polyhedron.pieces]
        _indices[polyhedron] = _Index(shell, Boxes(corners), is_closed, corners[firsts, 0])
    return _indices[polyhedron]


class Rigid:
    """Takes and gives points ``(n, dim)`` in space.

    Attributes:
        vertices: One of each connected piece.
        extent: A bound on the numbers that its coordinates are computed from.
        has_solid: Whether any piece is closed.
    """

    def __init__(self, solid: Faceted) -> None:
        self._solid, self._index, self._dim = solid, _index(solid.polyhedron), solid.polyhedron.facets.shape[1]
        self.vertices = solid.placed(self._index.vertices)[:, : self._dim]
        self.extent = float(max(abs(solid.polyhedron.points).max(), abs(solid.origin).max()))
        self.has_solid = bool(self._index.is_closed.any())

    def _local(self, points: np.ndarray) -> np.ndarray:
        return self._solid.local(in_space(points))

    def near(self, centres: np.ndarray, radii: np.ndarray) -> Patches:
        """The facets that may meet each of some balls, whose number is their root."""
        polyhedron, (balls, facets) = self._solid.polyhedron, self._index.boxes.meeting(self._local(centres), radii)
        corners = self._solid.placed(polyhedron.points[polyhedron.facets[facets].ravel()])
        return as_shards(corners[:, : self._dim].reshape(-1, self._dim, self._dim), balls)

    def distances(self, points: np.ndarray, limits: np.ndarray | float = np.inf) -> np.ndarray:
        """From its surface, cut off at some limits."""
        return self._index.shell.nearest(self._local(points), limits)[0]

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether points are in the solid that the closed pieces bound."""
        if not self.has_solid:
            return np.zeros(len(points), dtype=bool)
        return (self._index.shell.windings(self._local(points), self._index.is_closed) != 0) != self._solid.inside

    def depths(self, points: np.ndarray) -> np.ndarray:
        """The distances, negative outside of the solid."""
        return np.where(self.holds(points), 1, -1) * self.distances(points)
