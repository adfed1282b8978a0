"""Contacts that a step would make, as linear springs.

Newton's method knows only the contacts that exist, so a step would end where the first new one begins. With a spring
for each point that a step has been found to sink, the next solve lands all of them on their partners at once.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cn_dolfinx.terms.surface import detection as d
from cn_dolfinx.terms.surface import geometry
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.links import Entries, Links
from cn_dolfinx.terms.surface.sweep import Sweep


@dataclass(frozen=True)
class Forecast:
    """Springs that are stretched by the gaps of the present state. Methods are collective.

    Attributes:
        links: From each point to the place that it would meet, with the normal at that time.
        squeezes: The width of the layer less the gap.
    """

    links: Links
    springs: np.ndarray
    squeezes: np.ndarray

    @staticmethod
    def of(
        boundary: Boundary, sweep: Sweep, is_free: np.ndarray, widths: np.ndarray, springs: np.ndarray
    ) -> "Forecast":
        """For the points that a sweep has found to sink, among those that are free of other forecasts."""
        shape, near, facets = boundary.shape, sweep.neighbours, sweep.placement.facets
        at = a, p = np.nonzero(is_free & (sweep.hits.partners >= 0))
        b, times, feet = sweep.hits.partners[at], sweep.hits.times[at][:, None, None], np.empty((len(a), 5))
        start, step = near.extended(facets), near.extended(sweep.step)
        points = shape.at_points[p, None] @ (start[a] + times * step[a])
        geometry.feet(start[b] + times * step[b], shape, points, near.pairs.signs[b], feet)
        names, numbers = contacts = d.Contacts.blank(len(a))
        names[:, d.FACET], names[:, d.OTHER], names[:, d.POINT] = a, b, p
        numbers[:, [d.OWN_S, d.OWN_T]], numbers[:, [d.S, d.T]] = shape.points[p], feet[:, :2]
        numbers[:, d.NORMAL : d.NORMAL + 3] = feet[:, 2:]
        links = Links(boundary, near, contacts)
        return Forecast(links, springs[at], widths[at] - np.vecdot(links.offsets(facets), links.normals))

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The facet and the point of each spring."""
        return self.links.contacts.names[:, d.FACET], self.links.contacts.names[:, d.POINT]

    def pressed_after(self, boundary: Boundary, step: np.ndarray) -> "Forecast":
        """Without the springs that would pull after a step of the facets."""
        kept = self.squeezes > np.vecdot(self.links.offsets(step), self.links.normals)
        links = Links(boundary, self.links.neighbours, self.links.contacts.chosen(kept))
        return Forecast(links, self.springs[kept], self.squeezes[kept])

    @cached_property
    def gradient(self) -> np.ndarray:
        """In the owned dofs."""
        return self.links.dof_forces(-(self.springs * self.squeezes)[:, None] * self.links.normals)

    @cached_property
    def hessian(self) -> Entries:
        """Positive semi-definite."""
        normals = self.links.normals
        return self.links.spring_entries(self.springs[:, None, None] * normals[:, :, None] * normals[:, None])
