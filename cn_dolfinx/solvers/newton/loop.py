"""Newton's method for one increment. TAO or SNES calls :meth:`Newton.step` until it has finished."""

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import is_logging, log
from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.solvers.adjoint.path import FirstStep
from cn_dolfinx.solvers.linear.floating import Floating
from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.newton import advance
from cn_dolfinx.solvers.newton.control import ROUGH, Control
from cn_dolfinx.solvers.newton.convergence import TOLERANCE, Progress, Scale
from cn_dolfinx.solvers.newton.linearised import Linearised
from cn_dolfinx.solvers.newton.predictor import Predictor
from cn_dolfinx.solvers.newton.saddles import leave_saddle
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.terms.ciarlet_necas import sliding
from cn_dolfinx.terms.ciarlet_necas.watch import TooSoft, Watch

_SHARP = 1e-3  # the error before a step, after which the gaps count with their full stiffness
_BALANCED = 0.03  # and that after which the multipliers are near enough for the terms to adapt to them
_OLD_HESSIAN = 0.02  # of the displacement; the stresses have changed by about as much since it was assembled
_RUNAWAY = 1e6  # sizes of the body, which no bounded problem moves
_MOST_RESTARTS = 200  # after the terms have changed at a solution, or a saddle has been left


class Newton:
    """Starts at the present unknown. Methods are collective.

    Attributes:
        residual: At the present iterate. While Dirichlet data are still to come, it has the forces that they will add.
        error: The relative error of the displacement that this stands for.
        tolerance: The least error that the method can reach.
        history: The norms of all residuals.
        changes: How often the equations have changed, or the unknown has jumped.
        has_met_cell_modes: Whether an iterate with all of the Dirichlet data has had unstable modes of single cells.
        proposed: The longest move of a dof that the last step has proposed.
    """

    def __init__(
        self, objective: Objective, system: LinearSystem, floating: Floating | None, watch: Watch, control: Control
    ) -> None:
        self.objective, self.system, self._watch, self._control = objective, system, watch, control
        self.scale, self._linearised = Scale(objective, system), Linearised(objective, system, floating)
        self._renewal = self._linearised.renewal
        self._progress, self._predictor = Progress(objective, self.scale), Predictor(objective, watch)
        self._grooves = sliding.GrooveSearch(objective, system.respond, system.decrement, self.scale.noise)
        self._grooves.is_over = not objective.constraints.are_plain or not system.preconditioner.is_definite_kind
        self._start, self._stage, self._more_stages = objective.dofs, -1, False
        self.tolerance = TOLERANCE
        self._inspect = control.inspect
        self._steps_before, self._length = control.first_step, 0.0
        self.history: list[float] = []
        self.has_met_cell_modes = False
        self.is_finished, self.has_adapted, self._restarts, self.changes = False, False, 0, 0
        self._size, self._moved, self.error, self.proposed = np.inf, 0.0, np.inf, np.inf

    @property
    def has_arrived(self) -> bool:
        """Whether the Dirichlet data and the obstacles have gone their way."""
        return self._predictor.left == 0

    @property
    def goal(self) -> float:
        """The error to reach."""
        return ROUGH if self._control.is_trial else self.tolerance

    def start(self) -> None:
        """Set up for the first iterate, which may be the solution."""
        self._watch.observe()
        self._next_stage()
        self._foresee_from_origin()
        self._linearise()
        self.renew()
        self.observe()

    def step(self) -> None:
        """Go to the next iterate."""
        try:
            self._step()
            self.observe()
        except (ConvergenceError, TooSoft):
            if not self._grooves.retreat():
                raise
            self._restart(has_jumped=True)

    def _step(self) -> None:
        objective, linearised = self.objective, self._linearised
        if objective.is_stiff:
            self.renew()
            # The old factor knows nothing of the pairs that have just closed.
            self.error = self.scale.error(linearised.forces)
        is_moving = self._predictor.is_due(self.error)
        if not objective.is_stiff:
            self.renew(convex=is_moving, fresh=is_moving)
        step = linearised.predictor(1.0) if is_moving else linearised.corrector(self.error, self._moved)
        if self._is_foreseeing:
            self._foresee(step)
        self._control.steps += 1
        if is_moving:
            step, way = linearised.solve_moving(step)
            self._length, self._size, self.proposed = self._predictor.take(step / way, way) / way, np.inf, np.inf
            self._progress.restart()
        else:
            step = linearised.solve(step, self.error, self._moved)
            self._length, has_fallen = self._advance(step)
            self._size, self.proposed = self.error, objective.distance(step)
            # Revisions that go in a circle leave next to nothing of the step, which counts as creeping.
            wanted = max(self.proposed, objective.distance(linearised.undamped), 1e-300)
            self._progress.note(self.error, wanted, self._length * self.proposed / wanted, has_fallen)
        self._moved = self._length * objective.largest(step)
        for adapter in objective.adapters:
            adapter.advance(self._length)

    def _advance(self, step: np.ndarray) -> tuple[float, bool]:
        """The length that is taken, and whether a true energy has fallen."""
        objective, system, linearised, error = self.objective, self.system, self._linearised, self.error
        if not system.is_symmetric and self._is_sharp and error < advance.NEAR and self._progress.is_slow(error):
            return advance.by_residual(objective, system, step, self.residual), False
        has_multipliers = linearised.has_multipliers and not linearised.is_plain
        length, has_fallen = advance.by_merit(objective, system, self.scale, step, error, has_multipliers)
        return length, has_fallen and system.is_symmetric and not has_multipliers

    def take_foreign_step(self, moved: float, has_fallen: bool) -> None:
        """Take note of a step of one of PETSc's own methods, or with ``moved`` 0 of its failure to find one."""
        self._control.steps += moved > 0
        self._progress.note(self.error, moved, float(moved > 0), has_fallen)
        self._size = 0.0
        if not moved:
            self.renew_for_petsc()
        self.observe()

    def renew_for_petsc(self) -> None:
        """Set up the linear system at the present state, with no dof held at its bound."""
        if on_any_rank(self.objective.comm, self.objective.constraints.hold(self.objective.dofs, None)):
            self._renewal.forget()
        self.renew(fresh=True)

    def energy(self) -> float:
        """At the present iterate, for TAO."""
        return self.objective.energy()

    def _linearise(self) -> None:
        """The multipliers lead until a whole step has been taken, and plain Newton steps follow a stall."""
        is_whole, stalls = self._length >= 1 and not self.system.preconditioner.is_shifted, self._progress.stalls
        self._is_sharp = stalls > 1 or (self.has_arrived and (self._size < _SHARP or is_whole))
        self._linearised.set_up(self._is_sharp, is_plain=self._is_sharp and stalls > 0)
        self.residual, self._is_current = self._linearised.residual, False

    def renew(self, convex: bool = False, fresh: bool = False) -> None:
        """Bring the linear system to the present iterate."""
        if convex or fresh or not self._is_current:
            self._renewal.update(self._linearised.forces, min(self.error, self._size), convex, fresh)
            self.scale.update()
        self._is_current = not convex

    def observe(self) -> None:
        """Let the terms see the present iterate, measure its error, and decide whether the solve is over."""
        objective = self.objective
        if self.history:
            self._watch.observe()
            self._linearise()
            if self._adapt(is_balanced=False):
                self._linearise()
        if objective.distance(objective.dofs - self._start) > _RUNAWAY * objective.length:
            raise ConvergenceError(
                "The body runs away: the energy has no lower bound. Nothing holds it, or one of its parts, "
                "against the load; add a Dirichlet condition.",
                Reason.UNBOUNDED,
            )
        if self.has_arrived and not self.has_adapted and self._size < _BALANCED:
            self.has_adapted = True
            if self._adapt(is_balanced=True):
                self._size = _BALANCED
                self._linearise()
        self._measure()
        if self._inspect is not None and len(self.history) > 1 and self._size == np.inf:
            self._inspect(1 - self._predictor.left)
        if self.has_arrived and not self._grooves.is_over and self.error <= sliding.ROUGH and self._visit_grooves():
            log(objective.comm, "       trying a neighbouring minimum")
            self._restart(has_jumped=True)
        elif self.has_arrived and self._progress.has_converged(self.error, self.goal, self.tolerance):
            self.conclude()
        elif self._progress.has_failed:
            raise self.failure("Newton's steps gain nothing", Reason.STALLED)
        elif self.has_arrived and self._inspect is not None and self.error < ROUGH:
            self._is_content()

    def _visit_grooves(self) -> bool:
        self.renew()
        has_moved = self._grooves.visit()
        # The search may have put other matrices in place of the terms'.
        self._is_current = False
        return has_moved

    def _measure(self) -> None:
        objective = self.objective
        self.scale.update()
        self.error = self.scale.error(self.residual)
        self.has_met_cell_modes |= self.system.preconditioner.has_cell_modes and self.has_arrived
        if not self.has_arrived:
            self.residual = self.residual + self._linearised.coming_forces()
        self.history.append(np.sqrt(objective.dot(self.residual, self.residual)))
        if (steps := len(self.history) - 1) and is_logging(objective.comm):
            state = f"energy {objective.energy():< 17.10g} |gradient|" if objective.has_energy else "|residual|"
            way = f"  Dirichlet data {1 - self._predictor.left:.1%}" * (not self.has_arrived)
            log(
                objective.comm, f"{self._control.steps - self._steps_before:5d}  {state} {self.history[steps]:.2e}{way}"
            )

    def _adapt(self, is_balanced: bool) -> bool:
        if is_balanced and self._control.is_trial:
            return False
        if has_changed := any([adapter.update(is_balanced) for adapter in self.objective.adapters]):
            self._renewal.forget()
            self.changes += 1
            if is_balanced:
                log(self.objective.comm, "       adapting the contact to the load")
        return has_changed

    def _next_stage(self) -> None:
        self._stage += 1
        self._more_stages = any([term.soften(self._stage) for term in self.objective.terms])

    def _is_content(self) -> bool:
        """Near an equilibrium, let the terms adapt, and if they need not, show the state to load stepping."""
        if self._adapt(is_balanced=True):
            self._restart(has_jumped=False)
            return False
        if self._inspect is not None:
            inspect, self._inspect = self._inspect, None
            inspect(None)
        return True

    def conclude(self) -> None:
        """At an equilibrium, finish, unless the terms change or it is unstable."""
        objective = self.objective
        if not self._is_content():
            return
        # An old Hessian can predict the forces well, and still lack the stresses that cause buckling.
        jacobian = self.system.jacobian
        self.renew(
            fresh=self.scale.relative(np.sqrt(jacobian.local_energy(objective.dofs - jacobian.assembled)))
            > _OLD_HESSIAN
        )
        if leave_saddle(objective, self.system, self.scale):
            log(objective.comm, "       leaving a saddle")
            self._restart(has_jumped=True)
        elif self._more_stages:
            self._next_stage()
            self._restart(has_jumped=False)
        else:
            self.is_finished = True

    def _restart(self, has_jumped: bool) -> None:
        if (restarts := self._restarts + 1) > _MOST_RESTARTS:
            raise self.failure(
                "the contact pressure does not settle, or the solver moves from saddle to saddle", Reason.STALLED
            )
        self._restarts, self.changes, self._size = restarts, self.changes + 1, _BALANCED
        self._progress.restart()
        self._renewal.forget()
        for adapter in self.objective.adapters if has_jumped else ():
            adapter.restart()
        self._linearise()
        self.renew()
        self.error = self.scale.error(self.residual)
        if self.error <= self.goal and not has_jumped:
            self.conclude()

    def _foresee_from_origin(self) -> None:
        """Friction needs the first step from the end of the last increment, also if the user has set another start."""
        objective, guess = self.objective, self.objective.dofs
        origins = [origin for each in objective.adapters if (origin := each.origin()) is not None]
        self._is_foreseeing, start = bool(origins), guess.copy()
        if not origins or not objective.largest(origins[0] - objective.part.restricted(guess)):
            return
        start[objective.part.places], start[objective.unknowns.tail] = origins[0], self._control.tail
        objective.move_to(start)
        self._linearise()
        self.renew()
        self._foresee(self._linearised.predictor(1.0))
        self._control.steps += 1
        objective.move_to(guess)
        self._renewal.forget()
        for adapter in objective.adapters:
            adapter.restart()

    def _foresee(self, step: np.ndarray) -> None:
        objective, self._is_foreseeing = self.objective, False
        self._control.first = FirstStep(step.copy(), objective.dofs, [each.record() for each in objective.adapters])
        for adapter in objective.adapters:
            adapter.foresee(objective.for_terms(step))

    def failure(self, cause: str, reason: Reason) -> ConvergenceError:
        """The error for a solve that ends at the present iterate."""
        if not self.has_arrived and reason is Reason.STALLED:
            return self._predictor.failure()
        remedy = (
            "Check that Dirichlet conditions hold each part against sliding and turning, and that the Dirichlet data "
            "force no parts into each other, or apply the load in steps"
        )
        if reason is Reason.ITERATION_LIMIT:
            remedy = "Allow more iterations, or check that Dirichlet conditions hold each part against sliding"
        return ConvergenceError(
            f"No minimum after {len(self.history) - 1} steps: {cause}, with the residual {self.error / self.goal:.1e} "
            f"times its tolerance. {remedy}.",
            reason,
        )
