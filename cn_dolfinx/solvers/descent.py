"""One run of a PETSc solver, as its callbacks see it: values, gradients, directions and the test of convergence."""

from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.log import log
from cn_dolfinx.solvers.linesearch import LONGEST, step_length
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.planning import replanned
from cn_dolfinx.solvers.watch import Watch

_TINY_STEP = 1e-6  # of the body's size
_SAME_PLACE = 1e-12  # likewise; the round-off of a step
_RUNAWAY = 1e6  # sizes of the body, which no bounded problem moves
_WILD = 2.0  # times the longest step of our own, beyond which a trial is refused unseen
_FIRST_ORDER_SLACK = 1e4  # energies resolve only the square of the decrement
_LOOSEST, _TIGHTEST = 0.1, 1e-3  # the relative tolerances of an inexact Newton step
_LAST_STEP = 0.3  # of the tolerance, to which the last step is solved
_STALLS = {True: 8, False: 200}  # steps with no gain that end a run, with and without a Hessian
_LOG_EVERY = 100  # of the many steps of PETSc's own methods
_CHECK_AHEAD = 100  # the decrement is measured again once it may be this near to its goal
_CUT_SHORT = 0.3  # a step of which less is safe is planned again; above that the line search does as well
_AS_GOOD = 0.5  # of the slope of the safe part; forecast springs that pull can leave a step with next to none
_FAR = 0.03  # the relative error above which the negative stiffness of contact only misleads
_FAR_IF_STIFF = 1e-3  # likewise for a thin layer, in which that stiffness holds only over the gap
_STIFFER = 2.0  # steps of a convex likeness that is softer than the energy by this factor gain nothing, and zigzag


@dataclass
class _Point:
    dofs: np.ndarray
    energy: float
    value: float  # what the solver is told
    gradient: np.ndarray | None = None
    change: float = 0.0  # since the last iterate, with the digits that the value loses


