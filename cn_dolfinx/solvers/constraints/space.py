"""The admissible dofs, u = T û + g. For Dirichlet data, T picks the free dofs and g holds the given values."""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.solvers.constraints.bounds import Bounds
from cn_dolfinx.spaces.embedding import Embedding


class Constraints:
    """Those of one increment. Arrays hold owned dofs, and a vector in û is stored as T û.

    Args:
        fixed: The dofs that Dirichlet conditions fix; by default none.
        targets: Their values.
        bounds: On the other dofs. A dof that is pressed against one counts as fixed, from :meth:`hold` on.
    """

    def __init__(
        self, fixed: np.ndarray | None = None, targets: np.ndarray | float = 0.0, bounds: Bounds | None = None
    ) -> None:
        self._given = self._fixed = np.empty(0, dtype=np.int64) if fixed is None else fixed
        self._targets, self.bounds = targets, bounds

    def project(self, values: np.ndarray) -> np.ndarray:
        """Replace forces or a step by their free part, and return them."""
        values[self._fixed] = 0
        return values

    def remaining(self, dofs: np.ndarray) -> np.ndarray:
        """The step that brings in the data."""
        step = np.zeros_like(dofs)
        step[self._given] = self._targets - dofs[self._given]
        return step

    def imposed(self, dofs: np.ndarray) -> np.ndarray:
        """With exactly the given values."""
        dofs[self._given] = self._targets
        return dofs

    def clipped(self, dofs: np.ndarray) -> np.ndarray:
        """The nearest dofs within the bounds."""
        return dofs if self.bounds is None else self.bounds.clipped(dofs)

    def hold(self, dofs: np.ndarray, forces: np.ndarray | None, largest: float = 0.0) -> bool:
        """Fix the dofs that forces press against their bounds, or with None no such dofs. Tells if that is new."""
        last, self._fixed = self._fixed, self._given
        if self.bounds is not None and forces is not None:
            self._fixed = np.union1d(self._given, self.bounds.held(dofs, forces, largest))
        return not np.array_equal(last, self._fixed)

    def reduce(self, matrix: PETSc.Mat, diagonal: np.ndarray) -> np.ndarray:
        """Make a matrix T' A T, and return the part of a diagonal that makes it regular again. Collective."""
        mask = matrix.createVecLeft()
        mask.set(1.0)
        self.project(mask.array)
        matrix.diagonalScale(mask, mask)
        mask.destroy()
        return diagonal - self.project(diagonal.copy())

    def supports(self, part: Embedding) -> np.ndarray:
        """The dofs of a part that Dirichlet conditions fix."""
        return part.own(self._given)
