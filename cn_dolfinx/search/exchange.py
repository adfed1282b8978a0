"""Sparse communication: only ranks with something to tell each other exchange messages."""

from collections import Counter
from typing import Any

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.native import compiled

_TAG = 7321
received: Counter[str] = Counter()  # bytes from other ranks, which the benchmarks read


@compiled
def add_rows(rows: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """``np.add.at(out, rows, values)`` for matrices, at a fraction of its cost."""
    for n in range(len(rows)):
        for k in range(values.shape[1]):
            out[rows[n], k] += values[n, k]


def _size(parcel: Any) -> int:
    return sum(map(_size, parcel)) if isinstance(parcel, tuple) else parcel.nbytes


def deliver(comm: MPI.Comm, parcels: dict[int, Any]) -> dict[int, Any]:
    """Send arrays, or tuples of them, to ranks that do not expect them. Returns what came, by sender. Collective."""
    if comm.size == 1:
        return parcels
    graph = comm.Create_dist_graph([comm.rank], [len(parcels)], list(parcels))  # type: ignore[attr-defined]
    try:
        sources, destinations, _ = graph.Get_dist_neighbors()
        arrived = graph.neighbor_alltoall([parcels[rank] for rank in destinations])
    finally:
        graph.Free()
    received["search"] += sum(_size(each) for rank, each in zip(sources, arrived, strict=True) if rank != comm.rank)
    return dict(sorted(zip(sources, arrived, strict=True), key=lambda item: item[0]))


def point_ids(rank: int, rows: np.ndarray) -> np.ndarray:
    """Global names for rows of a rank's points."""
    return (rank << 32) + rows.astype(np.int64)


def split_ids(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ranks and the rows that :func:`point_ids` has named."""
    return ids >> 32, ids & 0xFFFFFFFF


def distinct(values: np.ndarray) -> np.ndarray:
    """``np.unique``, by sorting, which for many integers is far faster than its hash table."""
    values = np.sort(values)
    return values[np.diff(values, prepend=values[:1] - 1) != 0]


class Route:
    """Carries values from the owners of points to the ranks that work on them, and sums back.

    Attributes:
        rows: This rank's points that some rank works on. Owners' arrays have one row for each.
    """

    def __init__(self, comm: MPI.Comm, ids: np.ndarray) -> None:
        """Set up the route to the points ``ids``, which may repeat. Collective."""
        self._comm = comm
        unique, self._positions = np.unique(ids, return_inverse=True)
        ranks, rows = split_ids(unique)
        owners, starts = np.unique(ranks, return_index=True)
        bounds = [*starts, len(unique)]
        self._size = len(unique)
        self._wanted = {int(owner): slice(bounds[k], bounds[k + 1]) for k, owner in enumerate(owners)}
        asked = deliver(comm, {owner: rows[part] for owner, part in self._wanted.items()})
        self.rows = distinct(np.concatenate([np.empty(0, dtype=np.int64), *asked.values()]))
        self._offered = {rank: np.searchsorted(self.rows, rows) for rank, rows in asked.items()}

    def _swap(self, outgoing: dict[int, np.ndarray], incoming: dict[int, np.ndarray]) -> None:
        comm = self._comm
        if comm.rank in outgoing:
            incoming[comm.rank][:] = outgoing[comm.rank]
        requests = [comm.Irecv(buffer, rank, _TAG) for rank, buffer in incoming.items() if rank != comm.rank]
        requests += [comm.Isend(buffer, rank, _TAG) for rank, buffer in outgoing.items() if rank != comm.rank]
        MPI.Request.Waitall(requests)
        received["points"] += sum(buffer.nbytes for rank, buffer in incoming.items() if rank != comm.rank)

    def fetch(self, values: np.ndarray) -> np.ndarray:
        """From ``(rows, k)`` at the owners to ``(ids, k)``. Collective."""
        unique = np.empty((self._size, values.shape[1]), dtype=values.dtype)
        self._swap(
            {rank: values.take(rows, axis=0) for rank, rows in self._offered.items()},
            {rank: unique[part] for rank, part in self._wanted.items()},
        )
        return unique.take(self._positions, axis=0)

    def send_back(self, values: np.ndarray) -> np.ndarray:
        """From ``(ids, k)`` to their sums ``(rows, k)`` at the owners. Collective."""
        width = values.shape[1]
        unique, total = np.zeros((self._size, width)), np.zeros((len(self.rows), width))
        add_rows(self._positions, values, unique)
        incoming = {rank: np.empty((len(rows), width)) for rank, rows in self._offered.items()}
        self._swap({rank: unique[part] for rank, part in self._wanted.items()}, incoming)
        for rank, rows in self._offered.items():
            add_rows(rows, incoming[rank], total)
        return total
