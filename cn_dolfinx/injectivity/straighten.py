"""A closed surface of straight pieces that follows the boundary, most closely where it overlaps thinly."""

import numpy as np
from scipy.spatial import cKDTree

from cn_dolfinx.injectivity.pairs import child_pairs, nearby_pairs
from cn_dolfinx.injectivity.patches import TOLERANCE, Patches, width_between

_EVEN_PIECES = {2: 2000, 3: 30_000}
_MOST_PAIRS = {2: 1000, 3: 30_000}


def _pressed(patches: Patches, pairs: np.ndarray) -> np.ndarray:
    """The pairs that face each other with no room between them."""
    pairs = pairs[:, (patches.normals[pairs[0]] * patches.normals[pairs[1]]).sum(axis=1) < -0.5]
    return pairs[:, width_between(patches.net[pairs[0]], patches.net[pairs[1]], patches.normals[pairs[0]]) <= 0]


def _seams(parents: Patches) -> np.ndarray:
    """Thin triangles that close the cracks between split triangles and whole ones."""
    names = (parents.labels + np.roll(parents.labels, -1, axis=1)).ravel()
    _, first, counts = np.unique(names, return_index=True, return_counts=True)
    middles = parents.basis.basis((np.eye(3) + np.roll(np.eye(3), -1, axis=0)) / 2) @ parents.net
    seams = np.stack([parents.corners, np.roll(parents.corners, -1, axis=1), middles], axis=2).reshape(-1, 3, 3)
    return np.concatenate([seams[first[counts == 1]], seams[np.isin(names, names[first[counts > 2]])]])


def _weld(pieces: np.ndarray) -> np.ndarray:
    points = pieces.reshape(-1, pieces.shape[2])
    same = cKDTree(points).query_pairs(1e-12 * abs(points).max(), output_type="ndarray")
    first = np.arange(len(points))
    np.minimum.at(first, same[:, 1], same[:, 0])
    return points[first].reshape(pieces.shape)


def straighten(patches: Patches) -> tuple[np.ndarray, np.ndarray]:
    """Pieces ``(n, dim, dim)`` whose common corners are equal to the last bit, and points of the thin overlaps."""
    dim = patches.net.shape[2]
    pairs = _pressed(patches, nearby_pairs(patches))
    done: list[np.ndarray] = []
    hints = patches.centres[np.unique(pairs)]
    while True:
        curved = patches.bulges > 1e-7 * patches.sizes
        chosen = np.zeros(len(patches), dtype=bool)
        if curved.any() and not done and len(patches) * 2 ** (dim - 1) <= _EVEN_PIECES[dim]:
            chosen[:] = True
        elif pairs.shape[1] <= _MOST_PAIRS[dim] / 2 ** (dim - 1):
            chosen[pairs[:, curved[pairs].any(axis=0)]] = True
        if not chosen.all():
            done.append(patches.corners[~chosen])
            if not chosen.any():
                return _weld(np.concatenate(done)), hints
            if dim == 3:
                done.append(_seams(patches[chosen]))
        elif done and dim == 3:
            done.append(_seams(patches))
        pairs = (np.cumsum(chosen) - 1)[pairs[:, chosen[pairs].all(axis=0)]]
        patches = patches[chosen].split()
        pairs = _pressed(patches, child_pairs(patches, pairs, 2 * TOLERANCE * patches.sizes.min()))
        hints = patches.centres[np.unique(pairs)] if pairs.size else hints
