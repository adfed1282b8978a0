"""Contact with a polyhedron. The own points press on its facets, and its *tips* press on the own facets."""

from dataclasses import dataclass

import basix
import numpy as np
from scipy.spatial import KDTree

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.obstacles.solids import Faceted
from cn_dolfinx.search.boxes import Boxes
from cn_dolfinx.terms.surface.detection.distances import Cells, Distance
from cn_dolfinx.terms.surface.detection.neighbours import DISTANT, FOLDED, SCREEN, STRANGER, Pairs, balls
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.points import Probes, Sight, Surface, detect_probes
from cn_dolfinx.terms.surface.detection.rigid_edges import RigidCrossings
from cn_dolfinx.terms.surface.geometry import columns as c
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import Contacts
from cn_dolfinx.terms.surface.geometry.outline import Joints, Outline, joints
from cn_dolfinx.terms.surface.geometry.shape import facet_shape

_FLAT, _SHARP = 1e-5, 0.5  # angles: the round-off of a file, and an edge that the Gauss points would notice too late
_TIPS = 4  # on an edge, for each cell that it crosses
_SKIN = 0.25  # of a cell; a facet may move so far along the obstacle before its tips are chosen again
_INWARD = 0.3  # heights of a cell, at which a point is surely on the body's side of a wall that it touches
_MOST_VOTES = 20_000_000  # pairs of a facet and a piece's facet, in the choice of the piece's front


@dataclass(frozen=True)
class _Tips:
    """Points in the obstacle's frame, with the own facet and point that host each, and the facets' centres."""

    points: np.ndarray
    facets: np.ndarray
    hosts: np.ndarray
    centres: np.ndarray


