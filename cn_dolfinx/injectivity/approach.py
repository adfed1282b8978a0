"""Proves that the boundary does not meet the facets of a polyhedron, splitting the pairs that are in doubt.

A pair is a piece of the boundary and a shard, whose root is the number of that piece.
"""

import numpy as np

from cn_dolfinx.injectivity.hulls import widen
from cn_dolfinx.injectivity.nearest import Projector, from_triangles
from cn_dolfinx.injectivity.patches import MOST_SPLITS, Patches, width_between
from cn_dolfinx.injectivity.quadrics import Quadrics
from cn_dolfinx.injectivity.separation import CONTACT, SLACK
from cn_dolfinx.injectivity.shards import as_shards, cut, join
from cn_dolfinx.injectivity.shell import upright
from cn_dolfinx.injectivity.vectors import in_space

SURE = 0.8  # the share of the least distance found that is proved; the bounds of curved pieces come slowly nearer
_LARGER = 2  # a shard may be this many times the size of its piece, and the piece's quadric still holds on it
_MOST_TESTS = 20_000  # of the pieces of one patch, besides those for each facet: some 0.1 s
_TESTS_A_FACET = 100  # about five for each split
_BATCH = 300_000  # pairs that are tested at a time, times coefficients a patch: some 50 MB


class Approach:
    """The test of a boundary against straight facets.

    Args:
        patches: A part of the boundary.
        projector: On those patches.
        shards: The facets that may come nearer to a patch, their root, than ``SURE`` times the first ``gaps``.
        gaps: For each patch, an upper bound on its distance.
        clearance: A smaller gap counts as touching.

    Attributes:
        meeting: A mask of the patches that are not proved apart from all facets.
        gaps: For each patch, the least distance that was found.
        suspects: Shards no larger than about their root, which hold all points where it may meet a facet.
        hidden: The depth by which pieces may cross, on which the work ran out.
    """

    def __init__(
        self, patches: Patches, projector: Projector, shards: Patches, gaps: np.ndarray, clearance: float
    ) -> None:
        self._projector, self._clearance = projector, clearance
        self.meeting, self.gaps, self.hidden = np.zeros(len(patches), dtype=bool), gaps.copy(), 0.0
        self._allowance = _MOST_TESTS + _TESTS_A_FACET * np.bincount(shards.roots, minlength=len(patches))
        self._suspects = [shards[np.empty(0, dtype=np.int64)]]
        self._prove_in_batches(patches, shards, 0)
        suspects = join(self._suspects)
        self.suspects = suspects[self.meeting[suspects.roots]]

    def _enough(self) -> float:
        """The width beyond which a pair is of no interest."""
        return self._clearance if self.meeting.any() else max(self._clearance, SURE * float(self.gaps.min()))

    def _planes(self, pieces: Patches, shards: Patches) -> np.ndarray:
        """The widths of empty slabs in the pairs, or minus the shifts that would part their hulls."""
        rows = shards.roots
        widths = np.linalg.norm(shards.centres - pieces.centres[rows], axis=1) - shards.radii - pieces.radii[rows]
        near = np.flatnonzero(widths <= self._enough())
        rows, corners, found = rows[near], shards.corners[near], widths[near]
        points = in_space(np.concatenate([pieces.net, pieces.basis.lattice @ corners]))
        triangles = np.concatenate([pieces.triangles, upright(corners)])
        widen(points, triangles, np.array([rows, len(pieces) + np.arange(len(rows))]), self._enough(), found)
        if pieces.dim == 2:
            # In space, no shift is needed to part two sets that lie in one plane.
            normals = [sign * each for each in (pieces.normals[rows], shards.normals[near]) for sign in (1, -1)]
            shifts = np.max([width_between(pieces.net[rows], corners, each) for each in normals], axis=0)
            found = np.where(found > self._clearance, found, shifts)
        widths[near] = found
        return widths

    def _cut_to_size(self, pieces: Patches, shards: Patches) -> Patches:
        radii = _LARGER * np.maximum(pieces.radii, self._enough())

        def is_wanted(shards: Patches) -> np.ndarray:
            wanted = shards.radii <= radii[shards.roots]
            if not wanted.all():
                wanted[~wanted] = ~(self._planes(pieces, shards[~wanted]) > self._enough())
            return wanted

        return cut(shards, radii, is_wanted)

    def _measure(self, pieces: Patches, shards: Patches, weights: np.ndarray) -> None:
        """Lower the gaps, from barycentric points of the shards and from the corners of the pieces."""
        roots, triangles = pieces.roots[shards.roots], upright(shards.corners)
        distances = abs(self._projector.onto(shards.points(np.arange(len(shards)), weights), roots).distances)
        for corners in pieces.corners[shards.roots].swapaxes(0, 1):
            distances = np.fmin(distances, from_triangles(corners, triangles))
        np.fmin.at(self.gaps, roots, distances)
        self.meeting[roots[distances <= np.maximum(2 * self._clearance, CONTACT * pieces.radii[shards.roots])]] = True

    def _prove(self, pieces: Patches, shards: Patches, level: int) -> None:
        """Test pairs, and then the children of the pieces in those that are in doubt."""
        shards = self._cut_to_size(pieces, shards)
        self._allowance -= np.bincount(pieces.roots[shards.roots], minlength=len(self.meeting))
        planes = self._planes(pieces, shards)
        is_near = ~(planes > self._enough())
        shards, planes = shards[is_near], planes[is_near]
        if not len(shards):
            return
        widths, weights = Quadrics(pieces).widths_to_straight(shards.roots, shards.net)
        widths = np.fmax(widths, planes)
        is_near = ~(widths > self._enough())
        self._measure(pieces, shards[is_near], weights[is_near])
        roots, bulges, unproved = pieces.roots[shards.roots], pieces.bulges[shards.roots], ~(widths > self._clearance)
        if level == 0:
            suspects = shards[unproved]
            self._suspects.append(as_shards(suspects.corners, pieces.roots[suspects.roots]))
        # The tests are sharp for straight pieces, and hulls that cross by more than they bulge hold pieces that cross.
        self.meeting[roots[unproved & ((bulges <= self._clearance) | (-planes > SLACK * bulges))]] = True
        is_last = (self._allowance[roots] < 0) | (level == MOST_SPLITS)
        is_lost = unproved & is_last & ~self.meeting[roots]
        self.hidden, self.meeting[roots[is_lost]] = max(self.hidden, -widths[is_lost].min(initial=0)), True
        shards = shards[~(widths > self._enough()) & ~is_last & ~self.meeting[roots]]
        if len(shards):
            used, rows = np.unique(shards.roots, return_inverse=True)
            count = len(pieces.basis.split)
            children = as_shards(shards.corners.repeat(count, axis=0), (count * rows[:, None] + range(count)).ravel())
            self._prove_in_batches(pieces[used].split(), children, level + 1)

    def _prove_in_batches(self, pieces: Patches, shards: Patches, level: int) -> None:
        for batch in np.array_split(np.arange(len(shards)), len(shards) * pieces.net.shape[1] // _BATCH + 1):
            # Every patch gives its suspects, also one that is known to meet.
            batch = batch[~self.meeting[pieces.roots[shards.roots[batch]]] | (level == 0)]
            if len(batch):
                used, rows = np.unique(shards.roots[batch], return_inverse=True)
                self._prove(pieces[used], as_shards(shards.corners[batch], rows), level)
