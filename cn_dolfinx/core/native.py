"""Numba compilation, cached on disk and done by one process at a time."""

import fcntl
import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba

# Reordering sums lets loops vectorise. The flags that assume finite values stay off.
_OPTIONS: dict[str, Any] = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Hold a lock on a folder, which ends with the process. Yields whether the file system has locks."""
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "a") as handle:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX)
            held = True
        except OSError:
            held = False
        yield held


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that only compiled code calls."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function on its first call. Other ranks wait, and then load it from the cache."""
    dispatcher = numba.njit(**_OPTIONS | options)(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not dispatcher.overloads:
            with locked(Path(dispatcher.stats.cache_path)):
                dispatcher.compile(tuple(numba.typeof(arg) for arg in args))
        return dispatcher(*args)

    return call


def compiled_in_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like :func:`compiled`, for sums over scattered entries, where vector instructions are slower than plain ones."""
    return compiled(function, fastmath={"contract"})
