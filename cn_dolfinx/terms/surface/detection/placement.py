"""Where the facets are, and which are near each other."""

from functools import cached_property

import numpy as np

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.terms.surface.detection.neighbours import BACKING, Neighbours, balls, pairs_within
from cn_dolfinx.terms.surface.detection.points import Surface
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.boundary import Boundary

_SKIN = 0.25  # of a cell; a facet may move so far before the search is repeated
_ADJACENT = 0.23  # of a cell, between the balls of facets that count as next to each other; no grid has this distance
_ACUTE = -0.2  # the cosine between normals below which two joined facets form a wedge


class Placement:
    """The own facets, at these coefficients, and those in reach of them. Methods are collective.

    Args:
        boundary: The own facets.
        reaches: How far each looks.
        facets: Their coefficients.
        last: An earlier placement with the same reaches, whose search may still serve.
    """

    def __init__(
        self, boundary: Boundary, reaches: np.ndarray, facets: np.ndarray, last: "Placement | None" = None
    ) -> None:
        self.facets, self._comm, self._reaches, shape = facets, boundary.comm, reaches, boundary.shape
        centres, radii = balls(shape.to_net @ facets)
        self.searched: tuple[np.ndarray, np.ndarray] = centres, radii + _SKIN * boundary.sizes
        if last is None or on_any_rank(
            boundary.comm, (np.linalg.norm(centres - last.searched[0], axis=1) + radii > last.searched[1]).any()
        ):
            self.neighbours: Neighbours = Neighbours(boundary, reaches, centres, self.searched[1] + reaches)
        else:
            self.neighbours, self.searched = last.neighbours, last.searched
        extended = self.neighbours.extended(facets)
        nets, prisms = shape.to_net @ extended, np.empty((len(extended), g.WALLS + len(shape.edges), 4))
        g.fit_prisms(nets, self.neighbours.pairs.signs, shape, prisms)
        self.surface = Surface(extended, nets, prisms, shape.at_points @ facets)

    def has_searched(self, centres: np.ndarray, radii: np.ndarray) -> bool:
        """Whether the neighbours hold all pairs of facets that meet on their way to these balls."""
        travel = np.linalg.norm(centres - self.searched[0], axis=1)
        return not on_any_rank(self._comm, (travel + radii > self.searched[1] + self._reaches).any())

    @cached_property
    def adjacent(self) -> np.ndarray:
        """The pairs of the neighbours that lie next to each other, along the surface or across a gap."""
        return pairs_within(self.neighbours.pairs, self.surface.nets, _ADJACENT)

    def greatest(self, values: np.ndarray, rounds: int) -> np.ndarray:
        """For each own facet, the greatest value within some rounds of adjacent ones."""
        return self.neighbours.greatest(values, self.adjacent, rounds)

    def joints(self, cosine: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Own facets, joined ones that may meet them at a lower cosine of their normals, and the shared own corners."""
        pairs, normals = self.neighbours.pairs, self.surface.prisms[:, g.TOP, :3]
        a, b = self.neighbours.owners[self.adjacent], pairs.partners[self.adjacent]
        bent = (pairs.kinds[self.adjacent] != BACKING) & (np.vecdot(normals[a], normals[b]) < cosine)
        a, b = a[bent], b[bent]
        shared = (pairs.labels[a, :, None] == pairs.labels[b, None]).any(axis=2)
        is_joined = shared.any(axis=1)
        return a[is_joined], b[is_joined], shared[is_joined]

    def wedge_corners(self) -> np.ndarray:
        """The corners ``(facets, corners)`` at which an own facet meets another at an acute angle, as in a crack."""
        own, _, shared = self.joints(_ACUTE)
        corners = np.zeros((len(self.facets), shared.shape[1]))
        np.add.at(corners, own, shared)
        return corners
