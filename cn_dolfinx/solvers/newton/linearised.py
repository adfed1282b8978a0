"""The equations linearised at one iterate, and their solution.

With contact they are still piecewise linear, as points may close, open, stick or slip on the step. The primal-dual
active set method solves them, with nothing assembled or searched again.
"""

from collections.abc import Callable

import numpy as np

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.solvers.linear.floating import Floating
from cn_dolfinx.solvers.linear.renewal import Renewal
from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.newton.direction import direction
from cn_dolfinx.solvers.newton.linesearch import root_length
from cn_dolfinx.solvers.newton.predictor import Volumes
from cn_dolfinx.solvers.objective import Objective

_REVISIONS = 3  # of the active set in one step; after more, the linearisation of the body is the greater error
_LEAST_WAY = 1e-3  # of the Dirichlet data, for which a step is solved; the predictor may still shorten it


class Linearised:
    """Methods are collective.

    Attributes:
        residual: Of the equations, on the free dofs.
        forces: The same with the multipliers in place of the contact forces.
        renewal: Keeps the linear system at the iterate.
        undamped: The last linear solve's step, of which the revisions may have taken only a part.
    """

    def __init__(self, objective: Objective, system: LinearSystem, floating: Floating | None) -> None:
        self._objective, self._system, self._floating = objective, system, floating
        self.renewal = Renewal(objective, system, floating)
        self.has_multipliers = any(each.has_multipliers for each in objective.adapters)

    def set_up(self, is_sharp: bool, is_plain: bool) -> None:
        """At the present unknown. See :meth:`Adapter.linearise`; plain steps leave the multipliers out."""
        objective, constraints, self.is_plain = self._objective, self._objective.constraints, is_plain
        for adapter in objective.adapters:
            if is_plain:
                adapter.restart()
            adapter.linearise(is_sharp)
        self._total = objective.forces()
        if self._floating is not None:
            self._total = self._total - self._floating.false_moment()
        forces = self._augmented()
        if constraints.bounds is not None:
            dofs = objective.dofs
            if on_any_rank(objective.comm, constraints.hold(dofs, forces, objective.largest(dofs))):
                self.renewal.forget()
        self.forces, self.residual = constraints.project(forces), constraints.project(self._total.copy())
        objective.require_finite(self.residual)

    def _augmented(self) -> np.ndarray:
        holder = self._objective.holder
        corrections = np.zeros(len(holder.places))
        for adapter in self._objective.adapters:
            corrections += adapter.correction()
        forces, bodies = self._total + holder.extended(corrections), self._objective.bodies
        return forces + bodies.contact_forces(is_correction=True) if bodies else forces

    def coming_forces(self) -> np.ndarray:
        """What the rest of the way of the Dirichlet data and of the obstacles adds to the residual."""
        objective = self._objective
        given = objective.constraints.remaining(objective.dofs)
        return objective.constraints.project(sum(objective.term_motions(), self._system.jacobian.product(given)))

    def predictor(self, way: float) -> np.ndarray:
        """The step for the present active set, which goes a share of the rest of that way."""
        objective, constraints, start = self._objective, self._objective.constraints, self._objective.dofs
        step = direction(objective, self._system, self.forces + way * self.coming_forces(), np.inf, 0.0)
        step += way * constraints.remaining(start)
        return step if constraints.bounds is None else constraints.clipped(start + step) - start

    def solve_moving(self, first: np.ndarray) -> tuple[np.ndarray, float]:
        """The step with the Dirichlet data and the share of their way that it goes, from ``predictor(1)``."""
        way = max(Volumes(self._objective).share(first), _LEAST_WAY) if self.has_multipliers else 1.0
        step = first if way == 1 else self.predictor(way)
        return self._solve(step, lambda: self.predictor(way), way), way

    def corrector(self, error: float, last: float) -> np.ndarray:
        """The step for the present active set. See :func:`direction`."""
        return direction(self._objective, self._system, self.forces, error, last)

    def solve(self, first: np.ndarray, error: float, last: float) -> np.ndarray:
        """The step at fixed Dirichlet data, from ``corrector(error, last)``."""
        return self._solve(first, lambda: self.corrector(error, last), 0.0)

    def _aim(self, step: np.ndarray, way: float) -> None:
        for adapter in self._objective.adapters:
            adapter.aim(self._objective.for_terms(step), way)

    def _solve(self, step: np.ndarray, again: Callable[[], np.ndarray], way: float) -> np.ndarray:
        objective, adapters, base = self._objective, self._objective.adapters, np.zeros_like(step)
        # Only then do the linearised equations belong to a minimum, towards which a line search can lead.
        is_damped = not way and not objective.is_mixed
        # With unstable modes, the linearised contact has many solutions, and the nearest is wanted.
        for left in range(0 if self._system.preconditioner.has_cell_modes else _REVISIONS, -1, -1):
            self.undamped = step
            self._aim(step, way)
            if self.is_plain or all([adapter.fits() for adapter in adapters]):
                if not left or way < 1 or not any([adapter.sharpen() for adapter in adapters]):
                    return step
            elif left or is_damped:
                share = self._share(step - base) if is_damped else 1.0
                base += share * (step - base)
                for adapter in adapters:
                    adapter.revise(share)
                # The base has now gone the way of the Dirichlet data, and further changes leave those alone.
                is_damped = not objective.is_mixed
            if left:
                self.forces = objective.constraints.project(self._augmented())
                self.renewal.revise()
                step = again()
        if is_damped:
            self._aim(step := base, way)
        return step

    def _share(self, change: np.ndarray) -> float:
        """Of a change of the step, at which the piecewise quadratic model is least."""
        objective = self._objective
        curvature = max(objective.dot(change, self._system.preconditioner.product(change)), 1e-300)
        return root_length(lambda t: 1 - t - sum(each.misfit_slope(t) for each in objective.adapters) / curvature, 1.0)
