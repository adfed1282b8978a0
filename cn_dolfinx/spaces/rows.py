"""Matrices in the dofs of a space, from blocks between any of its nodes."""

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from scipy import sparse

from cn_dolfinx.search.exchange import add_rows, deliver
from cn_dolfinx.spaces.nodes import dof_sizes


def owned_rows(V: fem.FunctionSpace, rows: np.ndarray, columns: np.ndarray, blocks: np.ndarray) -> sparse.csr_array:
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
    starts = np.searchsorted(rows, np.arange(first, end + 1))
    indices = columns.astype(PETSc.IntType), starts.astype(PETSc.IntType)
    return sparse.bsr_array((blocks, *indices), dof_sizes(V)).tocsr()


def matrix_of_rows(V: fem.FunctionSpace, rows: sparse.csr_array) -> PETSc.Mat:
    """A new AIJ matrix with a copy of each rank's rows. Collective."""
    indices = (each.astype(PETSc.IntType, copy=False) for each in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ([dof_sizes(V)] * 2, V.dofmap.bs, csr=(*indices, rows.data), comm=V.mesh.comm)
