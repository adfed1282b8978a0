"""The exact solve on the rows that contact couples, whose springs no smoother and no coarse level could follow."""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.solvers.linear.factor import Factor
from cn_dolfinx.solvers.linear.matrices import as_aij, product


class ContactRows:
    """For the sum A of a large matrix and a coupling with few rows. Methods are collective, and take owned dofs.

    Args:
        factor: For the block of A on those rows. It is borrowed, like the coupling.
        matrix: The large one.
        coupling: It has no entry outside of that block.
        rows: The owned ones, in whole nodes.

    Attributes:
        negative: See :meth:`Factor.factorise`.
    """

    def __init__(self, factor: Factor, matrix: PETSc.Mat, coupling: PETSc.Mat, rows: np.ndarray) -> None:
        self._factor, self._places, self._size = factor, rows, matrix.getLocalSize()[0]
        indices = (matrix.getOwnershipRange()[0] + rows).astype(PETSc.IntType)
        chosen = PETSc.IS().createGeneral(indices, matrix.comm)
        self._rows, self._coupling = matrix.createSubMatrix(chosen), coupling.createSubMatrix(chosen, chosen)
        own = matrix.createSubMatrix(chosen, chosen)
        self._block = as_aij(own)
        self._block.axpy(1.0, self._coupling, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        factor.forget()
        self.negative = factor.factorise(self._block)
        self._in, self._out = self._block.createVecs()
        own.destroy()
        chosen.destroy()

    def _solve(self, forces: np.ndarray) -> np.ndarray:
        self._in.array_w[:] = forces
        self._factor.solve(self._in, self._out)
        return self._out.array_r.copy()

    def start(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step of those rows alone that balances them, and the forces that are left on the others."""
        step = np.zeros(self._size)
        step[self._places] = own = self._solve(forces[self._places])
        left = forces - product(self._rows, own, transposed=True)
        left[self._places] = 0
        return step, left

    def balance(self, forces: np.ndarray, step: np.ndarray) -> None:
        """Change a step in those rows, so that it balances them."""
        left = forces[self._places] - product(self._rows, step) - product(self._coupling, step[self._places])
        step[self._places] += self._solve(left)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in (self._rows, self._coupling, self._block, self._in, self._out):
            item.destroy()
