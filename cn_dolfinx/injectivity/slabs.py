"""Deals straight pieces to the ranks by their last coordinate, so that each can cut up one slab of space."""

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.parallel import global_quantiles
from cn_dolfinx.injectivity.patches import TOLERANCE
from cn_dolfinx.search.exchange import deliver

_ASIDE = 7.3 * TOLERANCE  # of the whole height: keeps a cut off the pieces that lie level


class Slabs:
    """One slab for each rank, with about equal numbers of some pieces ``(n, corners, dim)``. Collective.

    Args:
        bottom: The least height that they must hold.
        top: The greatest.

    Attributes:
        low: The height at which this rank's slab starts.
        high: That at which the next one starts.
    """

    def __init__(self, comm: MPI.Comm, pieces: np.ndarray, bottom: float, top: float) -> None:
        self._comm, self._margin = comm, _ASIDE * (top - bottom)
        cuts = global_quantiles(comm, pieces[..., -1].mean(axis=1), np.arange(1, comm.size) / comm.size)
        self._cuts = np.concatenate([[bottom - 2 * self._margin], cuts, [top + self._margin]]) + self._margin
        self.low, self.high = self._cuts[comm.rank : comm.rank + 2]

    def deal(self, pieces: np.ndarray) -> np.ndarray:
        """The pieces of all ranks that reach into this rank's slab, or nearly so. Collective."""
        lows, highs = pieces[..., -1].min(axis=1) - self._margin, pieces[..., -1].max(axis=1) + self._margin
        parcels = {}
        for rank in range(self._comm.size):
            if len(parcel := pieces[(lows <= self._cuts[rank + 1]) & (highs >= self._cuts[rank])]):
                parcels[rank] = parcel
        return np.concatenate([pieces[:0], *deliver(self._comm, parcels).values()])
