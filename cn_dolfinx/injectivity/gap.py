"""The least gap between parts of the boundary that face each other."""

import numpy as np
from scipy.spatial import cKDTree

from cn_dolfinx.injectivity.patches import Patches, hull_offsets
from cn_dolfinx.injectivity.separation import width_between

_ACCURACY = 1e-3
_KEPT = 32


def _facing(patches: Patches, part: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Those pairs that look straight at each other, have come closer, or are not connected.

    The two sides of an inner corner do none of this, and are no gap.
    """
    first, second = pairs
    offsets = patches.centres[second] - patches.centres[first]
    distances = np.linalg.norm(offsets, axis=1)
    ahead = np.array([(offsets * patches.normals[first]).sum(axis=1), -(offsets * patches.normals[second]).sum(axis=1)])
    straight = ahead.min(axis=0) > 0.85 * distances
    closer = distances < 0.5 * np.linalg.norm(patches.origins[second] - patches.origins[first], axis=1)
    opposite = (patches.normals[first] * patches.normals[second]).sum(axis=1) < -0.99
    joined = (patches.labels[first, :, None] == patches.labels[second, None]).any(axis=(1, 2))
    in_front = ahead.max(axis=0) > 0.01 * distances
    near = opposite & (distances < patches.radii[pairs].sum(axis=0)) & (ahead.min(axis=0) > 0)
    return pairs[:, ~joined & (straight | near | (closer & in_front) | (part[first] != part[second]))]


def _candidates(patches: Patches, part: np.ndarray, nearby: np.ndarray) -> np.ndarray:
    """Probes move out along the normals, and look for the patches nearest to them."""
    tree, rows = cKDTree(patches.centres), np.arange(len(patches))
    found, distances = [_facing(patches, part, nearby)], patches.radii.copy()
    limit = np.linalg.norm(np.ptp(patches.centres, axis=0))
    while True:
        lengths = np.linalg.norm(np.diff(patches.centres[found[-1]], axis=0)[0], axis=1)
        limit = min(limit, lengths.min(initial=np.inf))
        rows = rows[distances[rows] < 2 * limit]
        if not len(rows):
            return np.concatenate(found, axis=1)
        count = min(2 * patches.net.shape[2], len(patches))
        _, nearest = tree.query(patches.centres[rows] + distances[rows, None] * patches.normals[rows], count)
        found.append(_facing(patches, part, np.array([rows.repeat(count), nearest.ravel()])))
        distances = 2 * distances + 1e-6 * limit


def _hull_distances(a: Patches, b: Patches) -> np.ndarray:
    """Lower bounds, which for the least of them are the distances between the convex hulls."""
    directions = (b.centres - a.centres, a.normals, -b.normals)
    bounds = np.maximum(0, np.max([width_between(a.net, b.net, direction) for direction in directions], axis=0))
    order, least = np.argsort(bounds), np.inf
    for rows in np.array_split(order, len(order) // _KEPT + 1):
        if bounds[rows[0]] >= least * (1 - 1e-9):
            break
        bounds[rows] = np.linalg.norm(hull_offsets(a.net[rows], b.net[rows]), axis=1)
        least = min(least, bounds[rows].min())
    return bounds


def least_gap(patches: Patches, part: np.ndarray, nearby: np.ndarray) -> float:
    """The least distance between facing patches, or inf if none face each other."""
    pairs = np.unique(np.sort(_candidates(patches, part, nearby), axis=0), axis=1)
    if not pairs.size:
        return np.inf
    a, b = patches[pairs[0]], patches[pairs[1]]
    for _ in range(12):
        distances = _hull_distances(a, b)
        rows = np.argsort(distances)[:_KEPT]
        a, b, distances = a[rows], b[rows], distances[rows]
        # A hull lies within two bulges of its patch.
        errors = 2 * (a.bulges + b.bulges)
        if errors[0] <= _ACCURACY * distances[0] + 1e-12 * a.sizes[0]:
            break
        rows, count = np.flatnonzero(distances <= (distances + errors).min()), len(a.basis.split)
        children = (count * rows[:, None] + np.indices((count, count)).reshape(2, 1, -1)).reshape(2, -1)
        a, b = a.split()[children[0]], b.split()[children[1]]
    return float(distances[0])
