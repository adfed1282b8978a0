"""The contacts at one deformation, with their energy and its derivatives."""

from functools import cached_property

import numpy as np

from cn_dolfinx.terms.surface import derivatives
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.detection import COUNT, FACET, GAP, POINT, Contacts
from cn_dolfinx.terms.surface.links import Entries, Links
from cn_dolfinx.terms.surface.placement import Placement


class State:
    """Each contact has the energy count * spring / 2 * (width - gap)^2. Methods are collective.

    Args:
        boundary: The own facets.
        placement: Where they and their neighbours are.
        contacts: Those of the own points and edges.
        gaps: The least gap of each own point.
        widths: The gap at which each own point's force begins.
        springs: Each own point's stiffness.
        sticky: Whether contacts pull once they are open.
        wedges: The state of the guards on the angles of wedges, if there are any. They add no friction or pressure.

    Attributes:
        springs: For each contact, its stiffness.
        squeezes: For each contact, width - gap.
        forces: For each contact, the force that opens the gap.
    """

    def __init__(
        self,
        boundary: Boundary,
        placement: Placement,
        contacts: Contacts,
        gaps: np.ndarray,
        widths: np.ndarray,
        springs: np.ndarray,
        sticky: bool = False,
        wedges: "State | None" = None,
    ) -> None:
        self._boundary, self.placement, self.gaps, self.wedges = boundary, placement, gaps, wedges
        at = contacts.names[:, FACET], contacts.names[:, POINT]
        squeezes = widths[at] - contacts.numbers[:, GAP]
        # Surfaces that just touch have no force yet, but already their stiffness.
        kept = sticky | (squeezes > -boundary.round_off[at[0]])
        self.contacts = contacts.chosen(kept)
        self.squeezes = squeezes if sticky else squeezes[kept].clip(min=0)
        self.springs = springs[at][kept] * self.contacts.numbers[:, COUNT]
        self.forces = self.springs * self.squeezes
        self._points = np.ravel_multi_index(at, gaps.shape)[kept]
        self._hessians: dict[bool, tuple[np.ndarray | None, Entries]] = {}
        self.links = Links(boundary, placement.neighbours, self.contacts)

    @property
    def parts(self) -> list["State"]:
        """Itself, and the wedges."""
        return [self] if self.wedges is None else [self, self.wedges]

    @cached_property
    def energy(self) -> float:
        """The sum over all ranks."""
        return self._boundary.comm.allreduce(float((self.forces * self.squeezes).sum()) / 2)

    @cached_property
    def count(self) -> int:
        """The contacts on all ranks."""
        return self._boundary.comm.allreduce(len(self.forces))

    @cached_property
    def pushes(self) -> np.ndarray:
        """The forces on the own sides, as vectors."""
        return self.forces[:, None] * self.links.normals

    @cached_property
    def gradient(self) -> np.ndarray:
        """In the owned dofs."""
        return self.links.dof_forces(-self.pushes)

    def at_points(self, forces: np.ndarray) -> np.ndarray:
        """The sums ``(facets, points)`` of a value for each contact."""
        return np.bincount(self._points, forces, self.gaps.size).reshape(self.gaps.shape)

    def hessian(self, convex: bool, expected: np.ndarray | None) -> Entries:
        """If ``convex``, it has only the springs. Otherwise also the turning of the forces, or of those expected."""
        known = self._hessians.get(convex)
        if known is None or not (convex or known[0] is expected):
            known = self._hessians[convex] = expected, self._hessian(convex, expected)
        return known[1]

    def _hessian(self, convex: bool, expected: np.ndarray | None) -> Entries:
        boundary, placement = self._boundary, self.placement
        forces = self.forces
        if expected is not None and not convex:
            totals = self.at_points(abs(forces)).ravel()
            forces = forces * (expected.ravel()[self._points] / np.maximum(totals[self._points], 1e-300))
        law = np.column_stack([0 * self.forces, self.springs.clip(min=0)] if convex else [-forces, self.springs])
        facets, sides = placement.surface.facets, placement.neighbours.sides
        return self.links.entries(
            derivatives.pair_blocks(
                boundary.shape, facets, self.contacts, law, boundary.tables, sides, self.links.pairs
            )
        )
