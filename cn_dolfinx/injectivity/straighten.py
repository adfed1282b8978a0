"""A closed surface of straight pieces that follows the boundary, most closely where it overlaps thinly."""

import numpy as np

from cn_dolfinx.core.parallel import global_min, on_any_rank
from cn_dolfinx.injectivity.pairs import child_pairs
from cn_dolfinx.injectivity.patches import TOLERANCE, Patches, width_between
from cn_dolfinx.injectivity.share import Share

_EVEN_PIECES = {2: 2000, 3: 30_000}
_MOST_PAIRS = {2: 1000, 3: 30_000}


def _pressed(patches: Patches, pairs: np.ndarray) -> np.ndarray:
    """The pairs that face each other with no room between them."""
    pairs = pairs[:, (patches.normals[pairs[0]] * patches.normals[pairs[1]]).sum(axis=1) < -0.5]
    return pairs[:, width_between(patches.net[pairs[0]], patches.net[pairs[1]], patches.normals[pairs[0]]) <= 0]


def _seams(parents: Patches) -> np.ndarray:
    """Thin triangles that close the cracks between split triangles and whole ones. Those of two ranks cancel."""
    names = (parents.labels + np.roll(parents.labels, -1, axis=1)).ravel()
    _, first, counts = np.unique(names, return_index=True, return_counts=True)
    middles = parents.basis.basis((np.eye(3) + np.roll(np.eye(3), -1, axis=0)) / 2) @ parents.net
    seams = np.stack([parents.corners, np.roll(parents.corners, -1, axis=1), middles], axis=2).reshape(-1, 3, 3)
    return np.concatenate([seams[first[counts == 1]], seams[np.isin(names, names[first[counts > 2]])]])


def straighten(share: Share) -> tuple[np.ndarray, np.ndarray]:
    """Pieces ``(n, dim, dim)`` for the own patches, and points of their thin overlaps. Collective.

    Other ranks' patches are split along with the own ones that they press on.
    """
    comm, patches, dim, owned = share.comm, share.near.patches, share.own.patches.dim, len(share.ids)
    pairs, is_even, done = _pressed(patches, share.pairs), True, []
    margin, hints = 2 * TOLERANCE * global_min(comm, patches.sizes), np.empty((0, dim))
    while True:
        is_own, chosen = patches.roots < owned, np.zeros(len(patches), dtype=bool)
        count, pair_count = comm.allreduce(np.array([is_own.sum(), is_own[pairs].sum() / 2]))
        if pair_count:
            hints = patches.centres[np.unique(pairs[is_own[pairs]])]
        is_even &= on_any_rank(comm, patches.are_curved.any()) and count * 2 ** (dim - 1) <= _EVEN_PIECES[dim]
        if is_even:
            chosen[:] = True
        elif pair_count * 2 ** (dim - 1) <= _MOST_PAIRS[dim]:
            chosen[pairs[:, patches.are_curved[pairs].any(axis=0)]] = True
        done.append(patches.corners[is_own & ~chosen])
        if not on_any_rank(comm, chosen.any()):
            return np.concatenate(done), hints
        if dim == 3 and not is_even:
            done.append(_seams(patches[is_own & chosen]))
        pairs = (np.cumsum(chosen) - 1)[pairs[:, chosen[pairs].all(axis=0)]]
        patches = patches[chosen].split()
        pairs = _pressed(patches, child_pairs(patches, pairs, margin))
