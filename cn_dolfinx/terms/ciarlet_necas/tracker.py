"""Follows y, and searches again only when the kept candidates may have become incomplete."""

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.native import compiled
from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.search import tree
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.deformation import NOT_FINITE, Deformation
from cn_dolfinx.spaces.nodes import node_kinds
from cn_dolfinx.terms.ciarlet_necas.law import Law
from cn_dolfinx.terms.ciarlet_necas.points import Points
from cn_dolfinx.terms.ciarlet_necas.search import Candidates, find_candidates
from cn_dolfinx.terms.ciarlet_necas.state import State
from cn_dolfinx.terms.ciarlet_necas.sweep import safe_fraction

_MARGIN = 0.2  # of the spacing of points: any more, and each point's own neighbours become candidates
_RENEW = 0.75  # the share of a margin whose use brings the next search forward


@compiled
def _room(y: np.ndarray, cloud: np.ndarray) -> tuple[float, float]:
    """The greatest share of a margin that points have used, or NaN, and the least distance that is left."""
    used, left, total = 0.0, np.inf, 0.0
    for i in range(len(y)):
        a, b, c = y[i, 0] - cloud[i, tree.Y], y[i, 1] - cloud[i, tree.Y + 1], y[i, 2] - cloud[i, tree.Y + 2]
        moved, margin = np.sqrt(a * a + b * b + c * c), cloud[i, tree.MARGIN]
        used, left, total = max(used, moved / margin), min(left, margin - moved), total + moved
    return used if np.isfinite(total) else np.nan, left


@compiled
def _all_within(dofs: np.ndarray, before: np.ndarray, levers: np.ndarray, distance: float) -> bool:
    """Whether no node's change, times its lever, exceeds a distance or is NaN."""
    within, limit = 0, distance * distance
    if len(dofs) == 2 * len(levers):
        for n in range(len(levers)):
            a, b = dofs[2 * n] - before[2 * n], dofs[2 * n + 1] - before[2 * n + 1]
            within += (a * a + b * b) * levers[n] ** 2 <= limit
    else:
        for n in range(len(levers)):
            a, b = dofs[3 * n] - before[3 * n], dofs[3 * n + 1] - before[3 * n + 1]
            within += (a * a + b * b + (dofs[3 * n + 2] - before[3 * n + 2]) ** 2) * levers[n] ** 2 <= limit
    return within == len(levers)


def _levers(y: Deformation, table: np.ndarray) -> np.ndarray:
    """For each node a factor, such that no point moves farther than the greatest change of a node times its factor."""
    kinds = node_kinds(y.space)
    values = np.arange(table.shape[1]) % (2**y.dim if is_bfs(y.space) else 1) == 0
    of_values, of_derivatives = (abs(table[:, columns]).sum(axis=1).max() for columns in (values, ~values))
    return np.where(kinds == 0, np.float32(of_values / 0.9), np.float32(of_derivatives / 0.09))


class Tracker:
    """The state of the pair sum over the points of some cells.

    The search takes in every pair that is within both points' margins of contributing. Until a point leaves its
    margin, no other pair can contribute, so reusing the candidates is exact. As long as the dofs prove that, y is
    evaluated only at the candidates.
    """

    def __init__(self, y: Deformation, cells: np.ndarray, orders: np.ndarray) -> None:
        self._comm, self._dofs = y.comm, y.function.x.array
        self.points = Points(y, cells, orders)
        self._cloud = np.zeros((len(self.points.x), tree.COLUMNS))
        self._cloud[:, tree.X : tree.X + 3] = self.points.x
        self._cloud[:, tree.MARGIN] = _MARGIN * self.points.weights ** (1 / y.dim)
        self._state: State | None = None
        # With few cells, evaluating y costs less than looking at all dofs.
        self._levers = _levers(y, self.points.table) if 8 * len(cells) >= len(y.space.dofmap.list) else None
        self._before, self._left = np.empty(0 if self._levers is None else len(self._dofs)), 0.0

    def _candidates(self, law: Law) -> tuple[Candidates, np.ndarray]:
        """Those for the present y, and y at their owned points."""
        last, levers = self._state, self._levers
        kept = last is not None and law.rule == last.law.rule
        sure = kept and levers is not None and _all_within(self._dofs, self._before, levers, self._left)
        if not on_any_rank(self._comm, not sure):
            assert last is not None
            return last.candidates, self.points.deformed(last.rows)
        y, self._state = self.points.deformed(), None
        used, self._left = _room(y, self._cloud)
        flags = np.array([np.isnan(used), used > _RENEW])
        self._comm.Allreduce(MPI.IN_PLACE, flags, op=MPI.LOR)
        if flags[0]:
            raise ValueError(NOT_FINITE)
        if levers is not None:
            self._before[:] = self._dofs
        if last is not None and kept and not flags[1]:
            return last.candidates, y.take(last.rows, axis=0)
        self._cloud[:, tree.Y : tree.Y + 3] = y
        self._left = self._cloud[:, tree.MARGIN].min(initial=np.inf)
        candidates = find_candidates(self._comm, self._cloud, self.points.weights, law.rule)
        return candidates, y.take(candidates.route.rows, axis=0)

    def state(self, law: Law) -> State:
        """The state at the present y, whose ghost values must be up to date. Collective."""
        last = self._state
        candidates, y = self._candidates(law)
        same = (
            last is not None and candidates is last.candidates and law == last.law and np.array_equal(y, last.owned_y)
        )
        if on_any_rank(self._comm, not same) or last is None:
            last = State(self._comm, self.points, candidates, law, y)
        self._state = last
        return last

    def safe_step(self, law: Law, step: np.ndarray) -> float:
        """The fraction of a step of the local dofs that no pair can jump. Collective."""
        cloud = self._cloud.copy()
        cloud[:, tree.Y : tree.Y + 3] = self.points.deformed()
        cloud[:, tree.STEP : tree.STEP + 3] = self.points.gather_all(step)
        cloud[:, tree.MARGIN] = 0
        return safe_fraction(self._comm, cloud, law.rule)
