"""Numba compilation, cached on disk and done by one process at a time."""

import functools
import os
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numba
import numpy as np

from cn_dolfinx.core import numba_internals as internals
from cn_dolfinx.core.folders import is_writable, locked, spare_cache
from cn_dolfinx.core.log import logger
from cn_dolfinx.core.stamps import stamp

# Reordering sums lets loops vectorise. The flags that assume finite values stay off.
_OPTIONS: dict[str, Any] = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}


def _spare_folder() -> Path | None:
    return None if (folder := spare_cache()) is None else folder / "numba"


@functools.cache
def _plain_folder(fingerprint: str) -> Path | None:
    """One for each state of the sources, so that no kernel is stale however Numba names its files."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for base in filter(None, [numba.config.CACHE_DIR, Path(home, "numba")]):
        if is_writable(folder := Path(base, f"cn_dolfinx-{fingerprint}")):
            return folder
    return None if (spare := _spare_folder()) is None else spare / f"cn_dolfinx-{fingerprint}"


def _jit_into(folder: Path | None, function: Callable[..., Any], options: dict[str, Any]) -> Any:
    if folder is None:
        return numba.njit(**options | {"cache": False})(function)
    # Numba reads this setting as it decorates, and the user's own functions are to keep theirs.
    chosen, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = chosen


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return function
    # Numba names the cache after the function.
    function.__qualname__ += "_" + stamp(function)
    options = _OPTIONS | options
    if not internals.ARE_USED:
        documented = {name: value for name, value in options.items() if name not in internals.OPTIONS}
        return _jit_into(_plain_folder(stamp(function)), function, documented)
    try:
        return internals.without_literals(numba.njit(**options)(function))
    except RuntimeError:  # Numba has found no folder that it may write to
        return internals.without_literals(_jit_into(_spare_folder(), function, options))


@functools.cache
def _announce_compilation() -> None:
    # Not through log(), which load stepping silences.
    if MPI.COMM_WORLD.rank == 0:
        logger.info("Compiling kernels for their first use. This can take a few minutes; later runs load them.")


def _first_call(function: Callable[..., Any], dispatcher: Any, args: tuple[Any, ...]) -> Any:
    folder = internals.cache_folder(dispatcher) if internals.ARE_USED else _plain_folder(stamp(function))
    # Asked before the lock, as rank 0 also waits while another rank compiles.
    if folder is None or not any(folder.rglob(f"*.{function.__qualname__}-*.nbi")):
        _announce_compilation()
    with nullcontext() if folder is None else locked(folder):
        if not internals.ARE_USED:
            return dispatcher(*args)
        internals.prepare(dispatcher, args)
    return dispatcher(*args)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a helper that only compiled code calls."""
    return _jit(function, **internals.INLINE)


def bare(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a large helper that creates no array. It counts no references, which halves its compilation and calls."""
    return _jit(function, cache=False, **internals.NO_WRAPPERS | internals.NO_REFERENCE_COUNTS | options)


def bare_inline(function: Callable[..., Any]) -> Any:
    """Like :func:`bare`, for a small helper."""
    return bare(function, **internals.INLINE)


def compiled_bare(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like :func:`compiled`, for a function that creates no array and returns none."""
    return compiled(function, **internals.NO_REFERENCE_COUNTS)


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function on its first call. Other ranks wait, and then load it from the cache."""
    dispatcher = _jit(function, **options)
    if numba.config.DISABLE_JIT:
        # Compiled code gives inf and NaN in silence, and the kernels rely on that.
        return np.errstate(all="ignore")(function)

    is_loaded = False

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        nonlocal is_loaded
        if is_loaded:
            return dispatcher(*args)
        result, is_loaded = _first_call(function, dispatcher, args), True
        return result

    return call


def compiled_in_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like :func:`compiled`, for sums over scattered entries, where vector instructions are slower than plain ones."""
    return compiled(function, fastmath={"contract"})
