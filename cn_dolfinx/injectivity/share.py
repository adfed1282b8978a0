"""A rank's share of the boundary, and its access to the patches of the others."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.parallel import global_box, global_min
from cn_dolfinx.injectivity.boundary import Boundary
from cn_dolfinx.injectivity.pairs import nearby_pairs
from cn_dolfinx.injectivity.patches import TOLERANCE, round_off
from cn_dolfinx.injectivity.seams import considered
from cn_dolfinx.injectivity.vectors import in_space
from cn_dolfinx.search.balls import meeting_balls
from cn_dolfinx.search.exchange import Route, deliver, point_ids, split_ids


class Share:
    """The patches of a rank's cells. Methods are collective.

    Attributes:
        own: Those patches, and ``ids`` their names among the ranks.
        near: The own patches, and then those of other ranks that may meet them; ``near_ids`` are their names.
        pairs: Of ``near``, which may meet and are ``considered``. Each has an own patch.
        seam_pairs: Likewise, those that are neighbours across a seam.
        clearance: The round-off of the coordinates.
    """

    def __init__(self, comm: MPI.Comm, own: Boundary) -> None:
        patches, self.comm, self.own = own.patches, comm, own
        self.ids = point_ids(comm.rank, np.arange(len(patches)))
        box = global_box(comm, patches.net)
        self.clearance = round_off(patches.basis, float(abs(box).max()), float(np.ptp(box, axis=0).max()))
        margin = TOLERANCE + self.clearance / max(global_min(comm, patches.sizes), self.clearance, 1e-300)
        self.near, self.near_ids, pairs = self._within(margin)
        kept = considered(self.near, pairs, self.clearance)
        self.pairs, self.seam_pairs = pairs[:, kept], pairs[:, ~kept & ~self.near.images[pairs].all(axis=0)]

    def around(self, margin: float) -> tuple[Boundary, np.ndarray, np.ndarray]:
        """As ``near``, ``near_ids`` and ``pairs``, if the balls round the patches grow by a share of their sizes."""
        near, ids, pairs = self._within(margin)
        return near, ids, pairs[:, considered(near, pairs, self.clearance)]

    def _within(self, margin: float) -> tuple[Boundary, np.ndarray, np.ndarray]:
        patches, others = self.own.patches, self.ids[:0]
        if self.comm.size > 1:
            radii = patches.radii + 2 * margin * patches.sizes
            others = np.unique(meeting_balls(self.comm, in_space(patches.centres), radii)[1])
        near = self.view(others)[0]
        pairs = nearby_pairs(near.patches, margin) if len(patches) else np.empty((2, 0), dtype=np.int64)
        return near, np.append(self.ids, others), pairs[:, pairs.min(axis=0) < len(patches)]

    @cached_property
    def _table(self) -> np.ndarray:
        return self.own.table()

    def fetch(self, values: np.ndarray, ids: np.ndarray) -> np.ndarray:
        """From a row of values for each own patch, the rows of any patches."""
        route = Route(self.comm, ids)
        return route.fetch(values[route.rows])

    def send(self, values: np.ndarray, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give rows of values to the owners of the named patches. Returns the own patches, and the rows for them."""
        owners, rows = split_ids(ids)
        parcels = {rank: (rows[owners == rank], values[owners == rank]) for rank in np.unique(owners).tolist()}
        arrived = (rows[:0], values[:0]), *deliver(self.comm, parcels).values()
        return np.concatenate([each[0] for each in arrived]), np.concatenate([each[1] for each in arrived])

    def view(self, ids: np.ndarray) -> tuple[Boundary, np.ndarray]:
        """The own patches followed by the named ones of other ranks, and the row of each name."""
        if self.comm.size == 1:
            return self.own, ids
        owners, own_rows = split_ids(ids)
        is_foreign, table = owners != self.comm.rank, self._table
        others = np.unique(ids[is_foreign])
        rows = np.where(is_foreign, len(table) + np.searchsorted(others, ids), own_rows)
        return Boundary.of(self.own.patches.basis, np.vstack([table, self.fetch(table, others)])), rows

    def pick(self, ids: np.ndarray) -> tuple[Boundary, np.ndarray]:
        """Only the named patches, and the row of each name."""
        names, rows = np.unique(ids, return_inverse=True)
        return Boundary.of(self.own.patches.basis, self.fetch(self._table, names)), rows

    def leading(self, rows: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """Of some own patches, those whose values are among the greatest few of all ranks. Labels decide a tie."""

        def best(values: np.ndarray, labels: np.ndarray) -> np.ndarray:
            return np.lexsort((*labels.T, -values))[:count]

        labels = self.own.patches.labels[rows]
        chosen = best(values, labels)
        offers = self.comm.allgather((values[chosen], labels[chosen], self.ids[rows[chosen]]))
        values, labels, ids = map(np.concatenate, zip(*offers, strict=True))
        return rows[chosen][np.isin(self.ids[rows[chosen]], ids[best(values, labels)])]
