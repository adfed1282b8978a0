"""The pair sum and its derivatives at one deformation, in terms of points."""

from collections.abc import Iterator
from functools import cached_property

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.terms.ciarlet_necas import kernel
from cn_dolfinx.terms.ciarlet_necas.law import Law
from cn_dolfinx.terms.ciarlet_necas.points import Points
from cn_dolfinx.terms.ciarlet_necas.search import Candidates

_KEPT_PAIRS_A_POINT = 8
_KEPT_PAIRS = 500_000


class State:
    """The sum over ordered pairs, without the penalty's prefactor. All methods are collective.

    Attributes:
        rows: The owned points that results refer to. All others contribute nothing.
        pair_count: The contributing pairs that this rank has worked on for :attr:`sums`.
    """

    def __init__(self, comm: MPI.Comm, points: Points, candidates: Candidates, law: Law, y: np.ndarray) -> None:
        self.comm, self.points, self.candidates, self.law = comm, points, candidates, law
        self.route = candidates.route
        self.rows = self.route.rows
        self.owned_y, self.pair_count = y, 0
        self._y = self.route.fetch(y).T.copy()
        self._kept: list[tuple[np.ndarray, np.ndarray]] | None = None

    def pairs(self) -> Iterator[np.ndarray]:
        """This rank's contributing pairs, in batches. Not collective."""
        return kernel.contributing_pairs(self.candidates.blocks, self.candidates.x, self._y, self.law)

    def _arguments(self, pairs: np.ndarray) -> tuple:
        x = self.candidates.x
        return pairs, x, self._y, self.candidates.weights, self.law.shape, self.law.table(pairs, x, self._y)

    @cached_property
    def sums(self) -> np.ndarray:
        """For each of ``rows``, the gradient (three columns) and the share of the sum."""
        sums = np.zeros((len(self.candidates.weights), 4))
        with collective(self.comm):
            for pairs in self.pairs():
                kernel.add_sums(*self._arguments(pairs), sums)
                self.pair_count += len(pairs)
        return self.route.send_back(sums)

    def is_deep(self, dim: int) -> bool:
        """Whether two parts are about to overlap, or do."""
        x, spacings = self.candidates.x, self.candidates.weights ** (1 / dim)
        return on_any_rank(
            self.comm, any(kernel.any_deep(p, x, self._y, spacings, self.law.rule) for p in self.pairs())
        )

    def stiffness(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Batches of pairs and their second derivatives; kept while that takes memory linear in the points."""
        if self._kept is not None:
            yield from self._kept
            return
        room = _KEPT_PAIRS + _KEPT_PAIRS_A_POINT * len(self.points.x)
        kept = []
        for pairs in self.pairs():
            batch = pairs, kernel.pair_stiffness(*self._arguments(pairs))
            room -= len(pairs)
            if room >= 0:
                kept.append(batch)
            yield batch
        self._kept = kept if room >= 0 else None

    def hessian_action(self, v: np.ndarray, convex: bool) -> np.ndarray:
        """The Hessian, or the sum of the positive parts of its pairs, times a vector ``(rows, 3)``."""
        v = self.route.fetch(v)
        out = np.zeros_like(v)
        for pairs, stiffness in self.stiffness():
            kernel.add_action(pairs, stiffness, 0.0 if convex else -np.inf, v, out)
        return self.route.send_back(out)

    def hessian_diagonal(self) -> np.ndarray:
        """The diagonal blocks ``(rows, 3, 3)`` of the Hessian."""
        out = np.zeros((len(self.candidates.weights), 9))
        for pairs, stiffness in self.stiffness():
            kernel.add_diagonal(pairs, stiffness, out)
        return self.route.send_back(out).reshape(-1, 3, 3)
