"""The place of one field's dofs among those of a larger unknown."""

from functools import cached_property

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np


class _Shell:
    """The context of a shell on the whole that acts by a shell on the part, and owns it."""

    def __init__(self, inner: PETSc.Mat, embedding: "Embedding") -> None:
        self._inner, self._embedding = inner, embedding

    def mult(self, _: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        part, product = self._inner.createVecs()
        part.array_w[:] = self._embedding.restricted(v.array_r)
        self._inner.mult(part, product)
        out.array_w[:] = self._embedding.extended(product.array_r)
        part.destroy()
        product.destroy()

    multTranspose = mult

    def destroy(self, _: PETSc.Mat) -> None:
        self._inner.destroy()


class Embedding:
    """Arrays hold owned dofs. Methods that take or give PETSc objects are collective.

    Args:
        comm: The ranks.
        size: The number of owned dofs of the whole.
        places: Of each owned dof of the part; None if the part is the whole.
    """

    def __init__(self, comm: MPI.Comm, size: int, places: np.ndarray | None = None) -> None:
        self._comm, self._size, self.is_whole = comm, size, places is None
        self.places = np.arange(size) if places is None else places

    def within(self, outer: "Embedding", size: int) -> "Embedding":
        """The same part, where its whole is itself a part of ``size`` owned dofs."""
        return self if outer.is_whole else Embedding(self._comm, size, outer.places[self.places])

    def restricted(self, whole: np.ndarray) -> np.ndarray:
        """The values of the part."""
        return whole if self.is_whole else whole[self.places]

    def extended(self, part: np.ndarray) -> np.ndarray:
        """The whole, with zeros beside the part."""
        if self.is_whole:
            return part
        whole = np.zeros(self._size)
        whole[self.places] = part
        return whole

    def own(self, dofs: np.ndarray) -> np.ndarray:
        """The numbers in the part of those dofs of the whole that belong to it."""
        return dofs if self.is_whole else np.flatnonzero(np.isin(self.places, dofs))

    @cached_property
    def _start(self) -> int:
        return sum(self._comm.allgather(self._size)[: self._comm.rank])

    def matrix(self, part: PETSc.Mat) -> PETSc.Mat:
        """A matrix or shell on the whole, in place of one on the part, which the caller gives up."""
        if self.is_whole:
            return part
        sizes = self._size, PETSc.DETERMINE
        if part.getType() == PETSc.Mat.Type.PYTHON:
            return PETSc.Mat().createPython((sizes, sizes), _Shell(part, self), comm=self._comm).setUp()
        rows = np.arange(len(self.places) + 1, dtype=PETSc.IntType)
        entries = rows, (self._start + self.places).astype(PETSc.IntType), np.ones(len(self.places))
        choice = PETSc.Mat().createAIJ((part.getSizes()[0], sizes), csr=entries, comm=self._comm)
        whole = part.ptap(choice)
        part.destroy()
        choice.destroy()
        return whole
