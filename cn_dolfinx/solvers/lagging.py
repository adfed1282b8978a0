"""Forces that have no energy, such as those of friction, which a term stands for by an energy with lagged values.

As a rule the values are renewed before each step, to those foreseen for its end. That is Newton's method on the true
forces, and can go in a circle. Then *rounds* follow: in each the values are held, so that the energy falls.
"""

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.system import System

_FORESIGHT, _FORESEEN = 6, 0.02  # solves for the lagged values of a step, and the change of the step that ends them
_AITKEN = 0.1, 2.0  # the bounds on the relaxation of those solves
_PATIENCE, _LOWER = 8, 0.5  # steps in which the decrement must fall by this factor below its last low
_OUT = 0.03  # of the decrement at the start of the rounds, at which they end
ROUND = 1e-3  # of its decrement, to which a round goes
_WILD = 10  # times its last low; once there have been rounds, such a decrement brings them back at once
_MOST_RELAPSES = 2  # into rounds, after which they go on to the end
_MOST_ROUNDS = 30  # with no gain; a shorter load step is then the faster way
_FIRST_SHARE, _SHARES = 0.5, (0.15, 1.0)  # of their change, that the values take from round to round


def _aitken(objective: Objective, factor: float, last: np.ndarray | None, change: np.ndarray) -> float:
    """The relaxation of a fixed-point iteration, from its last one and two changes. It is negative if they grow."""
    if last is None:
        return factor
    last, turn = objective.part.restricted(last), objective.part.restricted(change - last)
    norm = objective.dot(turn, turn)
    return -factor * objective.dot(last, turn) / norm if norm else factor


class Lagging:
    """Methods are collective.

    Attributes:
        terms: Those that lag.
        in_rounds: Whether the values are to be held until the energy is near its minimum.
    """

    def __init__(self, objective: Objective, system: System) -> None:
        self._objective, self._system = objective, system
        self.terms = [term for term in objective.terms if term.is_lagged]
        self.in_rounds, self._low, self._stalls = False, np.inf, 0
        self._share, self._relapses = _FIRST_SHARE, -1
        self._last: np.ndarray | None = None

    def catch_up(self) -> bool:
        """Move the terms to the present state, and tell whether they have lagged."""
        if has_lagged := any([term.catch_up() for term in self.terms]):
            self._system.forget()
        return has_lagged

    def _step_after(self, step: np.ndarray, share: float) -> np.ndarray:
        for term in self.terms:
            term.anticipate(self._objective.holder.restricted(step), share)
        return -self._system.precondition(self._objective.gradient())

    def foresee(self) -> None:
        """Choose the values for the next step or round. The system is set up for the present state."""
        objective = self._objective
        step, relaxation, last = -self._system.precondition(objective.gradient()), 1.0, None
        if self.in_rounds:
            # A round ends in equilibrium, whose forces are truer than any that a step foresees.
            step = step if self._last is None else 0 * step
            change = self._step_after(step, 1.0)
            self._note(np.sqrt(abs(objective.dot(change, objective.gradient()))))
            share = _aitken(objective, self._share, self._last, change)
            # Changes that grow in one direction lead away from an unstable state, and a small share would creep.
            self._share, self._last = 1.0 if share < 0 else float(np.clip(share, *_SHARES)), change
            self._step_after(step, self._share)
            return
        for _ in range(_FORESIGHT):
            change = self._step_after(step, 1.0) - step
            off, whole = map(objective.part.restricted, (change, step))
            if objective.dot(off, off) <= _FORESEEN**2 * objective.dot(whole, whole):
                break
            relaxation = float(np.clip(_aitken(objective, relaxation, last, change), *_AITKEN))
            step, last = step + relaxation * change, change
        self._note(np.sqrt(abs(objective.dot(step, objective.gradient()))))

    def _note(self, decrement: float) -> None:
        may_end = self._relapses < _MOST_RELAPSES
        if decrement < self._low * (_OUT if self.in_rounds and may_end else _LOWER):
            self.in_rounds, self._low, self._stalls = self.in_rounds and not may_end, decrement, 0
        self._stalls += 1
        if self._stalls > _PATIENCE + _MOST_ROUNDS:
            raise ConvergenceError("Friction goes in a circle between sticking and slipping. Apply the load in steps.")
        if not self.in_rounds and (
            self._stalls == _PATIENCE or (self._relapses >= 0 and decrement > _WILD * self._low)
        ):
            self.in_rounds, self._low, self._share, self._last = True, decrement, _FIRST_SHARE, None
            self._relapses += 1
            for term in self.terms:
                term.steady()
