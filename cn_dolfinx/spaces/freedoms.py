"""Unknowns that belong to no function."""

from collections.abc import Callable

import numpy as np


class Freedoms:
    """A few unknowns, such as the motion of a rigid body, that all ranks know.

    Args:
        lengths: The factor that makes each a length, comparable with a displacement.
        is_free: Whether the solver is to find each.
        targets: Gives the present values of the others, in an array for all.

    Attributes:
        values: The present ones, without that factor. The array is replaced, never changed.
    """

    def __init__(self, lengths: np.ndarray, is_free: np.ndarray, targets: Callable[[], np.ndarray]) -> None:
        self.lengths, self.is_free, self.targets = lengths, is_free, targets
        self.values = np.zeros(len(lengths))

    def __len__(self) -> int:
        return len(self.lengths)
