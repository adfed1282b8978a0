"""How deep the boundary lies in other parts of the body.

A search on the boundary alone proposes the deepest point of each patch. It cannot tell another part from the far face
of a thin wall, so a point counts only if it also has a preimage inside a cell, which tells the part that it is in.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from cn_dolfinx.core.parallel import collective, global_max, on_any_rank
from cn_dolfinx.injectivity import winding
from cn_dolfinx.injectivity.climb import climb
from cn_dolfinx.injectivity.nearest import Partners, Projector
from cn_dolfinx.injectivity.patches import MIDDLE, TOLERANCE, Patches
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.witness import Locate
from cn_dolfinx.search.regions import SharedTree

_REACHES = (0.2, 0.01)  # of a facet: how far behind a surface to look; the second is for walls thinner than the first
_ACCURACY = 0.01
_OPPOSED = -0.9  # joined patches whose normals have a smaller product may be the two faces of a crack
_NUDGE = 3e-3  # of its depth: moves a point off its patch's edges, where it would be in a cell of its own part
_NEIGHBOURS = {2: 8, 3: 24}  # patches near a preimage: about those around one cell, on both faces of a crack
_MISMATCH = 0.5  # grad y at a preimage predicts the way to its own part's surface better than this
_DEEPEST = 4  # patches deeper than the search on the boundary reaches, on which the search goes on in the cells


@dataclass(frozen=True)
class Depths:
    """For each own patch, the depth of its overlap or 0, and the barycentric point that is deepest."""

    values: np.ndarray
    weights: np.ndarray


def _one_surface(patches: Patches, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return patches.joined(first, second) & ((patches.normals[first] * patches.normals[second]).sum(axis=1) > _OPPOSED)


class Gauge:
    """Measures the depths of a rank's own patches. Collective, but for :meth:`behind`."""

    def __init__(self, share: Share, locate: Locate) -> None:
        self._share, self._patches, self._locate = share, share.own.patches, locate
        self._centres = SharedTree(share.comm, share.own.reference.centres)
        near, self._near_ids, pairs = share.around(_REACHES[0] / 2)
        self._projector = Projector(near.patches)
        self._partners = Partners(pairs[:, ~_one_surface(near.patches, *pairs)], len(near.patches))

    def behind(self, rows: np.ndarray, weights: np.ndarray, reach: float = _REACHES[0]) -> np.ndarray:
        """The distance of barycentric points from the nearest other surface: positive if just behind it."""
        distances = self._projector.onto_partners(rows, weights, self._partners).distances
        return np.where(distances > -reach * self._patches.sizes[rows], -distances, distances)

    def _surfaces(self, rows: np.ndarray, weights: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """For barycentric points and a preimage of each, the ids of the patches that may bound the preimage's part."""
        ids = self._centres.nearest(positions, _NEIGHBOURS[self._patches.dim])
        # A large facet may be the nearest although its centre is not.
        feet = self._projector.onto_partners(rows, weights, self._partners)
        ids = np.column_stack([ids, np.where(np.isfinite(feet.distances), self._near_ids[feet.patches], -1)])
        return np.where(ids < 0, ids[:, :1], ids)

    def _inside(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The distance of barycentric points from the surface of another part that holds them, or 0."""
        depths, points = np.zeros(len(rows)), self._patches.points(rows, weights)
        found = self._locate(points, False)
        if not on_any_rank(self._share.comm, len(found.images)):
            return depths
        ids = self._surfaces(rows[found.images], weights[found.images], found.positions)
        which = np.arange(len(ids)).repeat(ids.shape[1])
        view, (own, others) = self._share.pick(np.array([self._share.ids[rows[found.images[which]]], ids.ravel()]))
        patches, points = view.patches, points[found.images[which]]
        feet = Projector(patches).onto(points, others)
        ways = view.reference.points(others, feet.weights) - found.positions[which]
        errors = np.einsum("pij,pj->pi", found.gradients[which], ways) - (patches.points(others, feet.weights) - points)
        exits = (feet.distances < 0) & ~_one_surface(patches, own, others)
        matching = exits & (np.linalg.norm(errors, axis=1) < _MISMATCH * abs(feet.distances))
        least = np.full(len(found.images), np.inf)
        for chosen in (matching, exits):
            distances = np.where(chosen, -feet.distances, np.inf).reshape(ids.shape).min(axis=1)
            least = np.where(np.isfinite(least), least, distances)
        np.maximum.at(depths, found.images, np.where(np.isfinite(least), least, 0))
        return depths

    def _nudged(self, weights: np.ndarray, shares: np.ndarray | float) -> np.ndarray:
        return weights + np.reshape(shares, (-1, 1)) * (MIDDLE[self._patches.dim] - weights)

    def _buried(self, meeting: np.ndarray) -> np.ndarray:
        """The patches that lie wholly inside another part. Joined ones that meet no surface are all in or all out."""
        rows = np.flatnonzero(~meeting & (self._share.own.images == 0))
        _, first, part = np.unique(winding.parts(self._patches[rows]), return_index=True, return_inverse=True)
        points = self._patches.points(rows[first], np.tile(MIDDLE[self._patches.dim], (len(first), 1)))
        return rows[np.isin(part, self._locate(points, True).images)]

    def _propose(self, rows: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those patches that have a point behind another surface, the distance, and the point."""
        sizes = self._patches.sizes[rows]

        def wanted(values: np.ndarray) -> np.ndarray:
            better = np.maximum(values, 0) * (1 + _ACCURACY) + _ACCURACY * TOLERANCE * sizes
            return np.where(values > reach / 2 * sizes, np.inf, better)

        with collective(self._share.comm):
            values, weights = climb(partial(self.behind, reach=reach), rows, self._patches.dim, wanted)
        shares, kept = values / sizes, values > _ACCURACY * TOLERANCE * sizes
        return rows[kept], values[kept], self._nudged(weights[kept], np.maximum(_NUDGE * shares[kept], TOLERANCE / 4))

    def depths(self, meeting: np.ndarray) -> Depths:
        """The depths of the own patches, given a mask of those that may meet another."""
        patches, comm = self._patches, self._share.comm
        values, weights = np.zeros(len(patches)), np.tile(MIDDLE[patches.dim], (len(patches), 1))

        def keep(rows: np.ndarray, found: np.ndarray, points: np.ndarray) -> None:
            deeper = found > values[rows]
            values[rows[deeper]], weights[rows[deeper]] = found[deeper], points[deeper]

        rows = np.union1d(np.flatnonzero(meeting), self._buried(meeting))
        keep(rows, self._inside(rows, weights[rows]), weights[rows])
        for reach in _REACHES:
            rows, proposed, points = self._propose(rows, reach)
            found = self._inside(rows, points)
            keep(rows, found, points)
            rows = rows[(found == 0) & (proposed > _REACHES[-1] * patches.sizes[rows])]

        rows = np.flatnonzero(values > _REACHES[0] / 2 * patches.sizes)
        if on_any_rank(comm, len(rows)):
            share = _NUDGE * _REACHES[0]
            for corner in np.eye(patches.dim):
                points = self._nudged(np.tile(corner, (len(rows), 1)), share)
                keep(rows, self._inside(rows, points), points)
            rows = self._share.leading(rows, values[rows], _DEEPEST)
            found, points = climb(
                lambda rows, points: self._inside(rows, self._nudged(points, share)),
                rows,
                patches.dim,
                lambda found: np.full(len(found), (1 + 2 * _ACCURACY) * global_max(comm, np.append(found, values))),
                comm,
            )
            keep(rows, found, self._nudged(points, share))
        return Depths(values, weights)
