"""Writing files so that a failed or killed run leaves no half of one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def _create_beside(path: Path) -> Path:
    temporary = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Choose another name.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch()
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror}. Choose a folder that you can write to.") from error
    return temporary


def require_writable(path: str | os.PathLike[str]) -> None:
    """Create missing folders, and raise if ``path`` could not be written. It stays as it is. Call it on one rank."""
    _create_beside(Path(path)).unlink()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary file with the suffix of ``path``, which replaces ``path`` once the block has succeeded.

    Missing folders are created. Call it on one rank.
    """
    temporary = _create_beside(Path(path))
    try:
        yield temporary
        with open(temporary, "rb+") as handle:
            os.fsync(handle.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
