"""How deep the body and a polyhedron lie in each other.

Both ways are needed: a corner of the body sinks into a face, and a needle or a sheet goes far into the body while no
point of the body's boundary is far from its surface.
"""

import numpy as np

from cn_dolfinx.injectivity.boundary import Boundary
from cn_dolfinx.injectivity.climb import climb
from cn_dolfinx.injectivity.nearest import Feet, Partners, Projector
from cn_dolfinx.injectivity.pairs import nearby_pairs
from cn_dolfinx.injectivity.patches import MIDDLE, Patches
from cn_dolfinx.injectivity.rigid import Rigid
from cn_dolfinx.injectivity.shards import cut, join
from cn_dolfinx.injectivity.shell import Shell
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
    """Collects the overlaps that its methods find.

    Args:
        touching: For each patch, the greatest depth that is no overlap.

    Attributes:
        depths: For each patch, the greatest depth that was found.
        witness: The reference position of a point of the body in the polyhedron, or on an open piece.
    """

    def __init__(
        self, boundary: Boundary, projector: Projector, rigid: Rigid, touching: np.ndarray, locate: Locate
    ) -> None:
        self._patches, self._reference, self._projector = boundary.patches, boundary.reference, projector
        self._rigid, self._touching, self._locate = rigid, touching, locate
        self.depths = np.zeros(len(touching))
        self.witness: np.ndarray | None = None

    def _keep(self, rows: np.ndarray, depths: np.ndarray, positions: np.ndarray) -> None:
        kept = depths > self._touching[rows]
        if kept.any() and depths[kept].max() > self.depths.max():
            self.witness = positions[kept][depths[kept].argmax()]
        np.maximum.at(self.depths, rows[kept], depths[kept])

    def of_boundary(self, meeting: np.ndarray, buried: np.ndarray) -> None:
        """Search the patches of two masks for their deepest points in the solid."""
        patches, rows = self._patches, np.flatnonzero(buried)

        def depths(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
            return self._rigid.depths(patches.points(rows, weights))

        weights = np.tile(MIDDLE[patches.dim], (len(rows), 1))
        values = depths(rows, weights)
        self._keep(rows, values, self._reference.points(rows, weights))
        deepest = rows[np.argsort(-values - patches.radii[rows], kind="stable")[:_DEEPEST]]
        rows = np.union1d(np.flatnonzero(meeting), deepest)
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
        """All of the surface that may lie in the body."""
        low, high = self._patches.net.min(axis=(0, 1)), self._patches.net.max(axis=(0, 1))
        radii = np.linalg.norm(high - low, keepdims=True) / 2

        def is_wanted(shards: Patches) -> np.ndarray:
            return ((shards.corners.max(axis=1) > low) & (shards.corners.min(axis=1) < high)).all(axis=1)

        return cut(self._rigid.near((low + high)[None] / 2, radii), radii / _COARSE, is_wanted)

    def of_surface(self, suspects: Patches) -> None:
        """Search the polyhedron's surface for its deepest points in the body, closely at some shards."""
        patches, dim = self._patches, self._patches.dim
        shell, partners = Shell(patches.corners), Partners(nearby_pairs(patches), len(patches))

        def feet(points: np.ndarray) -> Feet:
            return self._projector.onto_partners_of(points, shell.nearest(points)[1], partners)

        def promising(shards: Patches, count: int) -> Patches:
            points = np.concatenate([shards.corners, shards.centres[:, None]], axis=1).reshape(-1, dim)
            return shards[_leading(shards.roots, -feet(points).distances.reshape(-1, dim + 1).min(axis=1), count)]

        def wanted(found: np.ndarray) -> np.ndarray:
            best = np.zeros(len(patches))
            np.maximum.at(best, shards.roots[: len(near)], found[: len(near)])
            best = np.append(best[near.roots], np.full(len(shards) - len(near), found.max()))
            return np.maximum((1 + _ACCURACY) * best, self._touching.min())

        near = promising(suspects, _SHARDS_A_PATCH)
        shards = join([near, promising(self._coarse_shards(), _DEEPEST)])
        if not len(shards):
            return
        rows = np.arange(len(shards))
        weights = climb(lambda rows, weights: -feet(shards.points(rows, weights)).distances, rows, dim, wanted)[1]
        points = shards.points(rows, weights)
        found = feet(points)
        rows = np.flatnonzero(-found.distances > self._touching[found.patches])
        # The side of the nearest patch can mislead at a sharp edge, and a preimage cannot.
        inner = self._locate(points[rows], True)
        rows, before = rows[inner.images], self.depths.max()
        self._keep(found.patches[rows], -found.distances[rows], inner.positions)
        if self.depths.max() > before:
            row = rows[found.distances[rows].argmin(keepdims=True)]
            self._enter(shards[row], weights[row], self.depths.max())

    def _enter(self, shard: Patches, weights: np.ndarray, depth: float) -> None:
        """Move the witness from a barycentric point of a shard, at some depth in the body, into the solid behind it."""
        room = min(depth, shard.radii[0])
        weights = weights + room / (4 * shard.radii[0]) * (MIDDLE[shard.dim] - weights)
        points = shard.points(np.zeros(1, dtype=np.int64), weights) + room * _STEPS[:, None] * shard.normals
        if len(positions := self._locate(points[self._rigid.holds(points)], True).positions):
            self.witness = positions[0]
