"""Goes back along the solved states, with one transposed solve at each.

With the residual R(z, m) of the dofs z and the controls m, the adjoint a solves T' (J_z + R_z' a) = 0. Then
dJ/dm = J_m + a . R_m, plus J_z + R_z' a at the fixed dofs times the change of their values. With friction, R also
depends on the last state and its forces of friction, which adds to J_z there.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.obstacles.shapes import Obstacle
from cn_dolfinx.solvers.adjoint.controls import Controls
from cn_dolfinx.solvers.adjoint.forms import FormDerivatives
from cn_dolfinx.solvers.adjoint.goals import Goal, goal, is_force
from cn_dolfinx.solvers.adjoint.path import Path, State
from cn_dolfinx.solvers.constraints.conditions import Conditions, dirichlet_only
from cn_dolfinx.solvers.linear.floating import Bodies, Floating
from cn_dolfinx.solvers.linear.modes import noise
from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.newton.control import ROUGH, Control
from cn_dolfinx.solvers.newton.convergence import Scale
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.unknowns import Unknowns

_SOLVED = 10 * ROUGH  # the relative error beyond which a state cannot be one that was accepted with these data
_PROBE, _EXACT = 1e-7, 1e-4  # a step, in sizes of the body, and the error of a true Jacobian against its difference
_NOT_SOLVED = "Call solve or step_load again, and then ask for the derivative."


class Adjoint:
    """Of one problem. It keeps the compiled forms from call to call. Methods are collective."""

    def __init__(self, control: Control, conditions: Conditions, obstacles: tuple[Obstacle, ...]) -> None:
        self._control, self._conditions, self._obstacles = control, conditions, obstacles
        self._objective = objective = control.objective
        self._functions = Unknowns([fem.Function(each.function_space) for each in objective.unknowns.functions])
        work = (ufl.action(form, each) for form, each in zip(objective.forms, self._functions.functions, strict=True))
        self._model = FormDerivatives(sum(work), objective.space.mesh, objective.compiler)
        self._of_goals: dict[tuple[Any, ...], FormDerivatives] = {}

    def _of_goal(self, form: ufl.Form) -> FormDerivatives:
        # Equal forms of other constants, functions or tags are different ones.
        tags = [integral.subdomain_data() for integral in form.integrals()]
        key = form.signature(), *map(id, (*form.constants(), *form.coefficients(), *tags))
        if key not in self._of_goals:
            self._of_goals[key] = FormDerivatives(form, self._objective.space.mesh, self._objective.compiler)
        return self._of_goals[key]

    def _require_path(self) -> Path:
        objective, path = self._objective, self._control.path
        if self._control.has_hidden_history:
            raise ValueError(
                "The model has an `update`, whose history the derivative cannot follow. Use differences of whole runs."
            )
        if not path.states:
            raise ValueError(f"The problem has not been solved in this run. {_NOT_SOLVED}")
        if on_any_rank(objective.comm, not np.array_equal(objective.dofs, path.states[-1].dofs)):
            raise ValueError(f"u is not the last solved state. {_NOT_SOLVED}")
        if self._has_friction and path.start is None:
            raise ValueError(
                "With friction, the derivative needs the whole path from the body at rest. Solve it by "
                "step_load(..., keep_path=True), and not from a checkpoint."
            )
        return path

    @property
    def _has_friction(self) -> bool:
        return any(each.has_friction for each in self._objective.adapters)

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
        forms = [self._model, *(self._of_goal(each.form) for each in goals.values() if each.form is not None)]
        controls = Controls(objective, wanted, dirichlet_only(bcs), forms)
        loads = {state.load[0]: state.load[0].value.copy() for state in path.states if state.load is not None}
        last = path.states[-1]
        if last.load is not None and not np.array_equal(last.load[0].value, last.load[1]):
            raise ValueError(f"The load has changed since the last solve. {_NOT_SOLVED}")
        self._pullbacks = [each.pullback(objective.comm) for each in objective.adapters]
        try:
            read()
            with closing(LinearSystem(objective, options, self._control.linear, is_transposed=True)) as system:
                self._go_back(path, goals, controls, system, read, loads)
        finally:
            for constant, value in loads.items():
                constant.value = value
            objective.move_to(last.dofs)
            objective.forget()
            read()
            for each in self._pullbacks:
                each.close()
            self._pullbacks = []
        return controls.results()

    def _go_back(
        self, path: Path, goals: dict[int, Goal], controls: Controls, system: LinearSystem, read: Callable[[], None],
        loads: dict[fem.Constant, np.ndarray],
    ) -> None:  # fmt: skip
        last_leg = path.ends[-2] if len(path.ends) > 1 else 0
        for number in range(max(goals), -1, -1) if self._has_friction else sorted(goals, reverse=True):
            state = path.states[number]
            if state.load is not None:
                state.load[0].value = state.load[1]
            self._replay(state, system, read)
            # A load's own derivative is that by its last value.
            shares = dict.fromkeys(loads, state.share * (number >= last_leg))
            self._step(system, goals.get(number, Goal()), controls, shares)
        if self._has_friction and path.start is not None:
            path.start[0].value = path.start[1]
            controls.add_start(self._pullbacks, dict.fromkeys(loads, 0.0))

    def _replay(self, state: State, system: LinearSystem, read: Callable[[], None]) -> None:
        """Go to a state, and make sure that it is a regular solution for the present data."""
        objective = self._objective
        objective.move_to(state.dofs)
        objective.forget()
        read()
        is_same = all([each.replay(record) for each, record in zip(self._pullbacks, state.records, strict=True)])
        system.jacobian.assemble(is_forced=True)
        system.jacobian.take_terms(convex=False)
        system.factorise(0.0, True, True)
        system.set_shift(False)
        (scale := Scale(objective, system)).update()
        if state is self._control.path.states[-1] or not self._has_friction:
            self._require_regular(system)
        is_same &= objective.largest(objective.constraints.remaining(state.dofs)) <= objective.round_off
        if not is_same or scale.error(objective.gradient()) > _SOLVED:
            raise ValueError(
                f"u is no solution any more: a constant or a function of the model has changed. {_NOT_SOLVED}"
            )

    def _require_regular(self, system: LinearSystem) -> None:
        objective = self._objective
        loose = objective.bodies.loose(objective.length)
        if objective.y is not None and not loose:
            floating = Floating(objective, Bodies(objective), system.jacobian)
            loose = floating.loose() if floating.floats.any() else ""
        if loose:
            raise ConvergenceError(
                f"The Jacobian is singular, so there is no derivative. {loose}", Reason.LINEAR_SOLVER
            )
        if not objective.has_own_jacobian:
            return
        dofs, step, forces = objective.dofs, _PROBE * objective.length * noise(objective), []
        for sign in (1, -1, 0):
            objective.move_to(dofs + sign * step)
            forces.append(objective.local_forces())
        exact, test = (forces[0] - forces[1]) / 2, np.sign(forces[0] - forces[1])
        if abs(objective.dot(step, system.jacobian.local_product(test)) / objective.dot(exact, test) - 1) > _EXACT:
            raise ValueError("The given J is not the derivative of F, as the adjoint needs. Leave J out.")

    def _step(self, system: LinearSystem, aim: Goal, controls: Controls, shares: dict[fem.Constant, float]) -> None:
        objective, jacobian = self._objective, system.jacobian
        forms = [self._model] if aim.form is None else [self._model, self._of_goal(aim.form)]
        of_terms = sum(
            (objective.of_pullback(each.forces(aim.obstacle, aim.direction)) for each in self._pullbacks),
            np.zeros(objective.sizes[0]),
        )
        forces = of_terms.copy()
        for form in forms[1:]:
            forces += objective.padded(
                np.concatenate([form.by_function(each) for each in objective.unknowns.functions])
            )
        adjoint = aim.weights(objective, self._conditions)
        adjoint -= system.solve_exactly(objective.constraints.project(forces + jacobian.product(adjoint)))
        local, whole = jacobian.local_product(adjoint), jacobian.product(adjoint)
        self._functions.assign(objective.unscaled(adjoint))
        for each in self._pullbacks:
            each.take(objective.for_terms(adjoint))
        at_supports = objective.constraints.passed_on(forces + whole)
        controls.add(forms, self._pullbacks, adjoint, at_supports, of_terms + whole - local, shares)
