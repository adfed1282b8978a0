"""Proves that the boundary does not meet itself, pair by pair of patches, splitting those that are in doubt.

Every test holds for the curved patches, since it is made on their Bernstein coefficients.
"""

import numpy as np

from cn_dolfinx.injectivity.hulls import widen
from cn_dolfinx.injectivity.joints import meet_only_at_joint
from cn_dolfinx.injectivity.nearest import Projector
from cn_dolfinx.injectivity.pairs import child_pairs
from cn_dolfinx.injectivity.patches import MIDDLE, MOST_SPLITS, TOLERANCE, Patches
from cn_dolfinx.injectivity.quadrics import Quadrics
from cn_dolfinx.injectivity.vectors import in_space

_MOST_TESTS = 100_000  # of the pieces of one patch: some 0.1 s, and several times what a gap of 1e-6 needs
_BRIEF = 100  # the work is this many times less where the verdict does not depend on it
_BATCH = 100_000  # pairs that are split at a time, times coefficients a patch: under 100 MB
_LEAST_SPLITS = 2  # for the hidden depth on a large surface; each split divides it by 8
CONTACT = 1e-8  # of a piece's radius: splitting would take too long to prove a smaller gap between curved pieces
_CLOSE = 0.05  # of a facet: one that is this close on both sides of another crosses it, and does not curl around it
_LEVEL = 0.9  # the product of the normals of two pieces of one smooth face exceeds this
SLACK = 4  # the hulls of pieces that only touch cross by at most twice their bulges, and this is twice that
_CHUNK = 2048  # pairs that are flattened at a time


def _compact(patches: Patches, pairs: np.ndarray) -> tuple[Patches, np.ndarray]:
    """Only the patches that are in a pair, and the pairs renumbered."""
    used = np.zeros(len(patches), dtype=bool)
    used[pairs] = True
    return patches[used], (np.cumsum(used) - 1)[pairs]


