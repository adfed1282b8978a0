"""Step lengths close to the minimum along a line.

A Newton step overshoots where contact begins, and falls short on quartic terms by a factor of 3. An energy and a
gradient cost little beside a Hessian, so it pays to look for the minimum rather than for any decrease. PETSc's
searches that do so cannot be told of a limit that changes with each step, and fail when the minimum lies beyond it.
"""

from collections.abc import Callable

import numpy as np

LONGEST = 3.0  # Newton steps
FLAT = 0.2  # of the first slope
_ARMIJO = 1e-4  # the customary share of the gain that the first slope promises
_MOST_TRIALS, _ENOUGH_TRIALS = 40, 6  # to find any gain, and to improve on one
_INSIDE = 0.2  # of the bracket, which a trial keeps from its ends


def step_length(
    at: Callable[[float], tuple[float, float]],
    slope: float,
    longest: float,
    further: Callable[[], float] | None = None,
    flat: float = FLAT,
) -> tuple[float, float]:
    """A length up to ``longest``, or 0 if none gains, and the change there. ``at`` gives the change and its slope.

    If the energy still falls steeply at the end of a whole step, ``further`` gives a new limit.
    """
    low, low_slope, high, high_slope = 0.0, slope, np.inf, 0.0
    t, best, least, refinements = min(1.0, longest), 0.0, 0.0, 0
    for _ in range(_MOST_TRIALS):
        change, end_slope = at(t)
        gains = change <= _ARMIJO * t * slope and change < least
        if gains:
            best, least = t, change
            if abs(end_slope) <= flat * abs(slope):
                break
            if end_slope < 0 and t == 1 and further:
                longest = max(further(), longest)
            if end_slope < 0 and t >= longest:
                break
        if (refinements := refinements + (best > 0)) > _ENOUGH_TRIALS:
            break
        # A trial short of the best one may gain less than that, and still lie before the minimum.
        if end_slope < 0 and (gains or t < best):
            low, low_slope = t, end_slope
        else:
            high, high_slope = t, end_slope
        if high == np.inf:
            t = min(2 * t, longest)
        else:
            t = low + (high - low) * (
                np.clip(low_slope / (low_slope - high_slope), _INSIDE, 1 - _INSIDE) if high_slope > 0 else 0.5
            )
    return best, least


def root_length(at: Callable[[float], float], longest: float) -> float:
    """The whole length, unless a function that starts at 1 has overshot 0 there; then a length near its root."""
    low, high, t = 0.0, longest, longest
    for _ in range(_MOST_TRIALS):
        if abs(value := at(t)) <= FLAT or (t == longest and value > 0):
            break
        low, high = (t, high) if value > 0 else (low, t)
        t = (low + high) / 2
    return t
