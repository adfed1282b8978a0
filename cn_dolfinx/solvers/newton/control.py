"""What load stepping tells a solve, and learns from it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.log import log
from cn_dolfinx.solvers.adjoint.path import FirstStep, Path
from cn_dolfinx.solvers.linear.system import Record
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.safeguards.folds import FoldBarrier
from cn_dolfinx.solvers.safeguards.turns import TurnHold

ROUGH = 1e-4  # a relative error at which the forces have the digits that an estimate of another error needs


@dataclass
class Control:
    """Of one problem.

    Attributes:
        steps: All Newton steps so far, also those of solves that have failed, and ``first_step`` those before this one.
        is_trial: Whether the solve ends at the error ``ROUGH``, and only friction keeps its outcome.
        inspect: Is called with the share of the way to the Dirichlet data after each step on it, and with None once
            the error is below ``ROUGH``. It may end the solve by an exception.
        barrier: That against folds, if the problem has one, and ``hold`` that against turning in a fit.
        tail: The owned dofs of the freedoms at the end of the last increment.
        path: The solved states. While it is kept, ``load`` has the constant, and how far along its leg the solve ends.
        first: The present increment's first step, once friction has taken it.
        has_hidden_history: Whether load stepping has called an ``update`` of the user's.
        linear: Of the linear solves.
    """

    objective: Objective
    steps: int = 0
    first_step: int = 0
    is_trial: bool = False
    inspect: Callable[[float | None], None] | None = None
    barrier: FoldBarrier | None = None
    hold: TurnHold | None = None
    tail: np.ndarray | float = 0.0
    path: Path = field(default_factory=Path)
    load: tuple[fem.Constant, float] | None = None
    first: FirstStep | None = None
    has_hidden_history: bool = False
    linear: Record = field(default_factory=Record)
    _was_deformed: bool = False

    def _is_deformed(self) -> bool:
        objective = self.objective
        return objective.largest(objective.part.restricted(objective.dofs - objective.undeformed)) > 0

    def keep_tail(self) -> None:
        """At the end of an increment. Collective."""
        if self.objective.unknowns.tail_size:
            self.tail, self._was_deformed = self.objective.dofs[self.objective.unknowns.tail], self._is_deformed()

    def restart_if_at_rest(self) -> None:
        """Take the freedoms back, if the user has put a body that was deformed back at rest. Collective."""
        if self._was_deformed and not self._is_deformed():
            self.objective.move_to(self.objective.undeformed)
            self.keep_tail()

    def log_barrier(self) -> None:
        """Say where the barrier acts at the present state. Collective."""
        if self.barrier is not None and (summary := self.barrier.summary()):
            log(self.objective.comm, summary)
