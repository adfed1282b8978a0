"""Progress messages, on rank 0, through the logger ``cn_dolfinx``."""

import logging

from mpi4py import MPI

from tqdm import tqdm

logger = logging.getLogger("cn_dolfinx")


class _Fallback(logging.Handler):
    """Prints above any progress bar, until the program sets up logging of its own."""

    def emit(self, record: logging.LogRecord) -> None:
        if logger.handlers == [self] and not logging.root.handlers:
            tqdm.write(self.format(record))


logger.addHandler(_Fallback())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


def log(comm: MPI.Comm, message: str) -> None:
    """Log at the level INFO."""
    if comm.rank == 0:
        logger.info(message)
