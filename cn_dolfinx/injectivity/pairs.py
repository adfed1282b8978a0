"""The pairs of patches that are near enough to meet."""

import numpy as np
from scipy.spatial import cKDTree

from cn_dolfinx.core.native import compiled
from cn_dolfinx.injectivity.patches import TOLERANCE, Patches


def nearby_pairs(patches: Patches, margin: float = TOLERANCE) -> np.ndarray:
    """The pairs ``(2, n)`` whose balls meet, once each, with each patch and itself.

    The balls are widened by ``margin`` times their facet's size.
    """
    radii = patches.radii + margin * patches.sizes
    found = cKDTree(patches.centres).query_ball_point(patches.centres, 2 * radii)
    first, second = np.repeat(np.arange(len(found)), list(map(len, found))), np.concatenate(found)
    larger = (radii[first] > radii[second]) | ((radii[first] == radii[second]) & (first <= second))
    distances = np.linalg.norm(patches.centres[first] - patches.centres[second], axis=1)
    return np.array([first, second])[:, larger & (distances <= radii[first] + radii[second])]


@compiled
def _children_that_meet(centres: np.ndarray, radii: np.ndarray, pairs: np.ndarray, count: int, out: np.ndarray) -> int:
    found = 0
    for k in range(pairs.shape[1]):
        for a in range(count * pairs[0, k], count * pairs[0, k] + count):
            for b in range(a if pairs[0, k] == pairs[1, k] else count * pairs[1, k], count * pairs[1, k] + count):
                squared = 0.0
                for axis in range(centres.shape[1]):
                    squared += (centres[a, axis] - centres[b, axis]) ** 2
                if squared <= (radii[a] + radii[b]) ** 2:
                    out[0, found], out[1, found] = a, b
                    found += 1
    return found


def child_pairs(children: Patches, pairs: np.ndarray, margin: float = 0.0) -> np.ndarray:
    """The pairs of children, from pairs of the patches that were split, whose balls come within a distance."""
    count = len(children.basis.split)
    out = np.empty((2, count**2 * pairs.shape[1]), dtype=np.int64)
    centres, radii = np.ascontiguousarray(children.centres), children.radii + margin / 2
    return out[:, : _children_that_meet(centres, radii, np.ascontiguousarray(pairs), count, out)].copy()
