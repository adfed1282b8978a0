"""The edges of a polyhedron that cross those of a solid's facets. See :mod:`edge_edge`."""

import numpy as np

from cn_dolfinx.obstacles.polyhedron import Polyhedron
from cn_dolfinx.obstacles.solids import Faceted
from cn_dolfinx.terms.surface.detection import edge_edge
from cn_dolfinx.terms.surface.detection.neighbours import balls
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.geometry import columns as c
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import Contacts
from cn_dolfinx.terms.surface.geometry.outline import Joints, Outline


class RigidCrossings:
    """The crossings that count. The constructor is collective, and the methods are local.

    Args:
        boundary: The own facets.
        polyhedron: The obstacle.
        edges: Its convex ones.
        is_sharp: For each of them. Between a blunt edge and a smooth surface, the points leave no room.
    """

    def __init__(self, boundary: Boundary, polyhedron: Polyhedron, edges: Joints, is_sharp: np.ndarray) -> None:
        self._boundary, self._is_sharp, self._is_own_sharp = boundary, is_sharp, boundary.has_sharp_corner
        ends = polyhedron.points[edges.vertices]
        self._outline, self._starts, self._spans = Outline(ends), ends[:, 0], ends[:, 1] - ends[:, 0]
        self._inwards = polyhedron.points[polyhedron.facets[edges.facets]].mean(axis=2) - ends[:, :1]
        self._signs = np.outer(np.sign(np.vecdot(np.cross(self._spans, self._inwards[:, 0]), edges.normals)), [1, -1])
        self.forget()

    def forget(self) -> None:
        """Drop all."""
        self._held = np.empty((0, 3), dtype=np.int64)  # own facet, its edge, the obstacle's edge

    def _measured(self, solid: Faceted, placement: Placement, rows: np.ndarray, allowed: tuple[float, ...]) -> Contacts:
        """Those of some rows that are as allowed. PLACE is the obstacle's edge, and AXIS its direction."""
        if not len(rows):
            return Contacts.blank(0)
        shape, surface, pairs = self._boundary.shape, placement.surface, placement.neighbours.pairs
        (edges, places), first = np.unique(rows[:, 2], return_inverse=True), len(surface.facets)
        spans, inwards = self._spans[edges] @ solid.turn.T, self._inwards[edges] @ solid.turn.T
        # The two faces at an edge, as facets of the body's kind whose edge 0 it is.
        faces, (s, t) = np.zeros((len(edges), 2, *surface.facets.shape[1:])), shape.exponents.T
        faces[:, :, 0] = solid.placed(self._starts[edges])[:, None]
        faces[:, :, (s == 1) & (t == 0)], faces[:, :, (s == 0) & (t == 1)] = spans[:, None, None], inwards[:, :, None]
        surface = surface._replace(facets=np.concatenate([surface.facets, *faces]))
        pairs = pairs._replace(signs=np.concatenate([pairs.signs, self._signs[edges].ravel()]))
        names = np.column_stack([rows[:, :2], first + 2 * places, 0 * places])
        found = edge_edge.followed(shape, surface, pairs, names, allowed)
        places = (found.names[:, c.OTHER] - first) // 2
        found.names[:, c.OTHER], found.names[:, c.PLACE] = 0, edges[places]
        found.numbers[:, c.AXIS : c.AXIS + 3] = spans[places] / np.linalg.norm(spans[places], axis=1, keepdims=True)
        found.numbers[:, [c.S, c.T]] = 0
        return found

    def contacts(self, solid: Faceted, placement: Placement) -> Contacts:
        """Of the chosen crossings."""
        return self._measured(solid, placement, self._held, edge_edge.FOLLOWED)

    def choose(self, solid: Faceted, placement: Placement, entry: np.ndarray) -> None:
        """See :meth:`edge_edge.Crossings.choose`."""
        sizes, count = self._boundary.sizes, len(self._boundary.shape.edges)
        centres, radii = balls(placement.surface.nets[: len(sizes)])
        facets, edges = self._outline.meeting(solid.local(centres), radii + edge_edge.DEEPEST * sizes)
        near = np.column_stack([facets, 0 * facets, edges])
        near = near[(self._is_sharp[edges] | self._is_own_sharp[facets]) & ~self._boundary.is_hidden[facets]]
        rows = (near[:, None] + np.outer(np.arange(count), [0, 1, 0])).reshape(-1, 3)
        kept = self._measured(solid, placement, self._held, edge_edge.KEPT)
        new = self._measured(solid, placement, rows, edge_edge.NEW)
        names = edge_edge.renewed(kept, new, entry, sizes)
        self._held = np.unique(names[:, [c.FACET, c.OWN_EDGE, c.PLACE]], axis=0)
