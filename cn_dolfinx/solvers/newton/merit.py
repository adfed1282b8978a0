"""The merit function along one Newton step.

For a plain energy it is that energy. With multipliers it is their augmented Lagrangian. Forces without a potential,
such as the change of friction with the pressure, count as dead loads with the values that the step foresees.

Other fields, such as a pressure, first take their whole step, so that the function is the Lagrangian at the new
multiplier. In each case it starts with the slope -c, where c is the curvature of the step's quadratic model.
"""

import numpy as np

from cn_dolfinx.solvers.newton.convergence import Scale
from cn_dolfinx.solvers.objective import Objective

_TINY_STEP = 1e-6  # of the body's size, over which round-off may swamp a difference of energies


def energy_change(
    objective: Objective, scale: Scale, start: float, end: float, distance: float, trapezoid: float
) -> float:
    """``end - start``, or where round-off swamps that, the value of the trapezoid rule on the slopes."""
    is_noise = distance < _TINY_STEP * objective.length and abs(end - start) <= scale.noise(start)
    return trapezoid if is_noise else end - start


class Merit:
    """Sets out from the present state. Methods are collective, and move the unknown.

    Args:
        objective: The model.
        scale: Of its energy.
        step: Of all dofs.
    """

    def __init__(self, objective: Objective, scale: Scale, step: np.ndarray) -> None:
        self._objective, self._scale, self._step = objective, scale, step
        self._motion, self._start = step * ~objective.is_other, objective.dofs + step * objective.is_other
        for adapter in objective.adapters:
            adapter.aim(objective.for_terms(step), 0.0)
        self._distance = objective.distance(step)
        objective.move_to(self._start)
        objective.settle()
        self._of_loads = objective.dot(objective.bodies.loads(), step) if objective.bodies else 0.0
        self.value, self._first_slope = self._values(0.0)
        self.slope = self._first_slope

    def require_slope(self, curvature: float) -> None:
        """Add the dead load with which the function starts to fall at least as fast as a curvature asks."""
        self.slope = min(self.slope, -curvature)

    def _values(self, length: float) -> tuple[float, float]:
        objective = self._objective
        if not np.isfinite(energy := objective.local_energy()):
            return np.inf, 0.0
        slope = objective.dot(objective.constraints.project(objective.local_forces()), self._motion)
        parts = [each.merit(length) for each in objective.acting()] + [(length * self._of_loads, self._of_loads)]
        return energy + sum(part[0] for part in parts), slope + sum(part[1] for part in parts)

    def __call__(self, length: float) -> tuple[float, float]:
        """The change of the function, and its slope."""
        objective, load = self._objective, self.slope - self._first_slope
        objective.bodies.follow(self._step)
        objective.move_to(objective.constraints.clipped(self._start + length * self._motion))
        value, slope = self._values(length)
        if not np.isfinite(value + slope):
            return np.inf, 0.0
        trapezoid = length * (self._first_slope + slope) / 2
        change = energy_change(objective, self._scale, self.value, value, length * self._distance, trapezoid)
        return change + length * load, slope + load
