"""Chooses a Newton step again, with the contacts that it would make."""

from collections.abc import Callable

import numpy as np

from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.system import System

_MOST_PLANS = 3  # each costs a factorisation, but no assembly and no line search


def replanned(
    objective: Objective,
    system: System,
    step: np.ndarray,
    plan: Callable[[], np.ndarray],
    share: Callable[[np.ndarray], float],
) -> tuple[np.ndarray, float]:
    """A step that runs into less than the given one, and its share. Collective.

    Args:
        objective: At the start of the step.
        system: Set up there.
        step: The first choice.
        plan: Gives the step for the present derivatives.
        share: The part of a step that can be taken for all that the terms know.
    """
    part = share(step)
    try:
        for _ in range(_MOST_PLANS):
            if not objective.look_ahead(part * step):
                break
            system.forget()
            system.update(convex=True)
            part = share(step := plan())
    finally:
        objective.look_ahead(None)
    return step, part
