"""The way off an unstable equilibrium, which a symmetric problem hides from Newton's method. Collective."""

import numpy as np

from cn_dolfinx.solvers.linear import modes
from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.newton.convergence import Scale
from cn_dolfinx.solvers.newton.merit import Merit
from cn_dolfinx.solvers.objective import Objective

_PROBE_TOLERANCE = 1e-3  # conjugate gradients meet a negative curvature before they gain three digits
_REVERSED = -0.99  # the cosine between two inverse iterates that shows a negative eigenvalue
_NUDGE, _HALVINGS = 0.01, 12  # the first step off a saddle, in sizes of the body, and how often it is halved


def _negative_curvature(objective: Objective, system: LinearSystem) -> np.ndarray | None:
    """Of an unsymmetric Jacobian, it finds only the eigenvalue that is nearest to 0."""
    preconditioner = system.preconditioner
    if preconditioner.is_definite_kind:
        if preconditioner.proves_stability and not objective.penalty_energy():
            return None
        negative = system.probe(modes.noise(objective) * np.sqrt(preconditioner.diagonal), _PROBE_TOLERANCE)[1]
        return None if negative is None else negative[0]
    if preconditioner.has_cell_modes or (preconditioner.proves_stability and not preconditioner.is_convex):
        return None
    mode, cosine = modes.softest(objective, preconditioner)
    is_known = preconditioner.is_shifted or preconditioner.is_symmetric or cosine < _REVERSED
    return mode if is_known and objective.dot(mode, system.jacobian.symmetric_product(mode)) < 0 else None


def leave_saddle(objective: Objective, system: LinearSystem, scale: Scale) -> bool:
    """Step along a direction of negative curvature, if there is one on which the energy falls."""
    if (direction := _negative_curvature(objective, system)) is None:
        return False
    start, step = (
        objective.dofs,
        direction * ~objective.is_other * (_NUDGE * objective.length / objective.distance(direction)),
    )
    merit = Merit(objective, scale, step * objective.safe_step(step))
    merit.slope = 0.0
    if any(merit(0.5**halvings)[0] < -scale.noise(merit.value) for halvings in range(_HALVINGS)):
        return True
    objective.move_to(start)
    return False
