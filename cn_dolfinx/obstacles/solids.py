"""An obstacle in one place. Vectors have three components, also in 2D."""

from dataclasses import dataclass

import numpy as np

from cn_dolfinx.obstacles.polyhedron import Polyhedron


def _turned(vectors: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Under the least rotation that takes one unit vector to another; two zero vectors give none."""
    axis = np.cross(old, new)
    across = np.cross(axis, vectors)
    return vectors + across + np.cross(axis, across) / max(1 + old @ new, np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class HalfSpace:
    """All that lies behind a plane with a unit normal."""

    origin: np.ndarray
    normal: np.ndarray

    def carried(self, points: np.ndarray, to: "HalfSpace") -> np.ndarray:
        """Where its material points ``(n, 3)`` are when it is in another place."""
        return to.origin + _turned(points - self.origin, self.normal, to.normal)


@dataclass(frozen=True, eq=False)
class Round:
    """All within a radius of a line along a unit axis, or of a point if the axis is zero.

    If ``inside``, the body is held within the radius, and the solid is all the rest.
    """

    origin: np.ndarray
    axis: np.ndarray
    radius: float
    inside: bool

    def radial(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances of points ``(n, 3)`` from the centre or the axis, and the unit vectors away from it."""
        offsets = points - self.origin
        offsets = offsets - np.vecdot(offsets, self.axis)[:, None] * self.axis
        distances = np.sqrt(np.vecdot(offsets, offsets))
        return distances, offsets / np.maximum(distances, np.finfo(float).tiny)[:, None]

    def carried(self, points: np.ndarray, to: "Round") -> np.ndarray:
        """See :meth:`HalfSpace.carried`."""
        grown = points - self.origin + (to.radius - self.radius) * self.radial(points)[1]
        return to.origin + _turned(grown, self.axis, to.axis)


@dataclass(frozen=True, eq=False)
class Faceted:
    """A polyhedron whose point p is at ``origin + turn @ p``. If ``inside``, closed pieces hold the body within."""

    polyhedron: Polyhedron
    origin: np.ndarray
    turn: np.ndarray
    inside: bool

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Points ``(n, 3)`` of the polyhedron's own frame, in space."""
        return self.origin + points @ self.turn.T

    def local(self, points: np.ndarray) -> np.ndarray:
        """The reverse of :meth:`placed`."""
        return (points - self.origin) @ self.turn

    def carried(self, points: np.ndarray, to: "Faceted") -> np.ndarray:
        """See :meth:`HalfSpace.carried`."""
        return to.placed(self.local(points))


Solid = HalfSpace | Round | Faceted
