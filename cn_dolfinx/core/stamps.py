"""A fingerprint of all that a compiled function depends on. Numba itself watches only the function's own file."""

import functools
import hashlib
import numbers
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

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


def stamp(function: Callable[..., Any]) -> str:
    """Of a function that is to be compiled. It changes with the sources and constants that the function can reach."""
    _compiled_modules.add(function.__module__)
    return _stamp(function.__module__)
