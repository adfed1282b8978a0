"""Notices a point that is forced through a part, beyond which it would feel nothing.

A safe step lets a point sink only a little, and contact pushes it back. Where that cannot succeed, as between
prescribed surfaces, the point sinks on from step to step, until the far side is nearer or the near one out of reach.
"""

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.terms.surface.detection.rest import Rest
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import COUNT, FACET, GAP, NORMAL, Contacts, Named

_FAR_SIDE = -0.5  # the cosine between the normals of the two sides of a part
_LAST_SEEN = 0.88  # of the reach: deeper than a start may be, and more than a safe step from the end


class Passage:
    """Follows the points that have sunk in, from one iterate of Newton's method to the next."""

    def __init__(self, boundary: Boundary, rest: Rest) -> None:
        self._boundary, self._rest = boundary, rest
        self.forget()

    def forget(self) -> None:
        """Take the next iterate as the first."""
        self._labels, self._normals = np.empty(0, dtype=np.int64), np.empty((0, 3))
        self._depths = np.empty(0)

    def observe(self, contacts: Contacts, labels: np.ndarray) -> None:
        """Take the pairs of an iterate, with the names of their points, and raise at a passage. Collective."""
        boundary, (names, numbers) = self._boundary, contacts
        rows = np.flatnonzero(numbers[:, COUNT] > 0)
        rows = rows[np.argsort(numbers[rows, GAP])]
        labels, nearest = np.unique(labels[rows], return_index=True)
        rows = rows[nearest]
        facets, depths, normals = names[rows, FACET], -numbers[rows, GAP], numbers[rows, NORMAL : NORMAL + 3]
        last = Named(self._labels, np.column_stack([self._normals, self._depths])).of(labels)
        has_turned = np.vecdot(last[:, :3], normals) < _FAR_SIDE
        is_leaving = (last[:, 3] > 0) & (last[:, 3] < _LAST_SEEN * self._rest.reaches[facets])
        is_leaving &= depths >= _LAST_SEEN * self._rest.reaches[facets]
        is_sunk = depths > self._rest.allowed[facets]
        self._labels, self._normals, self._depths = labels[is_sunk], normals[is_sunk], depths[is_sunk]
        count, place = boundary.greatest_with_place(np.bincount(facets, has_turned | is_leaving, len(boundary)))
        if count > 0:
            raise ConvergenceError(
                f"Near x = {place}, the surface is forced through another part, and contact cannot stop it. Check that "
                "the Dirichlet data, the loads and the way of the obstacles force no passage.",
                Reason.BLOCKED,
            )
