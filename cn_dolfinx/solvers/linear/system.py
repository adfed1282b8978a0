"""The linear side of Newton's method: the Jacobian, its preconditioner, and the Krylov method on the two."""

from dataclasses import dataclass

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import log
from cn_dolfinx.core.parallel import warn
from cn_dolfinx.solvers.linear.jacobian import Jacobian
from cn_dolfinx.solvers.linear.preconditioner import Preconditioner
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options

_MOST_ITERATIONS = 200  # beyond these, a new Newton step gains more
_QUICK = 20  # iterations, which cost about as much as a new coarse level
_EXACT, _REFINEMENTS = 1e-10, 3  # the tolerance of an adjoint, and the solves in which half its digits must show
_LEAST_GAIN = 1e-2  # of the residual, that multigrid must reach in them

Curvature = tuple[np.ndarray, float]  # a direction v, and v J v


@dataclass
class Record:
    """What the linear systems of one problem pass on.

    Attributes:
        name: Of the preconditioner.
        has_stalled: Whether multigrid has.
        solves: Their number, and ``iterations`` theirs.
    """

    name: str = ""
    has_stalled: bool = False
    solves: int = 0
    iterations: int = 0


class LinearSystem:
    """Methods are collective, and take owned dofs.

    Attributes:
        operator: The Jacobian on the free dofs, as a PETSc shell whose context is this object.
        iterations: Of the last solve.
    """

    def __init__(self, objective: Objective, options: Options, record: Record, is_transposed: bool = False) -> None:
        self._objective, self._options, self._record = objective, options, record
        self.jacobian = Jacobian(objective, is_transposed)
        self.operator = PETSc.Mat().createPython((objective.sizes, objective.sizes), self, comm=objective.comm).setUp()
        self._in, self._out = (objective.vector(np.zeros(objective.sizes[0])) for _ in range(2))
        self._added: np.ndarray | float = 0.0
        self._negative: Curvature | None = None
        self._is_general, self.iterations = False, 0
        self._create()

    def _create(self) -> None:
        objective, options = self._objective, self._options
        self.preconditioner = Preconditioner(objective, options, self.jacobian, self._record.has_stalled)
        if (name := str(self.preconditioner.inverse)) != self._record.name:
            self._record.name = name
            log(objective.comm, f"Solving for {objective.sizes[1]:,} unknowns by {name}")
        self._symmetric, self._general = (PETSc.KSP().create(objective.comm) for _ in range(2))
        for ksp in (self._symmetric, self._general):
            pc = PETSc.PC().createPython(self.preconditioner, objective.comm)
            pc.setOperators(self.operator)
            ksp.setPC(pc)
            pc.destroy()
            ksp.setConvergenceHistory(1, reset=True)
            ksp.setTolerances(atol=0.0, divtol=1e300, max_it=_MOST_ITERATIONS)
        self._general.setType("gmres")
        self._general.setGMRESRestart(_MOST_ITERATIONS)
        if not objective.is_mixed and not self.preconditioner.is_multilevel:
            # Measured in displacements, the slide of a stiff body would hide all errors of its contact forces.
            self._general.setPCSide(PETSc.PC.Side.RIGHT)
        self._has_own_tolerance = "ksp_rtol" in options
        if self.preconditioner.is_definite_kind:
            self._configure(self._symmetric)

    def _configure(self, ksp: PETSc.KSP) -> None:
        options = self._options
        ksp.setOptionsPrefix(options.prefix)
        # Scripts bring `preonly` from their direct solvers, but the factor leaves out parts of the contact.
        if "ksp_type" not in options or options["ksp_type"] == "preonly":
            options["ksp_type"] = "stcg"
        if options["ksp_type"] in ("stcg", "cg"):
            options.override("ksp_norm_type", "conjugate gradients measure in the energy norm, which has no units")
        # The preconditioner has read its options, and is to stay ours.
        with options.hidden("pc_type"):
            ksp.setFromOptions()
        if ksp.getType() in ("stcg", "cg"):
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        else:
            warn(f"ksp_type {ksp.getType()} may climb to a saddle, as the Hessian is indefinite. Prefer stcg.")

    @property
    def is_symmetric(self) -> bool:
        """Whether conjugate gradients serve."""
        return self.preconditioner.is_definite_kind and not self.jacobian.has_friction

    def factorise(self, damping: np.ndarray | float, couple: bool, exact: bool | None) -> None:
        """See :meth:`Preconditioner.rebuild`."""
        if self.preconditioner.is_symmetric != self._objective.is_symmetric:
            self._replace()
        couple = couple or not self.preconditioner.is_definite_kind
        self.preconditioner.rebuild(damping, couple, exact, self.iterations <= _QUICK)
        self.iterations, self._last = 0, (damping, couple)

    def _replace(self) -> None:
        self._destroy_solvers()
        self._options.drop_defaults(r"(ksp|pc|mat|mg|sub)_\w+")
        self._create()

    def _turn_to_factor(self) -> None:
        """After multigrid has stalled, for the rest of the problem's life."""
        stall = f"Multigrid has not converged in {self.iterations} iterations"
        log(self._objective.comm, stall)
        self._record.has_stalled = True
        try:
            self._replace()
            self.factorise(*self._last, False)
        except ConvergenceError as error:
            self._record.has_stalled = False
            raise error.reworded(
                f"{stall}, as with a nearly incompressible material or very thin walls. {error}"
            ) from None

    def set_shift(self, is_stabilised: bool) -> None:
        """Let the operator have the preconditioner's shift, or only the least one."""
        self._added = self.preconditioner.shifts(least=not is_stabilised)

    def shift(self, _: PETSc.Mat, amount: float) -> None:
        """PETSc's call to add a multiple of the identity."""
        self._added = self._added + amount

    def mult(self, _: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        """PETSc's call for a product. It keeps the first direction of negative curvature."""
        # An iterative preconditioner leaks into the fixed dofs, which get their diagonal alone.
        constraints, jacobian = self._objective.constraints, self.jacobian
        others, free = v.array_r - constraints.masked(v.array_r.copy()), constraints.admissible(v.array_r.copy())
        forces = jacobian.product(free) if self._is_general else jacobian.symmetric_product(free)
        out.array_w[:] = constraints.project(forces + self._added * free) + self.preconditioner.diagonal * others
        if self._negative is None and not self._is_general and (curvature := v.dot(out)) < 0:
            self._negative = free, curvature

    def _solve(self, b: np.ndarray, rtol: float) -> np.ndarray:
        while True:
            ksp, preconditioner = self._general if self._is_general else self._symmetric, self.preconditioner
            if not self._has_own_tolerance or self._is_general:
                ksp.setTolerances(rtol=rtol)
            preconditioner.take_friction(self._is_general)
            first, self._negative = preconditioner.inverse.start(b), None
            self._in.array_w[:] = b if first is None else b - self._objective.times(self.operator, first)
            ksp.solve(self._in, self._out)
            preconditioner.take_friction(False)
            self.iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
            self._record.solves += 1
            self._record.iterations += self.iterations
            if reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_PC:
                preconditioner.stiffen()
            elif reason < 0 and preconditioner.is_multilevel and self._has_stalled(ksp):
                self._turn_to_factor()
            else:
                break
        if not np.isfinite(self._out.norm()):
            raise ConvergenceError(
                f"The linear solver failed with PETSc's reason {reason}. The Jacobian may be singular.",
                Reason.LINEAR_SOLVER,
            )
        return self._objective.constraints.admissible(self._out.array_r + (0.0 if first is None else first))

    def _has_stalled(self, ksp: PETSc.KSP) -> bool:
        """Whether a solve that has not converged has gained too little, or broken down."""
        if ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT:
            return True
        return ksp.getResidualNorm() > _LEAST_GAIN * ksp.getConvergenceHistory()[0]

    def solve(self, b: np.ndarray, rtol: float) -> np.ndarray:
        """With the whole Jacobian, by GMRES."""
        self._is_general = True
        try:
            return self._solve(b, rtol)
        finally:
            self._is_general = False

    def solve_exactly(self, b: np.ndarray) -> np.ndarray:
        """Like :meth:`solve`, to all the digits that a derivative needs."""
        constraints, step, left = self._objective.constraints, np.zeros(len(b)), b
        least = _EXACT * self.decrement(b)
        for _ in range(_REFINEMENTS):
            step += self.solve(left, _EXACT)
            if self.decrement(left := b - constraints.project(self.jacobian.product(step))) <= least / np.sqrt(_EXACT):
                return step
        raise ConvergenceError(
            "The Jacobian is singular, as at a bifurcation or in a mechanism, so there is no derivative.",
            Reason.LINEAR_SOLVER,
        )

    def minimise(self, b: np.ndarray, rtol: float) -> tuple[np.ndarray, Curvature | None]:
        """With its symmetric part, by conjugate gradients, which end at a direction of negative curvature."""
        return self._solve(b, rtol), self._negative

    def probe(self, b: np.ndarray, rtol: float) -> tuple[np.ndarray, Curvature | None]:
        """Like :meth:`minimise`, for what is no Newton step, and tells nothing about the preconditioner."""
        iterations, found = self.iterations, self.minimise(self._objective.constraints.project(b), rtol)
        self.iterations = iterations
        return found

    def respond(self, forces: np.ndarray, matrices: list[PETSc.Mat], rtol: float) -> np.ndarray | None:
        """The response to forces with some matrices in place of the terms', or None if that is unstable."""
        self.jacobian.replace_terms(matrices)
        step, negative = self.probe(forces, rtol)
        return step if negative is None else None

    def decrement(self, forces: np.ndarray) -> float:
        """The root of g P^-1 g, which is about twice the energy left to gain."""
        dot, step = self._objective.dot, self.preconditioner.solve(forces)
        if self.preconditioner.is_definite_kind:
            return np.sqrt(abs(dot(forces, step)))
        # In sums that cannot cancel.
        return np.sqrt(max(dot(abs(forces), abs(step)), dot(forces, forces / self.preconditioner.diagonal)))

    def _destroy_solvers(self) -> None:
        self._symmetric.destroy()
        self._general.destroy()
        self.preconditioner.close()

    def close(self) -> None:
        """Free the PETSc objects."""
        self._destroy_solvers()
        self.jacobian.close()
        for item in (self.operator, self._in, self._out):
            item.destroy()
