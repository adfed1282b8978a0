"""The normal forces at one deformation."""

from functools import cached_property

import numpy as np

from cn_dolfinx.terms.surface.assembly.pairs import ContactPairs
from cn_dolfinx.terms.surface.detection.tracker import Detected
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import COUNT, FACET, GAP, POINT, RIGID, Named


class Springs:
    """The normal springs of all pairs in reach. Local.

    Args:
        found: The pairs.
        distances: The activation distance of each own point.
        springs: Its stiffness.

    Attributes:
        stiffness: Of each pair, without its count.
        penetrations: The activation distance less the gap.
    """

    def __init__(self, found: Detected, distances: np.ndarray, springs: np.ndarray) -> None:
        (names, numbers), self.found = found.contacts, found
        at = names[:, FACET], names[:, POINT]
        # An obstacle has no points to bear its half.
        self.stiffness = springs[at] * np.where(names[:, RIGID] > 0, 2, 1)
        self.penetrations = distances[at] - numbers[:, GAP]

    def preloads(self, forces: Named) -> np.ndarray:
        """The penetrations with which each point's pairs would share its force."""
        labels, _, points = self.found.points
        counts = np.bincount(points, self.found.contacts.numbers[:, COUNT], len(labels))
        return (forces.of(labels) / np.maximum(counts, 1))[points] / self.stiffness


class State:
    """The pairs that bear a force, or just touch. Methods are collective.

    Args:
        boundary: The own facets.
        springs: Of the pairs in reach.
        pressed: The penetrations that give their forces, if those are not the true ones.
        is_strict: Leave out the pairs that just touch, which have no force yet, but already their stiffness.

    Attributes:
        rows: Which of the pairs in reach these are.
        names: Of the points that have pairs, and ``points`` the place of each pair's among them.
        counts: Each pair's signed share in the sum over faces, edges and vertices.
        springs: Its stiffness. That, and the next three, leave the count out.
        penetrations: The activation distance less the gap.
        pressed: The penetration that gives the force.
        forces: The force that opens the gap.
    """

    def __init__(
        self, boundary: Boundary, springs: Springs, pressed: np.ndarray | None = None, is_strict: bool = False
    ) -> None:
        self._boundary, self.found, self.placement = boundary, (found := springs.found), found.placement
        (labels, _, points), pressed = found.points, springs.penetrations if pressed is None else pressed
        self.rows = rows = pressed > (0 if is_strict else -boundary.round_off[found.contacts.names[:, FACET]])
        self.contacts, self.springs = found.contacts.chosen(rows), springs.stiffness[rows]
        self.counts, self.penetrations = self.contacts.numbers[:, COUNT], springs.penetrations[rows]
        has_pairs, self.pressed = np.bincount(points[rows], minlength=len(labels)) > 0, pressed[rows].clip(min=0)
        self.names, self.points = labels[has_pairs], (np.cumsum(has_pairs) - 1)[points[rows]]
        self.forces = self.springs * self.pressed
        self.pairs = ContactPairs(boundary, found.placement.neighbours, self.contacts)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each name, the sum with counts of a number or a vector for each pair. Local."""
        if values.ndim > 1:
            return np.column_stack([self.sums(column) for column in values.T])
        return np.bincount(self.points, self.counts * values, len(self.names)).astype(float)

    @cached_property
    def is_on_surface(self) -> np.ndarray:
        """Whether each pair belongs to a point of a facet. The others hold wedges open, and add no pressure."""
        return self.contacts.names[:, POINT] < len(self._boundary.shape.points)

    @cached_property
    def energy(self) -> float:
        """The sum over all ranks."""
        return self._boundary.comm.allreduce(float(np.vecdot(self.counts * self.forces, self.pressed)) / 2)

    @cached_property
    def count(self) -> int:
        """The pairs on all ranks."""
        return self._boundary.comm.allreduce(len(self.forces))

    @cached_property
    def pushes(self) -> np.ndarray:
        """The forces on the own sides, as vectors, with their counts."""
        return (self.counts * self.forces)[:, None] * self.pairs.normals
