"""Proves that the boundary does not meet itself, pair by pair of patches, splitting those that are in doubt.

Every test holds for the curved patches, since it is made on their Bernstein coefficients.
"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

from cn_dolfinx.injectivity.patches import MOST_SPLITS, Patches, hull_offsets, unit

TOLERANCE = 1e-6  # of a facet's size
_CLEARANCE = TOLERANCE / 10
_MOST_PAIRS = 160_000
_CHUNK = 8192


def nearby_pairs(patches: Patches) -> np.ndarray:
    """The pairs ``(2, n)`` whose balls meet, once each, with each patch and itself."""
    radii = patches.radii + TOLERANCE * patches.sizes
    found = cKDTree(patches.centres).query_ball_point(patches.centres, 2 * radii)
    first, second = np.repeat(np.arange(len(found)), list(map(len, found))), np.concatenate(found)
    larger = (radii[first] > radii[second]) | ((radii[first] == radii[second]) & (first <= second))
    distances = np.linalg.norm(patches.centres[first] - patches.centres[second], axis=1)
    return np.array([first, second])[:, larger & (distances <= radii[first] + radii[second])]


def child_pairs(children: Patches, pairs: np.ndarray) -> np.ndarray:
    """The pairs of children, from pairs of the patches that were split, whose balls meet."""
    count = len(children.basis.split)
    pairs = (count * pairs[:, :, None] + np.indices((count, count)).reshape(2, 1, -1)).reshape(2, -1)
    pairs = pairs[:, (pairs[0] // count != pairs[1] // count) | (pairs[0] <= pairs[1])]
    distances = np.linalg.norm(children.centres[pairs[0]] - children.centres[pairs[1]], axis=1)
    return pairs[:, distances <= (children.radii + TOLERANCE * children.sizes)[pairs].sum(axis=0)]


def width_between(first: np.ndarray, second: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The width of the empty slab between two sets of points ``(n, points, dim)``, or a negative number."""
    along = unit(directions)[:, :, None]
    return (second @ along).min(axis=(1, 2)) - (first @ along).max(axis=(1, 2))


def _apart(first: np.ndarray, second: np.ndarray, clearance: np.ndarray) -> np.ndarray:
    apart = width_between(first, second, second.mean(axis=1) - first.mean(axis=1)) > clearance
    first, second, rest = first[~apart], second[~apart], ~apart
    apart[rest] = width_between(first, second, hull_offsets(first, second)) > clearance[rest]
    return apart


def _apart_but_for_a_corner(a: Patches, b: Patches, shared: np.ndarray) -> np.ndarray:
    """Whether a plane through the common corner has the patches on its two sides."""
    rays = []
    for patches, corner in ((a, shared.any(axis=2).argmax(axis=1)), (b, shared.any(axis=1).argmax(axis=1))):
        own = np.arange(a.net.shape[1]) == a.basis.corners[corner, None]
        rays.append(unit(patches.net[~own].reshape(len(a), -1, a.net.shape[2]) - patches.net[own][:, None]))
    both = np.concatenate([-rays[0], rays[1]], axis=1)
    return _apart(np.zeros_like(both[:, :1]), both, np.full(len(a), _CLEARANCE))


def _derivatives(patches: Patches, direction: np.ndarray) -> np.ndarray:
    return np.einsum("pmck,pc->pmk", patches.net[:, patches.basis.raised], direction)


