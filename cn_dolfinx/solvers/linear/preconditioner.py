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
from cn_dolfinx.solvers.linear.inverses import Whole
from cn_dolfinx.solvers.linear.jacobian import Jacobian
from cn_dolfinx.solvers.linear.matrices import add_blocks, add_diagonal, as_aij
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

    def __init__(self, objective: Objective, options: Options, jacobian: Jacobian, has_stalled: bool) -> None:
        self._objective, self._jacobian, self.is_symmetric = objective, jacobian, objective.is_symmetric
        self.is_definite_kind = self.is_symmetric and not objective.is_mixed
        self.diagonal, self.coupled, self.is_convex = np.ones(objective.sizes[0]), False, True
        self._shift, self._needed, self.has_cell_modes = LEAST_SHIFT, 0.0, False
        self._fall: float = _SHIFT_STEP
        self._linked = PETSc.Mat()
        self.inverse = defaults.choose(objective, options, jacobian, has_stalled)
        self.is_direct, self.is_multilevel = self.inverse.is_direct, not isinstance(self.inverse, Whole)
        is_counted = objective.is_mixed and self.is_symmetric and self.is_direct
        self._negative: int | None = None if is_counted else 0

    @property
    def is_shifted(self) -> bool:
        """Whether the matrix has needed a shift."""
        return self._shift > LEAST_SHIFT

    @property
    def proves_stability(self) -> bool:
        """Whether the factor shows that the matrix needs none."""
        return not self.is_shifted and self.inverse.counts_pivots

    def shifts(self, least: bool = False) -> np.ndarray:
        """What is added to the diagonal; if ``least``, without what stability has asked for."""
        # A pressure that only a constant is left open for, as in a closed box, gets a trace of compressibility.
        shift = LEAST_SHIFT if least else self._shift
        return np.where(self._objective.is_other, -LEAST_SHIFT, shift) * self.diagonal + self._damping

    def rebuild(self, damping: np.ndarray | float, couple: bool, exact: bool | None, is_quick: bool) -> None:
        """Set up for the present state.

        Args:
            damping: What to add to the diagonal.
            couple: Take the coupling by contact from the terms that offer it.
            exact: Try that coupling with its negative stiffness first. None keeps the shift, as the state is the same.
            is_quick: Whether the last solve was, so that a coarse level may stay.
        """
        if exact is None and self.is_multilevel and self._revise():
            return
        self.diagonal, self._damping = self._jacobian.diagonal(), damping
        may_keep = is_quick and not self.is_shifted and np.isscalar(damping)
        was_shifted = self._shift == self._needed
        if exact is not None:
            self._linked.destroy()
            # It falls ever faster while that succeeds, as a state that was far from stable seldom stays so.
            self._fall = _SHIFT_STEP if was_shifted else min(self._fall**2, 1 / LEAST_SHIFT)
            self._shift = self._shift / self._fall if self._shift >= self._fall * _FIRST_SHIFT else LEAST_SHIFT
        if self.is_direct and not self.is_definite_kind:
            choices = [False, True]
        elif not self.inverse.counts_pivots:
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
            negative = self.inverse.factorise(may_keep)
            self.has_cell_modes &= negative != self._negative
            if negative == self._negative or (self.has_cell_modes and negative is not None):
                return
            if not self.coupled:
                break
        # The negative stiffness of a point next to a vertex has no bound, and no shift would outweigh it.
        if self.coupled and not convex:
            self._compose(couple, convex=True)
        self.stiffen()
        if negative is not None and self._negative and modes.is_of_cells(self._objective, self):
            self._shift, self.has_cell_modes = LEAST_SHIFT, True
            self._compose(couple, convex=False)
            if self.inverse.factorise() is None:
                self.stiffen()

    def _revise(self) -> bool:
        """Take a new coupling alone, and tell whether the matrix has stayed stable."""
        couplings = self._objective.term_couplings(convex=True) + self._objective.body_matrices(True, True)
        self.coupled = any(each is not None for each in couplings)
        self.inverse.couple(self._summed(couplings))
        return self.inverse.factorise(may_keep=True) == 0

    def _summed(self, couplings: list[PETSc.Mat | None]) -> PETSc.Mat | None:
        """On the free dofs, in place of the parts."""
        if not (parts := list(filter(None, couplings))):
            return None
        for part in parts[1:]:
            parts[0].axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            part.destroy()
        if (constraints := self._objective.constraints).linkage is None:
            constraints.mask(parts[0])
            return parts[0]
        linked = constraints.linked(parts[0], has_diagonal=False)
        parts[0].destroy()
        return linked

    def _compose(self, couple: bool, convex: bool) -> None:
        objective, inverse, self.is_convex = self._objective, self.inverse, convex
        couplings = objective.term_couplings(convex) if couple else [None] * len(objective.terms)
        constraints, local = objective.constraints, self._jacobian.local
        without = [each for each, coupling in zip(objective.adapters, couplings, strict=True) if coupling is None]
        blocks = [each.term.preconditioner_blocks() for each in without if self.is_definite_kind and not each.is_idle]
        if constraints.linkage is None:
            inverse.take(local)
            for each in blocks:
                add_blocks(inverse.matrix, *each)
            constraints.mask(inverse.matrix)
        elif blocks:
            local = local.copy()
            for each in blocks:
                add_blocks(local, *each)
            inverse.adopt(constraints.linked(local))
            local.destroy()
        elif self.is_direct:
            # Each revision of the active set needs it again, and beside a factor it takes little room.
            self._linked = self._linked or constraints.linked(local)
            inverse.adopt(self._linked.copy())
        else:
            inverse.adopt(constraints.linked(local))
        add_diagonal(inverse.matrix, self.diagonal - self._free(self.diagonal.copy()) + self._free(self.shifts()))
        couplings += objective.body_matrices(convex, is_symmetric=True)
        self.coupled = any(each is not None for each in couplings)
        inverse.couple(self._summed(couplings))

    def take_friction(self, is_taken: bool) -> None:
        """See :meth:`Inverse.take_friction`."""
        is_needed = is_taken and self.is_multilevel and self._jacobian.has_friction
        part = self._summed([*self._jacobian.unsymmetric_parts(convex=True)]) if is_needed else None
        self.inverse.take_friction(part)
        if part is not None:
            part.destroy()

    def _free(self, values: np.ndarray) -> np.ndarray:
        return self._objective.constraints.masked(values)

    def _count_constraints(self) -> int:
        """The negative eigenvalues that are left under a shift which makes any state stable."""
        assert isinstance(self.inverse, Whole)
        stiff = self.inverse.matrix.copy()
        add_diagonal(stiff, _GREATEST_SHIFT * self.diagonal * ~self._objective.is_other)
        count = self.inverse.factor.factorise(stiff)
        stiff.destroy()
        if count is None:
            raise ConvergenceError(
                "The Jacobian is singular. Check the equations of the fields beside the displacement.",
                Reason.LINEAR_SOLVER,
            )
        return count

    def stiffen(self, lacking: float = 0.0) -> None:
        """Raise the shift, by more than is known to be lacking, until the matrix does not seem singular or unstable."""
        while self._shift < _GREATEST_SHIFT:
            before = self.shifts()
            self._shift = max(_SHIFT_STEP * self._shift, _FIRST_SHIFT, self._needed / _SHIFT_STEP**2)
            self._shift = max(self._shift, _SHIFT_STEP * lacking)
            add_diagonal(self.inverse.matrix, self._free(self.shifts() - before))
            if self.inverse.factorise() == self._negative:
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
        return self._objective.constraints.admissible(self.inverse.solve(forces))

    def apply(self, _: PETSc.PC, forces: PETSc.Vec, out: PETSc.Vec) -> None:
        """PETSc's call for that, in the free dofs alone."""
        out.array_w[:] = self._free(self.inverse.solve(forces.array_r))

    def product(self, v: np.ndarray) -> np.ndarray:
        """P v."""
        return self.inverse.product(self._free(v.copy()))

    def copy_into(self, matrix: PETSc.Mat) -> None:
        """Give another matrix the present entries and pattern."""
        matrix.zeroEntries()
        matrix.axpy(1.0, copy := self.copy(), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        copy.destroy()

    def copy(self) -> PETSc.Mat:
        """The present matrix, which the caller destroys."""
        copy = as_aij(self.inverse.matrix)
        if self.inverse.coupling is not None:
            copy.axpy(1.0, self.inverse.coupling, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return copy

    def close(self) -> None:
        """Free the PETSc objects."""
        self._linked.destroy()
        self.inverse.destroy()
