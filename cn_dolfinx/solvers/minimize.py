"""A whole solve: bring in the Dirichlet data, descend, and leave saddles."""

import itertools
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.log import log
from cn_dolfinx.solvers.convergence import Outcome, Stop, failure, has_converged
from cn_dolfinx.solvers.descent import Descent
from cn_dolfinx.solvers.direct_descent import DirectDescent
from cn_dolfinx.solvers.escapes import find_slide, leave_groove, leave_saddle
from cn_dolfinx.solvers.lagging import ROUND, Lagging
from cn_dolfinx.solvers.lifting import Volumes, crushed_cell, lift_step
from cn_dolfinx.solvers.newton import NewtonSystem
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.planning import replanned
from cn_dolfinx.solvers.system import System
from cn_dolfinx.solvers.watch import TooSoft, Watch

_LIFT_STEPS = 400  # each may move the boundary by about a cell
_RUNS = 30  # restarts after stalls and saddles
_INTERRUPTIONS = 300  # of one run, by terms that change, as friction does with each step
_ADAPTATIONS = 25  # as a rule a term needs one or two
_NEAR = 1e-2  # the relative error at which the parts are where they will be
_BALANCED = 0.03  # the relative error of the contact forces at which the terms may adapt to them
_SLIDES = 4  # neighbouring minima to try
_ROUGH = 3e-4  # the relative error at which two minima can be compared
_LIFT_TOLERANCE = 1e-3  # of the linear solve in a step towards the Dirichlet data
_LAST_ROUND = 10  # goals, within which a run with lagged terms must start to be the last
_NO_STEP, _MOST_STUCK = 1e-6, 2  # a fraction that gains nothing, and how many such steps in a row are borne
# After a shorter fraction of the way to the data, the body relaxes until its decrement has fallen by the second number.
_RELAXING_IF_STIFF = 0.5, 0.2
_RELAXING = 0.2, 0.1  # seldom, as an early rest costs the volume penalty many steps of sliding afterwards


