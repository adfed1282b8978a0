"""The least gap between parts of the boundary that face each other."""

import numpy as np
from scipy.spatial import cKDTree

from cn_dolfinx.injectivity.boundary import Boundary
from cn_dolfinx.injectivity.climb import climb
from cn_dolfinx.injectivity.nearest import Partners, Projector
from cn_dolfinx.injectivity.patches import MIDDLE, Patches

_ROUGH = 0.01  # the accuracy to which all patches are searched
_FINE = 1e-7  # and that for the best few
_BEST = 8
_OPPOSED = -0.9  # the product of the normals of curved patches that lie against each other is below this


def _facing(boundary: Boundary, part: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Those pairs that look straight at each other, have come closer, or are not connected.

    The two sides of an inner corner do none of this, and are no gap.
    """
    patches, origins, (first, second) = boundary.patches, boundary.reference.centres, pairs
    offsets = patches.centres[second] - patches.centres[first]
    distances = np.linalg.norm(offsets, axis=1)
    ahead = np.array([(offsets * patches.normals[first]).sum(axis=1), -(offsets * patches.normals[second]).sum(axis=1)])
    straight = ahead.min(axis=0) > 0.85 * distances
    closer = distances < 0.5 * np.linalg.norm(origins[second] - origins[first], axis=1)
    opposite = (patches.normals[first] * patches.normals[second]).sum(axis=1) < -0.99
    joined = patches.joined(first, second)
    in_front = ahead.max(axis=0) > 0.01 * distances
    near = opposite & (distances < patches.radii[pairs].sum(axis=0)) & (ahead.min(axis=0) > 0)
    return pairs[:, ~joined & (straight | near | (closer & in_front) | (part[first] != part[second]))]


def _candidates(boundary: Boundary, part: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    """Probes move out along the normals, and look for the patches nearest to them."""
    patches = boundary.patches
    tree, rows = cKDTree(patches.centres), np.arange(len(patches))
    found, distances = [_facing(boundary, part, nearby)], patches.radii.copy()
    limit = np.linalg.norm(np.ptp(patches.centres, axis=0))
    while True:
        lengths = np.linalg.norm(np.diff(patches.centres[found[-1]], axis=0)[0], axis=1)
        limit = min(limit, lengths.min(initial=np.inf))
        rows = rows[distances[rows] < 2 * limit]
        if not len(rows):
            return np.concatenate(found, axis=1)
        count = min(2 * patches.net.shape[2], len(patches))
        _, nearest = tree.query(patches.centres[rows] + distances[rows, None] * patches.normals[rows], count)
        found.append(_facing(boundary, part, np.array([rows.repeat(count), nearest.ravel()])))
        distances = 2 * distances + 1e-6 * limit


def _conforming(patches: Patches, projector: Projector, nearby: np.ndarray) -> np.ndarray:
    """The pairs that lie against each other. If they are curved, their corners do not tell which is in front."""
    pairs = nearby[:, (patches.normals[nearby[0]] * patches.normals[nearby[1]]).sum(axis=1) < _OPPOSED]
    pairs = pairs[:, ~patches.joined(*pairs)]
    middles = patches.basis.basis(MIDDLE[patches.dim][None])[0] @ patches.net
    return pairs[:, projector.onto(middles[pairs[1]], pairs[0]).distances > 0]


def least_gap(boundary: Boundary, projector: Projector, part: np.ndarray, nearby: np.ndarray) -> float:
    """The least distance between facing patches, or inf if none face each other."""
    patches = boundary.patches
    pairs = np.concatenate([_candidates(boundary, part, nearby), _conforming(patches, projector, nearby)], axis=1)
    if not pairs.size:
        return np.inf
    distances = np.linalg.norm(patches.centres[pairs[0]] - patches.centres[pairs[1]], axis=1)
    radii = patches.radii[pairs].sum(axis=0)
    pairs = pairs[:, distances - radii <= (distances + radii).min()]
    partners = Partners(pairs, len(patches))

    def closeness(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return -abs(projector.onto_partners(rows, weights, partners).distances)

    def search(rows: np.ndarray, accuracy: float) -> np.ndarray:
        return -climb(closeness, rows, patches.dim, lambda found: np.full(len(found), (1 - accuracy) * found.max()))[0]

    rows = np.unique(pairs)
    return float(search(rows[np.argsort(search(rows, _ROUGH))[:_BEST]], _FINE).min())
