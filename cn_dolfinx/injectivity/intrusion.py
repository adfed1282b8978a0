"""How deep the body and a polyhedron lie in each other.

Both ways are needed: a corner of the body sinks into a face, and a needle or a sheet goes far into the body while no
point of the body's boundary is far from its surface.
"""

import numpy as np

from cn_dolfinx.core.parallel import at_greatest, collective, global_box, global_max, global_min
from cn_dolfinx.injectivity.climb import climb
from cn_dolfinx.injectivity.footing import Footing
from cn_dolfinx.injectivity.patches import MIDDLE, Patches
from cn_dolfinx.injectivity.rigid import Rigid
from cn_dolfinx.injectivity.shards import cut, join
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.witness import Locate

_ACCURACY = 0.01
_DEEPEST = 16  # of the patches or shards that lie wholly in the other, those that are searched closely
_SHARDS_A_PATCH = 8  # that are searched closely: as many as lie round a vertex
_COARSE = 8  # far from the boundary, shards are this many times smaller than the body
_PROBE = 0.1  # of a facet: how far under it to look for a solid whose surface coincides with the body's
_STEPS = np.outer([0.3, 1e-2, 1e-4], [1, -1]).ravel()  # off the surface, as shares of the room; blades need small ones


def _leading(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The rows of the greatest few values in each group."""
    order = np.lexsort((-values, groups))
    return order[np.arange(len(order)) - np.searchsorted(groups[order], groups[order]) < count]


class Intrusion:
    """Collects the overlaps that its methods find. They are collective.

    Args:
        touching: For each own patch, the greatest depth that is no overlap.

    Attributes:
        depths: For each own patch, the greatest depth that was found.
        depth: The greatest on any rank.
        witness: The reference position of a point of the body in the polyhedron, or on an open piece.
    """

    def __init__(self, share: Share, rigid: Rigid, touching: np.ndarray, locate: Locate) -> None:
        self._share, self._patches, self._reference = share, share.own.patches, share.own.reference
        self._rigid, self._touching, self._locate = rigid, touching, locate
        self.depths, self.depth = np.zeros(len(touching)), 0.0
        self.witness: np.ndarray | None = None

    def _keep(self, rows: np.ndarray, depths: np.ndarray, positions: np.ndarray) -> None:
        kept = depths > self._touching[rows]
        np.maximum.at(self.depths, rows[kept], depths[kept])
        depth, position = at_greatest(self._share.comm, depths[kept], positions[kept])
        if depth > self.depth:
            self.depth, self.witness = depth, position

    def of_boundary(self, meeting: np.ndarray, buried: np.ndarray) -> None:
        """Search the patches of two masks for their deepest points in the solid."""
        patches, rows = self._patches, np.flatnonzero(buried)

        def depths(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return self._rigid.depths(patches.points(rows, weights))

        weights = np.tile(MIDDLE[patches.dim], (len(rows), 1))
        values = depths(rows, weights)
        self._keep(rows, values, self._reference.points(rows, weights))
        deepest = self._share.leading(rows, values + patches.radii[rows], _DEEPEST)
        rows = np.union1d(np.flatnonzero(meeting), deepest)
        with collective(self._share.comm):
            values, weights = climb(
                depths, rows, patches.dim, lambda found: np.maximum((1 + _ACCURACY) * found, self._touching[rows])
            )
        self._keep(rows, values, self._reference.points(rows, weights))

    def under_boundary(self, meeting: np.ndarray) -> None:
        """Look for the solid just inside the body, under the patches of a mask."""
        rows = np.flatnonzero(meeting)
        points = self._patches[rows].just_inside(MIDDLE[self._patches.dim][None], _PROBE)[:, 0]
        held = self._rigid.holds(points)
        found = self._locate(points[held], False)
        self._keep(rows[held][found.images], self._rigid.distances(points[held][found.images]), found.positions)

    def _coarse_shards(self) -> Patches:
        """This rank's part of all of the surface that may lie in the body."""
        comm = self._share.comm
        low, high = global_box(comm, self._patches.net)
        radii = np.linalg.norm(high - low, keepdims=True) / 2

        def is_wanted(shards: Patches) -> np.ndarray:
            return ((shards.corners.max(axis=1) > low) & (shards.corners.min(axis=1) < high)).all(axis=1)

        shards = cut(self._rigid.near((low + high)[None] / 2, radii), radii / _COARSE, is_wanted)
        return shards[np.arange(comm.rank, len(shards), comm.size)]

    def of_surface(self, suspects: Patches) -> None:
        """Search the polyhedron's surface for its deepest points in the body, closely at some shards."""
        share, comm, dim, footing = self._share, self._share.comm, self._patches.dim, Footing(self._share)
        least = global_min(comm, self._touching)

        def behind(points: np.ndarray) -> np.ndarray:
            return -footing.feet(points)[0]

        def promising(shards: Patches, count: int) -> Patches:
            points = np.concatenate([shards.corners, shards.centres[:, None]], axis=1).reshape(-1, dim)
            return shards[_leading(shards.roots, behind(points).reshape(-1, dim + 1).max(axis=1), count)]

        def wanted(found: np.ndarray) -> np.ndarray:
            best = np.zeros(len(self.depths))
            np.maximum.at(best, near.roots, found[: len(near)])
            best = np.append(best[near.roots], np.full(len(shards) - len(near), global_max(comm, found)))
            return np.maximum((1 + _ACCURACY) * best, least)

        near = promising(suspects, _SHARDS_A_PATCH)
        shards = join([near, promising(self._coarse_shards(), _DEEPEST)])
        rows = np.arange(len(shards))
        weights = climb(lambda rows, weights: behind(shards.points(rows, weights)), rows, dim, wanted, comm)[1]
        points = shards.points(rows, weights)
        distances, ids = footing.feet(points)
        rows = np.flatnonzero(-distances > share.fetch(self._touching[:, None], ids)[:, 0])
        # The side of the nearest patch can mislead at a sharp edge, and a preimage cannot.
        inner = self._locate(points[rows], True)
        rows, before = rows[inner.images], self.depth
        owned, found = share.send(np.column_stack([-distances[rows], inner.positions]), ids[rows])
        self._keep(owned, found[:, 0], found[:, 1:])
        if self.depth > before:
            deepest = rows[-distances[rows] == self.depth][:1]
            self._enter(shards[deepest], weights[deepest])

    def _enter(self, shards: Patches, weights: np.ndarray) -> None:
        """Move the witness from the deepest barycentric point of a shard into the solid behind it."""
        room = np.minimum(self.depth, shards.radii)[:, None]
        weights = weights + room / (4 * shards.radii[:, None]) * (MIDDLE[shards.dim] - weights)
        points = shards.points(np.arange(len(shards)), weights) + _STEPS[:, None, None] * room * shards.normals
        points = points.reshape(-1, shards.dim)
        found = self._locate(points[self._rigid.holds(points)], True)
        if (position := at_greatest(self._share.comm, -found.images, found.positions)[1]) is not None:
            self.witness = position
