"""Goes back along the solved states, with one transposed solve at each.

With the residual R(z, m) of the dofs z and the controls m, the adjoint a solves T' (J_z + R_z' a) = 0. Then
dJ/dm = J_m + a . R_m, plus J_z + R_z' a at the fixed dofs times the change of their values. With friction, R also
depends on the last state and its forces of friction, which adds to J_z there. And it depends on the end of
the increment's first Newton step, whose linear equations take one more solve if a point sticks where it has landed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.solvers.adjoint.controls import Controls
from cn_dolfinx.solvers.adjoint.forms import FormDerivatives, Forms
from cn_dolfinx.solvers.adjoint.goals import Goal
from cn_dolfinx.solvers.adjoint.path import FirstStep, Path, State
from cn_dolfinx.solvers.constraints.conditions import Conditions
from cn_dolfinx.solvers.linear.floating import Bodies, Floating
from cn_dolfinx.solvers.linear.modes import noise
from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.newton.control import ROUGH
from cn_dolfinx.solvers.newton.convergence import Scale
from cn_dolfinx.solvers.objective import Objective

_SOLVED = 10 * ROUGH  # the relative error beyond which a state cannot be one that was accepted with these data
_PROBE, _EXACT = 1e-7, 1e-4  # a step, in sizes of the body, and the error of a true Jacobian against its difference
_NUDGE = 1e-4  # of a first step, over which the change of the Jacobian is far above round-off, and still linear
NOT_SOLVED = "Call solve or step_load again, and then ask for the derivative."


class _Later(NamedTuple):
    """What the next increment's first step takes from a state's dofs, through the terms and through the form."""

    of_terms: np.ndarray
    local: np.ndarray


class Sweep:
    """Adds to the controls' derivatives. ``read`` takes up the present data. Methods are collective."""

    def __init__(
        self, objective: Objective, conditions: Conditions, system: LinearSystem, forms: Forms, controls: Controls,
        read: Callable[[], None],
    ) -> None:  # fmt: skip
        self._objective, self._conditions, self._system = objective, conditions, system
        self._forms, self._controls, self._read = forms, controls, read
        self._bodies = Bodies(objective)

    def run(self, path: Path, goals: dict[int, Goal]) -> None:
        """With the goals by the number of their state. It leaves the model at the path's last state, also on errors."""
        objective = self._objective
        loads = {state.load[0]: state.load[0].value.copy() for state in path.states if state.load is not None}
        self._pullbacks = [each.pullback(objective.comm) for each in objective.adapters]
        try:
            self._go_back(path, goals, list(loads))
        finally:
            for constant, value in loads.items():
                constant.value = value
            objective.move_to(path.states[-1].dofs)
            objective.forget()
            self._read()
            for each in self._pullbacks:
                each.close()

    def _go_back(self, path: Path, goals: dict[int, Goal], loads: list[fem.Constant]) -> None:
        last_leg, none = path.ends[-2] if len(path.ends) > 1 else 0, np.zeros(self._objective.sizes[0])
        later, has_friction = _Later(none, none), self._objective.has_friction
        for number in range(max(goals), -1, -1) if has_friction else sorted(goals, reverse=True):
            state = path.states[number]
            if state.load is not None:
                state.load[0].value = state.load[1]
            self._replay(state, state is path.states[-1])
            # A load's own derivative is that by its last value.
            shares = dict.fromkeys(loads, state.share * (number >= last_leg))
            self._step(goals.get(number, Goal()), shares, later)
            later = self._first_step(state.first, shares) or _Later(none, none)
        if has_friction and path.start is not None:
            path.start[0].value = path.start[1]
            self._controls.add_start(self._pullbacks, later.of_terms, dict.fromkeys(loads, 0.0))

    def _replay(self, state: State, is_last: bool) -> None:
        """Go to a state, and make sure that it is a regular solution for the present data."""
        objective, system = self._objective, self._system
        objective.move_to(state.dofs)
        objective.forget()
        self._read()
        is_same = self._replay_terms(state.records)
        system.jacobian.assemble(is_forced=True)
        self._set_up(0.0)
        (scale := Scale(objective, system)).update()
        if is_last or not objective.has_friction:
            self._require_regular()
        is_same &= objective.largest(objective.constraints.remaining(state.dofs)) <= objective.round_off
        if not is_same or scale.error(objective.gradient()) > _SOLVED:
            raise ValueError(
                f"u is no solution any more: a constant or a function of the model has changed. {NOT_SOLVED}"
            )

    def _set_up(self, damping: np.ndarray | float) -> None:
        self._system.jacobian.take_terms(convex=False)
        self._system.factorise(damping, True, True)
        self._system.set_shift(False)

    def _replay_terms(self, records: list[Any]) -> bool:
        return all([each.replay(record) for each, record in zip(self._pullbacks, records, strict=True)])

    def _require_regular(self) -> None:
        objective, system = self._objective, self._system
        loose = objective.bodies.loose(objective.length)
        if not loose:
            floating = Floating(objective, self._bodies, system.jacobian)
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

    def _step(self, aim: Goal, shares: dict[fem.Constant, float], later: _Later) -> None:
        objective, jacobian = self._objective, self._system.jacobian
        forms = [self._forms.model] if aim.form is None else [self._forms.model, self._forms.of_goal(aim.form)]
        of_terms = sum(
            (objective.of_pullback(each.forces(aim.obstacle, aim.direction)) for each in self._pullbacks),
            later.of_terms,
        )
        forces = sum(map(self._by_dofs, forms[1:]), of_terms + later.local)
        adjoint = aim.weights(objective, self._conditions)
        adjoint -= self._system.solve_exactly(objective.constraints.project(forces + jacobian.product(adjoint)))
        local, whole = jacobian.local_product(adjoint), jacobian.product(adjoint)
        self._forms.adjoint.assign(objective.unscaled(adjoint))
        for each in self._pullbacks:
            each.take(objective.for_terms(adjoint))
        at_supports = objective.constraints.passed_on(forces + whole)
        self._controls.add(forms, self._pullbacks, adjoint, at_supports, of_terms + whole - local, shares)

    def _by_dofs(self, form: FormDerivatives) -> np.ndarray:
        objective = self._objective
        return objective.padded(np.concatenate([form.by_function(each) for each in objective.unknowns.functions]))

    def _first_step(self, first: FirstStep | None, shares: dict[fem.Constant, float]) -> _Later | None:
        """Go back through R(z) + K (f - z) = 0, from the weights on its end f to the last state z.

        K follows z, but not the controls in the form: a new solve would scale its springs with a modulus too.
        """
        objective, jacobian = self._objective, self._system.jacobian
        forces = sum((objective.of_pullback(each.flights()) for each in self._pullbacks), np.zeros(objective.sizes[0]))
        if first is None or not objective.largest(forces):
            return None
        objective.move_to(first.dofs)
        objective.forget()
        self._replay_terms(first.records)
        for adapter in objective.adapters:
            adapter.linearise(is_sharp=False)
        jacobian.assemble(is_forced=True)
        floating = Floating(objective, self._bodies, jacobian)
        if objective.bodies.are_adrift() or (floating.floats & (floating.contact_forces() == 0)).any():
            # The length of such a body's step is the solver's choice.
            return _Later(forces, 0 * forces)
        residual = objective.gradient()
        self._set_up(floating.damping(residual) + objective.bodies.damping(residual, objective.length))
        adjoint = -self._system.solve_exactly(objective.constraints.project(forces.copy()))
        local, whole = jacobian.local_product(adjoint), jacobian.product(adjoint)
        self._forms.adjoint.assign(objective.unscaled(adjoint))
        for each in self._pullbacks:
            each.take_first(
                objective.for_terms(adjoint),
                objective.holder.restricted(first.step),
                objective.bodies.changes(first.step),
            )
        at_supports = objective.constraints.passed_on(forces + whole)
        self._controls.add([self._forms.model], self._pullbacks, adjoint, at_supports, forces + whole - local, shares)
        for adapter in objective.adapters:
            adapter.restart()
        jacobian.take_terms(convex=False)
        plain = jacobian.product(adjoint)
        objective.move_to(first.dofs + _NUDGE * first.step)
        return _Later(plain - whole, (self._by_dofs(self._forms.model) - local) / _NUDGE)
