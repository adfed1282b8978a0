"""The linear side of Newton's method: the Hessian, conjugate gradients on it, and the size of a gradient."""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.parallel import warn
from cn_dolfinx.solvers.floating import Bodies, Floating
from cn_dolfinx.solvers.matrices import assemble_into, new_matrix
from cn_dolfinx.solvers.objective import ROOTS, Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.preconditioner import LEAST_SHIFT, Preconditioner

_RELATIVE_TOLERANCE = 1e-10  # of the displacement; Newton's method gains the last digits in one step
_ROUND_OFF = 1e-15  # a few units in the last place
_ENERGY_ROUND_OFF = 1e-11  # of a sum over many cells
_MOST_ITERATIONS = 200  # beyond these, a new Newton step gains more
_MULTIGRID_SLOWER = 5  # its iterations are that much cheaper, beside its set-up
_NEGLIGIBLE = 1e-3  # of the tolerance
_STALE = 0.3  # the relative error of a Hessian that is too old
_SLOW = 10  # iterations that cost about as much as a factorisation
_NEAR = 3e-3  # the relative error below which the exact Hessian is likely to be definite
_PATIENCE = 4  # steps in which an old Hessian must gain a digit


class NewtonSystem:
    """The Hessian of the total energy at one state. Methods are collective and take owned dofs.

    Attributes:
        operator: The Hessian on the free dofs, as a PETSc shell whose context is this object.
        is_stiff: Whether a term needs its coupling in each factorisation.
        tolerance: The :meth:`decrement` below which a gradient counts as zero.
    """

    def __init__(self, objective: Objective, options: Options, bodies: Bodies | None) -> None:
        self._objective = objective
        self._local = new_matrix(objective.hessian)
        self._nonlocal: list[PETSc.Mat] = []
        self._state: tuple[np.ndarray, np.ndarray] | None = None
        self._decrements: list[float] = []
        self._assembled = objective.dofs
        self.is_stiff = any(term.is_stiff for term in objective.terms)
        self._iterations, self._couple = 0, self.is_stiff
        self.tolerance = self._energy_noise = 0.0
        self._added = 0.0
        self._descent: tuple[np.ndarray, float] | None = None
        self._in, self._out = self._local.createVecs()
        self._work, self._free = self._in.duplicate(), self._in.duplicate()

        self.operator = PETSc.Mat().createPython((objective.sizes, objective.sizes), self, comm=objective.comm).setUp()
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
        floating = None if bodies is None else Floating(objective, bodies, self._with_diagonal)
        self._floating = floating if floating is not None and floating.floats.any() else None
        self._drag: np.ndarray | float = 0.0

    def _with_diagonal(self, v: np.ndarray) -> tuple[float, float]:
        energy = self.local_energy(v)
        self._local.getDiagonal(self._out)
        return energy, self._objective.dot(v, abs(self._out.array_r) * v)

    def loose_bodies(self) -> str:
        """A sentence on the bodies that are free to move at the present state, or nothing."""
        if self._floating is None:
            return ""
        assemble_into(self._local, self._objective.hessian)
        self.replace_terms([term.hessian_operator(False) for term in self._objective.terms])
        return self._floating.loose(self.product)

    def trouble(self) -> str:
        """A sentence for the error of a solve that has failed, or nothing."""
        return "" if self._floating is None else self._floating.trouble()

    def update(self, convex: bool = False, fresh: bool = False) -> None:
        """Move to the present state of the unknown.

        Args:
            convex: Leave out the terms' negative stiffness.
            fresh: Assemble and factorise even if the last local Hessian still serves.
        """
        objective, dofs = self._objective, self._objective.dofs
        self.replace_terms([term.hessian_operator(convex) for term in objective.terms])
        self._added = 0.0
        last, self._state = self._state, (dofs, objective.local_forces())
        moved_on = objective.largest(dofs - self._assembled) > 0
        slow = self._iterations > (_SLOW if self.preconditioner.is_direct else _MULTIGRID_SLOWER * _SLOW) and bool(
            objective.terms
        )
        self._couple |= slow
        near = not convex and bool(self._decrements) and self.relative(self._decrements[-1]) < _NEAR
        # Where contact needs a new factor at each step, a new Hessian costs little more, and saves steps.
        fresh = fresh or (self.is_stiff and (self.preconditioner.coupled or objective.penalty_energy() > 0))
        fresh = fresh or self._floating is not None
        if last is not None and not (fresh and moved_on) and self._still_serves(*last):
            if slow:
                self._rebuild(near)
            self._set_tolerance(dofs)
            return
        if moved_on:
            assemble_into(self._local, objective.hessian)
            self._assembled = dofs
        if not np.isfinite(self._local.norm(PETSc.NormType.INFINITY)):
            raise ConvergenceError(f"The second derivative of the energy is NaN or infinite. {ROOTS}")
        self._rebuild(near)
        self._decrements.clear()
        self._set_tolerance(dofs)
        if objective.y is not None:
            self._energy_noise = 10 * _ROUND_OFF * self.local_energy(objective.identity.ravel())

    def _set_tolerance(self, dofs: np.ndarray) -> None:
        """Scale the tolerance with the displacement, which grows also while the Hessian stays the same."""
        objective, moved, size = self._objective, dofs, abs(dofs)
        if objective.y is not None:
            moved = dofs if objective.y.is_displacement else dofs - objective.identity.ravel()
            size += abs(objective.identity.ravel())
        noise = _ROUND_OFF * np.sqrt(objective.dot(size, self.preconditioner.diagonal * size))
        self.tolerance = max(_RELATIVE_TOLERANCE * np.sqrt(self.local_energy(moved)), noise)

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

    def age(self) -> float:
        """How far the unknown has moved since the local Hessian was assembled, relative to the displacement."""
        return self.relative(np.sqrt(self.local_energy(self._objective.dofs - self._assembled)))

    def forget(self) -> None:
        """Make the next update start afresh, as the energy has changed."""
        self._state = None

    def replace_terms(self, matrices: list[PETSc.Mat]) -> None:
        """Use these in place of the terms' Hessians until the next update, and then destroy them."""
        for matrix in self._nonlocal:
            matrix.destroy()
        self._nonlocal = matrices

    def local_energy(self, v: np.ndarray) -> float:
        """The size of v K v, with the local Hessian K."""
        self._in.array_w[:] = v
        self._local.mult(self._in, self._out)
        return abs(float(self._in.dot(self._out)))

    def _product(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        self._local.mult(v, out)
        for matrix in self._nonlocal:
            matrix.mult(v, self._work)
            out.axpy(1.0, self._work)
        out.array_w[self._objective.fixed] = 0

    def product(self, v: np.ndarray) -> np.ndarray:
        """The forces on the free dofs that a change of any dofs causes."""
        self._in.array_w[:] = v
        self._product(self._in, self._out)
        return self._out.array_r.copy()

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

    def noise(self, energy: float) -> float:
        """A change of an energy that round-off could explain."""
        return _ENERGY_ROUND_OFF * abs(energy) + self._energy_noise

    def relative(self, decrement: float) -> float:
        """A decrement as an estimate of the error in the displacement, over the displacement."""
        return _RELATIVE_TOLERANCE * decrement / max(self.tolerance, 1e-300)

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
        vectors = self._in, self._out, self._work, self._free
        for item in (self._ksp, self.preconditioner, self.operator, self._local, *vectors):
            item.destroy()
        self.replace_terms([])
