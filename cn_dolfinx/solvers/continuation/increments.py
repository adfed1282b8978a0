"""The increments from one value of a load to the next.

Friction's error is estimated by step doubling: an increment whose forces are in doubt is solved in one part and in
two, and the two parts are kept if the forces agree. The error of a model's own history is estimated from how far the
forces in the middle are from the straight line between those at the ends.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.log import log, quiet
from cn_dolfinx.core.parallel import collective
from cn_dolfinx.solvers.adjoint.path import Path
from cn_dolfinx.solvers.continuation.estimate import Comparison, Forces
from cn_dolfinx.solvers.problem import Problem
from cn_dolfinx.solvers.result import Result

_LEAST_SHARE = 2.0**-8  # of the way, below which a failure is final
_FINEST = 0.6  # tolerances: the share of the way at which an error that stays is a jump, as in a snap
_LEAST_BUDGET = 0.125  # of the tolerance, for one increment; few of the very short ones add to the error
_SAFETY = 0.8  # of the length that an estimate allows


class _TooLong(Exception):
    """Takes the share of the increment to try instead."""


class _InDoubt(Exception):
    """Takes the forces at the end of an increment whose error must be estimated, and the terms' snapshots there."""


class Leg:
    """The way from the present value of a load to a target. Places on it go from 0 to 1. Methods are collective.

    Args:
        problem: Whose unknown belongs to the present value.
        load: The constant.
        target: Its next value.
        options: For ``problem.solve``.
        update: Is called after each increment.
        tolerance: Of the forces; with None, increments are added only after a failure.
        keeps_path: For a derivative.
    """

    def __init__(
        self,
        problem: Problem,
        load: fem.Constant,
        target: np.ndarray,
        options: dict[str, Any],
        update: Callable[[], object] | None,
        tolerance: float | None,
        keeps_path: bool,
    ) -> None:
        self._problem, self._load, self._options, self._update = problem, load, options, update
        self._start, self._target = load.value.copy(), target
        self._control, self._objective = problem.control, problem.control.objective
        self._control.restart_if_at_rest()
        for adapter in self._objective.adapters:
            adapter.start_path()
        self._control.path = self._path(keeps_path)
        depends_on_path = update is not None or self._objective.has_friction
        self._tolerance = tolerance if depends_on_path and not np.array_equal(self._start, target) else None
        self._comparison = Comparison(problem)
        self._first: Forces | None = None

    def _path(self, is_kept: bool) -> Path:
        """The one that this leg goes on with, or begins."""
        objective, path = self._objective, self._control.path
        if not is_kept:
            return Path(path.states[-1:])
        if path.is_kept and path.states and not objective.largest(objective.dofs - path.states[-1].dofs):
            return path
        is_fresh = all([adapter.is_fresh for adapter in objective.adapters])
        return Path(start=(self._load, self._start) if is_fresh else None, is_kept=True)

    def _value(self, place: float) -> np.ndarray:
        return self._target if place == 1 else self._start + place * (self._target - self._start)

    def follow(self) -> Result:
        """Go to the target."""
        comm, before = self._objective.comm, self._control.steps
        done, length, increments = 0.0, 1.0, 0
        while True:
            count = math.ceil((1 - done) / length - 1e-9)
            end = 1.0 if count == 1 else done + (1 - done) / count
            try:
                result, growth = self._try(done, end)
            except _TooLong as advice:
                length = (end - done) * advice.args[0]
                log(
                    comm, f"Shortening the increment to {length:.3g} of the way, at {self._value(done)}", is_detail=True
                )
                continue
            except ConvergenceError as error:
                if (length := (end - done) / 2) < _LEAST_SHARE or np.array_equal(self._start, self._target):
                    raise error.reworded(
                        f"The load cannot go from {self._value(done)} towards {self._target}, however small the step. "
                        f"u and the load are at the last good state. {error}"
                    ) from error
                log(comm, f"Cutting the step back, at the load {self._value(done)}. {error}")
                continue
            increments += result.increments
            if self._update is not None:
                self._first = None if self._tolerance is None else self._comparison.forces()
                self._problem.keep_reactions()
                self._control.has_hidden_history = True
                with collective(comm):
                    self._update()
            if end == 1:
                self._control.log_barrier()
                self._control.path = self._control.path.at_value()
                return replace(result, iterations=self._control.steps - before, increments=increments)
            done, length = end, growth * (end - done)

    def _solve(
        self, place: float, inspect: Callable[[float | None], None] | None = None, trial: bool = False
    ) -> Result:
        control, self._load.value = self._control, self._value(place)
        control.inspect, control.is_trial = inspect, trial
        control.load = (self._load, place) if control.path.is_kept else None
        try:
            with quiet():
                return self._problem.solve(**self._options)
        finally:
            control.inspect, control.is_trial, control.load = None, False, None

    def _try(self, start: float, end: float) -> tuple[Result, float]:
        """One increment, and the factor on its length for the next. After any error, all is as it was."""
        objective, good = self._objective, self._load.value.copy()
        dofs, snapshots = objective.dofs, self._snapshots()
        try:
            if self._tolerance is None or end - start <= _FINEST * self._tolerance:
                return self._solve(end), 2.0
            return self._controlled(start, end, self._tolerance * max(end - start, _LEAST_BUDGET))
        except BaseException:
            self._load.value = good
            objective.move_to(dofs)
            self._return_to(snapshots)
            raise

    def _snapshots(self) -> list[Any]:
        return [(self._control.tail, self._control.path), *(adapter.snapshot() for adapter in self._objective.adapters)]

    def _return_to(self, snapshots: list[Any]) -> None:
        self._control.tail, self._control.path = snapshots[0]
        for adapter, snapshot in zip(self._objective.adapters, snapshots[1:], strict=True):
            adapter.return_to(snapshot)

    def _controlled(self, start: float, end: float, allowed: float) -> tuple[Result, float]:
        comparison, growth, place = self._comparison, 2.0, (start + end) / 2
        middle: Forces = []
        is_compared = False

        def review(share: float | None) -> None:
            nonlocal growth
            reviews = [adapter.review() for adapter in self._objective.adapters]
            excess = max((each.excess for each in reviews), default=0.0)
            if excess > 1 / _SAFETY:
                raise _TooLong(max(_SAFETY * (share or 1.0) / excess, _LEAST_SHARE))
            if share is None:
                growth = min(2.0, 1 / max(excess, 0.5))
                if self._update is not None or any(each.doubt > allowed for each in reviews):
                    raise _InDoubt(comparison.forces(), self._snapshots())

        def keep(share: float | None) -> None:
            if share is None:
                middle[:] = comparison.forces()

        def compare(share: float | None) -> None:
            nonlocal growth, is_compared
            # A repair after the check changes the forces too, and no shorter increment would lessen that.
            if share is not None or is_compared:
                return
            last, is_compared = comparison.forces(), True
            error = comparison.difference(coarse, last)
            if self._first is not None:
                line = [(a + b) / 2 for a, b in zip(self._first, last, strict=True)]
                error = max(error, 2 * comparison.difference(middle, line))
            if error > allowed:
                raise _TooLong(float(np.clip(_SAFETY * allowed / error, 0.25, 0.5)))
            growth = min(growth, 2.0 if 2 * error < allowed else 1.0)

        if self._update is not None and self._first is None:
            self._first = self._comparison.forces()
        try:
            return self._solve(end, review), growth
        except _InDoubt as doubt:
            coarse, snapshots = doubt.args
        # The two halves take the parameters that the whole has found, so that only friction tells them apart.
        self._return_to(snapshots)
        self._solve(place, keep, trial=True)
        result = self._solve(end, compare)
        return replace(result, increments=1 if self._update else 2), growth
