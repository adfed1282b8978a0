"""How the user's terms, above all the contact, resist some motions."""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.solvers.linear.matrices import diagonal_of
from cn_dolfinx.solvers.objective import Objective


class Restraint:
    """At the present state. Methods are collective, and give the matrix of the stiffness for motions ``(n, dofs)``."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        terms = [adapter.term for adapter in objective.given_adapters]
        self._convex, self._exact = (
            [objective.holder.matrix(term.hessian_operator(convex)) for term in terms] for convex in (True, False)
        )
        self._slipping = [matrix.transpose() for matrix in objective.unsymmetric_parts(convex=True)]
        self._compliances = np.zeros(objective.sizes[0])
        if self._slipping:
            diagonal = np.zeros(objective.sizes[0])
            for matrix in filter(None, objective.term_couplings(convex=True)):
                diagonal += diagonal_of(matrix)
                matrix.destroy()
            dim = objective.identity.shape[1]
            of_nodes = objective.part.extended(objective.part.restricted(diagonal).reshape(-1, dim).sum(1).repeat(dim))
            np.divide(1, of_nodes, self._compliances, where=of_nodes > 0)

    def _forces(self, matrices: list[PETSc.Mat], motions: np.ndarray) -> np.ndarray:
        times = self._objective.times
        forces = [sum((times(matrix, each) for matrix in matrices), 0 * each) for each in motions]
        return np.reshape(forces, motions.shape)

    def springs(self, motions: np.ndarray) -> np.ndarray:
        """That of the normal springs, and of the points that stick."""
        return self._objective.comm.allreduce(motions @ self._forces(self._convex, motions).T)

    def geometric(self, motions: np.ndarray) -> np.ndarray:
        """That by which the forces turn and move."""
        return self._objective.comm.allreduce(motions @ self._forces(self._exact, motions).T) - self.springs(motions)

    def slip(self, motions: np.ndarray) -> np.ndarray:
        """A point that slips has no stiffness in the tangent, yet sticks as soon as it is moved back.

        Its unsymmetric matrix is U = mu k d n^T, for the direction d of slip. U U^T / k is a spring along d.
        """
        forces = self._forces(self._slipping, motions)
        return self._objective.comm.allreduce(self._compliances * forces @ forces.T)

    def close(self) -> None:
        """Free the PETSc objects."""
        for matrix in self._convex + self._exact + self._slipping:
            matrix.destroy()
