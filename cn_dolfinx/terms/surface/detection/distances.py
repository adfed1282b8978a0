"""How far the own points are from one obstacle: the interface, and the obstacles that have a formula."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import basix
import numpy as np

from cn_dolfinx.obstacles.solids import HalfSpace, Round
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.points import Sight
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import AXIS, BEND, COUNT, FACET, GAP, NORMAL, POINT, Contacts

_SMALLEST = 0.25  # of a cell: the radius of a ball that the points of a facet still feel


class Cells(NamedTuple):
    """The centres of some facets' cells, and those facets' unit normals. They tell on which side of a wall each is."""

    centres: np.ndarray
    normals: np.ndarray

    @staticmethod
    def of(boundary: Boundary, facets: np.ndarray) -> "Cells":
        """Of the own facets, at the present y, which gives them these coefficients. Local."""
        middle = basix.geometry(boundary.y.mesh.basix_cell()).mean(axis=0, keepdims=True)
        centres = np.pad(boundary.y.values(middle, boundary.cells)[:, 0], ((0, 0), (0, 3 - boundary.dim)))
        areas = boundary.area_vectors(facets).sum(axis=1)
        return Cells(centres, areas / np.linalg.norm(areas, axis=1, keepdims=True).clip(min=np.finfo(float).tiny))


class Distance[S](ABC):
    """Points are ``(facets, points, 3)``. Methods are local, unless they say otherwise."""

    def __init__(self, boundary: Boundary) -> None:
        self.boundary = boundary

    @abstractmethod
    def gaps(self, solid: S, points: np.ndarray, reaches: np.ndarray, cells: Cells | None = None) -> np.ndarray:
        """Signed distances; inf may stand for one beyond the reach of its facet, and does where that is 0."""

    @abstractmethod
    def contacts(self, solid: S, placement: Placement, sight: Sight) -> tuple[Contacts, np.ndarray]:
        """Those of the own points at the present y, with the columns from COUNT on, FACET and POINT; and their gaps."""

    @abstractmethod
    def strides(self, solid: S, depths: np.ndarray) -> np.ndarray:
        """The lengths of paths that can get no deeper than this between their ends."""

    def from_sharp(self, solid: S, centres: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        """From each facet's centre to whatever could slip between its points; inf may stand for beyond its reach."""
        return np.full(len(centres), np.inf)

    def tips(self, solid: S, placement: Placement, sight: Sight) -> Contacts:
        """The contacts of its own corners and edges with the facets. Collective."""
        return Contacts.blank(0)

    def crossings(self, solid: S, placement: Placement) -> Contacts:
        """Those of its edges with the facets' edges that :meth:`choose_crossings` has taken up."""
        return Contacts.blank(0)

    def choose_crossings(self, solid: S, placement: Placement, entry: np.ndarray) -> None:
        """See :meth:`edge_edge.Crossings.choose`."""
        return

    def swallows(self, solid: S, points: np.ndarray) -> np.ndarray:
        """Whether each facet is known to be inside, beyond the reach of :meth:`gaps`."""
        return np.zeros(len(points), dtype=bool)

    def is_too_small(self, solid: S) -> np.ndarray:
        """Whether the whole obstacle could slip between the points of each facet."""
        return np.zeros(len(self.boundary), dtype=bool)

    def forget(self) -> None:
        """Make the next contacts independent of earlier ones."""
        return


def _in_sight(gaps: np.ndarray, reaches: np.ndarray) -> np.ndarray:
    gaps[reaches == 0] = np.inf
    return gaps


def _within(gaps: np.ndarray, sight: Sight) -> Contacts:
    facets, points = np.nonzero(gaps < np.maximum(sight.widths, sight.horizon * sight.reaches[:, None]))
    contacts = Contacts.blank(len(facets))
    contacts.names[:, FACET], contacts.names[:, POINT] = facets, points
    contacts.numbers[:, COUNT], contacts.numbers[:, GAP] = 1, gaps[facets, points]
    return contacts


class PlaneDistance(Distance[HalfSpace]):
    """For a plane."""

    def gaps(self, solid: HalfSpace, points: np.ndarray, reaches: np.ndarray, cells: Cells | None = None) -> np.ndarray:
        """See :class:`Distance`."""
        return _in_sight(np.vecdot(points - solid.origin, solid.normal), reaches)

    def contacts(self, solid: HalfSpace, placement: Placement, sight: Sight) -> tuple[Contacts, np.ndarray]:
        """See :class:`Distance`."""
        contacts = _within(gaps := self.gaps(solid, placement.surface.points, sight.reaches), sight)
        contacts.numbers[:, NORMAL : NORMAL + 3] = solid.normal
        return contacts, gaps

    def strides(self, solid: HalfSpace, depths: np.ndarray) -> np.ndarray:
        """See :class:`Distance`."""
        return np.full(len(depths), np.inf)


class RoundDistance(Distance[Round]):
    """For a ball or a cylinder."""

    def gaps(self, solid: Round, points: np.ndarray, reaches: np.ndarray, cells: Cells | None = None) -> np.ndarray:
        """See :class:`Distance`."""
        gaps = solid.radial(points.reshape(-1, 3))[0].reshape(points.shape[:2]) - solid.radius
        return _in_sight(-gaps if solid.inside else gaps, reaches)

    def contacts(self, solid: Round, placement: Placement, sight: Sight) -> tuple[Contacts, np.ndarray]:
        """See :class:`Distance`."""
        points, sign = placement.surface.points, -1 if solid.inside else 1
        names, numbers = contacts = _within(gaps := self.gaps(solid, points, sight.reaches), sight)
        distances, outward = solid.radial(points[names[:, FACET], names[:, POINT]])
        numbers[:, NORMAL : NORMAL + 3], numbers[:, AXIS : AXIS + 3] = sign * outward, solid.axis
        numbers[:, BEND] = sign / np.maximum(distances, self.boundary.round_off[names[:, FACET]])
        return contacts, gaps

    def strides(self, solid: Round, depths: np.ndarray) -> np.ndarray:
        """See :class:`Distance`."""
        return np.where(self.boundary.is_hidden | solid.inside, np.inf, np.sqrt(solid.radius * depths))

    def from_sharp(self, solid: Round, centres: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        """See :class:`Distance`."""
        return np.where(self.is_too_small(solid), solid.radial(centres)[0] - solid.radius, np.inf)

    def is_too_small(self, solid: Round) -> np.ndarray:
        """See :class:`Distance`."""
        return (solid.radius < _SMALLEST * self.boundary.sizes) & ~self.boundary.is_hidden & (not solid.inside)
