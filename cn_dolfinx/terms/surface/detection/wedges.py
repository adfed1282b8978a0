"""Collocation points on the angle of a wedge, whose curved faces could cross between its tip and their first points.

Each lies a hair's breadth from an edge or a corner that two facets share, so its gap is a multiple of their angle.
Which of them count is decided between Newton steps. On a step each follows its partner, also beyond its border.
"""

import functools

import numpy as np

from cn_dolfinx.terms.surface.detection.neighbours import FOLDED
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.geometry import columns as c
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import Contacts
from cn_dolfinx.terms.surface.geometry.facets import TOP
from cn_dolfinx.terms.surface.geometry.shape import monomials

INSET = 3e-4  # of a facet; its curvature changes the angle by less than the penalty holds it open
_POINTS = 8  # on an edge, for each degree; between them the angle changes as little
_BENT = 0.3  # the cosine between two facets' mean normals, above which their wedge is far from shut
_NEW, _KEPT = 0.01, 0.03  # the angles by which a point may lie beside its partner, to be taken up and to stay
_NEARLY_SHUT = 0.3  # an angle, of either sign; a step seldom turns a facet by more
_OPEN_AT_REST = 0.01  # an angle; the faces of a crack, which has less, may overlap a little
_TURN_SLACK = 0.2  # an angle, far more than a facet's normal turns between two of the points
_STEPS = 3  # towards a closest, each of which gains three digits
_SKEW = (
    1e-4  # the squared sine between two equally long tangents, below which their normal equations lose too many digits
)


