"""Takes a request for derivatives, and refuses it unless the solved states can answer it."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.obstacles.shapes import Obstacle
from cn_dolfinx.solvers.adjoint.controls import Controls
from cn_dolfinx.solvers.adjoint.forms import Forms
from cn_dolfinx.solvers.adjoint.goals import Goal, goal, is_force
from cn_dolfinx.solvers.adjoint.path import Path
from cn_dolfinx.solvers.adjoint.sweep import NOT_SOLVED, Sweep
from cn_dolfinx.solvers.constraints.conditions import Conditions, dirichlet_only
from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.newton.control import Control
from cn_dolfinx.solvers.options import Options


class Adjoint:
    """Of one problem. It keeps the compiled forms from call to call. Methods are collective."""

    def __init__(self, control: Control, conditions: Conditions, obstacles: tuple[Obstacle, ...]) -> None:
        self._control, self._conditions, self._obstacles = control, conditions, obstacles
        self._objective, self._forms = control.objective, Forms(control.objective)

    def _require_path(self) -> Path:
        objective, path = self._objective, self._control.path
        if self._control.has_hidden_history:
            raise ValueError(
                "The model has an `update`, whose history the derivative cannot follow. Use differences of whole runs."
            )
        if not path.states:
            raise ValueError(f"The problem has not been solved in this run. {NOT_SOLVED}")
        if on_any_rank(objective.comm, not np.array_equal(objective.dofs, path.states[-1].dofs)):
            raise ValueError(f"u is not the last solved state. {NOT_SOLVED}")
        if objective.has_friction and path.start is None:
            raise ValueError(
                "With friction, the derivative needs the whole path from the body at rest. Solve it by "
                "step_load(..., keep_path=True), and not from a checkpoint."
            )
        return path

    def _goals(self, given: Any, path: Path) -> dict[int, Goal]:
        """By the number of their state."""
        if not isinstance(given, list | tuple) or is_force(given):
            return {len(path.states) - 1: goal(given, self._objective, self._obstacles)}
        if not path.is_kept:
            raise ValueError("A list of objectives has one for each value of step_load(..., keep_path=True).")
        if len(given) != len(path.ends):
            raise ValueError(f"The path has {len(path.ends)} load values, but there are {len(given)} objectives.")
        pairs = [(end - 1, each) for end, each in zip(path.ends, given, strict=True) if each is not None]
        if not pairs:
            raise ValueError("All objectives are None.")
        return {number: goal(each, self._objective, self._obstacles) for number, each in pairs}

    def derivative(
        self, given: Any, wanted: Sequence[Any], bcs: Sequence[Any], read: Callable[[], None], options: Options
    ) -> list[Any]:
        """See :meth:`Problem.derivative`. ``read`` takes up the present data."""
        objective, path = self._objective, self._require_path()
        with collective(objective.comm):
            goals = self._goals(given, path)
        forms = [self._forms.of_goal(each.form) for each in goals.values() if each.form is not None]
        controls = Controls(objective, wanted, dirichlet_only(bcs), [self._forms.model, *forms])
        last = path.states[-1]
        if last.load is not None and not np.array_equal(last.load[0].value, last.load[1]):
            raise ValueError(f"The load has changed since the last solve. {NOT_SOLVED}")
        read()
        with closing(LinearSystem(objective, options, self._control.linear, is_transposed=True)) as system:
            Sweep(objective, self._conditions, system, self._forms, controls, read).run(path, goals)
        return controls.results()
