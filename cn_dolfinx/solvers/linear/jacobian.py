"""The derivative of the total forces at one state."""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.solvers.linear.matrices import diagonal_of
from cn_dolfinx.solvers.objective import ROOTS, Objective


class Jacobian:
    """The assembled matrix of the UFL model, plus those of the terms. Methods are collective, and take owned dofs.

    Attributes:
        local: The first of these, and ``assembled`` the dofs that it belongs to.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective, self.assembled, self.local = objective, objective.dofs, objective.new_matrix()
        objective.assemble(self.local)
        self._symmetric: list[PETSc.Mat] = []
        self._unsymmetric: list[PETSc.Mat] = []

    def assemble(self) -> None:
        """Bring the local matrix to the present state."""
        objective, dofs = self._objective, self._objective.dofs
        if objective.largest(dofs - self.assembled) > 0:
            objective.assemble(self.local)
            self.assembled = dofs
        if not np.isfinite(self.local.norm(PETSc.NormType.INFINITY)):
            raise ConvergenceError(f"The {objective.names[1]} is NaN or infinite. {ROOTS}", Reason.NOT_FINITE)

    def take_terms(self, convex: bool) -> None:
        """At the present state; if ``convex``, without their negative stiffness."""
        self.replace_terms(self._objective.term_hessians(convex))
        self._unsymmetric = self._objective.unsymmetric_parts(convex)

    def replace_terms(self, matrices: list[PETSc.Mat]) -> None:
        """Use these symmetric ones in their place, and later destroy them."""
        for matrix in self._symmetric + self._unsymmetric:
            matrix.destroy()
        self._symmetric, self._unsymmetric = matrices, []

    @property
    def has_friction(self) -> bool:
        """Whether a term's matrix has an unsymmetric part."""
        return bool(self._unsymmetric)

    def _sum(self, matrices: list[PETSc.Mat], v: np.ndarray) -> np.ndarray:
        return sum((self._objective.times(matrix, v) for matrix in matrices), np.zeros(len(v)))

    def local_diagonal(self) -> np.ndarray:
        """That of the local matrix."""
        return self._objective.padded(diagonal_of(self.local))

    def local_product(self, v: np.ndarray) -> np.ndarray:
        """With the local matrix."""
        return self._sum([self.local], v)

    def symmetric_product(self, v: np.ndarray) -> np.ndarray:
        """With all but the unsymmetric parts of the terms."""
        return self._sum([self.local, *self._symmetric], v)

    def unsymmetric_product(self, v: np.ndarray) -> np.ndarray:
        """With those."""
        return self._sum(self._unsymmetric, v)

    def product(self, v: np.ndarray) -> np.ndarray:
        """The change of all forces with a change of any dofs."""
        return self._sum([self.local, *self._symmetric, *self._unsymmetric], v)

    def local_energy(self, v: np.ndarray) -> float:
        """The size of v K v, with the local matrix K."""
        return abs(self._objective.dot(v, self.local_product(v)))

    def diagonal(self) -> np.ndarray:
        """The positive size of K's diagonal, and for the other fields that of their Schur complement."""
        objective, sizes = self._objective, abs(self.local_diagonal())
        usual = objective.distance(sizes) or 1.0
        sizes = np.where(objective.is_other | (sizes > 0), sizes, usual)
        if objective.is_mixed:
            others = np.flatnonzero(objective.is_other)
            chosen = PETSc.IS().createGeneral(
                (self.local.getOwnershipRange()[0] + others).astype(PETSc.IntType), objective.comm
            )
            scaled = self.local.createSubMatrix(chosen)
            roots = scaled.createVecRight()
            roots.array_w[:] = objective.part.extended(objective.part.restricted(sizes) ** -0.5)[: roots.getLocalSize()]
            scaled.diagonalScale(None, roots)
            starts, _, entries = scaled.getValuesCSR()
            sizes += np.bincount(others.repeat(np.diff(starts)), entries**2, len(sizes))
            for item in (chosen, scaled, roots):
                item.destroy()
        return np.where(sizes > 0, sizes, usual)

    def close(self) -> None:
        """Free the PETSc objects."""
        self.replace_terms([])
        self.local.destroy()
