"""The linear side of Newton's method for a symmetric Hessian in the displacement alone."""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.parallel import warn
from cn_dolfinx.solvers.floating import Bodies
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.preconditioner import LEAST_SHIFT, Preconditioner
from cn_dolfinx.solvers.system import System

_MOST_ITERATIONS = 200  # beyond these, a new Newton step gains more
_MULTIGRID_SLOWER = 5  # its iterations are that much cheaper, beside its set-up
_NEGLIGIBLE = 1e-3  # of the tolerance
_STALE = 0.3  # the relative error of a Hessian that is too old
_SLOW = 10  # iterations that cost about as much as a factorisation
_NEAR = 3e-3  # the relative error below which the exact Hessian is likely to be definite
_SETTLED = 1e-2  # and that below which few contacts still open or close
_OLD_HESSIAN = 0.02  # of the displacement; the stresses have changed by about as much since it was assembled
_PROBE_TOLERANCE = 1e-3  # conjugate gradients meet a negative curvature before they gain three digits
_PATIENCE = 4  # steps in which an old Hessian must gain a digit


class NewtonSystem(System):
    """A symmetric Hessian, under conjugate gradients.

    Attributes:
        preconditioner: A positive definite likeness of it.
    """

    def __init__(self, objective: Objective, options: Options, bodies: Bodies | None) -> None:
        super().__init__(objective, bodies)
        self._state: tuple[np.ndarray, np.ndarray] | None = None
        self._iterations, self._couple = 0, self.is_stiff
        self._added = 0.0
        self._descent: tuple[np.ndarray, float] | None = None
        self._free = self._in.duplicate()
        self.preconditioner = Preconditioner(objective, options, self._local, self.operator)
        self._ksp = PETSc.KSP().create(objective.comm)
        self._ksp.setOptionsPrefix(options.prefix)
        self._ksp.setPC(self.preconditioner.pc)
        # Scripts bring `preonly` from their direct solvers, but the factor leaves out the coupling by contact.
        if "ksp_type" not in options or options["ksp_type"] == "preonly":
            options["ksp_type"] = "stcg"
        if options["ksp_type"] in ("stcg", "cg"):
            options.override("ksp_norm_type", "conjugate gradients measure in the energy norm, which has no units")
        self._ksp.setTolerances(atol=0.0, divtol=1e300, max_it=_MOST_ITERATIONS)
        self._ksp.setFromOptions()
        if self._ksp.getType() in ("stcg", "cg"):
            self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        else:
            warn(f"ksp_type {self._ksp.getType()} may climb to a saddle, as the Hessian is indefinite. Prefer stcg.")
        self._fixed_rtol = "ksp_rtol" in options

    def update(self, convex: bool = False, fresh: bool = False) -> None:
        """See :class:`System`."""
        objective, dofs = self._objective, self._objective.dofs
        self.replace_terms(objective.term_hessians(convex))
        self._added = 0.0
        last, self._state = self._state, (dofs, objective.local_forces())
        moved_on = objective.largest(dofs - self._assembled) > 0
        slow = self._iterations > (_SLOW if self.preconditioner.is_direct else _MULTIGRID_SLOWER * _SLOW) and bool(
            objective.terms
        )
        self._couple |= slow
        error = self.relative(self._decrements[-1]) if self._decrements and not convex else np.inf
        near = error < _NEAR
        # Where contact needs a new factor at each step, a new Hessian costs little more, and saves steps.
        fresh = fresh or (self.is_stiff and (self.preconditioner.coupled or objective.penalty_energy() > 0))
        fresh = fresh or self._floating is not None
        if last is not None and not (fresh and moved_on) and self._still_serves(*last):
            if slow:
                self._rebuild(near)
            self._set_tolerance(self.preconditioner.diagonal)
            return
        self._assemble()
        # The last steps of a solve change the contact so little that conjugate gradients make up for an old factor.
        if not (self.is_stiff and error < _SETTLED and last is not None and not slow and self._floating is None):
            self._rebuild(near)
            self._decrements.clear()
        self._set_tolerance(self.preconditioner.diagonal)

    def _rebuild(self, exact: bool) -> None:
        self._drag = 0.0 if self._floating is None else self._floating.drag()
        self.preconditioner.rebuild(self._local, self._drag, self._couple, exact, either=self.is_stiff)
        self._iterations = 0

    def _still_serves(self, dofs: np.ndarray, forces: np.ndarray) -> bool:
        """Whether the local Hessian has predicted the last step's change of forces, and the solve makes progress."""
        objective, history = self._objective, self._decrements
        assert self._state is not None
        step = self._state[0] - dofs
        if objective.largest(step) == 0:
            return True
        if len(history) > _PATIENCE and history[-1] > history[-1 - _PATIENCE] / 10:
            return False
        self._in.array_w[:] = step
        self._local.mult(self._in, self._out)
        predicted = self._out.array_r
        error, weights = self._state[1] - forces - predicted, 1 / self.preconditioner.diagonal
        along = abs(objective.dot(step, error)) <= _STALE * objective.dot(step, predicted)
        norms = [objective.dot(v, weights * v) for v in (error, predicted)]
        return (along and norms[0] <= _STALE**2 * norms[1]) or norms[0] <= (_NEGLIGIBLE * self.tolerance) ** 2

    def _age(self) -> float:
        """How far the unknown has moved since the local Hessian was assembled, relative to the displacement."""
        return self.relative(np.sqrt(self.local_energy(self._objective.dofs - self._assembled)))

    def forget(self) -> None:
        """Make the next update start afresh, as the energy has changed."""
        self._state = None

    def mult(self, _: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        """PETSc's call for a product. It keeps the first direction of negative curvature."""
        # An iterative preconditioner leaks into the fixed dofs, which get their diagonal alone.
        fixed = self._objective.fixed
        v.copy(self._free)
        self._free.array[fixed] = 0
        self._product(self._free, out)
        out.array[fixed] = self.preconditioner.diagonal[fixed] * v.array_r[fixed]
        out.array_w[:] += (LEAST_SHIFT * self.preconditioner.diagonal + self._drag + self._added) * v.array_r
        if self._descent is None and (curvature := v.dot(out)) < 0:
            self._descent = self._free.array_r.copy(), curvature

    def shift(self, _: PETSc.Mat, amount: float) -> None:
        """PETSc's call to add a multiple of the identity."""
        self._added += amount

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        """P^-1 g, the Newton step of a convex likeness of the energy."""
        self._in.array_w[:] = gradient
        self.preconditioner.pc.apply(self._in, self._out)
        self._out.array[self._objective.fixed] = 0
        return self._out.array_r.copy()

    def decrement(self, gradient: np.ndarray) -> float:
        """The root of g P^-1 g, which is about twice the energy left to gain."""
        self._in.array_w[:] = gradient
        self.preconditioner.pc.apply(self._in, self._out)
        self._decrements.append(np.sqrt(abs(self._in.dot(self._out))))
        return self._decrements[-1]

    def negative_curvature(self, b: np.ndarray) -> np.ndarray | None:
        """See :class:`System`."""
        # An old Hessian can predict the forces well, and still lack the stresses that cause buckling.
        self.update(fresh=self._age() > _OLD_HESSIAN)
        if self.preconditioner.is_definite and not self._objective.penalty_energy():
            return None
        descent = self.solve(b * np.sqrt(self.preconditioner.diagonal), _PROBE_TOLERANCE, is_probe=True)[1]
        return None if descent is None else descent[0]

    def solve(
        self, b: np.ndarray, rtol: float, is_probe: bool = False
    ) -> tuple[np.ndarray, tuple[np.ndarray, float] | None]:
        """An approximate solution, and the direction and its negative curvature if the iteration ended at one.

        A probe is no step of Newton's method, and tells nothing about the preconditioner.
        """
        if not self._fixed_rtol:
            self._ksp.setTolerances(rtol=rtol)
        self._in.array_w[:] = b
        while True:
            self._descent = None
            self._ksp.solve(self._in, self._out)
            if self._ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC:
                break
            self.preconditioner.stiffen()
        self._iterations = 0 if is_probe else self._ksp.getIterationNumber()
        if not np.isfinite(self._out.norm()):
            raise ConvergenceError(f"The linear solver failed with PETSc's reason {self._ksp.getConvergedReason()}.")
        self._out.array[self._objective.fixed] = 0
        return self._out.array_r.copy(), self._descent

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in (self._ksp, self.preconditioner, self._free):
            item.destroy()
        super().close()
