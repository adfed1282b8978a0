"""Keeps the contact pairs up to date with y and with the obstacles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.spaces.deformation import NOT_FINITE
from cn_dolfinx.terms.surface.detection.edge_edge import Crossings, entry_gaps
from cn_dolfinx.terms.surface.detection.passage import Passage
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.points import Sight, detect
from cn_dolfinx.terms.surface.detection.rest import Rest
from cn_dolfinx.terms.surface.detection.rigid import Rigid
from cn_dolfinx.terms.surface.detection.supports import Supports
from cn_dolfinx.terms.surface.detection.sweep import safe_fraction
from cn_dolfinx.terms.surface.detection.wedges import Wedges
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import Contacts, Naming


@dataclass(frozen=True)
class Detected:
    """The pairs in reach at one deformation.

    Attributes:
        labels: The name of each pair's point and of what it touches.
        gaps: The least of each own point; inf may stand for one out of reach.
        supported: The corners ``(facets, corners)`` whose pairs are left out, as supports fix their gap.
    """

    placement: Placement
    contacts: Contacts
    labels: np.ndarray
    gaps: np.ndarray
    supported: np.ndarray

    @property
    def depths(self) -> np.ndarray:
        """How far each own point is inside another part, or an obstacle's tip that it hosts inside this one."""
        return (-self.gaps).clip(min=0)

    @cached_property
    def points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct labels, the first pair of each, and the place of each pair's among them."""
        return np.unique(self.labels, return_index=True, return_inverse=True)


class Tracker:
    """Methods are collective.

    Attributes:
        is_solving: Whether a point gets its nearest pair before it touches, and the edge-edge pairs and the points in
            wedges change only by :meth:`renew_edges`.
        supports: What the Dirichlet conditions hold.
        wedge_points: How many columns those points add to an array over the points of a facet.
    """

    def __init__(self, boundary: Boundary, rest: Rest, rigid: Rigid, naming: Naming, level: int) -> None:
        self._boundary, self._rest, self._rigid, self._naming = boundary, rest, rigid, naming
        self.supports = Supports(boundary, None)
        self._placement: Placement | None = None
        self._of_points: tuple[np.ndarray, Contacts, np.ndarray, np.ndarray] | None = None
        self._found: Detected | None = None
        self._crossings, self._wedges = Crossings(boundary), None
        # In a plane the Gauss points come so near a tip that a wedge needs more only after a repair.
        if boundary.dim == 3 or level:
            self._wedges = Wedges(boundary)
        self._passage, self._with_supported = Passage(boundary, rest), Contacts.blank(0)
        self._dofs, self.is_solving = np.empty(0), False
        self.wedge_points = len(self._wedges or ())

    def set_fixed(self, fixed: np.ndarray | None) -> None:
        """Take the owned dofs that Dirichlet conditions fix."""
        self.supports = Supports(self._boundary, fixed)
        self.forget()

    def forget(self) -> None:
        """Find the pairs again, as the obstacles have moved."""
        self._of_points = self._found = None

    def safe_fraction(self, found: Detected, step: np.ndarray) -> float:
        """Of a step of the facets."""
        return safe_fraction(self._boundary, self._rest, self.supports, found.placement, step, found.depths)

    def placement(self) -> Placement:
        """At the present y."""
        boundary, last, dofs = self._boundary, self._placement, self._boundary.dofs()
        if last is not None and not on_any_rank(boundary.comm, not np.array_equal(dofs, self._dofs)):
            return last
        facets = boundary.deformed()
        if on_any_rank(boundary.comm, not np.isfinite(facets).all()):
            raise ValueError(NOT_FINITE)
        self._placement, self._dofs = Placement(boundary, self._rest.reaches, facets, last), dofs
        self.forget()
        return self._placement

    def detect(self, distances: np.ndarray) -> Detected:
        """At the present y: the pairs within these activation distances of the own points."""
        boundary, placement = self._boundary, self.placement()
        if self._of_points is None or distances is not self._of_points[0]:
            rest, rollers = self._rest, self.supports.rollers(placement.neighbours)
            sight = Sight(
                distances[:, : rest.trust.shape[1]] + boundary.round_off[:, None],
                rest.reaches,
                rest.trust,
                rollers,
                float(self.is_solving),
            )
            contacts, gaps = detect(boundary.shape, placement.surface, placement.neighbours.pairs, sight)
            self._with_supported = contacts = contacts.joined(self._rigid.contacts(placement, sight, gaps))
            contacts, supported = self.supports.without_supported(placement, contacts, sight.widths)
            self._of_points, self._found = (distances, contacts, gaps, supported), None
            if not self.is_solving:
                self.renew_edges()
        if self._found is None:
            _, contacts, gaps, supported = self._of_points
            if boundary.dim == 3:
                contacts = contacts.joined(self._crossings.contacts(placement)).joined(self._rigid.crossings(placement))
            if self._wedges is not None:
                contacts = contacts.joined(self._wedges.contacts(placement))
            self._found = Detected(
                placement, contacts, self._naming.of_sources(contacts.names, placement.neighbours.keys), gaps, supported
            )
        return self._found

    def require_no_passage(self, is_first: bool = False) -> None:
        """After :meth:`detect` at each iterate, raise if a point has been forced through a part since the last."""
        if is_first:
            self._passage.forget()
        contacts, keys = self._with_supported, self.placement().neighbours.keys
        self._passage.observe(contacts, self._naming.of_sources(contacts.names, keys))

    def renew_edges(self, from_scratch: bool = False) -> None:
        """After :meth:`detect`, drop the edge-edge pairs that have parted, or all, and take up new ones."""
        if self._wedges is not None and self._placement is not None and self._of_points is not None:
            if from_scratch:
                self._crossings, self._wedges = Crossings(self._boundary), Wedges(self._boundary)
            if self._boundary.dim == 3:
                entry = entry_gaps(self._boundary.shape, self._of_points[0], self._of_points[2])
                self._crossings.choose(self._placement, entry)
                self._rigid.choose_crossings(self._placement, entry)
            self._wedges.choose(self._placement)
            self._found = None
