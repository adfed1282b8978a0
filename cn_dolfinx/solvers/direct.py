"""The linear side of Newton's method for a mixed or an unsymmetric Jacobian, which is factorised at each step.

A symmetric one belongs to a stable state if it has no more negative eigenvalues than its constraints bring. Otherwise a
multiple of the diagonal is added for the displacement, as in interior-point methods, so that steps lead away from
unstable states. For an unsymmetric one there is no such count, and the caller asks for the shift.

Under a high pressure, mixed elements have unstable modes of the size of a cell that the body has not. They have no
lower bound and are not followed: the steps are then Newton's own.
"""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.solvers.factor import Factor
from cn_dolfinx.solvers.floating import Bodies
from cn_dolfinx.solvers.matrices import add_diagonal, cut_off, diagonal_of, with_whole_diagonal
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.preconditioner import FIRST_SHIFT, GREATEST_SHIFT, LEAST_SHIFT, SHIFT_STEP
from cn_dolfinx.solvers.residual import ResidualObjective
from cn_dolfinx.solvers.system import System

_GREATEST_MIXED_SHIFT = 1e-3  # buckling over many cells needs less, and a mode of single cells far more
_MOST_REPAIRS = 1  # after more failures no shift is tried again, as steps with and without it undo each other
_MOST_BLIND_STEPS = 60  # of a solve; with nothing that must fall, Newton's method converges soon or never
_INVERSE_ITERATIONS = 8  # the shift leaves the lowest eigenvalue far nearer to 0 than the others
_REVERSED = -0.99  # the cosine between two inverse iterates that shows a negative eigenvalue
_RTOL, _MOST_ITERATIONS = 1e-6, 300  # of GMRES, for a term that offers no matrix


