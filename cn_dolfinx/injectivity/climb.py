"""The greatest value of a function on each of many segments or triangles, by pattern search."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.injectivity.bernstein import simplex

# Values at barycentric points ``(n, dim)`` of the patches ``rows`` ``(n,)``.
Height = Callable[[np.ndarray, np.ndarray], np.ndarray]

_SAMPLES = {2: 8, 3: 4}  # intervals along an edge; more than a cubic has hills
_MOST_ROUNDS = 60  # about 30 halvings, to 1e-10 of a patch, and as many moves


def _tracks(dim: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The moves, and for each search the corners and the moves that it may use.

    Each edge of a triangle has its own search, since one over the face stalls on the crest where two ridges cross.
    """
    corners = np.vstack([np.ones((1, dim), dtype=bool), *[~np.eye(3, dtype=bool)] * (dim == 3)])
    moves = (np.eye(dim)[:, None] - np.eye(dim))[~np.eye(dim, dtype=bool)]
    if dim == 3:
        # From a corner, the other moves only follow the edges.
        moves = np.vstack([moves, 0.5 - 1.5 * np.eye(3)])
    return moves, corners, ((moves == 0) | corners[:, None]).all(axis=2)


def climb(
    height: Height,
    rows: np.ndarray,
    dim: int,
    wanted: Callable[[np.ndarray], np.ndarray],
    comm: MPI.Comm = MPI.COMM_SELF,
) -> tuple[np.ndarray, np.ndarray]:
    """The greatest value found on each patch, and its barycentric point.

    Args:
        height: The function.
        rows: The patches.
        dim: The number of their corners.
        wanted: From the greatest values so far, the value that is worth a further search on each patch.
        comm: The ranks that keep in step, so that the two functions may be collective.
    """
    lattice, (moves, corners, allowed) = simplex(dim, _SAMPLES[dim]).lattice, _tracks(dim)
    samples = height(rows.repeat(len(lattice)), np.tile(lattice, (len(rows), 1))).reshape(len(rows), 1, len(lattice))
    samples = np.where(((lattice == 0) | corners[:, None]).all(axis=2), samples, -np.inf)
    values, weights = samples.max(axis=2).ravel(), lattice[samples.argmax(axis=2).ravel()]
    steps, active = np.full(len(values), 0.5 / _SAMPLES[dim]), np.flatnonzero(np.isfinite(values))
    for _ in range(_MOST_ROUNDS):
        if not on_any_rank(comm, len(active)):
            break
        owners, tracks = np.divmod(active, len(corners))
        trials = weights[active, None] + steps[active, None, None] * moves
        valid = allowed[tracks] & (trials >= 0).all(axis=2)
        found = np.repeat(values[active, None], len(moves), axis=1)
        found[valid] = height(rows[owners[valid.nonzero()[0]]], trials[valid])
        best, spread = found.argmax(axis=1), abs(found - values[active, None]).max(axis=1)
        better = found.max(axis=1) > values[active]
        values[active[better]], weights[active[better]] = found[better, best[better]], trials[better, best[better]]
        steps[active[~better]] /= 2
        # The top of a hill is within two steps, and no steeper than its foot.
        active = active[values[active] + 2 * spread > wanted(values.reshape(-1, len(corners)).max(axis=1))[owners]]
    best = len(corners) * np.arange(len(rows)) + values.reshape(-1, len(corners)).argmax(axis=1)
    return values[best], weights[best]
