"""A positive definite approximation of the Hessian, with the sparsity of its local part."""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import set_defaults
from cn_dolfinx.solvers.protocol import ConvergenceError

# Of the diagonal. It gives a part that nothing holds yet some stiffness, and is lost beside any other.
LEAST_SHIFT = 1e-13


class Preconditioner:
    """The local Hessian plus the terms' blocks plus a multiple of its diagonal, by default factorised.

    Attributes:
        matrix: That sum, with the rows and columns of fixed dofs cut off from the others.
        diagonal: The size of the local Hessian's diagonal entries, all positive.
    """

    def __init__(self, objective: Objective, options: PETSc.Options, pattern: PETSc.Mat) -> None:
        self._objective = objective
        self.matrix = pattern.duplicate()
        self.matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        self.matrix.setOptionsPrefix(options.prefix)
        self.diagonal = np.ones(objective.sizes[0])
        self._shift = LEAST_SHIFT
        set_defaults(options, pc_type="cholesky")
        if options.getString("pc_type") in ("cholesky", "lu"):
            set_defaults(options, pc_factor_mat_solver_type="mumps")
        self.pc = PETSc.PC().create(objective.comm)
        self.pc.setOptionsPrefix(options.prefix)
        self.pc.setOperators(self.matrix)
        self.pc.setFromOptions()

    def rebuild(self, local: PETSc.Mat) -> None:
        """Set up for the present state, given its local Hessian. Collective."""
        objective, matrix = self._objective, self.matrix
        local.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        work = local.getDiagonal()
        diagonal = abs(work.array_r)
        self.diagonal = np.where(diagonal > 0, diagonal, objective.largest(diagonal) or 1.0)
        for term in objective.terms:
            nodes, blocks = term.preconditioner_blocks()
            if len(nodes):
                matrix.setValuesBlockedLocalRCV(nodes, nodes, blocks.reshape(len(nodes), -1), PETSc.InsertMode.ADD)
        matrix.assemble()
        work.set(1.0)
        work.array_w[objective.fixed] = 0
        matrix.diagonalScale(work, work)
        work.destroy()

        self._shift = max(self._shift / 10, LEAST_SHIFT)
        added = self._shift * self.diagonal
        added[objective.fixed] = self.diagonal[objective.fixed]
        if not self._set_up(added):
            self.stiffen()

    def stiffen(self) -> None:
        """Raise the shift, at least once, until the matrix is not known to be indefinite. Collective."""
        while self._shift < 1e3:
            before, self._shift = self._shift, max(10 * self._shift, 1e-8)
            if self._set_up((self._shift - before) * self.diagonal):
                return
        raise ConvergenceError(
            "The preconditioner cannot be made positive definite. The factorisation may have run out of memory, "
            "or pc_type is not symmetric."
        )

    def _set_up(self, added: np.ndarray) -> bool:
        vector = self._objective.vector(added)
        self.matrix.setDiagonal(vector, PETSc.InsertMode.ADD)
        vector.destroy()
        self.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        self.pc.setUp()
        if self.pc.getType() == "cholesky" and self.pc.getFactorSolverType() == "mumps":
            factor = self.pc.getFactorMatrix()
            failure, negative_pivots = factor.getMumpsInfog(1), factor.getMumpsInfog(12)
            factor.destroy()
            return failure >= 0 and negative_pivots == 0
        return True

    def destroy(self) -> None:
        """Free the PETSc objects. Collective."""
        self.pc.destroy()
        self.matrix.destroy()
