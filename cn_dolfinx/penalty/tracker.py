"""Follows y, and searches again only when the kept candidates may have become incomplete."""

from mpi4py import MPI

import numpy as np

from cn_dolfinx._native import compiled
from cn_dolfinx._parallel import on_any_rank
from cn_dolfinx.penalty import tree
from cn_dolfinx.penalty.law import Law
from cn_dolfinx.penalty.points import Points
from cn_dolfinx.penalty.search import find_candidates
from cn_dolfinx.penalty.state import State
from cn_dolfinx.penalty.sweep import safe_fraction
from cn_dolfinx.spaces.deformation import NOT_FINITE, Deformation

_MARGIN = 0.2  # of the spacing of points: any more, and each point's own neighbours become candidates


@compiled
def _greatest_drift(y: np.ndarray, cloud: np.ndarray) -> float:
    """The greatest squared distance from the cloud's positions, in margins; NaN if y is not finite."""
    drift = total = 0.0
    for i in range(len(y)):
        a, b, c = y[i, 0] - cloud[i, tree.Y], y[i, 1] - cloud[i, tree.Y + 1], y[i, 2] - cloud[i, tree.Y + 2]
        moved = (a * a + b * b + c * c) / cloud[i, tree.MARGIN] ** 2
        drift, total = max(drift, moved), total + moved
    return drift if np.isfinite(total) else np.nan


@compiled
def _copy_if_changed(dofs: np.ndarray, seen: np.ndarray) -> bool:
    changes = 0
    for i in range(len(dofs)):
        changes += dofs[i] != seen[i]
        seen[i] = dofs[i]
    return changes > 0


class Tracker:
    """The state of the pair sum over the points of some cells.

    The search takes in every pair that is within both points' margins of contributing. Until a point leaves its
    margin, no other pair can contribute, so reusing the candidates is exact.
    """

    def __init__(self, y: Deformation, cells: np.ndarray, orders: np.ndarray) -> None:
        self._comm = y.comm
        self.points = Points(y, cells, orders)
        self._cloud = np.zeros((len(self.points.x), tree.COLUMNS))
        self._cloud[:, tree.X : tree.X + 3] = self.points.x
        self._cloud[:, tree.MARGIN] = _MARGIN * self.points.weights ** (1 / y.dim)
        self._state: State | None = None
        # Comparing the dofs is cheaper than evaluating y, unless only a few cells are tracked.
        self._dofs = y.function.x.array
        self._seen = np.full_like(self._dofs, np.nan) if 4 * len(cells) >= len(y.space.dofmap.list) else None

    def state(self, law: Law) -> State:
        """The state at the present y, whose ghost values must be up to date. Collective."""
        last, seen = self._state, self._seen
        changed = on_any_rank(self._comm, seen is None or _copy_if_changed(self._dofs, seen))
        if not changed and last is not None and law == last.law:
            return last
        y, self._state = self.points.deformed(), None
        drift = _greatest_drift(y, self._cloud)
        moved = last is None or not np.array_equal(y.take(last.rows, axis=0), last.owned_y)
        flags = np.array([np.isnan(drift), drift > 1, moved])
        self._comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.LOR)
        broken, escaped, moved = flags
        if broken:
            raise ValueError(NOT_FINITE)
        if last is None or escaped or law.rule != last.law.rule:
            self._cloud[:, tree.Y : tree.Y + 3] = y
            candidates = find_candidates(self._comm, self._cloud, self.points.weights, law.rule)
        elif moved or law != last.law:
            candidates = last.candidates
        else:
            self._state = last
            return last
        self._state = State(self._comm, self.points, candidates, law, y.take(candidates.route.rows, axis=0))
        return self._state

    def safe_step(self, law: Law, step: np.ndarray) -> float:
        """The fraction of a step of the local dofs that no pair can jump. Collective."""
        cloud = self._cloud.copy()
        cloud[:, tree.Y : tree.Y + 3] = self.points.deformed()
        cloud[:, tree.STEP : tree.STEP + 3] = self.points.gather_all(step, np.zeros_like(self.points.x))
        cloud[:, tree.MARGIN] = 0
        return safe_fraction(self._comm, cloud, law.rule)
