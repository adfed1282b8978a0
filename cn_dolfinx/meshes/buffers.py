"""Files for meshio to read from."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


class _Finite(io.BufferedReader):
    """A file that raises when it is read again and again at its end, where some readers of meshio wait for ever."""

    _PATIENCE = 10  # a reader that does stop sees the end once in each of its nested loops
    _ends = 0

    def _counted(self, data: bytes) -> bytes:
        self._ends += not data
        if self._ends > self._PATIENCE:
            raise EOFError("the file ends within a section")
        return data

    def read(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().read(size)) if size else b""

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().readline(size))


@contextmanager
def as_path(data: bytes) -> Iterator[Path]:
    """A temporary file that holds the data."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh")
        path.write_bytes(data)
        yield path


@contextmanager
def as_file(data: bytes) -> Iterator[IO[bytes]]:
    """The data as an open file on disk, which ``np.fromfile`` needs."""
    with as_path(data) as path, _Finite(io.FileIO(path)) as file:
        yield file
