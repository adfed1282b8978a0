"""Progress messages, on rank 0, through the logger ``cn_dolfinx``."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

from tqdm import tqdm

logger = logging.getLogger("cn_dolfinx")
_level = ContextVar("level", default=logging.INFO)


class _Fallback(logging.Handler):
    """Prints above any progress bar, until the program sets up logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        if logger.handlers == [self] and not logging.root.handlers:
            tqdm.write(self.format(record))


logger.addHandler(_Fallback())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


def log(comm: MPI.Comm, message: str, is_detail: bool = False) -> None:
    """Log at the level INFO, or at DEBUG inside :func:`quiet` and for a detail."""
    if comm.rank == 0:
        logger.log(logging.DEBUG if is_detail else _level.get(), message)


def is_logging(comm: MPI.Comm) -> bool:
    """Whether :func:`log` would show anything. Collective."""
    return comm.bcast(logger.isEnabledFor(_level.get()))


@contextmanager
def quiet() -> Iterator[None]:
    """Demote the messages of a block."""
    token = _level.set(logging.DEBUG)
    try:
        yield
    finally:
        _level.reset(token)


def written(point: Iterable[float]) -> str:
    """A point, as messages give it."""
    return f"({', '.join(f'{x:.4g}' for x in point)})"
