"""Shards are the facets of a polyhedron, and the parts that they are cut into. They are patches of degree 1."""

from collections.abc import Callable

import numpy as np

from cn_dolfinx.injectivity.bernstein import simplex
from cn_dolfinx.injectivity.patches import Patches


def as_shards(corners: np.ndarray, roots: np.ndarray) -> Patches:
    """From corners ``(n, dim, dim)``. Each has a root, which the parts that it is cut into keep."""
    basis, nameless = simplex(corners.shape[1], 1), np.zeros((len(corners), corners.shape[1]), dtype=np.int64)
    return Patches(basis, corners[:, np.argsort(basis.corners)], nameless, roots, np.zeros(len(corners)))


def join(parts: list[Patches]) -> Patches:
    """Several sets of shards as one."""
    return as_shards(np.concatenate([part.corners for part in parts]), np.concatenate([part.roots for part in parts]))


def _halves(shards: Patches) -> Patches:
    """Cut across the longest edge, so that a sliver gets shorter and no thinner."""
    corners, rows = shards.corners, np.arange(len(shards))
    starts = np.linalg.norm(np.roll(corners, -1, axis=1) - corners, axis=2).argmax(axis=1)
    ends, halves = (starts + 1) % shards.dim, np.stack([corners, corners])
    halves[0, rows, starts] = halves[1, rows, ends] = (corners[rows, starts] + corners[rows, ends]) / 2
    return as_shards(np.concatenate(halves), np.tile(shards.roots, 2))


def cut(shards: Patches, radii: np.ndarray, is_wanted: Callable[[Patches], np.ndarray]) -> Patches:
    """Halve shards until none is larger than its root's entry of ``radii``, and drop those that are not wanted."""
    done = []
    while True:
        shards = shards[is_wanted(shards)]
        is_large = shards.radii > radii[shards.roots]
        done.append(shards[~is_large])
        if not is_large.any():
            return join(done)
        shards = _halves(shards[is_large])
