"""Questions about points, which go only to the ranks that are near enough to answer them."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy.spatial import cKDTree

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.search.exchange import deliver, point_ids


class Regions:
    """The box of each rank's points ``(n, dim)``. Collective."""

    def __init__(self, comm: MPI.Comm, points: np.ndarray) -> None:
        self._comm = comm
        boxes = comm.allgather((points.min(axis=0), points.max(axis=0)) if len(points) else None)
        self._others = {rank: box for rank, box in enumerate(boxes) if box is not None and rank != comm.rank}

    def ask[T](
        self, points: np.ndarray, reaches: np.ndarray | float, answer: Callable[[np.ndarray], T]
    ) -> list[tuple[np.ndarray, T]]:
        """Have the other ranks answer for the points in reach of their boxes. Gives each one's rows and answer."""
        comm, asked = self._comm, {}
        with collective(comm):
            for rank, (low, high) in self._others.items():
                outside = np.linalg.norm(np.maximum(low - points, points - high).clip(min=0), axis=1)
                if len(rows := np.flatnonzero(outside <= reaches)):
                    asked[rank] = rows
        questions = deliver(comm, {rank: points[rows] for rank, rows in asked.items()})
        with collective(comm):
            answers = {rank: answer(each) for rank, each in questions.items()}
        return [(asked[rank], each) for rank, each in deliver(comm, answers).items()]


class SharedTree:
    """A k-d tree of the points ``(n, dim)`` of all ranks, of which each holds its own. Collective."""

    def __init__(self, comm: MPI.Comm, points: np.ndarray) -> None:
        self._tree, self._regions = cKDTree(points), Regions(comm, points)
        self._ids = np.append(point_ids(comm.rank, np.arange(len(points))), -1)

    def nearest(self, points: np.ndarray, count: int) -> np.ndarray:
        """The ids ``(points, count)`` of the nearest to each point, in order; -1 if they run out. Collective."""

        def own(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            distances, rows = self._tree.query(points, np.arange(count) + 1)
            return distances, self._ids[rows]

        distances, ids = own(points)
        for rows, (more, names) in self._regions.ask(points, distances[:, -1], own):
            both, names = np.hstack([distances[rows], more]), np.hstack([ids[rows], names])
            best = np.arange(len(rows))[:, None], np.argsort(both, axis=1, kind="stable")[:, :count]
            distances[rows], ids[rows] = both[best], names[best]
        return ids
