"""The other contact solvers. Each ``solve(case)`` gives an ``Answer``, or raises ``Unavailable``."""

from typing import NamedTuple

import numpy as np


class Unavailable(Exception):
    """The peer cannot run on this machine."""


class Answer(NamedTuple):
    """The force on the moved faces, the Newton steps, and the time without start-up, reading and meshing."""

    force: np.ndarray
    steps: int
    seconds: float
