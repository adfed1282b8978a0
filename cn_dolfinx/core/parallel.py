"""Errors, warnings and reductions that every rank sees alike."""

import contextlib
import os
import pickle
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import threadpoolctl


@dataclass
class _Block:
    """An open :func:`collective` block, and the error with which other ranks have left it already, if any."""

    comm: MPI.Comm
    error: Exception | None = None


_open_blocks: ContextVar[tuple[_Block, ...]] = ContextVar("open_blocks", default=())


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def _wait_or_abort(comm: MPI.Comm, request: MPI.Request, error: Exception) -> None:
    # The others may be stuck in a collective call of the user's that this rank never reached.
    deadline = time.monotonic() + float(os.environ.get("CN_DOLFINX_ERROR_TIMEOUT", "60"))
    while not request.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            print(f"Rank {comm.rank} failed, and the other ranks do not answer. Aborting.", file=sys.stderr, flush=True)
            time.sleep(0.5)  # mpirun drops output that is still in flight
            comm.Abort(1)
        time.sleep(1e-3)


def _agree(comm: MPI.Comm, error: Exception | None, outer: list[_Block]) -> Exception | None:
    """The error of the first rank that brings one, at the end of a block that lies within the outer ones."""
    least = np.array([comm.size if error is None else comm.rank, len(outer)])
    request = comm.Iallreduce(MPI.IN_PLACE, least, op=MPI.MIN)
    if error is None:
        request.Wait()
    else:
        _wait_or_abort(comm, request, error)
    root, depth = least.tolist()
    if root == comm.size:
        return None
    copy = comm.bcast(_portable(error) if error is not None and comm.rank == root else None, root=root)
    if comm.rank != root:
        error = copy
        copy.add_note(f"Raised on rank {root}.")
    # A rank that failed before it came to this block was at the end of an outer one, and will not meet us there again.
    for block in outer[depth:]:
        block.error = error
    return error


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Run a block, and raise on every rank what it raises on any. Blocks may be nested. Collective."""
    outer = [block for block in _open_blocks.get() if block.comm == comm]
    if outer and outer[-1].error is not None:
        raise outer[-1].error
    block, error = _Block(comm), None
    token = _open_blocks.set((*_open_blocks.get(), block))
    try:
        yield
    except Exception as raised:
        error = raised
    finally:
        _open_blocks.reset(token)
    if block.error is not None:
        error = block.error
    elif comm.size > 1:
        error = _agree(comm, error, outer)
    if error is not None:
        try:
            raise error
        finally:
            # The traceback holds this frame; a cycle would keep PETSc objects until each rank's own garbage collection.
            del error, block, outer


def enclosing_comm() -> MPI.Comm:
    """The communicator of the innermost :func:`collective` block, or outside any that of this rank alone."""
    blocks = _open_blocks.get()
    return blocks[-1].comm if blocks else MPI.COMM_SELF


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Call a function on rank 0, and give all ranks its result or its error. Collective."""
    with collective(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def global_max(comm: MPI.Comm, values: np.ndarray) -> float:
    """Greatest value on any rank, or -inf if there is none. Collective."""
    return comm.allreduce(float(np.max(np.asarray(values, float), initial=-np.inf)), op=MPI.MAX)


def global_min(comm: MPI.Comm, values: np.ndarray) -> float:
    """Least value on any rank, or inf if there is none. Collective."""
    return comm.allreduce(float(np.min(np.asarray(values, float), initial=np.inf)), op=MPI.MIN)


def global_box(comm: MPI.Comm, points: np.ndarray) -> np.ndarray:
    """The lowest and the highest corner ``(2, dim)`` of the box round all ranks' points ``(..., dim)``. Collective."""
    # NumPy reduces long rows several times faster than long columns.
    axes = np.ascontiguousarray(points.reshape(-1, points.shape[-1]).T)
    box = np.array([axes.min(axis=1, initial=np.inf), -axes.max(axis=1, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MIN)
    return box * [[1], [-1]]


def at_greatest(comm: MPI.Comm, values: np.ndarray, items: np.ndarray) -> tuple[float, np.ndarray | None]:
    """The greatest value on any rank and its row of ``items``, or -inf and None if there is none. Collective."""
    offer = (float(values.max()), items[values.argmax()]) if len(values) else (-np.inf, None)
    return max(comm.allgather(offer), key=lambda each: each[0])


def global_quantiles(comm: MPI.Comm, values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """``np.quantile(..., method="lower")`` of the values of all ranks, which stay where they are. Collective."""
    values = np.sort(values)
    places = np.floor(shares * (comm.allreduce(len(values)) - 1))
    low, high = (np.full(len(shares), bound(comm, values)) for bound in (global_min, global_max))
    padded = np.concatenate([[-np.inf], values, [np.inf]])
    while (low < high).any():
        # The middle of two neighbouring numbers may round to the upper one.
        counts = np.searchsorted(values, np.minimum(low / 2 + high / 2, np.nextafter(high, low)), side="right")
        nearest = np.array([padded[counts], -padded[counts + 1]])
        comm.Allreduce(MPI.IN_PLACE, nearest, op=MPI.MAX)
        is_above = comm.allreduce(counts) > places
        low, high = np.where(is_above, low, -nearest[1]), np.where(is_above, nearest[0], high)
    return low


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether the condition holds somewhere. Collective."""
    return comm.allreduce(bool(condition), op=MPI.LOR) if comm.size > 1 else bool(condition)


def warn(message: str) -> None:
    """Warn at the line of the user's code that led here."""
    ours = os.path.dirname(os.path.dirname(__file__)), contextlib.__file__.removesuffix(".py")
    warnings.warn(message, UserWarning, skip_file_prefixes=ours, stacklevel=2)


def limit_threads() -> None:
    """Give each of several ranks one BLAS thread, unless the user has chosen, since the ranks fill the cores."""
    chosen = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & os.environ.keys()
    if MPI.COMM_WORLD.size > 1 and not chosen:
        threadpoolctl.threadpool_limits(1)
