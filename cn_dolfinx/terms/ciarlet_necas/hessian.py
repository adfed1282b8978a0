"""The Hessian of the penalty in terms of dofs: as an operator, as a matrix, and as blocks for a preconditioner."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
import scipy.sparse
from dolfinx import fem, la

from cn_dolfinx.core.limits import limits, require_within
from cn_dolfinx.core.native import compiled
from cn_dolfinx.core.parallel import collective
from cn_dolfinx.search.exchange import distinct, point_ids
from cn_dolfinx.spaces.nodes import dof_sizes
from cn_dolfinx.terms.ciarlet_necas.state import State

_MOST_COUPLED = 500_000


class _Action:
    def __init__(self, V: fem.FunctionSpace, state: State, action: Callable[[np.ndarray], np.ndarray]) -> None:
        self._state, self._action = state, action
        self._local = la.vector(V.dofmap.index_map, V.dofmap.bs)

    def mult(self, _: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        state, local, owned = self._state, self._local, v.getLocalSize()
        local.array[:owned] = v.array_r
        local.scatter_forward()
        forces = self._action(state.points.gather(local.array, state.rows))
        local.array[:] = 0
        state.points.scatter(forces, state.rows, local.array)
        local.scatter_reverse(la.InsertMode.add)
        out.array_w[:] = local.array[:owned]

    multTranspose = mult


def shell(V: fem.FunctionSpace, state: State, action: Callable[[np.ndarray], np.ndarray]) -> PETSc.Mat:
    """B^T H B as a shell matrix, given the action of H on vectors ``(rows, 3)``. Collective."""
    sizes = dof_sizes(V)
    return PETSc.Mat().createPython((sizes, sizes), _Action(V, state, action), comm=V.mesh.comm).setUp()


def is_sparse(state: State, dim: int) -> bool:
    """Whether contact couples each cell to only a few others, so that a factorisation can afford it. Collective."""
    cells = state.route.fetch(point_ids(state.comm.rank, state.points.cells[state.rows])[:, None])[:, 0]
    names = np.unique(cells, return_inverse=True)[1]
    keys, pairs, most = [np.empty(0, dtype=np.int64)], 0, min(_MOST_COUPLED, limits.pairs)
    for batch in state.pairs():
        if (pairs := pairs + len(batch)) > most:
            break
        ends = np.sort(names[batch], axis=1)
        keys.append(distinct(ends[:, 0] << 32 | ends[:, 1]))
    coupled = distinct(np.concatenate(keys))
    touching = len(distinct(np.append(coupled >> 32, coupled & 0xFFFFFFFF)))
    coupled, touching, too_many = state.comm.allreduce(np.array([len(coupled), touching, pairs > most]))
    return not too_many and 0 < coupled <= 4 ** (dim - 1) * touching


def hessian_matrix(V: fem.FunctionSpace, state: State, factor: float, convex: bool = False) -> PETSc.Mat:
    """The Hessian as an AIJ matrix. Collective."""
    points, rows, dim = state.points, state.rows, V.dofmap.bs
    with collective(state.comm):
        require_within("pairs", sum(map(len, state.pairs())), "The Hessian", "Use hessian_operator() or a smaller eps")
    local_nodes = points.nodes[points.cells[rows]]
    nodes = state.route.fetch(V.dofmap.index_map.local_to_global(local_nodes.ravel()).reshape(local_nodes.shape))
    basis = state.route.fetch(points.table[points.rows[rows]])
    used, columns = np.unique(nodes, return_inverse=True)
    B = scipy.sparse.csr_array(
        (basis.ravel(), columns.ravel(), np.arange(len(basis) + 1) * basis.shape[1]), shape=(len(basis), len(used))
    )
    B = scipy.sparse.kron(B, np.eye(dim), format="csr")

    size = dim * len(basis)
    H = scipy.sparse.csr_array((size, size))
    for pairs, stiffness in state.stiffness():
        i, j = (dim * pairs.T[:, :, None].astype(np.int64) + np.arange(dim))[..., None]
        normal, along, across = stiffness[:, None, :dim], stiffness[:, 3, None, None], stiffness[:, 4, None, None]
        if convex:
            along, across = np.maximum(along, 0), np.maximum(across, 0)
        entries = (along - across) * normal.swapaxes(1, 2) * normal + across * np.eye(dim)
        first, second = np.broadcast_arrays(np.array([i, j, i, j]), np.array([i, j, j, i]).swapaxes(2, 3))
        values = np.array([entries, entries, -entries, -entries])
        H += scipy.sparse.csr_array((values.ravel(), (first.ravel(), second.ravel())), shape=(size, size))
    part = (B.T @ H @ B).tocoo()

    sizes = dof_sizes(V)
    dofs = (dim * used[:, None] + np.arange(dim)).ravel().astype(PETSc.IntType)
    matrix = PETSc.Mat().create(V.mesh.comm)
    matrix.setSizes((sizes, sizes), bsize=dim)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(dofs[part.row], dofs[part.col])
    matrix.setValuesCOO(factor * part.data, PETSc.InsertMode.ADD_VALUES)
    return matrix


@compiled
def _add_cell_blocks(starts: np.ndarray, basis: np.ndarray, blocks: np.ndarray, out: np.ndarray) -> None:
    dim = blocks.shape[1]
    for cell in range(len(out)):
        for point in range(starts[cell], starts[cell + 1]):
            for i in range(out.shape[1]):
                factor = basis[point, i // dim]
                for j in range(basis.shape[1]):
                    for k in range(dim):
                        out[cell, i, dim * j + k] += factor * basis[point, j] * blocks[point, i % dim, k]


def positive_blocks(state: State, factor: float, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """The positive part of the diagonal blocks of H, pulled back to cells: their nodes and matrices. Collective."""
    diagonal = state.hessian_diagonal()[:, :dim, :dim]
    active = np.flatnonzero(diagonal.any(axis=(1, 2)))
    eigenvalues, vectors = np.linalg.eigh(diagonal[active])
    blocks = (vectors * factor * np.maximum(eigenvalues, 0)[:, None]) @ vectors.swapaxes(1, 2)

    points, rows = state.points, state.rows[active]
    order = np.argsort(points.cells[rows], kind="stable")
    cells, starts = np.unique(points.cells[rows[order]], return_index=True)
    size = dim * points.table.shape[1]
    matrices = np.zeros((len(cells), size, size))
    _add_cell_blocks(np.append(starts, len(rows)), points.table[points.rows[rows[order]]], blocks[order], matrices)
    return points.nodes[cells], matrices
