"""The penalty of a body of triangles, taken at the midpoints of the squares that pairs of them form."""

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from scipy.spatial import KDTree

import cn_dolfinx as cn


class TwinPenalty:
    """A :class:`cn.NonlocalTerm` for ``u`` of degree 2 on triangles, on one rank.

    Degree 2 has the same nodes on a square as on its two triangles, and the square's midpoint is one of them.
    So a twin of ``u`` on the squares, with the same values at the nodes, has exactly ``u``'s values at the midpoints.
    """

    def __init__(self, u, squares, **law):
        self._u, self._twin = u, fem.Function(fem.functionspace(squares, ("Lagrange", 2, (2,))))
        self._penalty = cn.CiarletNecas(ufl.SpatialCoordinate(squares) + self._twin, **law)
        own, twins = (f.function_space.tabulate_dof_coordinates() for f in (u, self._twin))
        self._nodes = KDTree(own).query(twins)[1].astype(np.int32)
        dofs = (2 * self._nodes[:, None] + np.arange(2, dtype=np.int32)).ravel()
        rows = np.arange(len(dofs) + 1, dtype=np.int32)
        self._to_twin = PETSc.Mat().createAIJ(len(dofs), csr=(rows, dofs, np.ones(len(dofs))), comm=squares.comm)

    def _current(self):
        self._to_twin.mult(self._u.x.petsc_vec, self._twin.x.petsc_vec)
        return self._penalty

    def energy(self):
        return self._current().energy()

    def gradient(self):
        gradient = self._to_twin.createVecRight()
        self._to_twin.multTranspose(self._current().gradient(), gradient)
        return gradient

    def hessian_operator(self, convex=False):
        product = self._current().hessian_operator(convex)
        return PETSc.Mat().createPython(product.sizes, _Permuted(product, self._to_twin), comm=product.comm)

    def preconditioner_blocks(self):
        nodes, blocks = self._current().preconditioner_blocks()
        return self._nodes[nodes], blocks

    def safe_step(self, step):
        return self._current().safe_step(self._to_twin @ step)


class _Permuted:
    def __init__(self, matrix, permutation):
        self._matrix, self._permutation = matrix, permutation

    def mult(self, _, vector, result):
        self._permutation.multTranspose(self._matrix @ (self._permutation @ vector), result)
