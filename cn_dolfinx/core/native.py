"""Numba compilation, cached on disk and done by one process at a time."""

import fcntl
import functools
import hashlib
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

# Reordering sums lets loops vectorise. The flags that assume finite values stay off.
_OPTIONS: dict[str, Any] = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_BARE = {"_nrt": False}
_compiled_modules: set[str] = set()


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


def _sources(namespace: dict[str, Any], found: set[str]) -> set[str]:
    """The files of a module, and of the modules whose compiled functions it can call."""
    found.add(namespace["__file__"])
    for value in list(namespace.values()):
        module = value if isinstance(value, ModuleType) else sys.modules.get(getattr(value, "__module__", None) or "")
        if module and module.__name__ in _compiled_modules and module.__file__ not in found:
            _sources(vars(module), found)
    return found


@functools.cache
def _stamp(module: str) -> str:
    texts = (Path(name).read_bytes() for name in sorted(_sources(vars(sys.modules[module]), set())))
    return hashlib.sha256(b"".join(texts)).hexdigest()[:12]


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    # Numba renews its cache only when the function's own file changes, and names the cache after the function.
    _compiled_modules.add(function.__module__)
    function.__qualname__ += "_" + _stamp(function.__module__)
    return numba.njit(**_OPTIONS | options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that only compiled code calls."""
    return _jit(function, forceinline=True)


def bare(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a large helper that creates no array. It counts no references, which halves its compilation and calls."""
    return _jit(function, cache=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_BARE | options)


def bare_inline(function: Callable[..., Any]) -> Any:
    """Like :func:`bare`, for a small helper."""
    return bare(function, forceinline=True)


def compiled_bare(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like :func:`compiled`, for a function that creates no array and returns none."""
    return compiled(function, **_BARE)


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function on its first call. Other ranks wait, and then load it from the cache."""
    dispatcher = _jit(function, **options)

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
