"""The normal law, on plain arrays with a row for each contact pair.

A pair with the penetration d = (activation distance) - (gap) has the force k d, if that is positive.

Newton's method uses an augmented form with the same solutions, in which d is averaged with the penetration that the
multiplier stands for. A point that has lifted off by the error of a step thus keeps its force, and one that has sunk
in gets no huge one.
"""

import numpy as np


def augmented(penetrations: np.ndarray, preloads: np.ndarray, weight: float) -> np.ndarray:
    """The mean of the penetrations and of the multipliers over k. A weight of 1 gives the plain law."""
    return weight * penetrations + (1 - weight) * preloads
