"""The one test of convergence, and the one of failure."""

import numpy as np

from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.objective import Objective

TOLERANCE = 1e-10  # of the displacement; Newton's method gains the last digits in one step
_ROUND_OFF = 1e-15  # a few units in the last place
_ENERGY_ROUND_OFF = 1e-11  # of a sum over many cells
_STALLED = 1e3  # tolerances within which a solve that gains no more has converged
_CONTACT_ROUND_OFF = 1e4  # times the body's: a gap has a hundred times the round-off, on a spring that is far stiffer
_WINDOW = 4  # steps, over which a cycle shows
_MOST_STALLS = 6  # windows in a row
_MOST_CREEPS = 25  # windows in a row; the energy falls along any step downhill, however short it is cut
_ONWARD = 0.3  # of the way travelled in a window, that a solve must end up from its start to go in no circle
_CIRCLING = 0.1  # likewise of all the way since the error last halved, which shows a cycle longer than a window
_CREEPING = 0.01  # of the length of Newton's steps, that it must take of them


class Scale:
    """Turns sizes in the energy norm into errors relative to the displacement, which have no units. Collective."""

    def __init__(self, objective: Objective, system: LinearSystem) -> None:
        self._objective, self._system = objective, system
        self._size = self._noise = self._round_off = 0.0

    def update(self) -> None:
        """Follow the displacement. Where that is all but 0, round-off in the positions takes its place."""
        objective, jacobian, dofs = self._objective, self._system.jacobian, self._objective.dofs
        size, others, diagonal = abs(dofs), dofs * objective.is_other, self._system.preconditioner.diagonal
        if objective.y is not None:
            size[objective.part.places] += abs(objective.identity.ravel())
            self._noise = 10 * _ROUND_OFF * jacobian.local_energy(objective.part.extended(objective.identity.ravel()))
        energy = jacobian.local_energy(dofs - objective.undeformed) + objective.dot(others, diagonal * others)
        self._round_off = _ROUND_OFF * np.sqrt(objective.dot(size, diagonal * size))
        self._size = max(np.sqrt(energy), self._round_off / TOLERANCE)

    def attainable(self, tolerance: float) -> float:
        """The error within which a solve that gains no more has converged."""
        return max(_STALLED * tolerance, self.relative(_CONTACT_ROUND_OFF * self._round_off))

    def relative(self, size: float) -> float:
        """For the root of twice an energy."""
        return size / max(self._size, 1e-200)

    def error(self, forces: np.ndarray) -> float:
        """That of the displacement, which forces out of balance stand for."""
        return self.relative(self._system.decrement(forces))

    def noise(self, energy: float) -> float:
        """A change of an energy that round-off could explain."""
        return _ENERGY_ROUND_OFF * abs(energy) + self._noise


class Progress:
    """Tells a solve that is on its way, as through a snap, from one that goes in a circle or creeps. Collective.

    Attributes:
        stalls: The windows of steps that have done so since the error last halved.
    """

    def __init__(self, objective: Objective, scale: Scale) -> None:
        self._objective, self._scale = objective, scale
        self.restart()

    def restart(self) -> None:
        """Take note that the equations have changed."""
        self._least, self.stalls, self._first, self._travelled = np.inf, 0, self._objective.dofs, 0.0
        self._creeps = 0
        self._open_window()

    def _open_window(self) -> None:
        self._start, self._steps, self._has_fallen = self._objective.dofs, 0, False
        self._taken = self._proposed = 0.0

    def note(self, error: float, proposed: float, length: float, has_fallen: bool) -> None:
        """Take a step: the error before it, its size, the share that was taken, and whether a true energy fell."""
        if error < self._least / 2:
            self.restart()
            self._least = error
            return
        self._steps, self._has_fallen = self._steps + 1, self._has_fallen or has_fallen
        self._taken, self._proposed = self._taken + length * proposed, self._proposed + proposed
        if self._steps == _WINDOW or length == 0:
            onward, away = (
                self._objective.distance(self._objective.dofs - each) for each in (self._start, self._first)
            )
            self._travelled += self._taken
            is_moving = onward > _ONWARD * self._taken and away > _CIRCLING * self._travelled
            is_creeping = self._taken <= _CREEPING * self._proposed
            is_moving &= not is_creeping
            self._creeps = self._creeps + 1 if is_creeping else 0
            self.stalls += not (self._has_fallen or (is_moving and error > self._scale.attainable(TOLERANCE)))
            self._open_window()

    def is_slow(self, error: float) -> bool:
        """Whether the last step, which has left this error, has failed to halve it."""
        return error > self._least / 2

    def has_converged(self, error: float, goal: float, tolerance: float) -> bool:
        """Whether an error is below a goal, or as near to the method's tolerance as round-off lets it get."""
        return error <= goal or (self.stalls > 0 and error <= self._scale.attainable(tolerance))

    @property
    def has_failed(self) -> bool:
        """Whether more steps would be in vain."""
        return self.stalls >= _MOST_STALLS or self._creeps >= _MOST_CREEPS
