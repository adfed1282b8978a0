"""The one decision whether a run has converged, and the errors for values that are not finite."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.solvers.descent import Descent

_STALLED = 1e3  # tolerances within which a run that gains no more has converged
_PROGRESS = 0.5  # of its first decrement, below which a run that has stalled is worth another


class Stop(Enum):
    """Why PETSc has ended a run."""

    OUR_TEST = auto()
    USER_TOLERANCE = auto()
    ITERATION_LIMIT = auto()
    OTHER = auto()


@dataclass(frozen=True)
class Outcome:
    """The end of a run, with PETSc's own words for it."""

    stop: Stop
    reason: str


def failure(descent: Descent, outcome: Outcome, steps: int) -> ConvergenceError:
    """The error for a run that has not converged."""
    reason = "the energy no longer falls" if descent.is_over else outcome.reason
    remedy = "Check that Dirichlet conditions hold each part against sliding and turning, or apply the load in steps"
    if outcome.stop is Stop.ITERATION_LIMIT:
        remedy = "Allow more iterations a stage, or check that Dirichlet conditions hold each part against sliding"
    return ConvergenceError(
        f"No minimum after {steps} steps: {reason}, with the gradient "
        f"{descent.decrement / max(descent.tolerance, 1e-300):.1e} times its tolerance. {remedy}."
    )


def has_converged(descent: Descent, outcome: Outcome, steps: int) -> bool:
    """Whether the unknown, at the end of a run, is stationary; if not, another run may make it so. Collective.

    Raises:
        ConvergenceError: If no further run can help, or anything is not finite.
    """
    descent.objective.require_finite()
    if not np.isfinite([descent.decrement, descent.tolerance]).all():
        raise ConvergenceError("The size of the gradient is NaN or infinite, as the linear solver has failed.")
    if descent.decrement <= descent.tolerance or outcome.stop is Stop.USER_TOLERANCE:
        return True
    if outcome.stop is not Stop.ITERATION_LIMIT:
        if descent.decrement < _PROGRESS * descent.first_decrement:
            return False
        if descent.decrement <= _STALLED * descent.tolerance:
            return True
        # Contacts that bear no force open and close with each step, and the decrement goes up and down with them.
        if descent.least_decrement <= _STALLED * descent.tolerance:
            return False
    raise failure(descent, outcome, steps)
