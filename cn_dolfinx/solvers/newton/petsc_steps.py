"""The callbacks for those of PETSc's methods that choose their own steps, such as trust regions or L-BFGS."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.solvers.newton.loop import Newton
from cn_dolfinx.solvers.newton.merit import energy_change

_WILD = 2.0  # times the longest step of our own, beyond which a trial is refused unseen


@dataclass
class _Point:
    dofs: np.ndarray
    energy: float
    value: float  # what the solver is told
    gradient: np.ndarray


class PetscSteps:
    """One run from the present iterate, until the terms change. Methods are collective.

    Args:
        newton: Is shown each iterate, and decides when the solve is over.
        from_zero: Tell the solver energies relative to the start, which keeps the digits of tiny gains.

    Attributes:
        matrices: The Hessian as a shell, and with bounds as a matrix too, of which those methods take parts.
        bounds: The lower and the upper one, if there are any.
    """

    def __init__(self, newton: Newton, from_zero: bool) -> None:
        self._newton, self._objective = newton, (objective := newton.objective)
        objective.settle()
        energy, self._changes = objective.energy(), newton.changes
        self._base = self._trial = _Point(objective.dofs, energy, 0.0 if from_zero else energy, self._gradient())
        bounds, limit = objective.constraints.bounds, PETSc.INFINITY
        pair = [] if bounds is None else [np.clip(each, -limit, limit) for each in (bounds.lower, bounds.upper)]
        self.bounds = [objective.vector(each) for each in pair]
        self.matrices = [newton.system.operator, *([newton.system.preconditioner.copy()] if pair else [])]
        self.has_moved = False

    def _gradient(self) -> np.ndarray:
        self._objective.constraints.hold(self._objective.dofs, None)
        return self._objective.gradient()

    def _visit(self, x: PETSc.Vec) -> _Point:
        objective, base, dofs = self._objective, self._base, x.array_r.copy()
        if objective.largest(dofs - self._trial.dofs) == 0:
            return self._trial
        step, energy = dofs - base.dofs, np.inf
        distance = objective.distance(step)
        objective.move_to(base.dofs)
        # TAO may turn to the gradient, whose size has other units. Following so long a step would take minutes.
        is_sane = np.isfinite(objective.dot(step, step)) and distance <= _WILD * max(
            objective.length, objective.largest(base.dofs)
        )
        if is_sane and objective.safe_step(step) == 1:
            objective.move_to(dofs)
            energy = objective.energy()
        # A finite wall makes every line search and trust region back off; NaN would end most of them.
        gradient, change = -base.gradient, abs(objective.dot(base.gradient, step))
        if np.isfinite(energy):
            gradient = self._gradient()
            trapezoid = objective.dot(base.gradient + gradient, step) / 2
            change = energy_change(objective, self._newton.scale, base.energy, energy, distance, trapezoid)
        self._trial = _Point(dofs, energy, base.value + change, gradient)
        return self._trial

    def value(self, _: Any, x: PETSc.Vec) -> float:
        """The energy."""
        return self._visit(x).value

    def gradient(self, _: Any, x: PETSc.Vec, out: PETSc.Vec) -> float:
        """Its gradient, and the energy."""
        out.array_w[:] = self._visit(x).gradient
        return self._trial.value

    def hessian(self, _: Any, x: PETSc.Vec, *__: PETSc.Mat) -> None:
        """Move the linear system to x."""
        self._objective.move_to(x.array_r)
        self._newton.renew_for_petsc()
        for matrix in self.matrices[1:]:
            self._newton.system.preconditioner.copy_into(matrix)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The preconditioner."""
        x.array_w[:] = self._newton.system.preconditioner.solve(b.array_r)

    def connect(self, ksp: PETSc.KSP) -> None:
        """Give the method's linear solver our preconditioner."""
        if not ksp:
            return
        pc = ksp.getPC()
        if self.bounds:
            # The method keeps to itself which dofs are free, so it must factorise their matrix itself.
            ksp.setType("stcg")
            pc.setType("cholesky")
            pc.setFactorSolverType("mumps")
        else:
            pc.setType("python")
            pc.setPythonContext(self)
        pc.destroy()
        ksp.destroy()

    def accept(self, x: PETSc.Vec) -> bool:
        """Take note of an iterate, and tell whether the run is over."""
        objective, newton, last, point = self._objective, self._newton, self._base, self._visit(x)
        if not np.isfinite(point.energy):
            raise ConvergenceError(
                "The solver took a step on which the energy is not finite. Use a line search.", Reason.NOT_FINITE
            )
        if (moved := objective.distance(point.dofs - last.dofs)) == 0:
            return False
        self._base, self.has_moved = point, True
        objective.move_to(point.dofs)
        objective.settle()
        newton.take_foreign_step(moved, last.energy - point.energy > newton.scale.noise(point.energy))
        return self.is_over

    @property
    def is_over(self) -> bool:
        """Whether the solve has finished, or the energy or the unknown has changed behind the method's back."""
        return self._newton.is_finished or self._newton.changes != self._changes

    def close(self) -> None:
        """Leave the unknown at the last iterate, and free the PETSc objects."""
        if not self.is_over:
            self._objective.move_to(self._base.dofs)
        for item in self.bounds + self.matrices[1:]:
            item.destroy()
