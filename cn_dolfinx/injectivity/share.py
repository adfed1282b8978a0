"""A rank's share of the boundary, and its access to the patches of the others."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.spatial import cKDTree

from cn_dolfinx.core.parallel import global_max, global_min
from cn_dolfinx.injectivity.boundary import Boundary
from cn_dolfinx.injectivity.pairs import nearby_pairs
from cn_dolfinx.injectivity.patches import ROUND_OFF, TOLERANCE
from cn_dolfinx.injectivity.vectors import in_space
from cn_dolfinx.search.balls import meeting_balls
from cn_dolfinx.search.exchange import Route, deliver, point_ids


class Share:
    """The patches of a rank's cells. Methods are collective.

    Attributes:
        own: Those patches, and ``ids`` their names among the ranks.
        near: The own patches, and then those of other ranks that may meet them; ``near_ids`` are their names.
        pairs: Of ``near``, which may meet. Each has an own patch.
        clearance: The round-off of the coordinates.
    """

    def __init__(self, comm: MPI.Comm, own: Boundary) -> None:
        patches, self.comm, self.own = own.patches, comm, own
        self.ids, self._tree = point_ids(comm.rank, np.arange(len(patches))), cKDTree(patches.centres)
        self.clearance = ROUND_OFF * global_max(comm, abs(patches.net))
        margin = TOLERANCE + self.clearance / max(global_min(comm, patches.sizes), self.clearance, 1e-300)
        others = self.ids[:0]
        if comm.size > 1:
            others = meeting_balls(comm, in_space(patches.centres), patches.radii + 2 * margin * patches.sizes)[1]
            corners = patches.centres.min(axis=0, initial=np.inf), patches.centres.max(axis=0, initial=-np.inf)
            self._boxes = comm.allgather(corners)
        self.near, self.near_ids = self.view(others)[0], np.append(self.ids, np.unique(others))
        self.pairs = nearby_pairs(self.near.patches, margin) if len(patches) else np.empty((2, 0), dtype=np.int64)
        self.pairs = self.pairs[:, self.pairs.min(axis=0) < len(patches)]

    @cached_property
    def _table(self) -> np.ndarray:
        return self.own.table()

    def fetch(self, values: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """From a row of values for each own patch, the rows of any patches."""
        route = Route(self.comm, ids)
        return route.fetch(values[route.rows])

    def view(self, ids: np.ndarray) -> tuple[Boundary, np.ndarray]:
        """The own patches followed by the named ones of other ranks, and the row of each name."""
        if self.comm.size == 1:
            return self.own, ids
        is_foreign, table = ids >> 32 != self.comm.rank, self._table
        others = np.unique(ids[is_foreign])
        rows = np.where(is_foreign, len(table) + np.searchsorted(others, ids), ids - (self.comm.rank << 32))
        return Boundary.of(self.own.patches.basis, np.vstack([table, self.fetch(table, others)])), rows

    def _nearest_own(self, points: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        distances, rows = self._tree.query(points, count)
        return distances, np.append(self.ids, -1)[rows]

    def nearest(self, points: np.ndarray, count: int) -> np.ndarray:
        """The ids ``(points, count)`` of the patches whose centres are nearest to each point; -1 if they run out."""
        comm, (distances, ids) = self.comm, self._nearest_own(points, count)
        if comm.size == 1:
            return ids
        asked = {}
        for rank, (low, high) in enumerate(self._boxes):
            outside = np.linalg.norm(np.maximum(low - points, points - high).clip(min=0), axis=1)
            if rank != comm.rank and len(rows := np.flatnonzero(outside < distances[:, -1])):
                asked[rank] = rows
        questions = deliver(comm, {rank: points[rows] for rank, rows in asked.items()})
        answers = deliver(comm, {rank: self._nearest_own(each, count) for rank, each in questions.items()})
        for rank, answer in answers.items():
            rows = asked[rank]
            both, names = (
                np.hstack([ours[rows], theirs]) for ours, theirs in zip((distances, ids), answer, strict=True)
            )
            best = np.arange(len(rows))[:, None], np.argsort(both, axis=1)[:, :count]
            distances[rows], ids[rows] = both[best], names[best]
        return ids

    def gather(self, *masks: np.ndarray) -> tuple[Boundary, np.ndarray] | None:
        """On rank 0 the whole boundary, in an order that does not depend on the ranks, and masks of it as rows."""
        tables = self.comm.gather(np.column_stack([*masks, self._table]))
        if tables is None:
            return None
        table = np.concatenate(tables)
        table = table[np.lexsort(Boundary.of(self.own.patches.basis, table[:, len(masks) :]).patches.labels.T)]
        return Boundary.of(self.own.patches.basis, table[:, len(masks) :]), table[:, : len(masks)].T.astype(bool)