class Descent:
    """The state of a run that starts at the present unknown. Methods are collective.

    Args:
        objective: The energy.
        system: Its Hessian, set up at or near the start.
        watch: Is shown each iterate.
        from_zero: Tell the solver energies relative to the start, which keeps the digits of tiny gains.
        steps_before: The steps of earlier runs, for the log.

    Attributes:
        has_petsc_steps: Whether the steps are PETSc's own, and not those of :meth:`direction`.
        enough: A decrement at which to stop early.
        most_steps: After which to stop.
        least_decrement: Of the iterates before the present one.
        is_outdated: Whether a term has changed, so that a new run must follow.
        is_over: Whether our own test has ended the run.
        second_order: Whether the method uses the Hessian.
    """

    def __init__(
        self,
        objective: Objective,
        system: Any,
        watch: Watch,
        from_zero: bool,
        steps_before: int,
    ) -> None:
        self._watch, self._steps_before = watch, steps_before
        self.objective, self.system = objective, system
        self.has_petsc_steps = self.second_order = True
        self.iterations, self.most_steps = 0, np.inf
        objective.settle()
        energy = objective.energy()
        self._trial = _Point(objective.dofs, energy, 0.0 if from_zero else energy, objective.gradient())
        self._set_base(self._trial)
        self._start = self._base.dofs
        self.first_decrement = self.decrement = self._measure()
        self.least_decrement = np.inf
        self.enough, self.is_over, self.is_outdated = 0.0, False, False
        self._next_check = np.inf
        self._last_step, self._safe_step = 0.0, np.zeros_like(self._start)
        self._stalls = 0

    @property
    def tolerance(self) -> float:
        """The decrement to reach. Methods without a Hessian rest on energies, which resolve only its square."""
        return self.system.tolerance * (1 if self.second_order else _FIRST_ORDER_SLACK)

    def _set_base(self, point: _Point) -> None:
        """Take an iterate, and the longest move of a dof from it."""
        self._base, self._reach = point, max(self.objective.length, self.objective.largest(point.dofs))

    def _gradient(self, point: _Point) -> np.ndarray:
        if point.gradient is None:
            self.objective.move_to(point.dofs)
            point.gradient = self.objective.gradient()
        return point.gradient

    def _measure(self) -> float:
        """The decrement at the iterate, without the forces that the bounds bear."""
        gradient = self._gradient(self._base).copy()
        gradient[self.objective.held(self._base.dofs, gradient)] = 0
        return self.system.decrement(gradient)

    def _is_known_safe(self, step: np.ndarray) -> bool:
        """Whether a step is a part of the last one that the terms have allowed. TAO may turn to the gradient."""
        objective, safe = self.objective, self._safe_step
        share = objective.dot(step, safe) / max(objective.dot(safe, safe), 1e-300)
        error = objective.largest(step - np.clip(share, 0, 1) * safe)
        return error <= _SAME_PLACE * self._reach

    def _visit(self, dofs: np.ndarray) -> _Point:
        objective, base, dofs = self.objective, self._base, dofs.copy()
        if objective.largest(dofs - self._trial.dofs) == 0:
            return self._trial
        step, slope = dofs - base.dofs, self._gradient(base)
        distance = objective.distance(step)
        point, noise = _Point(dofs, np.inf, np.inf), self.system.noise(base.energy)
        # TAO may turn to the gradient, whose size has other units. Following so long a step would take minutes.
        allowed = np.isfinite(objective.dot(step, step)) and distance <= _WILD * self._reach
        if allowed and not self._is_known_safe(step):
            objective.move_to(base.dofs)
            allowed = objective.safe_step(step) == 1
        if allowed:
            objective.move_to(dofs)
            point.energy = objective.energy()
        if not np.isfinite(point.energy):
            # A finite wall makes every line search and trust region back off; NaN would end most of them.
            point.change, point.gradient = abs(objective.dot(slope, step)), -slope
        elif distance < _TINY_STEP * objective.length and abs(point.energy - base.energy) <= noise:
            # Round-off swamps so small a difference of energies, but not the trapezoid rule on the gradients.
            point.change = objective.dot(slope + self._gradient(point), step) / 2
        else:
            point.change = point.energy - base.energy
        point.value = base.value + point.change
        self._trial = point
        return point

    def value(self, x: PETSc.Vec) -> float:
        """The energy."""
        return self._visit(x.array_r).value

    def gradient(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """Its gradient."""
        out.array_w[:] = self._gradient(self._visit(x.array_r))

    def hessian(self, x: PETSc.Vec) -> None:
        """Move the Newton system to x."""
        self.objective.move_to(x.array_r)
        self.system.update(fresh=self.has_petsc_steps)

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """A safe inexact Newton step of a good length, with the sign of PETSc's: the unknown moves against it."""
        objective, base = self.objective, self._base
        step = self._newton_step(gradient)
        if (longest := self._longest(step)) < _CUT_SHORT:
            other = -replanned(objective, self.system, -step, self._plan, self._room)[0]
            promised = longest * objective.dot(gradient, step)
            step = other if objective.dot(gradient, other) > _AS_GOOD * promised else step
            longest = self._longest(step)
        self._safe_step = -longest * step

        def further() -> float:
            objective.move_to(base.dofs)
            more = max(LONGEST * self._longest(LONGEST * step), longest)
            self._safe_step = -more * step
            return more

        def at(t: float) -> tuple[float, float]:
            point = self._visit(base.dofs - t * step)
            slope = -objective.dot(self._gradient(point), step) if np.isfinite(point.energy) else 0.0
            return 0.0 if point is base else point.change, slope

        objective.expect(-step, longest)
        return (step_length(at, -objective.dot(gradient, step), longest, further) or longest) * step

    def _room(self, step: np.ndarray) -> float:
        """The share of a step that moves no dof further than the body is large, or than it has moved."""
        return min(1.0, self._reach / max(self.objective.largest(step), 1e-300))

    def _longest(self, step: np.ndarray) -> float:
        room = self._room(step)
        return room * self.objective.safe_step(-room * step)

    def _plan(self) -> np.ndarray:
        gradient, system = self.objective.gradient(), self.system
        # One cycle of multigrid is too rough a solve to land points on their partners.
        return -(
            system.precondition(gradient) if system.preconditioner.is_direct else system.solve(gradient, _TIGHTEST)[0]
        )

    def _newton_step(self, gradient: np.ndarray) -> np.ndarray:
        objective, system = self.objective, self.system
        error = system.relative(self.decrement)
        rtol = min(
            _LOOSEST, max(np.sqrt(error), _TIGHTEST, _LAST_STEP * system.tolerance / max(self.decrement, 1e-300))
        )
        if system.is_stiff and system.preconditioner.coupled:
            # Each step costs a new preconditioner, beside which a few more iterations are cheap.
            rtol = np.clip(error, _TIGHTEST**2, _LOOSEST**2)
        step, descent = system.solve(gradient, rtol)
        is_misled = descent is not None and error > (_FAR_IF_STIFF if system.is_stiff else _FAR)
        if is_misled and system.is_stiff and system.preconditioner.is_direct:
            convex = system.precondition(gradient)
            is_too_long = objective.dot(convex, system.product(convex)) > _STIFFER * objective.dot(convex, gradient)
            return step if is_too_long else convex
        if is_misled and objective.terms:
            system.update(convex=True)
            step, descent = system.solve(gradient, rtol)
        if descent is not None:
            # Go down the direction of negative curvature as far as Newton's method would go up.
            along, curvature = descent
            slope, bound = objective.dot(gradient, along), 2 * max(objective.largest(step), self._last_step)
            longest = (bound or objective.length) / objective.largest(along)
            step += np.clip(-slope / curvature, -longest, longest) * along
        return step

    def _has_gained(self, point: _Point) -> bool:
        return self._base.energy - point.energy > self.system.noise(point.energy)

    def accept(self, x: PETSc.Vec) -> bool:
        """Take note of an iterate, and tell whether the run is over."""
        objective, point = self.objective, self._visit(x.array_r)
        if not np.isfinite(point.energy):
            raise ConvergenceError("The solver took a step on which the energy is not finite. Use a line search.")
        is_new, gradient = point is not self._base, self._gradient(point).copy()
        gradient[objective.held(point.dofs, gradient)] = 0
        norm = np.sqrt(objective.dot(gradient, gradient))
        if not np.isfinite(norm):
            objective.move_to(point.dofs)
            objective.require_finite()
        if is_new:
            self.iterations += 1
            self._last_step = objective.largest(point.dofs - self._base.dofs)
            self._stalls = 0 if self._has_gained(point) else self._stalls + 1
            self.least_decrement = min(self.least_decrement, self.decrement)
            self._set_base(point)
            objective.move_to(point.dofs)
            objective.settle()
            self._watch.observe()
            self.is_outdated = objective.adapt_terms(is_balanced=False)
            if not self.has_petsc_steps or self.iterations % _LOG_EVERY == 0:
                step = self._steps_before + self.iterations
                state = f"energy {point.energy:< 17.10g} |gradient|" if objective.has_energy else "|residual|"
                log(objective.comm, f"{step:5d}  {state} {norm:.2e}")
        if objective.distance(point.dofs - self._start) > _RUNAWAY * objective.length:
            raise ConvergenceError(
                "The body runs away: the energy has no lower bound. Nothing holds it, or one of its parts, "
                "against the load; add a Dirichlet condition."
            )
        # The decrement costs a solve, so it is measured only when the plain norm suggests that it may have fallen.
        goal = max(self.tolerance, self.enough)
        if norm <= self._next_check or not self.has_petsc_steps:
            self.decrement = self._measure() if self.iterations else self.decrement
            self._next_check = norm * min(0.5, _CHECK_AHEAD * goal / max(self.decrement, 1e-300))
        self.is_over = self.is_outdated or self.decrement <= goal or self._stalls > _STALLS[self.second_order]
        self.is_over |= self.iterations >= self.most_steps
        return self.is_over

    def finish(self) -> None:
        """Leave the unknown at the last iterate."""
        self.objective.move_to(self._base.dofs)
        if self.has_petsc_steps:
            self.system.update(fresh=True)
            self.decrement = self._measure()
