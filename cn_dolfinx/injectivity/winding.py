"""Finds overlaps in which no boundaries cross, as of one body inside another.

Where det grad y > 0, a point has as many preimages as the boundary winds about it. If the boundary does not meet
itself, that number is greatest just inside one of its connected parts.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cn_dolfinx.injectivity.patches import MIDDLE, MOST_SPLITS, Patches


def parts(patches: Patches) -> np.ndarray:
    """For each patch, its connected part of the boundary. Parts that share only a corner in 3D, or a pinch, differ."""
    dim = patches.labels.shape[1]
    joints = (patches.labels.sum(axis=1, keepdims=True) - patches.labels).ravel()
    _, joints, counts = np.unique(joints, return_inverse=True, return_counts=True)
    rows = np.flatnonzero(counts[joints] == 2)
    size = len(patches) + len(counts)
    graph = coo_array((np.ones(len(rows)), (rows // dim, len(patches) + joints[rows])), shape=(size, size))
    return connected_components(graph, directed=False)[1][: len(patches)]


def _turns(corners: np.ndarray) -> float:
    """The share of the full angle that straight patches fill, seen from the origin."""
    a, b = corners[:, 0], corners[:, 1]
    if corners.shape[2] == 2:
        return np.arctan2(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0], (a * b).sum(axis=1)).sum() / (2 * np.pi)
    lengths = np.linalg.norm(corners, axis=2)
    cosines = (np.roll(corners, 1, axis=1) * np.roll(corners, 2, axis=1)).sum(axis=2)
    below = lengths.prod(axis=1) + (cosines * lengths).sum(axis=1)
    return np.arctan2((np.cross(a, b) * corners[:, 2]).sum(axis=1), below).sum() / (2 * np.pi)


def _winding(patches: Patches, point: np.ndarray) -> float:
    total = 0.0
    for level in range(MOST_SPLITS + 1):
        offsets = point - patches.centres
        beside = np.maximum(
            abs((offsets * patches.normals).sum(axis=1)), np.linalg.norm(offsets, axis=1) - patches.radii
        )
        close = (beside < 8 * patches.bulges) & (level < MOST_SPLITS)
        total += _turns(patches.corners[~close] - point)
        if not close.any():
            break
        patches = patches[close].split()
    return total


def covers(patches: Patches, point: np.ndarray) -> bool:
    """Whether the body covers a point that is not on its boundary."""
    coordinates = np.ascontiguousarray(patches.net.reshape(-1, patches.dim).T)
    if (point < coordinates.min(axis=1)).any() or (point > coordinates.max(axis=1)).any():
        return False
    return abs(_winding(patches, point)) > 0.5


def representatives(patches: Patches, part: np.ndarray) -> Patches:
    """The largest patch of each part."""
    order = np.lexsort((-patches.sizes, part))
    return patches[order[np.unique(part[order], return_index=True)[1]]]


def covered_twice(patches: Patches, chosen: Patches, clearance: float) -> Patches:
    """Those representatives whose inner side is not covered exactly once. Surfaces are ``clearance`` apart."""
    if len(chosen) == 1:
        # A single closed surface with det grad y > 0 inside winds once.
        return chosen[np.zeros(1, dtype=bool)]
    middle = chosen.split().split()
    middle = middle[np.arange(len(chosen)) * (len(middle) // len(chosen)) + len(middle) // len(chosen) - 1]
    points = middle.just_inside(MIDDLE[chosen.dim][None], clearance / 4 / middle.sizes)
    return chosen[np.array([abs(_winding(patches, point) - 1) > 0.4 for point in points[:, 0]])]
