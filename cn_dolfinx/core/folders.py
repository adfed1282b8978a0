"""Folders for compiled code: where it may be written, and by one process at a time."""

import fcntl
import functools
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path


def is_writable(folder: Path) -> bool:
    """Whether files can be created in a folder, which is made if need be."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def spare_cache() -> Path | None:
    """A temporary folder of this user's alone, the same in each run if possible. None if there can be none."""
    try:
        folder = Path(tempfile.gettempdir(), f"cn_dolfinx-cache-{os.getuid()}")
        folder.mkdir(mode=stat.S_IRWXU, exist_ok=True)
        status = folder.lstat()
        # What lies in a cache gets executed, so nobody else may have put it there.
        is_private = status.st_uid == os.getuid() and not status.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
        return folder if is_private else Path(tempfile.mkdtemp(prefix="cn_dolfinx-cache-"))
    except OSError:
        return None


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Hold a lock on a folder, which ends with the process. Yields whether the folder could be locked."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(open(folder / "lock", "a")), fcntl.LOCK_EX)
            held = True
        except OSError:
            held = False
        yield held
