"""What we use of Numba beyond its documented interface, which shortens compilation and calls."""

import os
import re
from pathlib import Path
from typing import Any

import numba

TESTED = ((0, 61), (0, 68))  # the first and the last series, as in pyproject.toml
_SERIES = tuple(map(int, re.findall(r"\d+", numba.__version__)[:2]))
ARE_USED = TESTED[0] <= _SERIES <= TESTED[1] and os.environ.get("CN_DOLFINX_PLAIN_NUMBA", "0") == "0"

INLINE = {"forceinline": True}
NO_REFERENCE_COUNTS = {"_nrt": False}
NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
OPTIONS = frozenset(INLINE | NO_REFERENCE_COUNTS | NO_WRAPPERS)


def without_literals(dispatcher: Any) -> Any:
    """Numba would compile a helper again for each constant that is passed to it, such as the first value of a count."""
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, names: resolve(tuple(map(numba.types.unliteral, args)), names)
    return dispatcher


def prepare(dispatcher: Any, args: tuple[Any, ...]) -> None:
    """Compile or load a function for these arguments, without running it."""
    dispatcher.compile(tuple(map(numba.typeof, args)))


def cache_folder(dispatcher: Any) -> Path | None:
    """The one that Numba has chosen for a function."""
    folder = dispatcher.stats.cache_path
    return None if folder is None else Path(folder)
