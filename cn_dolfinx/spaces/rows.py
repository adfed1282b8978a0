"""Matrices in the dofs of a space, from blocks between any of its nodes."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.native import compiled_bare
from cn_dolfinx.search.exchange import add_rows, deliver
from cn_dolfinx.spaces.nodes import dof_sizes

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # compressed: the rows' starts, the columns and the values


@compiled_bare
def _unblock(starts: np.ndarray, columns: np.ndarray, blocks: np.ndarray, out: Rows) -> None:
    dim, end = blocks.shape[1], 0
    for node in range(len(starts) - 1):
        for k in range(dim):
            for entry in range(starts[node], starts[node + 1]):
                for m in range(dim):
                    out[1][end], out[2][end], end = dim * columns[entry] + m, blocks[entry, k, m], end + 1
            out[0][dim * node + k + 1] = end


def owned_rows(V: fem.FunctionSpace, rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> Rows:
    """This rank's rows of the sum of all ranks' blocks. Collective.

    Args:
        V: The space.
        rows: The global node of each block. They ascend, and within a row so do the distinct ``columns``.
        columns: Likewise.
        blocks: ``(n, dim, dim)``.
    """
    comm, (first, end), dim = V.mesh.comm, V.dofmap.index_map.local_range, blocks.shape[1]
    if comm.size > 1:
        cuts, keys = np.searchsorted(rows, [0, *comm.allgather(end)]), rows << 32 | columns
        parts = {rank: slice(*cuts[rank : rank + 2]) for rank in np.flatnonzero(np.diff(cuts)).tolist()}
        own = parts.pop(comm.rank, slice(0))
        arrived = deliver(comm, {rank: (keys[part], blocks[part]) for rank, part in parts.items()})
        keys, given = map(np.concatenate, zip((keys[own], blocks[own]), *arrived.values(), strict=True))
        keys, places = np.unique(keys, return_inverse=True)
        rows, columns, blocks = keys >> 32, keys & 0xFFFFFFFF, np.zeros((len(keys), dim, dim))
        add_rows(places, given.reshape(-1, dim**2), blocks.reshape(-1, dim**2))
    out = np.zeros(dim * (end - first) + 1, PETSc.IntType), np.empty(blocks.size, PETSc.IntType), np.empty(blocks.size)
    _unblock(np.searchsorted(rows, np.arange(first, end + 1)), columns, blocks, out)
    return out


def matrix_of_rows(V: fem.FunctionSpace, rows: Rows) -> PETSc.Mat:
    """A new AIJ matrix with a copy of each rank's rows. Collective."""
    return PETSc.Mat().createAIJ([dof_sizes(V)] * 2, V.dofmap.bs, csr=rows, comm=V.mesh.comm)