class Minimizer:
    """Minimises an objective from the present unknown. Methods are collective."""

    def __init__(
        self,
        objective: Objective,
        system: System,
        driver: Callable[[Descent, Options], Outcome],
        options: Options,
    ) -> None:
        self._objective, self._system, self._driver, self._options = objective, system, driver, options
        self.iterations = 0

    def _run(
        self, reduction: float = 0.0, error: float = 0.0, from_zero: bool = False, balance: bool = False
    ) -> tuple[Descent, Outcome]:
        """Descend until the decrement has fallen by a factor, or to a relative error, or to its tolerance."""
        reduced, lagging, is_first = None, Lagging(self._objective, self._system), True
        for _ in range(_INTERRUPTIONS):
            self._objective.require_finite()
            self._system.update()
            if lagging.terms:
                lagging.foresee()
            kind = Descent if isinstance(self._system, NewtonSystem) else DirectDescent
            descent = kind(self._objective, self._system, self._watch, from_zero, self.iterations)
            reduced = reduction * descent.decrement if reduced is None else reduced
            enough = max(reduced, error / self._system.relative(1.0))
            if balance:
                # Contact may hold a tiny share of the energy, and its forces must be right all the same.
                of_terms = _BALANCED * np.sqrt(2 * self._objective.penalty_energy()) or np.inf
                enough = min(enough, of_terms, descent.decrement / 2)
            descent.enough = max(enough, ROUND * descent.decrement * lagging.in_rounds)
            descent.most_steps = 1 if lagging.terms and not lagging.in_rounds else np.inf
            try:
                outcome = self._driver(descent, self._options)
            finally:
                self.iterations += descent.iterations
            # A term that has just adapted guesses its contacts for one step, and that step may fail.
            is_misled, is_first = is_first and balance and not (descent.iterations or descent.is_over), False
            if descent.is_outdated or is_misled:
                self._system.forget()
                continue
            if lagging.catch_up():
                is_over = descent.decrement <= enough and descent.first_decrement < _LAST_ROUND * enough
            else:
                is_cut_short = descent.iterations >= descent.most_steps or descent.decrement <= descent.enough
                is_over = descent.decrement <= max(enough, descent.tolerance) or not is_cut_short
            if is_over or outcome.stop is Stop.ITERATION_LIMIT:
                return descent, outcome
        raise ConvergenceError(f"No minimum after {self.iterations} steps: the contact keeps changing.")

    def _adapt(self) -> None:
        """Go to a minimum at which the terms are content with their parameters."""
        for _ in range(_ADAPTATIONS):
            descent, outcome = self._run(error=_NEAR, balance=True)
            if outcome.stop is Stop.ITERATION_LIMIT:
                raise failure(descent, outcome, self.iterations)
            if not self._objective.adapt_terms(is_balanced=True):
                self._descend()
                if not self._objective.adapt_terms(is_balanced=True):
                    return
            log(self._objective.comm, "       adapting the contact to the load")
            self._system.forget()
        raise ConvergenceError(
            f"No minimum after {self.iterations} steps: the contact pressure does not settle. "
            "The Dirichlet data may force an overlap."
        )

    def solve(self, targets: np.ndarray, watch: Watch) -> None:
        """Go to a minimum with the given values of the fixed dofs."""
        self._watch = watch
        watch.observe()
        terms = self._objective.terms
        try:
            for stage in itertools.count():
                more_stages = [term.soften(stage) for term in terms]
                self._system.forget()
                self._lift(targets)
                if any(term.is_adaptive for term in terms):
                    self._adapt()
                else:
                    if stage == 0 and isinstance(self._system, NewtonSystem):
                        self._slide(self._system)
                    self._descend()
                if not any(more_stages):
                    return
        except ConvergenceError as error:
            notes = [self._system.trouble(), *(term.trouble() for term in terms)]
            raise ConvergenceError(" ".join([str(error), *filter(None, notes)])) from None
        finally:
            for term in terms:
                term.soften(None)

    def _lifting_step(self, given: np.ndarray) -> np.ndarray:
        """A change of the fixed dofs, with the linear answer of the others to it and to the obstacles' way."""
        objective, start = self._objective, self._objective.dofs
        forces = sum(objective.term_motions(), self._system.product(given) + objective.gradient())
        forces[objective.fixed] = 0
        step = given - self._system.solve(forces, _LIFT_TOLERANCE)[0]
        return step if objective.bounds is None else objective.clipped(start + step) - start

    def _lift(self, targets: np.ndarray) -> None:
        """Move the fixed dofs and obstacles to their targets, with the body following, in steps that crush no cell."""
        objective, system, fixed = self._objective, self._system, self._objective.fixed
        left, stuck = 1.0, 0
        short_step, relaxed = _RELAXING_IF_STIFF if system.is_stiff else _RELAXING
        for _ in range(_LIFT_STEPS):
            start = objective.dofs
            step = np.zeros_like(start)
            step[fixed] = targets - start[fixed]
            motions = objective.term_motions()
            if objective.largest(step) == 0 and not motions:
                return
            objective.require_finite()
            objective.settle()
            system.update(convex=True, fresh=True)
            plan, volumes = partial(self._lifting_step, step), Volumes(objective)
            step, share = replanned(objective, system, plan(), plan, volumes.share)
            objective.expect(step, 0.0)
            fraction = lift_step(objective, self._watch, volumes, step, share, targets)
            self.iterations += 1
            self._watch.observe()
            objective.adapt_terms(is_balanced=False)
            Lagging(objective, system).catch_up()
            left *= 1 - fraction
            log(objective.comm, f"{self.iterations:5d}  Dirichlet data {1 - left:.1%}")
            stuck = stuck + 1 if fraction < _NO_STEP else 0
            if stuck > _MOST_STUCK:
                break
            if fraction < short_step:
                self._run(reduction=relaxed)
        advice = crushed_cell(objective.y) or "Check the data, and apply large rotations in load steps."
        raise ConvergenceError(
            f"Only {1 - left:.1%} of the way to the Dirichlet data{' and obstacles' * bool(motions)} can be gone "
            f"without inverting a cell or passing through the body. {advice}"
        )

    def _descend(self) -> None:
        """Go to a local minimum."""
        stalled = False
        for _ in range(_RUNS):
            descent, outcome = self._run(from_zero=stalled)
            if stalled := not has_converged(descent, outcome, self.iterations):
                continue
            if not leave_saddle(self._objective, self._system):
                return
            log(self._objective.comm, "       leaving a saddle")
        if stalled:
            raise failure(descent, outcome, self.iterations)
        raise ConvergenceError(f"No minimum after {self.iterations} steps: the solver moves from saddle to saddle.")

    def _slide(self, system: NewtonSystem) -> None:
        """Go near a minimum, try the neighbouring ones that the penalty's quadrature creates, and keep the lowest."""
        objective = self._objective
        descent, outcome = self._run(error=_ROUGH)
        if system.relative(descent.decrement) > _ROUGH or objective.bounds is not None:
            if outcome.stop is Stop.ITERATION_LIMIT:
                raise failure(descent, outcome, self.iterations)
            return
        slide = find_slide(objective, system)
        slides = [] if slide is None else [slide, -slide]
        for _ in range(_SLIDES):
            start, energy = objective.dofs, objective.energy()
            if (slide := leave_groove(objective, system, slides)) is None:
                break
            slides = [slide]
            log(objective.comm, "       trying a neighbouring minimum")
            with suppress(ConvergenceError, TooSoft):
                self._run(error=_ROUGH)
                if objective.energy() < energy - system.noise(energy):
                    continue
            objective.move_to(start)
            break