def _coordinates(offsets: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """The least-squares coordinates ``(rows, 2)`` of offsets along tangents ``(rows, 2, 3)``."""
    first, second = tangents.swapaxes(0, 1)
    a, b, d = np.vecdot(first, first), np.vecdot(first, second), np.vecdot(second, second)
    (p, q), is_regular = np.matvec(tangents, offsets).T, a * d - b * b > _SKEW * (a + d) ** 2 / 4
    coordinates = np.column_stack([d * p - b * q, a * q - b * p]) / np.where(is_regular, a * d - b * b, 1)[:, None]
    if not is_regular.all():
        coordinates[~is_regular] = np.vecmat(offsets[~is_regular], np.linalg.pinv(tangents[~is_regular]))
    return coordinates


class Wedges:
    """Methods are local."""

    def __init__(self, boundary: Boundary) -> None:
        self._boundary, shape = boundary, boundary.shape
        shares = np.linspace(0, 1, _POINTS * boundary.y.degree + 1)[:, None, None]
        starts, ends = shape.corners[shape.edges.T]
        anchors = starts + shares * (ends - starts)
        inwards = (1 - shares) * (np.roll(starts, 1, 0) - starts) + shares * (np.roll(ends, -1, 0) - ends)
        if boundary.dim == 2:
            anchors, inwards = shape.corners, shape.corners[::-1] - shape.corners
        self._places = (anchors + INSET * inwards).reshape(-1, 2)
        self._anchors, self._hats = (self._hats_at(each.reshape(-1, 2)).round(14) for each in (anchors, self._places))
        self._held = np.empty((0, 3), dtype=np.int64)  # own facet, point, the key of the other facet

    def __len__(self) -> int:
        return len(self._places)

    def _hats_at(self, places: np.ndarray) -> np.ndarray:
        return monomials(self._boundary.shape.exponents, places) @ self._boundary.shape.to_hats

    def _frames(self, facets: np.ndarray, places: np.ndarray, tips: np.ndarray) -> np.ndarray:
        """The offset from the tip, which keeps the digits that a position loses, and the tangents ``(rows, 3, 3)``."""
        at = functools.partial(monomials, self._boundary.shape.exponents)
        return np.stack([at(places) - at(tips), at(places, 0), at(places, 1)], axis=1) @ facets

    def _measure(
        self, placement: Placement, facets: np.ndarray, names: np.ndarray
    ) -> tuple[Contacts, np.ndarray, np.ndarray]:
        """The contacts of rows (facet, point, other facet), their angles, and whether the two sides face each other."""
        (a, p, b), pairs = names.T, placement.neighbours.pairs
        shared = placement.shared_corners(a, b)
        corners = self._boundary.shape.corners
        closest = tips = np.vecmat(self._anchors[p], shared) @ corners
        own = self._frames(facets[a], self._places[p], self._anchors[p] @ corners)
        other = self._frames(facets[b], closest, tips)
        for _ in range(_STEPS):
            closest = closest + _coordinates(own[:, 0] - other[:, 0], other[:, 1:]).clip(-1, 1)
            other = self._frames(facets[b], closest, tips)
        outward, normals = (self._normals(frame, pairs.signs[f]) for frame, f in ((own, a), (other, b)))
        rows, numbers = contacts = Contacts.blank(len(a))
        rows[:, [c.FACET, c.POINT, c.OTHER]] = names
        numbers[:, [c.OWN_S, c.OWN_T]], numbers[:, [c.S, c.T]], numbers[:, c.COUNT] = self._places[p], closest, 1
        numbers[:, c.GAP], numbers[:, c.NORMAL : c.NORMAL + 3] = np.vecdot(own[:, 0] - other[:, 0], normals), normals
        angles = numbers[:, c.GAP] / np.linalg.norm(own[:, 0], axis=1)
        return contacts, angles, np.vecdot(outward, normals) < FOLDED

    def _may_face(self, placement: Placement, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Whether the normals along the borders of two facets turn far enough from their means to be opposed."""
        used, places = np.unique(np.concatenate([a, b]), return_inverse=True)
        surface, exponents = placement.surface, self._boundary.shape.exponents
        tables = np.stack([monomials(exponents, self._places, axis) for axis in (0, 0, 1)], axis=1)
        frames = tables.reshape(-1, len(exponents)) @ surface.facets[used]
        normals = self._normals(frames.reshape(-1, 3, 3), placement.neighbours.pairs.signs[used].repeat(len(self)))
        means = surface.prisms[used, TOP, :3]
        turns = np.arccos(np.matvec(normals.reshape(len(used), len(self), 3), means).min(axis=1).clip(-1, 1))
        own, other = places.reshape(2, -1)
        between = np.arccos(np.vecdot(means[own], means[other]).clip(-1, 1))
        return between + turns[own] + turns[other] + _TURN_SLACK > np.arccos(FOLDED)

    def choose(self, placement: Placement) -> None:
        """Take the points that are over a partner, in wedges that are nearly shut."""
        keys, (a, b, shared) = placement.neighbours.keys, placement.joints(_BENT)
        held, self._held = self._held, self._held[:0]
        if not len(a) or not (may_face := self._may_face(placement, a, b)).any():
            return
        a, b, shared = a[may_face], b[may_face], shared[may_face]
        # A point starts from what the two facets share, but does not lie on it.
        pair, p = np.nonzero(~(~shared @ (self._anchors.T > 0)) & (~shared @ (self._hats.T > 0)))
        names = np.column_stack([a[pair], p, b[pair]])
        contacts, angles, faces = self._measure(placement, placement.surface.facets, names)
        beside = -self._hats_at(contacts.numbers[:, [c.S, c.T]]).min(axis=1) / INSET
        is_close = faces & (abs(angles) < _NEARLY_SHUT) & (beside < _KEPT)
        names, beside = names[is_close], beside[is_close]
        _, angles, faces = self._measure(placement, placement.neighbours.pairs.rest, names)
        names[:, 2], known = keys[names[:, 2]], set(map(tuple, held.tolist()))
        stays = np.array([tuple(name) in known for name in names.tolist()], dtype=bool)
        self._held = names[(stays | (beside < _NEW)) & ~(faces & (angles < _OPEN_AT_REST))]

    def contacts(self, placement: Placement) -> Contacts:
        """Of the chosen points, which are numbered after those of the facet."""
        if not len(self._held):
            return Contacts.blank(0)
        names = self._held.copy()
        names[:, 2] = placement.neighbours.numbers_of(names[:, 2])
        contacts = self._measure(placement, placement.surface.facets, names)[0]
        contacts.names[:, c.POINT] += len(self._boundary.shape.points)
        return contacts

    def _normals(self, frames: np.ndarray, signs: np.ndarray) -> np.ndarray:
        areas = signs[:, None] * np.cross(frames[:, 1], frames[:, 2] if self._boundary.dim == 3 else (0, 0, 1))
        return areas / np.maximum(np.linalg.norm(areas, axis=1, keepdims=True), 1e-300)
