"""The interpolation from degree 1 on the same mesh, and the rigid motions. Functions are collective."""

import itertools

from petsc4py import PETSc

import basix
import numpy as np
import scipy.sparse
from dolfinx import fem

from cn_dolfinx.meshes.bodies import cell_vertices
from cn_dolfinx.solvers.linear.matrices import STRIPS, as_aij

_NO_WEIGHT = 1e-12  # round-off, in a function that vanishes at a node


def interpolation(V: fem.FunctionSpace, more: int = 0) -> PETSc.Mat:
    """From values at the vertices to the dofs of a Lagrange space, each component on its own. A new matrix.

    The last rank may have ``more`` dofs, which stay as they are.
    """
    mesh, dim, owned = V.mesh, V.dofmap.bs, V.dofmap.index_map.size_local
    hats = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    table, vertices = hats.tabulate(0, V.element.basix_element.points)[0, :, :, 0], mesh.topology.index_map(0)
    cells, places = np.divmod(np.unique(V.dofmap.list, return_index=True)[1][:owned], len(table))
    nodes, corners = np.nonzero(table[places] > _NO_WEIGHT)
    columns = vertices.local_to_global(cell_vertices(mesh)[cells[nodes], corners])
    scalar = scipy.sparse.coo_array((table[places[nodes], corners], (nodes, columns)), (owned, vertices.size_global))
    rows = scipy.sparse.kron(scalar, scipy.sparse.eye_array(dim), format="csr")
    rows.eliminate_zeros()
    rows = scipy.sparse.block_diag([rows, scipy.sparse.eye_array(more)], format="csr") if more else rows
    sizes = (dim * owned + more, PETSc.DETERMINE), (dim * vertices.size_local + more, PETSc.DETERMINE)
    entries = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, bsize=dim, csr=entries, comm=mesh.comm)


def galerkin(matrix: PETSc.Mat, P: PETSc.Mat) -> PETSc.Mat:
    """P' A P, as a new matrix."""
    if "baij" not in matrix.getType():
        # A product keeps its factors alive.
        coarse = (product := matrix.ptap(P)).copy()
        product.destroy()
        return coarse
    size, coarse = matrix.getBlockSize(), PETSc.Mat()
    nodes = np.arange(*(each // size for each in matrix.getOwnershipRange()), dtype=PETSc.IntType)
    for strip in np.array_split(nodes, STRIPS):
        rows = PETSc.IS().createBlock(size, strip, matrix.comm)
        blocks, left = matrix.createSubMatrix(rows), P.createSubMatrix(rows)
        product = left.transposeMatMult(right := (plain := as_aij(blocks)).matMult(P))
        if coarse:
            coarse.axpy(1.0, product, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        else:
            coarse = product.copy()
        for item in (product, right, plain, left, blocks, rows):
            item.destroy()
    return coarse


def at_vertices(V: fem.FunctionSpace, values: np.ndarray) -> np.ndarray:
    """From rows for the owned nodes of a Lagrange space, those for the owned vertices. Local."""
    nodes = np.zeros(V.mesh.topology.index_map(0).size_local + V.mesh.topology.index_map(0).num_ghosts, dtype=int)
    vertices = cell_vertices(V.mesh)
    nodes[vertices] = V.dofmap.list[:, : vertices.shape[1]]
    return values[nodes[: V.mesh.topology.index_map(0).size_local]]


def rigid_modes(matrix: PETSc.Mat, positions: np.ndarray, is_value: np.ndarray | bool = True) -> PETSc.NullSpace:
    """Orthonormal, for a matrix whose owned nodes are at some positions ``(nodes, dim)``."""
    axes = np.eye(positions.shape[1])
    modes = [np.outer(np.broadcast_to(is_value, len(positions)), axis) for axis in axes]
    modes += [np.outer(positions @ a, b) - np.outer(positions @ b, a) for a, b in itertools.combinations(axes, 2)]
    vectors: list[PETSc.Vec] = []
    for mode in modes:
        vector = matrix.createVecRight()
        vector.array_w[:] = np.pad(mode.ravel(), (0, vector.getLocalSize() - mode.size))
        for other in 2 * vectors:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        vectors.append(vector)
    space = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
    for vector in vectors:
        vector.destroy()
    return space