class FacetedDistance(Distance[Faceted]):
    """Takes the solid in its first pose. Collective."""

    def __init__(self, boundary: Boundary, solid: Faceted, level: int) -> None:
        super().__init__(boundary)
        polyhedron, dim = solid.polyhedron, boundary.dim
        self._polyhedron, corners = polyhedron, polyhedron.points[polyhedron.facets]
        self._shape = shape = facet_shape(basix.CellType.triangle if dim == 2 else basix.CellType.tetrahedron, 1)
        self._facets, self._boxes = shape.to_hats @ corners, Boxes(corners)
        self._is_closed = np.asarray(polyhedron.is_closed)[polyhedron.pieces]
        signs = np.where(self._is_closed & solid.inside, -1.0, 1.0)
        self._orient(signs)
        for piece in np.flatnonzero(~np.asarray(polyhedron.is_closed)):
            signs[polyhedron.pieces == piece] = self._front(solid, np.flatnonzero(polyhedron.pieces == piece))
        convex = self._orient(signs).sharper_than(_FLAT)
        self._convex, self._sharp = (
            Outline(polyhedron.points[each.vertices]) for each in (convex, convex.sharper_than(_SHARP))
        )
        self._crossings = RigidCrossings(boundary, polyhedron, convex, convex.angles > _SHARP) if dim == 3 else None
        self._spacings = boundary.sizes / (_TIPS * 2**level)
        self._tips: _Tips | None = None

    def _orient(self, signs: np.ndarray) -> Joints:
        polyhedron, shape, labels = self._polyhedron, self._shape, self._polyhedron.facets.astype(np.int64)
        nets, prisms = shape.to_net @ self._facets, np.empty((len(signs), g.WALLS + len(shape.edges), 4))
        g.fit_prisms(nets, signs, shape, prisms)
        self._surface = Surface(self._facets, nets, prisms, nets)
        edges, valences = joints(polyhedron, signs), np.bincount(labels.ravel()).astype(float)
        # No point is behind a rim.
        valences[edges.vertices[np.isinf(edges.angles)]] = np.inf
        none, sizes = np.empty(0, dtype=np.int64), 2 * balls(nets)[1]
        pieces = polyhedron.pieces.astype(np.int64)
        of_facets = pieces, np.ascontiguousarray(labels), valences[labels], signs, sizes, sizes, *[self._facets[:0]] * 2
        self._pairs = Pairs(none, none, none, np.empty(0), *of_facets)
        return edges

    def _far_gaps(self, points: np.ndarray, facets: np.ndarray) -> np.ndarray:
        """Of points ``(n, 3)`` in its frame, to some of its facets as one surface, however far."""
        pairs = self._pairs._replace(
            starts=np.array([0, len(facets)]),
            partners=facets,
            kinds=0 * facets + STRANGER,
            bodies=0 * self._pairs.bodies,
        )
        far = np.full(len(points), np.inf)
        # With no width, only the points that are behind some facet get a gap.
        probes = Probes(np.ascontiguousarray(points), np.zeros(len(points)), far, np.zeros(len(points), dtype=np.int64))
        return detect_probes(self._shape, self._surface, pairs, probes, only_gaps=True)[1]

    def _front(self, solid: Faceted, facets: np.ndarray) -> float:
        """The sign of an open piece's normals with which the nearest parts of the undeformed body lie before it."""
        boundary = self.boundary
        every = 1 + boundary.comm.allreduce(len(boundary)) * len(facets) // _MOST_VOTES
        voters = np.flatnonzero(boundary.keys // 8 % every == 0)
        frames, heights = boundary.rest_frames[voters], boundary.heights[voters]
        points, votes = solid.local(frames[:, :3] - _INWARD * heights[:, None] * frames[:, 3:6]), []
        for sign in (1.0, -1.0):
            self._orient(np.full(len(self._facets), sign))
            gaps = self._far_gaps(points, facets)
            votes.append(((gaps < 0) * (heights / (abs(gaps) + heights)) ** (boundary.dim + 1)).sum())
        return 1.0 if boundary.comm.allreduce(votes[1] - votes[0]) >= 0 else -1.0

    def _detect(
        self, solid: Faceted, points: np.ndarray, cells: Cells | None, widths: np.ndarray, reaches: np.ndarray,
        horizon: float | None,
    ) -> tuple[Contacts, np.ndarray]:  # fmt: skip
        local = solid.local(points.reshape(-1, 3)).reshape(points.shape)
        centres, radii = balls(local)
        own, partners = self._boxes.meeting(centres, radii + reaches)
        planes = self._surface.prisms[partners]
        near = (np.vecdot(planes[:, :, :3], centres[own, None]) - planes[:, :, 3]).max(axis=1) < (radii + reaches)[own]
        near &= reaches[own] > 0
        order = np.lexsort((partners[near], self._pairs.bodies[partners[near]], own[near]))
        own, partners = own[near][order], partners[near][order]
        pairs = self._pairs._replace(
            starts=np.searchsorted(own, np.arange(len(points) + 1)),
            partners=partners,
            kinds=np.where(self._is_closed[partners], STRANGER, DISTANT),
            trusts=np.full(len(partners), np.inf),
        )
        lists = np.arange(len(points)).repeat(points.shape[1])
        widths = np.ascontiguousarray(widths).ravel()
        probes = Probes(local.reshape(-1, 3), widths, reaches[lists], lists)
        if cells is not None:
            # Beside an open wall that comes edge on, a surface is on its back without having crossed it.
            faces = np.vecdot(cells.normals[own] @ solid.turn, self._surface.prisms[partners, g.TOP, :3]) < FOLDED
            trusts = np.where(np.bincount(own, faces, len(points)) > 0, np.inf, 0.0)
            probes = probes._replace(origins=solid.local(cells.centres), trusts=trusts)
        contacts, gaps = detect_probes(self._shape, self._surface, pairs, probes, horizon or 0.0, horizon is None)
        return contacts, gaps.reshape(points.shape[:2])

    def gaps(self, solid: Faceted, points: np.ndarray, reaches: np.ndarray, cells: Cells | None = None) -> np.ndarray:
        """See :class:`Distance`."""
        widths = np.broadcast_to(reaches[:, None], points.shape[:2]).copy()
        return self._detect(solid, points, cells, widths, reaches, None)[1]

    def contacts(self, solid: Faceted, placement: Placement, sight: Sight) -> tuple[Contacts, np.ndarray]:
        """See :class:`Distance`."""
        points, cells = placement.surface.points, Cells.of(self.boundary, placement.facets)
        contacts, gaps = self._detect(solid, points, cells, sight.widths, sight.reaches, sight.horizon)
        (names, numbers), polyhedron = contacts, self._polyhedron
        names[:, c.FACET], names[:, c.POINT] = np.divmod(names[:, c.FACET], gaps.shape[1])
        on_edge, is_bent = names[:, c.KIND] == g.EDGE, names[:, c.KIND] != g.FACE
        ends = polyhedron.facets[names[on_edge, c.OTHER, None], self._shape.edges[names[on_edge, c.PLACE]]]
        axes = polyhedron.points[ends[:, 1]] - polyhedron.points[ends[:, 0]]
        numbers[on_edge, c.AXIS : c.AXIS + 3] = axes / np.linalg.norm(axes, axis=1, keepdims=True) @ solid.turn.T
        numbers[is_bent, c.BEND] = 1 / numbers[is_bent, c.GAP]
        numbers[:, c.NORMAL : c.NORMAL + 3] = numbers[:, c.NORMAL : c.NORMAL + 3] @ solid.turn.T
        return contacts, gaps

    def strides(self, solid: Faceted, depths: np.ndarray) -> np.ndarray:
        """See :class:`Distance`."""
        return np.where(self.boundary.is_hidden, np.inf, depths)

    def from_sharp(self, solid: Faceted, centres: np.ndarray, reaches: np.ndarray) -> np.ndarray:
        """See :class:`Distance`."""
        return np.where(self.boundary.is_hidden, np.inf, self._sharp.distances(solid.local(centres), reaches))

    def swallows(self, solid: Faceted, points: np.ndarray) -> np.ndarray:
        """One facet of each body is tried."""
        inside, shown = np.zeros(len(points), dtype=bool), np.flatnonzero(~self.boundary.is_hidden)
        tried = shown[np.unique(self.boundary.bodies[shown], return_index=True)[1]]
        gaps = self._far_gaps(solid.local(points[tried, 0]), np.flatnonzero(self._is_closed))
        inside[tried] = gaps < -self.boundary.sizes[tried]
        return inside

    def forget(self) -> None:
        """See :class:`Distance`."""
        self._tips = None
        if self._crossings is not None:
            self._crossings.forget()

    def crossings(self, solid: Faceted, placement: Placement) -> Contacts:
        """See :class:`Distance`."""
        return Contacts.blank(0) if self._crossings is None else self._crossings.contacts(solid, placement)

    def choose_crossings(self, solid: Faceted, placement: Placement, entry: np.ndarray) -> None:
        """See :class:`Distance`."""
        if self._crossings is not None:
            self._crossings.choose(solid, placement, entry)

    def _listed_tips(self, solid: Faceted, placement: Placement) -> _Tips:
        boundary, shape, own = self.boundary, self.boundary.shape, len(self.boundary)
        centres, radii = balls(placement.surface.nets)
        local, skins, last = solid.local(centres), _SKIN * boundary.sizes, self._tips
        if last and not on_any_rank(boundary.comm, (np.linalg.norm(local[:own] - last.centres, axis=1) > skins).any()):
            return last
        points, facets = self._convex.samples(local[:own], radii[:own] + 2 * skins, self._spacings)
        points, facets = points[~boundary.is_hidden[facets]], facets[~boundary.is_hidden[facets]]
        shown = np.flatnonzero(~placement.neighbours.is_hidden & ~placement.neighbours.counts.any(axis=1))
        if len(points):
            # Each goes to the facet with the nearest centre. Of two that are as near, the keys decide.
            distances, nearest = KDTree(local[shown]).query(
                points, k=np.arange(min(len(shape.corners) ** 2, len(shown))) + 1
            )
            is_tied = distances <= distances[:, :1] + boundary.round_off[facets, None]
            keys = np.where(is_tied, placement.neighbours.keys[shown[nearest]], np.iinfo(np.int64).max)
            is_hosted = keys.min(axis=1) == boundary.keys[facets]
            points, facets = points[is_hosted], facets[is_hosted]
        offsets = placement.surface.points[facets, len(shape.weights) :] - solid.placed(points)[:, None]
        self._tips = _Tips(
            np.ascontiguousarray(points),
            facets,
            len(shape.weights) + np.vecdot(offsets, offsets).argmin(axis=1),
            local[:own],
        )
        return self._tips

    def tips(self, solid: Faceted, placement: Placement, sight: Sight) -> Contacts:
        """See :class:`Distance`."""
        tips, near, shape = self._listed_tips(solid, placement), placement.neighbours, self.boundary.shape
        hosts, lists = np.unique(tips.facets, return_inverse=True)
        # An obstacle has no images, so it meets the cell alone.
        chosen = np.isin(near.owners, hosts) & ~near.counts.any(axis=1)[near.pairs.partners]
        own, partners = (np.concatenate([hosts, each[chosen]]) for each in (near.owners, near.pairs.partners))
        order = np.lexsort((near.keys[partners], near.pairs.bodies[partners], own))
        starts = np.append(np.searchsorted(own[order], hosts), len(own))
        kinds = np.where(near.is_hidden[partners[order]], SCREEN, STRANGER)
        pairs = near.pairs._replace(starts=starts, partners=partners[order], kinds=kinds)
        widths = sight.widths[tips.facets, tips.hosts]
        probes = Probes(solid.placed(tips.points), widths, sight.reaches[tips.facets], lists)
        names, numbers = contacts = detect_probes(shape, placement.surface, pairs, probes, sight.horizon)[0]
        names[:, c.OWN_EDGE] = tips.points.view(np.int64).sum(axis=1)[names[:, c.FACET]] % (c.SOURCES - 1)
        names[:, c.FACET], names[:, c.POINT] = tips.facets[names[:, c.FACET]], tips.hosts[names[:, c.FACET]]
        numbers[:, c.OWN_S : c.OWN_S + 2] = shape.points[names[:, c.POINT]]
        return contacts
