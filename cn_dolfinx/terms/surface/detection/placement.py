"""Where the facets are, and which are near each other."""

from functools import cached_property

import numpy as np

from cn_dolfinx.core.parallel import global_box, on_any_rank
from cn_dolfinx.terms.surface.detection.neighbours import BACKING, SEAM, Neighbours, balls, pairs_within
from cn_dolfinx.terms.surface.detection.points import Surface
from cn_dolfinx.terms.surface.detection.rims import mark_seam_corners
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.seams import CORNERS, SEAM_RIM

_SKIN = 0.25  # of a cell; a facet may move so far before the search is repeated
_ADJACENT = 0.23  # of a cell, between the balls of facets that count as next to each other; no grid has this distance
_ACUTE = -0.2  # the cosine between normals below which two joined facets form a wedge
_SAME_PLACE = 1e-9  # of a cell; the corners of matching meshes differ by round-off


class Placement:
    """The own facets, at these coefficients, and those in reach of them. Methods are collective.

    Args:
        boundary: The own facets.
        reaches: How far each looks.
        facets: Their coefficients.
        last: An earlier placement with the same reaches, whose search may still serve.

    Attributes:
        periods: Of a periodic cell ``(k, 3)``; else there are none.
    """

    def __init__(
        self, boundary: Boundary, reaches: np.ndarray, facets: np.ndarray, last: "Placement | None" = None
    ) -> None:
        self.facets, self._boundary, self._reaches, shape = facets, boundary, reaches, boundary.shape
        centres, radii = balls(shape.to_net @ facets)
        self.periods = np.empty((0, 3)) if boundary.lattice is None else boundary.lattice.periods(facets)
        self.searched: tuple[np.ndarray, ...] = centres, radii + _SKIN * boundary.sizes, self.periods
        if last is None or on_any_rank(boundary.comm, (last.overshoots(centres, radii, self.periods) > 0).any()):
            periods = np.stack([self.periods, 0 * self.periods]) if len(self.periods) else None
            self.neighbours: Neighbours = Neighbours(
                boundary, reaches, centres, self.searched[1] + reaches, periods=periods
            )
        else:
            self.neighbours, self.searched = last.neighbours, last.searched
        extended = self.neighbours.placed(facets)
        nets, prisms = shape.to_net @ extended, np.empty((len(extended), g.WALLS + len(shape.edges), 4))
        g.fit_prisms(nets, self.neighbours.pairs.signs, shape, prisms)
        self.surface = Surface(extended, nets, prisms, shape.at_points @ facets)

    def overshoots(self, centres: np.ndarray, radii: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """How far these balls, or their images under these periods, reach beyond those of the search."""
        travel = np.linalg.norm(centres - self.searched[0], axis=1)
        if len(periods):
            # Each ball of a pair makes up for half of the image's shift. The next image may be about to come in reach.
            farthest = global_box(self._boundary.comm, abs(1.0 * self.neighbours.counts))[1] + 1
            travel += farthest @ np.linalg.norm(periods - self.searched[2], axis=1) / 2
        return travel + radii - self.searched[1]

    def has_searched(self, centres: np.ndarray, radii: np.ndarray, periods: np.ndarray) -> bool:
        """Whether the neighbours hold all pairs of facets that meet on their way to these balls and periods."""
        is_beyond = self.overshoots(centres, radii, periods) > self._reaches
        return not on_any_rank(self._boundary.comm, (is_beyond & ~self._boundary.is_hidden).any())

    @cached_property
    def adjacent(self) -> np.ndarray:
        """The pairs of the neighbours that lie next to each other, along the surface or across a gap."""
        return pairs_within(self.neighbours.pairs, self.surface.nets, _ADJACENT)

    def greatest(self, values: np.ndarray, rounds: int) -> np.ndarray:
        """For each own facet, the greatest value within some rounds of adjacent ones."""
        return self.neighbours.greatest(values, self.adjacent, rounds)

    def _bent(self, cosine: float) -> np.ndarray:
        """The adjacent pairs that may meet, and whose normals have a lower cosine."""
        pairs, normals = self.neighbours.pairs, self.surface.prisms[:, g.TOP, :3]
        a, b = self.neighbours.owners[self.adjacent], pairs.partners[self.adjacent]
        return self.adjacent[(pairs.kinds[self.adjacent] < BACKING) & (np.vecdot(normals[a], normals[b]) < cosine)]

    def _coincide(self, facets: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        shape = self._boundary.shape
        own, other = (shape.to_net[shape.net_corners] @ facets[each] for each in (a, b))
        distances = np.linalg.norm(own[:, :, None] - other[:, None], axis=3)
        return distances < (_SAME_PLACE * self._boundary.sizes + self._boundary.round_off)[a, None, None]

    def shared_corners(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Which corners ``(pairs, own, other)`` of two facets are one, also across the border of a periodic cell."""
        pairs = self.neighbours.pairs
        shared = pairs.labels[a, :, None] == pairs.labels[b, None]
        if len(rows := np.flatnonzero(self.neighbours.counts[b].any(axis=1))) and len(pairs.rims):
            on_seam = pairs.rims[a[rows], CORNERS, :, None] == SEAM_RIM
            shared[rows] = on_seam & self._coincide(pairs.rest, a[rows], b[rows])
        return shared

    def joints(self, cosine: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Own facets, joined ones that may meet them at a lower cosine of their normals, and the shared own corners."""
        rows = self._bent(cosine)
        a, b = self.neighbours.owners[rows], self.neighbours.pairs.partners[rows]
        shared = self.shared_corners(a, b)
        if len(self.periods):
            # Between unlike meshes, corners are held together only in the mean.
            shared &= self._coincide(self.surface.facets, a, b)
        is_joined = shared.any(axis=(1, 2))
        return a[is_joined], b[is_joined], shared[is_joined].any(axis=2)

    def wedge_corners(self) -> np.ndarray:
        """The corners ``(facets, corners)`` at which an own facet meets another at an acute angle, as in a crack."""
        own, _, shared = self.joints(_ACUTE)
        corners, pairs = np.zeros((len(self.facets), shared.shape[1])), self.neighbours.pairs
        np.add.at(corners, own, shared)
        if len(pairs.rims):
            rows = self._bent(_ACUTE)
            rows = rows[pairs.kinds[rows] == SEAM]
            mark_seam_corners(self._boundary.shape, pairs, self.neighbours.owners[rows], pairs.partners[rows], corners)
        return corners
