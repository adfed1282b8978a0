"""A stable approximation of the Jacobian, factorised or under multigrid.

A symmetric Jacobian belongs to a stable state if it has no more negative eigenvalues than its constraints bring.
Otherwise a multiple of the diagonal is added for the displacement, as in interior-point methods, so that steps lead
away from unstable states. For an unsymmetric one there is no such count, and the caller asks for the shift.

Under a high pressure, mixed elements have unstable modes of the size of a cell that the body has not. They have no
lower bound and are not followed: the matrix then gets no shift.
"""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.solvers.linear import defaults, modes
from cn_dolfinx.solvers.linear.factor import Factor
from cn_dolfinx.solvers.linear.jacobian import Jacobian
from cn_dolfinx.solvers.linear.matrices import add_blocks, add_diagonal, with_whole_diagonal
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options

# Of the diagonal. It gives a part that nothing holds yet some stiffness, and is lost beside any other.
LEAST_SHIFT = 1e-13
_FIRST_SHIFT = 1e-8  # a smaller one makes no indefinite matrix definite
_SHIFT_STEP = 10  # each try costs a factorisation
_GREATEST_SHIFT = 1e3  # makes any matrix of finite elements diagonally dominant


class Preconditioner:
    """The local Jacobian, plus the terms' blocks or their symmetric coupling, plus a multiple of the diagonal.

    It acts on the free dofs. Methods are collective.

    Attributes:
        is_definite_kind: Whether the Jacobian is symmetric and of the displacement alone.
        diagonal: See :meth:`Jacobian.diagonal`.
        coupled: Whether the matrix holds the coupling by contact. Otherwise it has the local Jacobian's sparsity.
        is_convex: Whether that coupling leaves out the negative stiffness.
        has_cell_modes: Whether the Jacobian has unstable modes of single cells.
    """

    def __init__(self, objective: Objective, options: Options, jacobian: Jacobian, operator: PETSc.Mat) -> None:
        self._objective, self._jacobian, self.is_symmetric = objective, jacobian, objective.is_symmetric
        self.is_definite_kind = self.is_symmetric and objective.part.is_whole
        self._matrix = self._copy_of_local()
        self.diagonal, self.coupled, self.is_convex = np.ones(objective.sizes[0]), False, True
        self._shift, self._needed, self.has_cell_modes = LEAST_SHIFT, 0.0, False
        self._fall: float = _SHIFT_STEP
        self._negative: int | None = 0 if objective.part.is_whole or not self.is_symmetric else None
        if self.is_definite_kind:
            defaults.choose(objective, options)
        else:
            options.override(
                r"(ksp|pc|mg|sub|fieldsplit)_\w+", "a mixed or unsymmetric Jacobian with contact is factorised"
            )
            options["pc_type"] = "cholesky" if self.is_symmetric else "lu"
        self._factor = Factor(objective.comm, options, operator, self._matrix, pivots=not self.is_definite_kind)
        self.pc, self.is_direct = self._factor.pc, self._factor.is_direct
        self._modes = None if self.is_direct or objective.y is None else defaults.rigid_modes(objective)
        self._in, self._out = self._matrix.createVecs()

    def _copy_of_local(self) -> PETSc.Mat:
        local = self._jacobian.local
        return local.copy() if self.is_definite_kind else with_whole_diagonal(local)

    @property
    def is_shifted(self) -> bool:
        """Whether the matrix has needed a shift."""
        return self._shift > LEAST_SHIFT

    @property
    def proves_stability(self) -> bool:
        """Whether the factor shows that the matrix needs none."""
        return not self.is_shifted and self._factor.counts_pivots

    def shifts(self, least: bool = False) -> np.ndarray:
        """What is added to the diagonal; if ``least``, without what stability has asked for."""
        # A pressure that only a constant is left open for, as in a closed box, gets a trace of compressibility.
        shift = LEAST_SHIFT if least else self._shift
        return np.where(self._objective.is_other, -LEAST_SHIFT, shift) * self.diagonal + self._damping

    def rebuild(self, damping: np.ndarray | float, couple: bool, exact: bool | None) -> None:
        """Set up for the present state.

        Args:
            damping: What to add to the diagonal.
            couple: Take the coupling by contact from the terms that offer it.
            exact: Try that coupling with its negative stiffness first. None keeps the shift, as the state is the same.
        """
        self.diagonal, self._damping = self._jacobian.diagonal(), damping
        was_shifted = self._shift == self._needed
        if exact is not None:
            # It falls ever faster while that succeeds, as a state that was far from stable seldom stays so.
            self._fall = _SHIFT_STEP if was_shifted else min(self._fall**2, 1 / LEAST_SHIFT)
            self._shift = self._shift / self._fall if self._shift >= self._fall * _FIRST_SHIFT else LEAST_SHIFT
        if not self.is_definite_kind:
            choices = [False, True]
        elif not self._factor.counts_pivots:
            choices = [True]
        elif not self._objective.is_stiff:
            choices = [False, True] if exact else [True]
        elif was_shifted:
            # Where the body itself has been unstable, one try is enough.
            choices = [not exact]
        else:
            # Under a high pressure, the turning of the contact forces is what keeps the body's own stiffness positive.
            choices = [self.is_convex, not self.is_convex]
        for convex in choices:
            self._compose(couple, convex)
            if self._negative is None:
                self._negative = self._count_constraints()
            negative = self._factor.factorise(self._matrix)
            self.has_cell_modes &= negative != self._negative
            if negative == self._negative or (self.has_cell_modes and negative is not None):
                return
            if not self.coupled:
                break
        # The negative stiffness of a point next to a vertex has no bound, and no shift would outweigh it.
        if self.coupled and not convex:
            self._compose(couple, convex=True)
        self.stiffen()
        if negative is not None and not self._objective.part.is_whole and modes.is_of_cells(self._objective, self):
            self._shift, self.has_cell_modes = LEAST_SHIFT, True
            self._compose(couple, convex=False)
            if self._factor.factorise(self._matrix) is None:
                self.stiffen()

    def _compose(self, couple: bool, convex: bool) -> None:
        objective, self.is_convex = self._objective, convex
        couplings = objective.term_couplings(convex) if couple else [None] * len(objective.terms)
        was_coupled, self.coupled = self.coupled, any(each is not None for each in couplings)
        if was_coupled or self.coupled or not self.is_definite_kind:
            self._matrix.destroy()
            self._matrix = self._copy_of_local()
        else:
            # A term's blocks may have added entries.
            self._jacobian.local.copy(self._matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        matrix = self._matrix
        for adapter, coupling in zip(objective.adapters, couplings, strict=True):
            if coupling is None and self.is_definite_kind and not adapter.is_idle:
                add_blocks(matrix, *adapter.term.preconditioner_blocks())
        for coupling in filter(None, couplings):
            matrix.axpy(1.0, coupling, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            coupling.destroy()
        add_diagonal(matrix, objective.constraints.reduce(matrix, self.diagonal) + self._free(self.shifts()))
        if self._modes is not None:
            matrix.setNearNullSpace(self._modes)
            matrix.setOption(PETSc.Mat.Option.SPD, True)

    def _free(self, values: np.ndarray) -> np.ndarray:
        return self._objective.constraints.project(values)

    def _count_constraints(self) -> int:
        """The negative eigenvalues that are left under a shift which makes any state stable."""
        stiff = self._matrix.copy()
        add_diagonal(stiff, _GREATEST_SHIFT * self.diagonal * ~self._objective.is_other)
        count = self._factor.factorise(stiff)
        stiff.destroy()
        if count is None:
            raise ConvergenceError(
                "The Jacobian is singular. Check the equations of the fields beside the displacement.",
                Reason.LINEAR_SOLVER,
            )
        return count

    def stiffen(self) -> None:
        """Raise the shift, at least once, until the matrix is not known to be singular or unstable."""
        while self._shift < _GREATEST_SHIFT:
            before = self.shifts()
            self._shift = max(_SHIFT_STEP * self._shift, _FIRST_SHIFT, self._needed / _SHIFT_STEP**2)
            add_diagonal(self._matrix, self._free(self.shifts() - before))
            if self._factor.factorise(self._matrix) == self._negative:
                self._needed = self._shift
                return
        raise ConvergenceError(
            "The preconditioner cannot be made positive definite. Choose a symmetric pc_type."
            if self.is_definite_kind
            else "The Jacobian is singular, or no derivative of the residual. Check the equations and J.",
            Reason.LINEAR_SOLVER,
        )

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """P^-1 b."""
        self._in.array_w[:] = forces
        self.pc.apply(self._in, self._out)
        return self._free(self._out.array_r.copy())

    def product(self, v: np.ndarray) -> np.ndarray:
        """P v."""
        return self._objective.times(self._matrix, v)

    def copy_into(self, matrix: PETSc.Mat) -> None:
        """Give another matrix the present entries and pattern."""
        matrix.zeroEntries()
        matrix.axpy(1.0, self._matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def copy(self) -> PETSc.Mat:
        """The present matrix, which the caller destroys."""
        return self._matrix.copy()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in filter(None, (self._factor, self._matrix, self._modes, self._in, self._out)):
            item.destroy()