class DirectSystem(System):
    """See :class:`System`.

    Attributes:
        is_unstable: Whether :meth:`negative_curvature` has found any.
        is_beyond_repair: Whether the matrix has unstable modes of single cells, and is not shifted.
        repairs: How often it has been found so.
        is_plain: Whether it is never shifted, and the steps are whole ones.
    """

    def __init__(self, objective: ResidualObjective, options: Options, bodies: Bodies | None, is_plain: bool) -> None:
        objective.needs_symmetry = False
        super().__init__(objective, bodies)
        self.is_symmetric = objective.needs_symmetry = objective.is_symmetric
        self._matrix = with_whole_diagonal(self._local)
        options.override(
            r"(ksp|pc|mg|sub|fieldsplit)_\w+", "a mixed or unsymmetric Jacobian with contact is factorised"
        )
        options["pc_type"] = "cholesky" if self.is_symmetric else "lu"
        self._factor = Factor(objective.comm, options, self.operator, self._matrix, pivots=True)
        self._ksp = PETSc.KSP().create(objective.comm)
        self._ksp.setType("gmres")
        self._ksp.setPC(self._factor.pc)
        self._ksp.setTolerances(_RTOL, 0.0, 1e300, _MOST_ITERATIONS)
        self._shift, self._was_convex, self._is_current = LEAST_SHIFT, True, False
        self._constraints: int | None = 0 if objective.part.is_whole or not self.is_symmetric else None
        self._is_whole_coupling, self.is_beyond_repair, self.is_unstable = True, is_plain, False
        self.is_plain, self.repairs, self._blind_steps = is_plain, 0, 0

    def forget(self) -> None:
        """See :class:`System`."""
        self._is_current = False

    def _weights(self) -> np.ndarray:
        """The size of the diagonal, and for the other fields that of their Schur complement."""
        objective, sizes = self._objective, abs(diagonal_of(self._local))
        usual = objective.distance(sizes) or 1.0
        sizes = np.where(objective.is_other | (sizes > 0), sizes, usual)
        if not objective.part.is_whole:
            scaled = self._local.copy()
            roots = objective.vector(objective.part.extended(objective.part.restricted(sizes) ** -0.5))
            scaled.diagonalScale(None, roots)
            starts, _, entries = scaled.getValuesCSR()
            rows = np.arange(len(sizes)).repeat(np.diff(starts))
            sizes += objective.is_other * np.bincount(rows, entries**2, len(sizes))
            scaled.destroy()
            roots.destroy()
        return np.where(sizes > 0, sizes, usual)

    def update(self, convex: bool = False, fresh: bool = False) -> None:
        """See :class:`System`."""
        objective = self._objective
        self.replace_terms(objective.term_hessians(convex))
        if self._is_current and objective.largest(objective.dofs - self._assembled) == 0:
            return
        self._blind_steps += self.is_beyond_repair
        if self._blind_steps > _MOST_BLIND_STEPS:
            raise ConvergenceError(f"No solution after {_MOST_BLIND_STEPS} steps through unstable states.")
        self._assemble()
        self._diagonal, self._is_current = self._weights(), True
        self._set_tolerance(self._diagonal)
        self._drag = 0.0 if self._floating is None else self._floating.drag()
        self._shift = max(self._shift / SHIFT_STEP, LEAST_SHIFT)
        for convex in False, True:
            has_coupling = self._compose(convex)
            if self._constraints is None:
                self._constraints = self._count_constraints()
            count = self._factor.factorise(self._matrix)
            # The first steps of a solve may pass through states that say nothing about its end.
            self.is_beyond_repair &= count != self._constraints or self.repairs > _MOST_REPAIRS or self.is_plain
            if count == self._constraints or (self.is_beyond_repair and count is not None):
                return
            if not has_coupling:
                break
        if count is not None and not objective.part.is_whole:
            self._stabilise()
        else:
            self.stiffen()

    def _stabilise(self) -> None:
        """Shift a mixed matrix if its unstable modes are those of the body, and not those of single cells."""
        start, self._shift = self._shift, _GREATEST_MIXED_SHIFT
        self._compose(False)
        self.is_beyond_repair = self._factor.factorise(self._matrix) != self._constraints
        self.repairs += self.is_beyond_repair
        self._shift = LEAST_SHIFT if self.is_beyond_repair else start
        self._compose(False)
        if not self.is_beyond_repair or self._factor.factorise(self._matrix) is None:
            self.stiffen()

    def _compose(self, convex: bool) -> bool:
        objective, self._was_convex = self._objective, convex
        self._matrix.destroy()
        self._matrix, couplings = with_whole_diagonal(self._local), objective.term_couplings(convex)
        self._is_whole_coupling = self.is_stiff or None not in couplings
        for coupling in filter(None, couplings):
            self._matrix.axpy(1.0, coupling, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            coupling.destroy()
        cut_off(self._matrix, objective.fixed)
        add_diagonal(self._matrix, self._added())
        return any(each is not None for each in couplings)

    def _added(self) -> np.ndarray:
        # A pressure that only a constant is left open for, as in a closed box, gets a trace of compressibility.
        added = np.where(self._objective.is_other, -LEAST_SHIFT, self._shift) * self._diagonal + self._drag
        added[self._objective.fixed] = self._diagonal[self._objective.fixed]
        return added

    def _count_constraints(self) -> int:
        """The negative eigenvalues that are left under a shift which makes any state stable."""
        stiff = self._matrix.copy()
        add_diagonal(stiff, GREATEST_SHIFT * self._diagonal * ~self._objective.is_other)
        count = self._factor.factorise(stiff)
        stiff.destroy()
        if count is None:
            raise ConvergenceError(
                "The Jacobian is singular. Check the equations of the fields beside the displacement."
            )
        return count

    def stiffen(self) -> None:
        """Raise the shift, at least once, until the matrix is not known to be singular or unstable."""
        while self._shift < GREATEST_SHIFT:
            before, self._shift = self._added(), max(SHIFT_STEP * self._shift, FIRST_SHIFT)
            add_diagonal(self._matrix, self._added() - before)
            if self._factor.factorise(self._matrix) == self._constraints:
                return
        raise ConvergenceError("The Jacobian is singular, or no derivative of the residual. Check the equations and J.")

    def trouble(self) -> str:
        """See :class:`System`."""
        advice = (
            "The mixed elements have unstable modes of single cells under this pressure. Add a term such as "
            "5 * mu * (J - 1)**2 to the energy, which vanishes for the exact solution, and friction where flush edges "
            "can slip. Or use a nearly incompressible energy of the displacement alone."
        )
        return " ".join(filter(None, [super().trouble(), advice * self.is_beyond_repair]))

    def mult(self, _: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        """PETSc's call for a product."""
        self._product(v, out)
        out.array_w[:] += self._added() * v.array_r

    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        """See :class:`System`."""
        self._in.array_w[:] = gradient
        if self._is_whole_coupling:
            self._factor.pc.apply(self._in, self._out)
        else:
            self._ksp.solve(self._in, self._out)
        self._out.array[self._objective.fixed] = 0
        if not np.isfinite(self._out.norm()):
            raise ConvergenceError("The linear solver has failed, as the Jacobian is singular.")
        return self._out.array_r.copy()

    def solve(self, b: np.ndarray, rtol: float) -> tuple[np.ndarray, None]:
        """See :class:`System`."""
        return self.precondition(b), None

    def decrement(self, gradient: np.ndarray) -> float:
        """Like that of a definite matrix, but in sums that cannot cancel."""
        dot = self._objective.dot
        squares = dot(abs(gradient), abs(self.precondition(gradient))), dot(gradient, gradient / self._diagonal)
        self._decrements.append(np.sqrt(max(squares)))
        return self._decrements[-1]

    def negative_curvature(self, b: np.ndarray) -> np.ndarray | None:
        """By inverse iteration. Of an unsymmetric Jacobian it finds only the eigenvalue that is nearest to 0."""
        objective = self._objective
        self.update()
        if self.is_beyond_repair or (self.is_symmetric and self._shift == LEAST_SHIFT and not self._was_convex):
            return None
        weights, cosine = self._diagonal * ~objective.is_other, 1.0
        for _ in range(_INVERSE_ITERATIONS):
            last, b = b, self.precondition(weights * b)
            b /= np.sqrt(objective.dot(b, weights * b)) or 1.0
            cosine = objective.dot(last, weights * b)
        is_shifted = self._shift > LEAST_SHIFT or self.is_symmetric
        if not (objective.dot(b, self.product(b)) < 0 and (is_shifted or cosine < _REVERSED)):
            return None
        self.is_unstable = True
        return b

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in (self._ksp, self._factor, self._matrix):
            item.destroy()
        super().close()
