"""When the Jacobian is assembled again, and when its preconditioner is set up again."""

import numpy as np

from cn_dolfinx.solvers.linear.floating import Floating
from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.objective import Objective

_SLOW = {True: 10, False: 50}  # iterations that cost about as much as a factor, and as a set-up of multigrid
_STALE = 0.3  # the relative error of a Hessian that is too old
_PATIENCE = 4  # steps in which an old Hessian must gain a digit
_NEAR = 3e-3  # the relative error below which the exact Hessian is likely to be definite, and few pairs still change


class Renewal:
    """Keeps a linear system at the present state, or near enough. Methods are collective."""

    def __init__(self, objective: Objective, system: LinearSystem, floating: Floating | None) -> None:
        self._objective, self._system, self._floating = objective, system, floating
        self._state: tuple[np.ndarray, np.ndarray] | None = None
        self._errors: list[float] = []
        self._couple = objective.is_stiff

        self._damping: np.ndarray | float = 0.0

    def forget(self) -> None:
        """Make the next update start afresh, as the terms or the free dofs have changed."""
        self._state = None

    def update(self, residual: np.ndarray, error: float = np.inf, convex: bool = False, fresh: bool = False) -> None:
        """Move to the present state of the unknown.

        Args:
            residual: That of the step.
            error: The relative one of the state.
            convex: Leave out the terms' negative stiffness.
            fresh: Assemble even if the last local Jacobian still serves.
        """
        objective, system, dofs = self._objective, self._system, self._objective.dofs
        preconditioner, is_near = system.preconditioner, error < _NEAR and not convex
        system.jacobian.take_terms(convex)
        last, self._state = self._state, (dofs, objective.local_forces())
        self._errors.append(error)
        is_slow = system.iterations > _SLOW[preconditioner.is_direct] and bool(objective.terms)
        self._couple |= is_slow
        # Where contact needs a new factor at each step, a new Jacobian costs little more, and saves steps.
        # An old factor can stall friction, and an update by Woodbury's formula costs more than a new one.
        is_pressed = objective.is_stiff and (preconditioner.coupled or objective.penalty_gradient_size() > 0)
        must_factorise = (
            self._floating is not None
            or objective.bodies.are_loose
            or not preconditioner.is_definite_kind
            or last is None
        )
        must_factorise |= objective.constraints.turns and not is_near
        if last is None or must_factorise or is_pressed or fresh or not self._still_serves(*last):
            has_moved = objective.largest(dofs - system.jacobian.assembled) > 0
            system.jacobian.assemble()
            must_factorise |= preconditioner.is_symmetric != objective.is_symmetric
            # The last steps change the contact so little that the Krylov method makes up for an old factor.
            if must_factorise or not (objective.is_stiff and is_near) and (has_moved or is_pressed):
                must_factorise, self._errors = True, [error]
        if must_factorise or is_slow:
            self._damping = 0.0 if self._floating is None else self._floating.damping(residual)
            if objective.bodies.are_loose:
                self._damping = self._damping + objective.bodies.damping(residual, objective.length)
            system.factorise(self._damping, self._couple, is_near)
        elif preconditioner.is_multilevel and is_pressed:
            system.factorise(self._damping, self._couple, None)
        system.set_shift(False)

    def revise(self) -> None:
        """At the same state, with other pairs in contact."""
        system = self._system
        system.jacobian.take_terms(convex=False)
        system.factorise(self._damping, self._couple, None)
        system.set_shift(False)

    def _still_serves(self, dofs: np.ndarray, forces: np.ndarray) -> bool:
        """Whether the local Hessian has predicted the last step's change of forces, and the solve makes progress."""
        objective, errors = self._objective, self._errors
        assert self._state is not None
        step = self._state[0] - dofs
        if objective.largest(step) == 0:
            return True
        if len(errors) > _PATIENCE and errors[-1] > errors[-1 - _PATIENCE] / 10:
            return False
        predicted, weights = self._system.jacobian.local_product(step), 1 / self._system.preconditioner.diagonal
        missed = self._state[1] - forces - predicted
        norms = [objective.dot(v, weights * v) for v in (missed, predicted)]
        return (
            abs(objective.dot(step, missed)) <= _STALE * objective.dot(step, predicted)
            and norms[0] <= _STALE**2 * norms[1]
        )
