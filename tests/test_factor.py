"""The set-up of a preconditioner has one outcome on all ranks."""

from contextlib import closing

from mpi4py import MPI
from petsc4py import PETSc

import pytest

from cn_dolfinx.solvers.linear.factor import Factor
from cn_dolfinx.solvers.options import Options


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["pbjacobi", "cholesky"])
def test_a_zero_pivot_on_one_rank_is_seen_on_all(kind):
    comm = MPI.COMM_WORLD
    singular, regular = (PETSc.Mat().createAIJ(((1, comm.size),) * 2, nnz=1, comm=comm) for _ in range(2))
    for matrix, entry in [(singular, comm.rank < comm.size - 1), (regular, 1)]:
        matrix[comm.rank, comm.rank] = float(entry)
        matrix.assemble()
    with closing(Options("", {"pc_type": kind})) as options:
        factor = Factor(comm, options)
        outcomes = [comm.allgather(factor.factorise(matrix)) for matrix in (singular, regular)]
    for item in (factor, singular, regular):
        item.destroy()
    assert outcomes == [[None] * comm.size, [0] * comm.size]