class Separation:
    """The test of a boundary against itself.

    Args:
        patches: A part of the boundary.
        projector: On those patches.
        pairs: Those ``(2, n)`` that are to be proved apart.
        clearance: The distance by which patches that are proved apart are at least apart.
        is_brief: Whether to give up early, as the verdict is known.

    Attributes:
        meeting: A mask of the patches that are not proved apart from all their partners.
    """

    def __init__(
        self, patches: Patches, projector: Projector, pairs: np.ndarray, clearance: float, is_brief: bool = False
    ) -> None:
        self._patches, self._projector, self.pairs, self.clearance = patches, projector, pairs, clearance
        self.meeting = np.zeros(len(patches), dtype=bool)
        self._allowance = np.full(len(patches), _MOST_TESTS // _BRIEF if is_brief else _MOST_TESTS)
        self._in_front = self._behind = np.empty(0, dtype=np.int64)
        if pairs.size:
            self._prove(patches, pairs, 0)

    def _planes(self, pieces: Patches, pairs: np.ndarray, joined: np.ndarray, widths: np.ndarray) -> None:
        """Raise the widths by the tests with planes. Joined pairs that are proved get inf."""
        if joined.any():
            widths[np.flatnonzero(joined)[meet_only_at_joint(pieces, pairs[:, joined], self.clearance)]] = np.inf
        widen(in_space(pieces.net), pieces.triangles, pairs, self.clearance, widths)

    def _apart_in_wedge(self, pieces: Patches, pairs: np.ndarray, quadrics: Quadrics) -> np.ndarray:
        """In a wedge, the surface between two pieces has to be both bent and tilted."""
        apart = np.zeros(pairs.shape[1], dtype=bool)

        def attempt(rows: np.ndarray, bends: Quadrics, owners: np.ndarray) -> None:
            flat, widths = bends.flatten(pieces, pairs[:, rows], owners), np.full(len(rows), -np.inf)
            self._planes(flat, np.arange(len(flat)).reshape(2, -1), pieces.joined(*pairs[:, rows]), widths)
            apart[rows] = widths > self.clearance

        for owners in pairs:
            if len(rows := np.flatnonzero(~apart)):
                attempt(rows, quadrics, owners[rows])
        # Where a wedge ends on a face, the pieces on its two sides are level, and are parted along their edges.
        level = (pieces.normals[pairs[0]] * pieces.normals[pairs[1]]).sum(axis=1) > _LEVEL
        for corner in range(3 if pieces.dim == 3 else 0):
            if len(rows := np.flatnonzero(level & ~apart)):
                attempt(rows, Quadrics(pieces[pairs[0, rows]].fins(corner)), np.arange(len(rows)))
        return apart

    def _unproved(self, pieces: Patches, pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs that no test parts, and for each the depth by which its pieces may cross."""
        joined, widths = pieces.joined(*pairs), np.full(pairs.shape[1], -np.inf)
        is_curved = pieces.bulges.max() > self.clearance
        if is_curved:
            quadrics = Quadrics(pieces)
            for order in (pairs, pairs[::-1]):
                rows = np.flatnonzero(widths <= self.clearance)
                widths[rows] = np.maximum(widths[rows], quadrics.widths(order[:, rows]))
            widths[joined] = np.minimum(widths[joined], 0)
        self._planes(pieces, pairs, joined, widths)
        if is_curved:
            rows = np.flatnonzero(widths <= self.clearance)
            rows = rows[self._patches.joined(*pieces.roots[pairs[:, rows]])]
            for part in filter(len, np.array_split(rows, len(rows) // _CHUNK + 1)):
                widths[part[self._apart_in_wedge(pieces, pairs[:, part], quadrics)]] = np.inf
        unproved = ~(widths > self.clearance)
        return pairs[:, unproved], -widths[unproved]

    def _mark_evident(self, pieces: Patches, pairs: np.ndarray, depths: np.ndarray) -> None:
        """Mark the patches that have a point on another, or on both of its sides. No splitting would part them."""
        whole, count = self._patches, len(self._patches)
        order = np.argsort(-depths, kind="stable")
        first, second = pieces.roots[pairs[:, order]]
        pairs = pairs[:, order[np.unique(first * count + second, return_index=True)[1]]]
        pairs = pairs[:, pieces.roots[pairs[0]] != pieces.roots[pairs[1]]]
        weights = np.vstack([MIDDLE[whole.dim], np.eye(whole.dim)])
        points = (whole.basis.basis(weights) @ pieces.net[pairs.ravel()]).reshape(-1, whole.dim)
        rows, others = pairs.ravel().repeat(len(weights)), pieces.roots[pairs[::-1].ravel()].repeat(len(weights))
        feet, own = self._projector.onto(points, others), pieces.roots[rows]
        # The corners of joined patches may lie on their joint.
        valid = (np.arange(len(rows)) % len(weights) == 0) | ~whole.joined(own, others)
        keys, distances = own * count + others, abs(feet.distances)
        touching = keys[valid & (distances <= np.maximum(self.clearance, CONTACT * pieces.radii[rows]))]
        valid &= (feet.weights.min(axis=1) > TOLERANCE) & (distances < _CLOSE * whole.sizes[others])
        self._in_front = np.union1d(self._in_front, keys[valid & (feet.distances > 0)])
        self._behind = np.union1d(self._behind, keys[valid & (feet.distances < 0)])
        crossing = np.intersect1d(self._in_front, self._behind)
        self.meeting[np.concatenate(np.divmod(np.append(touching, crossing), count))] = True

    def _split(self, pieces: Patches, pairs: np.ndarray) -> tuple[Patches, np.ndarray]:
        pieces, pairs = _compact(pieces, pairs)
        children = pieces.split()
        return children, child_pairs(children, pairs, self.clearance)

    def _prove(self, pieces: Patches, pairs: np.ndarray, level: int) -> None:
        """Test pairs, and then the children of those in doubt, in batches of bounded size."""
        self._allowance -= np.bincount(pieces.roots[pairs].ravel(), minlength=len(self._patches))
        pairs, depths = self._unproved(pieces, pairs)
        if not pairs.size:
            return
        # The tests are sharp for straight pieces, so these gain nothing from a split.
        is_last = (pieces.bulges[pairs] <= self.clearance).all(axis=0) | (level == MOST_SPLITS)
        is_last |= (self._allowance[pieces.roots[pairs]] < 0).all(axis=0)
        self.meeting[pieces.roots[pairs[:, is_last]]] = True
        is_open = self._is_open(pieces, pairs)
        self._mark_evident(pieces, pairs[:, is_open], depths[is_open])
        for batch in np.array_split(pairs, pairs.shape[1] * pieces.net.shape[1] // _BATCH + 1, axis=1):
            if (is_open := self._is_open(pieces, batch)).any():
                self._prove(*self._split(pieces, batch[:, is_open]), level + 1)

    def _is_open(self, pieces: Patches, pairs: np.ndarray) -> np.ndarray:
        return ~self.meeting[pieces.roots[pairs]].all(axis=0)

    def hidden_depth(self) -> float:
        """A bound on the depth by which patches that meet cross each other, if it exceeds the tolerance; else 0."""
        pieces, pairs, hidden = self._patches, self.pairs[:, self.meeting[self.pairs].all(axis=0)], 0.0
        for level in range(MOST_SPLITS + 1 if pairs.size else 0):
            pairs, depths = self._unproved(pieces, pairs)
            is_open = depths > TOLERANCE * pieces.sizes[pairs].max(axis=0)
            is_large = level >= _LEAST_SPLITS and is_open.sum() * pieces.net.shape[1] > _BATCH
            # Pieces that truly cross are not split, as small ones cross by little however deep the overlap is.
            is_last = (depths > SLACK * pieces.bulges[pairs].sum(axis=0)) | is_large | (level == MOST_SPLITS)
            hidden = max(hidden, depths[is_open & is_last].max(initial=0))
            if not (is_open & ~is_last).any():
                break
            pieces, pairs = self._split(pieces, pairs[:, is_open & ~is_last])
        return float(hidden)
