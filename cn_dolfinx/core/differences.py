"""Derivatives of cheap, smooth functions of a constant, such as an obstacle's pose."""

from collections.abc import Callable

import numpy as np
from dolfinx import fem

_STEP = 1e-6  # of a value's scale: a central difference then has ten digits
_OTHER_UNITS = 1e12  # a constant of 0 has no scale, and a step that changes nothing is tried again so much longer


def changes(
    constant: fem.Constant, read: Callable[[], np.ndarray], largest: Callable[[np.ndarray], float], scale: float
) -> list[tuple[np.ndarray, np.ndarray, float]] | None:
    """For each entry of a constant: what is read a little below and above it, and the distance between the two.

    Args:
        constant: It ends as it was.
        read: Gives the values that may depend on it.
        largest: Their greatest size on any rank.
        scale: A change of them that counts as large.

    Returns:
        None if nothing depends on the constant.
    """
    given, found, is_used = constant.value.copy(), [], False

    def around(entry: int, step: float) -> tuple[np.ndarray, np.ndarray, float]:
        ends = []
        for sign in (-1, 1):
            constant.value = given + sign * step * (np.arange(given.size) == entry).reshape(given.shape)
            ends.append(read())
        return ends[0], ends[1], 2 * step

    try:
        for entry in range(given.size):
            below, above, width = around(entry, _STEP * (abs(given).max() or 1.0))
            if not (change := largest(above - below)) and not given.any():
                below, above, width = around(entry, _OTHER_UNITS * width)
                change = largest(above - below)
            if change and not given.any():
                below, above, width = around(entry, width * _STEP * scale / change)
            found.append((below, above, width))
            is_used |= change > 0
    finally:
        constant.value = given
        read()
    return found if is_used else None
