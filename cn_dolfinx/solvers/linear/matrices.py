"""Operations on assembled matrices. Functions are collective."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import cpp, fem
from dolfinx.fem import petsc

STRIPS = 8  # of rows, where PETSc needs a copy without blocks, as a whole one would set the peak of memory


def new_matrix(form: fem.Form) -> PETSc.Mat:
    """A matrix to assemble a form into, with a whole diagonal also where a part has no energy."""
    pattern = fem.create_sparsity_pattern(form)
    pattern.insert_diagonal(np.arange(form.function_spaces[0].dofmap.index_map.size_local, dtype=np.int32))
    pattern.finalize()
    # In blocks, an entry is found once for a node, which saves a third of an assembly and of a product.
    matrix = cpp.la.petsc.create_matrix(form.mesh.comm, pattern, "baij")
    # An entry that the first assembly does not touch would be dropped.
    nodes = np.arange(form.function_spaces[0].dofmap.index_map.size_local, dtype=PETSc.IntType)[:, None]
    if len(nodes):
        zeros = np.zeros((len(nodes), matrix.getBlockSize() ** 2))
        matrix.setValuesBlockedLocalRCV(nodes, nodes, zeros, PETSc.InsertMode.ADD)
    return matrix


def assemble_into(matrix: PETSc.Mat, form: Any) -> None:
    """Replace the entries by those of a form, or of blocks of forms."""
    if matrix.isAssembled():
        matrix.zeroEntries()
    petsc.assemble_matrix(matrix, form)
    matrix.assemble()


def allow_new_entries(matrix: PETSc.Mat) -> None:
    """Let the pattern grow."""
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)


def add_blocks(matrix: PETSc.Mat, nodes: np.ndarray, blocks: np.ndarray) -> None:
    """Add a term's blocks, whose nodes need not share a cell."""
    allow_new_entries(matrix)
    if len(nodes):
        matrix.setValuesBlockedLocalRCV(nodes, nodes, blocks.reshape(len(nodes), -1), PETSc.InsertMode.ADD)
    matrix.assemble()


def add_diagonal(matrix: PETSc.Mat, added: np.ndarray) -> None:
    """Add to the diagonal, which must be in the pattern."""
    vector = matrix.createVecLeft()
    vector.array_w[:] = added
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD)
    vector.destroy()


def diagonal_of(matrix: PETSc.Mat) -> np.ndarray:
    """The owned entries."""
    vector = matrix.getDiagonal()
    diagonal = vector.array_r.copy()
    vector.destroy()
    return diagonal


def product(matrix: PETSc.Mat, values: np.ndarray, transposed: bool = False) -> np.ndarray:
    """With a matrix of any shape, or its transpose, on owned entries."""
    columns, rows = matrix.getSizes() if transposed else matrix.getSizes()[::-1]
    result = np.empty(rows[0])
    given, out = (PETSc.Vec().createWithArray(*each, comm=matrix.comm) for each in ((values, columns), (result, rows)))
    (matrix.multTranspose if transposed else matrix.mult)(given, out)
    given.destroy()
    out.destroy()
    return result


def as_aij(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy in the format that factors and products take."""
    return matrix.convert("aij", PETSc.Mat()) if "baij" in matrix.getType() else matrix.copy()


def split(matrix: PETSc.Mat, numbers: np.ndarray, sizes: tuple[int, int]) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The entries outside of some global rows and columns, and those in them. Both are padded to the given sizes."""
    starts, columns, values = (plain := as_aij(matrix)).getValuesCSR()
    plain.destroy()
    rows = np.isin(np.arange(*matrix.getOwnershipRange()), numbers)
    is_chosen = rows.repeat(np.diff(starts)) | np.isin(columns, numbers, kind="table")
    starts = np.pad(starts, (0, sizes[0] - len(rows)), "edge")
    chosen = np.searchsorted(np.flatnonzero(is_chosen), starts).astype(PETSc.IntType)
    outside, inside = (
        PETSc.Mat().createAIJ(
            (sizes, sizes), bsize=matrix.getBlockSize(), csr=(own, columns[kept], values[kept]), comm=matrix.comm
        )
        for own, kept in ((starts - chosen, ~is_chosen), (chosen, is_chosen))
    )
    return outside, inside


def in_blocks(matrix: PETSc.Mat, chosen: PETSc.IS, size: int, last: PETSc.Mat) -> PETSc.Mat:
    """The chosen rows and columns, in blocks of a size. If ``last`` is an earlier result, it is filled again."""
    if not last:
        (plain := matrix.createSubMatrix(chosen, chosen)).setBlockSize(size)
        blocks = plain.convert("baij", PETSc.Mat())
        plain.destroy()
        return blocks
    allow_new_entries(last)
    last.zeroEntries()
    numbers, start = chosen.getIndices(), last.getOwnershipRange()[0]
    for own in np.array_split(np.arange(len(numbers), dtype=PETSc.IntType), STRIPS):
        strip = matrix.createSubMatrix(rows := PETSc.IS().createGeneral(numbers[own], matrix.comm), chosen)
        if len(own):
            last.setValuesIJV(*strip.getValuesCSR(), rowmap=start + own)
        strip.destroy()
        rows.destroy()
    last.assemble()
    return last


def for_smoothing(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy of a matrix in blocks. PETSc's own copy of one cannot do Gauss-Seidel."""
    start, stop = matrix.getOwnershipRange()
    # For a stride, PETSc would return the matrix itself.
    rows = PETSc.IS().createGeneral(np.arange(start, stop, dtype=PETSc.IntType), matrix.comm)
    rows.setBlockSize(matrix.getBlockSize())
    copy = matrix.createSubMatrix(rows, rows)
    copy.setLGMap(*(maps := matrix.getLGMap()))
    for item in (rows, *maps):
        item.destroy()
    return copy


def with_whole_diagonal(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy, whose pattern has all of the diagonal."""
    if "baij" in matrix.getType():
        return as_aij(matrix)
    start, stop = matrix.getOwnershipRange()
    entries = np.arange(stop - start + 1, dtype=PETSc.IntType), np.arange(start, stop, dtype=PETSc.IntType)
    copy = PETSc.Mat().createAIJ(matrix.getSizes(), csr=(*entries, np.zeros(stop - start)), comm=matrix.comm)
    copy.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return copy