def _one_sheet(a: Patches, b: Patches, shared: np.ndarray) -> np.ndarray:
    """For a patch and itself, or two triangles with a common edge: whether together they are injective.

    They are if, in some projection, no derivative along the edge is parallel to one across it.
    """
    if a.net.shape[2] == 2:
        steps = np.diff(a.net, axis=1)
        return (unit(steps) @ unit(steps.sum(axis=1))[:, :, None]).min(axis=(1, 2)) > _CLEARANCE
    itself = shared.sum(axis=(1, 2)) == 3
    apex = np.where(itself, 0, shared.any(axis=2).argmin(axis=1))
    edge = np.eye(3)[(apex + 1) % 3] - np.eye(3)[(apex + 2) % 3]
    along = np.concatenate([_derivatives(a, edge), _derivatives(b, np.einsum("pi,pij->pj", edge, shared))], axis=1)
    inwards = 1.5 * np.eye(3) - 0.5
    other = np.where(itself[:, None], inwards[apex], -inwards[shared.any(axis=1).argmin(axis=1)])
    across = [_derivatives(a, inwards[apex]), _derivatives(b, other)]

    u = unit(along.mean(axis=1))
    means = [side.mean(axis=1) for side in across]
    v = unit(np.add(*(unit(mean - (mean * u).sum(axis=1, keepdims=True) * u) for mean in means)))
    plane = np.stack([v, u], axis=2)
    first, second = (np.arctan2(*np.moveaxis(z @ plane, 2, 0)) for z in (along, np.concatenate(across, axis=1)))
    least, greatest = second.min(axis=1) - first.max(axis=1), second.max(axis=1) - first.min(axis=1)
    folded = (unit(means[0]) * v).sum(axis=1) < _CLEARANCE
    return (least > _CLEARANCE) & (greatest < np.pi - _CLEARANCE) & ~folded


def _proved(a: Patches, b: Patches) -> np.ndarray:
    shared = a.labels[:, :, None] == b.labels[:, None]
    common = shared.sum(axis=(1, 2))
    proved = np.zeros(len(a), dtype=bool)
    if (rows := common == 0).any():
        proved[rows] = _apart(a.net[rows], b.net[rows], _CLEARANCE * np.minimum(a.sizes, b.sizes)[rows])
    if (rows := common == 1).any():
        proved[rows] = _apart_but_for_a_corner(a[rows], b[rows], shared[rows])
    if (rows := common > 1).any():
        proved[rows] = _one_sheet(a[rows], b[rows], shared[rows])
    return proved


def _merely_touch(a: Patches, b: Patches) -> np.ndarray:
    """Whether two patches are straight, and one lies in front of the other, within the tolerance."""
    tolerance = TOLERANCE * np.minimum(a.sizes, b.sizes)
    heights = [((q.net - p.centres[:, None]) @ p.normals[:, :, None]).min(axis=(1, 2)) for p, q in ((a, b), (b, a))]
    return (np.maximum(a.bulges, b.bulges) < tolerance) & (np.maximum(*heights) > -tolerance)


class Separation:
    """The test of a boundary against itself.

    Attributes:
        doubt: After :meth:`rounds`, 0 if the boundary is proved not to meet itself, and otherwise the depth of an
            overlap that may be hidden.
    """

    def __init__(self, patches: Patches) -> None:
        self._patches = patches
        self.pairs = nearby_pairs(patches)
        self.doubt = 0.0

    def rounds(self) -> Iterator[Patches]:
        """After each level of splitting, the patches that may still meet another."""
        patches, pairs = self._patches, self.pairs
        for level in range(MOST_SPLITS + 1):
            parts = np.array_split(pairs, pairs.shape[1] // _CHUNK + 1, axis=1)
            pairs = pairs[:, ~np.concatenate([_proved(patches[first], patches[second]) for first, second in parts])]
            if not pairs.size:
                return
            yield patches[np.unique(pairs)]
            a, b = patches[pairs[0]], patches[pairs[1]]
            settled = _merely_touch(a, b)
            if level == MOST_SPLITS or (~settled).sum() * len(patches.basis.split) ** 2 > _MOST_PAIRS:
                depths = np.where(_merely_touch(a, b), 0, np.minimum(a.radii, b.radii) + a.bulges + b.bulges)
                self.doubt = max(self.doubt, depths.max(), TOLERANCE * a.sizes.max())
                return
            self.doubt = max(self.doubt, TOLERANCE * a.sizes[settled].max(initial=0))
            used, pairs = np.unique(pairs[:, ~settled], return_inverse=True)
            if not len(used):
                return
            patches = patches[used].split()
            pairs = child_pairs(patches, pairs.reshape(2, -1))
