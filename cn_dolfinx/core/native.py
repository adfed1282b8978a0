"""Numba compilation, cached on disk and done by one process at a time."""

import functools
import hashlib
import numbers
import sys
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from types import ModuleType
from typing import Any

from mpi4py import MPI

import numba
import numpy as np

from cn_dolfinx.core.folders import locked, spare_cache
from cn_dolfinx.core.log import logger

# Reordering sums lets loops vectorise. The flags that assume finite values stay off.
_OPTIONS: dict[str, Any] = {"cache": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_BARE = {"_nrt": False}
_compiled_modules: set[str] = set()


def _reachable(module: ModuleType, found: dict[str, ModuleType]) -> dict[str, ModuleType]:
    """A module, and the modules whose compiled functions it can call."""
    found[module.__name__] = module
    for value in list(vars(module).values()):
        other = value if isinstance(value, ModuleType) else sys.modules.get(getattr(value, "__module__", None) or "")
        if other and other.__name__ in _compiled_modules and other.__name__ not in found:
            _reachable(other, found)
    return found


def _is_constant(value: object) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, numbers.Number | np.ndarray)


def _constants(module: ModuleType) -> list[tuple[str, object]]:
    """The numbers that compiled code may have frozen: a module's, and those of its package's modules that it names."""
    package = module.__name__.partition(".")[0] + "."
    named = [
        each for each in vars(module).values() if isinstance(each, ModuleType) and each.__name__.startswith(package)
    ]
    return [
        (name, value.tolist() if isinstance(value, np.ndarray) else value)
        for each in (module, *named)
        for name, value in vars(each).items()
        if _is_constant(value)
    ]


@functools.cache
def _stamp(name: str) -> str:
    digest = hashlib.sha256()
    for _, module in sorted(_reachable(sys.modules[name], {}).items()):
        digest.update(Path(str(module.__file__)).read_bytes() + repr(_constants(module)).encode())
    return digest.hexdigest()[:12]


def _jit_with_spare_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    if (folder := spare_cache()) is None:
        return numba.njit(**options | {"cache": False})(function)
    # Numba reads this setting as it decorates, and the user's own functions are to keep theirs.
    chosen, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder / "numba")
    try:
        return numba.njit(**options)(function)
    finally:
        numba.config.CACHE_DIR = chosen


def _without_literals(dispatcher: Any) -> Any:
    """Numba would compile a helper again for each constant that is passed to it, such as the first value of a count."""
    if not numba.config.DISABLE_JIT:
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, names: resolve(tuple(map(numba.types.unliteral, args)), names)
    return dispatcher


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    # Numba renews its cache only when the function's own file changes, and names the cache after the function.
    _compiled_modules.add(function.__module__)
    function.__qualname__ += "_" + _stamp(function.__module__)
    try:
        return _without_literals(numba.njit(**_OPTIONS | options)(function))
    except RuntimeError:  # Numba has found no folder that it may write to
        return _without_literals(_jit_with_spare_cache(function, _OPTIONS | options))


@functools.cache
def _announce_compilation() -> None:
    # Not through log(), which load stepping silences.
    if MPI.COMM_WORLD.rank == 0:
        logger.info("Compiling kernels for their first use. This can take a few minutes; later runs load them.")


def _compile(dispatcher: Any, args: tuple[Any, ...]) -> None:
    folder = dispatcher.stats.cache_path
    # Asked before the lock, as rank 0 also waits while another rank compiles.
    if folder is None or not any(Path(folder).glob(f"*.{dispatcher.__qualname__}-*.nbi")):
        _announce_compilation()
    with nullcontext() if folder is None else locked(Path(folder)):
        dispatcher.compile(tuple(numba.typeof(arg) for arg in args))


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
    if numba.config.DISABLE_JIT:
        # Compiled code gives inf and NaN in silence, and the kernels rely on that.
        return np.errstate(all="ignore")(function)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        if not dispatcher.overloads:
            _compile(dispatcher, args)
        return dispatcher(*args)

    return call


def compiled_in_order(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like :func:`compiled`, for sums over scattered entries, where vector instructions are slower than plain ones."""
    return compiled(function, fastmath={"contract"})
