"""The solved states that a derivative goes back along."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from dolfinx import fem


@dataclass(frozen=True)
class FirstStep:
    """The first Newton step of an increment with friction, and the dofs and the terms' records at its start."""

    step: np.ndarray
    dofs: np.ndarray
    records: list[Any]


@dataclass(frozen=True)
class State:
    """The end of one increment.

    Attributes:
        dofs: The owned ones.
        records: From each term's adapter.
        first: With friction, the step that has predicted the flights.
        load: Its constant and value, if load stepping has kept the state, and ``share`` how far along its leg that is.
    """

    dofs: np.ndarray
    records: list[Any]
    first: FirstStep | None = None
    load: tuple[fem.Constant, np.ndarray] | None = None
    share: float = 1.0


@dataclass(frozen=True)
class Path:
    """It is replaced, never changed, so that an increment can be taken back.

    Attributes:
        states: All since ``start``, if they are kept, and else the last.
        start: The load at the start of a kept path, if the body was at rest there.
        ends: The number of states up to each of the load's given values.
        is_kept: Whether load stepping has asked for that.
    """

    states: tuple[State, ...] = ()
    start: tuple[fem.Constant, np.ndarray] | None = None
    ends: tuple[int, ...] = field(default=())
    is_kept: bool = False

    def followed_by(self, state: State) -> "Path":
        """With one more state, or if that has no load with it alone."""
        return Path((state,)) if state.load is None else replace(self, states=(*self.states, state))

    def at_value(self) -> "Path":
        """With the last state as that of a given value."""
        return replace(self, ends=(*self.ends, len(self.states))) if self.is_kept else self
