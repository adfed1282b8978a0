"""Newton's steps for a mixed or an unsymmetric model.

The other fields, such as a pressure, first take their whole step. The displacement then goes as far along its own as
the forces do positive work. For a constraint this is a line search on the Lagrangian at the new multiplier.
"""

from typing import Any

import numpy as np

from cn_dolfinx.solvers.descent import Descent
from cn_dolfinx.solvers.lifting import Volumes
from cn_dolfinx.solvers.linesearch import step_length

_CLOSE = 1e-6  # the relative error below which round-off swamps the work, and whole steps are taken
_FAR = 1e-2  # the relative error above which a step that climbs is refused
_GAIN = 0.9  # of the least decrement so far


class DirectDescent(Descent):
    """A run on a :class:`DirectSystem`."""

    def _has_gained(self, point: Any) -> bool:
        has_fallen = self.decrement < _GAIN * self.least_decrement
        is_work_telling = self.system.relative(self.decrement) > _CLOSE and not self.system.is_beyond_repair
        return has_fallen or (is_work_telling and super()._has_gained(point))

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """See :class:`Descent`."""
        objective, system, start = self.objective, self.system, self._base.dofs
        error, step = system.relative(self.decrement), -system.precondition(gradient)
        if objective.part.is_whole and (error > _FAR or system.is_unstable):
            while objective.dot(gradient, step) > 0:
                system.stiffen()
                step = -system.precondition(gradient)
        longest = min(1.0, max(objective.length, objective.distance(start)) / max(objective.distance(step), 1e-300))
        longest *= objective.safe_step(longest * step)
        self._safe_step = longest * step
        if error > _CLOSE:
            # Under a constraint on the volume, no energy would object to a crushed cell.
            objective.move_to(start)
            longest = Volumes(objective).share(step, longest)
            longest = longest if system.is_plain else self._search(step, longest) or longest
            objective.move_to(start)
            objective.settle()
            self._base.energy = objective.energy()
        objective.expect(step, longest)
        return -longest * step

    def _search(self, step: np.ndarray, longest: float) -> float:
        objective = self.objective
        motion, start = step * ~objective.is_other, self._base.dofs + step * objective.is_other
        objective.move_to(start)
        objective.settle()
        energy, slope = objective.energy(), objective.dot(objective.gradient(), motion)
        if not np.isfinite(slope):
            objective.move_to(self._base.dofs)
            objective.forget()
            return 0.0
        # A step that restores a constraint may climb. A penalty on what is left of the violation outweighs that.
        penalty = 2 * max(slope, 0.0)

        def at(t: float) -> tuple[float, float]:
            objective.move_to(start + t * motion)
            if not np.isfinite(change := objective.energy() - energy):
                return np.inf, 0.0
            return change - penalty * t * (1 - t / 2), objective.dot(objective.gradient(), motion) - penalty * (1 - t)

        return step_length(at, slope - penalty, longest)
