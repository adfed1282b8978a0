"""Operations on assembled matrices. Functions are collective."""

from petsc4py import PETSc

import numpy as np
from dolfinx import cpp, fem
from dolfinx.fem import petsc

from cn_dolfinx.solvers.objective import Objective


def new_matrix(form: fem.Form) -> PETSc.Mat:
    """A matrix for a form, with a whole diagonal also where a part has no energy."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.insert_diagonal(np.arange(form.function_spaces[0].dofmap.index_map.size_local, dtype=np.int32))
    pattern.finalize()
    matrix = cpp.la.petsc.create_matrix(form.mesh.comm, pattern, None)
    # An entry that the first assembly does not touch would be dropped.
    nodes = np.arange(form.function_spaces[0].dofmap.index_map.size_local, dtype=PETSc.IntType)[:, None]
    if len(nodes):
        zeros = np.zeros((len(nodes), matrix.getBlockSize() ** 2))
        matrix.setValuesBlockedLocalRCV(nodes, nodes, zeros, PETSc.InsertMode.ADD)
    petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix


def assemble_into(matrix: PETSc.Mat, form: fem.Form) -> None:
    """Replace the entries by those of the form."""
    matrix.zeroEntries()
    petsc.assemble_matrix(matrix, form)
    matrix.assemble()


def add_blocks(matrix: PETSc.Mat, nodes: np.ndarray, blocks: np.ndarray) -> None:
    """Add a term's blocks, whose nodes need not share a cell."""
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
    if len(nodes):
        matrix.setValuesBlockedLocalRCV(nodes, nodes, blocks.reshape(len(nodes), -1), PETSc.InsertMode.ADD)
    matrix.assemble()


def cut_off_fixed(matrix: PETSc.Mat, objective: Objective) -> None:
    """Zero the rows and columns of the fixed dofs."""
    free = np.ones(objective.sizes[0])
    free[objective.fixed] = 0
    mask = objective.vector(free)
    matrix.diagonalScale(mask, mask)
    mask.destroy()


def add_diagonal(matrix: PETSc.Mat, objective: Objective, added: np.ndarray) -> None:
    """Add to the diagonal."""
    vector = objective.vector(added)
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD)
    vector.destroy()
