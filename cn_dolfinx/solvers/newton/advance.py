"""How far to go along a Newton step at fixed Dirichlet data. Functions are collective, and move the unknown."""

import numpy as np

from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.newton.convergence import Scale
from cn_dolfinx.solvers.newton.linesearch import FLAT, LONGEST, root_length, step_length
from cn_dolfinx.solvers.newton.merit import Merit
from cn_dolfinx.solvers.newton.predictor import Volumes
from cn_dolfinx.solvers.objective import Objective

NEAR = 1e-2  # the error below which an unsymmetric Newton step is trusted more than the energy
_LOOSE = 0.7  # of the first slope; the multipliers go with the step, and are best at its end
_TELLING = 1e-6  # the error below which the Lagrangian of a mixed model changes by round-off alone


def _safe(objective: Objective, start: np.ndarray, step: np.ndarray, share: float) -> float:
    """No dof is to move further than the body is large, or than it has moved, and no surface through another."""
    objective.move_to(start)
    share = min(share, max(objective.length, objective.distance(start)) / max(objective.distance(step), 1e-300))
    return share * objective.safe_step(share * step)


def _longest(objective: Objective, step: np.ndarray) -> float:
    share = _safe(objective, objective.dofs, step, 1.0)
    # Under a constraint on the volume, no energy would object to a crushed cell.
    return Volumes(objective).share(step, share) if objective.is_mixed else share


def by_merit(
    objective: Objective, system: LinearSystem, scale: Scale, step: np.ndarray, error: float, has_multipliers: bool
) -> tuple[float, bool]:
    """Go near the least of the merit function. Returns the length, and whether it fell by more than round-off."""
    start, is_mixed, change = objective.dofs, objective.is_mixed, 0.0
    length = _longest(objective, step)
    merit = Merit(objective, scale, step)
    if is_mixed or merit.slope >= 0 or (not system.is_symmetric and error < NEAR):
        merit.require_slope(system.jacobian.local_energy(step * ~objective.is_other))
    is_telling = not is_mixed or (error > _TELLING and not system.preconditioner.has_cell_modes)
    if length > 0 and is_telling and np.isfinite(merit.value):
        further = None if is_mixed else lambda: _safe(objective, start, step, LONGEST)
        length, change = step_length(merit, merit.slope, length, further, _LOOSE if has_multipliers else FLAT)
    objective.move_to(objective.constraints.clipped(start + length * step))
    return length, change < -scale.noise(merit.value)


def by_residual(objective: Objective, system: LinearSystem, step: np.ndarray, residual: np.ndarray) -> float:
    """Stop where the residual has turned round. That finds a narrow range of stick between two ways of slipping."""
    start, longest, test = objective.dofs, _longest(objective, step), system.preconditioner.solve(residual)

    def left(length: float) -> float:
        objective.move_to(objective.constraints.clipped(start + length * step))
        return objective.dot(test, objective.gradient()) / objective.dot(test, residual)

    length = root_length(left, longest)
    objective.move_to(objective.constraints.clipped(start + length * step))
    return length
