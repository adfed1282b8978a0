"""What the undeformed body says about its contact."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from cn_dolfinx.injectivity.check import examine
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.terms.surface.detection import edge_edge
from cn_dolfinx.terms.surface.detection.neighbours import STRANGER
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.points import Sight, detect
from cn_dolfinx.terms.surface.detection.rigid import Rigid
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, GAP, OTHER, POINT

_REACH = 0.75  # of a cell; deeper than any step may go, and than a shrink fit
ALLOWED_DEPTH = 0.1  # of the thinner cell, so that the near side of a crushed wall stays the nearer one
_SPARE = 1.5  # times the depth of an overlap at rest
_SEEN = 0.02  # of a cell; wider gaps at rest limit nothing
_OWN_OVERLAP = 0.1  # of a cell's height; what seems to be deeper inside its own body is behind its own wall
_MISFIT = 1 / 64  # times size * turn^3: ten times the distance between a circle and a parabola through three points
_GREATEST_MISFIT = 2e-3  # of a cell, well within the overlap that may remain


class Rest:
    """The gaps of the undeformed body. Collective.

    Attributes:
        reaches: How deep each facet looks for the surface of a part that it is in; 0 for a hidden one.
        allowed: How deep a step may take its points into another part, or another's points into it.
        trust: See :class:`Sight`.
        gaps: Of each point.
        offsets: Where surfaces touch or overlap, the part of each gap that is the error of curved facets.
    """

    def __init__(self, boundary: Boundary, rigid: Rigid) -> None:
        self._boundary, self._solids = boundary, rigid.solids_at(rigid.first)
        sizes, shape = boundary.sizes, boundary.shape
        near = Placement(boundary, _REACH * sizes, boundary.rest).neighbours
        # A fine surface may start half a coarse cell deep in another body.
        reaches = near.greatest(sizes, np.flatnonzero(near.pairs.kinds == STRANGER))
        placement = Placement(boundary, reaches, boundary.rest)
        pairs, prisms = placement.neighbours.pairs, placement.surface.prisms
        self.trust = np.outer(_OWN_OVERLAP * boundary.heights, np.ones(len(shape.points)))
        widths = np.outer(_SEEN * sizes, np.ones(len(shape.points)))
        contacts, self.gaps = detect(shape, placement.surface, pairs, Sight(widths, reaches, self.trust))
        if boundary.dim == 3:
            crossings = edge_edge.find(shape, placement.surface, pairs, _SEEN * sizes)
            contacts = contacts.joined(crossings)
            np.minimum.at(self.gaps, tuple(crossings.names[:, [FACET, POINT]].T), crossings.numbers[:, GAP])
        deepest = placement.greatest(-self.gaps.min(axis=1), 1)
        self.reaches = np.maximum(_REACH * sizes, _SPARE * deepest) * ~boundary.is_hidden

        self.allowed = ALLOWED_DEPTH * np.minimum(sizes, boundary.heights)

        self.trust = np.full(widths.shape, np.inf)
        placement = Placement(boundary, self.reaches, boundary.rest, None)
        gaps = detect(shape, placement.surface, placement.neighbours.pairs, Sight(widths, self.reaches, self.trust))[1]
        mistaken = gaps < np.minimum(self.gaps, 0) - _SEEN * sizes[:, None]
        self.trust[mistaken] = -gaps[mistaken] / 2

        turns = 8 * (prisms[:, g.TOP, 3] + prisms[:, g.BOTTOM, 3]) / 2 / pairs.sizes
        misfits = pairs.sizes * np.minimum(_MISFIT * turns**3, _GREATEST_MISFIT)
        a, b, p = contacts.names[:, [FACET, OTHER, POINT]].T
        touching = abs(contacts.numbers[:, GAP]) < np.minimum(misfits[a] + misfits[b], _GREATEST_MISFIT * sizes[a])
        self.offsets = np.zeros(widths.shape)
        # In an overlap, the error shows as a ripple about a facet's mean gap.
        bounds, gauss = np.zeros(len(sizes)), self.gaps[:, : len(shape.weights)]
        np.maximum.at(bounds, a, np.minimum(misfits[a] + misfits[b], _GREATEST_MISFIT * sizes[a]))
        rows = np.flatnonzero((gauss < 0).all(axis=1))
        ripples = gauss[rows] - np.average(gauss[rows], axis=1, weights=boundary.weights[rows])[:, None]
        is_ripple = abs(ripples).max(axis=1) < bounds[rows]
        self.offsets[rows[is_ripple], : gauss.shape[1]] = ripples[is_ripple]
        self.offsets[a[touching], p[touching]] = contacts.numbers[touching, GAP]

        to_obstacles = rigid.gaps(boundary.rest, rigid.first, self.reaches).min(axis=0, initial=np.inf)
        touching = abs(to_obstacles) < misfits[: len(sizes), None]
        self.gaps, self.offsets[touching] = np.minimum(self.gaps, to_obstacles), to_obstacles[touching]

    @cached_property
    def touching(self) -> np.ndarray:
        """Whether the check finds each facet to touch or overlap another, or an obstacle in its first pose."""
        y = self._boundary.y
        undeformed = Deformation(ufl.SpatialCoordinate(y.mesh) + fem.Function(y.space))
        return np.isin(self._boundary.keys, examine(undeformed, self._solids, self._boundary.joints).facets)
