"""The PETSc options of one solve, kept apart from those of the user's other solvers."""

import itertools
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from cn_dolfinx.core.parallel import warn

_OF_SOLVERS = r"(?:tao|snes|ksp|pc|mat|mg|sub|fieldsplit)_\w+"
_solves = itertools.count()


def _command_line(prefix: str) -> dict[str, Any]:
    # PETSc never sees sys.argv when DOLFINx starts it. Only solver options are taken: the rest is the script's own.
    ours = re.compile(rf"-{re.escape(prefix)}({_OF_SOLVERS})")
    words = [*sys.argv[1:], "-end"]
    return {
        match[1]: None if re.match(r"--?[a-zA-Z]", following) else following
        for word, following in itertools.pairwise(words)
        if (match := ours.fullmatch(word))
    }


class Options:
    """Copies the user's options to a prefix of its own, where our defaults reach no other solver.

    The command line comes first, then ``PETSC_OPTIONS``, then ``given``, and last what else PETSc's database holds:
    DOLFINx leaves the options of each of its problems there. ``into`` is a prefix to use for a while instead.
    """

    def __init__(self, prefix: str, given: Mapping[str, Any], into: str | None = None) -> None:
        self.prefix = into or f"cn_dolfinx{next(_solves)}_"
        self._database = PETSc.Options(self.prefix)
        self._before = self._database.getAll()
        held = PETSc.Options(prefix or None).getAll()
        inherited = {key: value or None for key, value in held.items() if re.fullmatch(_OF_SOLVERS, key)}
        passed, typed = {key.lstrip("-"): value for key, value in given.items()}, _command_line(prefix)
        words = os.environ.get("PETSC_OPTIONS", "").split()
        from_environment = {key: value for key, value in inherited.items() if f"-{prefix}{key}" in words}
        # A failed solve always raises, and these would make PETSc raise where the solver can still recover.
        self._values = {
            key: value
            for key, value in (inherited | passed | from_environment | typed).items()
            if not key.endswith("_error_if_not_converged")
        }
        self._asked = [key for key in passed | typed if key in self._values]
        self._overridden: dict[str, str] = {}
        self._defaults: set[str] = set()
        self._used: set[str] = set()
        for key, value in self._values.items():
            self._database[key] = value

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def __getitem__(self, key: str) -> str:
        return str(self._values[key])

    def __setitem__(self, key: str, value: Any) -> None:
        self._database[key] = self._values[key] = value

    def is_given(self, key: str) -> bool:
        """Whether an option is the user's."""
        return key in self and key not in self._defaults

    def values(self) -> dict[str, Any]:
        """All, by name."""
        return dict(self._values)

    def drop(self, pattern: str) -> list[str]:
        """Remove the options that match a pattern, and return their names."""
        keys = [key for key in self._values if re.fullmatch(pattern, key)]
        for key in keys:
            del self._database[key], self._values[key]
        return keys

    @contextmanager
    def hidden(self, key: str) -> Iterator[None]:
        """Keep an option from PETSc for a while, and count it as used."""
        del self._database[key]
        try:
            yield
        finally:
            self._database[key] = self._values[key]
            self._used.add(key)

    def set_defaults(self, **defaults: Any) -> None:
        """Set the options that the user has not."""
        for key, value in defaults.items():
            if key not in self:
                self[key] = value
                self._defaults.add(key)

    def drop_defaults(self, pattern: str) -> None:
        """Remove those of our defaults that match a pattern."""
        for key in filter(re.compile(pattern).fullmatch, self._defaults):
            self.drop(key)

    def override(self, pattern: str, reason: str) -> None:
        """Drop options that can have no effect, and tell the user so after the solve."""
        self._overridden |= dict.fromkeys(self.drop(pattern), reason)

    def used(self) -> set[str]:
        """The options that PETSc has read."""
        return {key for key in self._values if PETSc.Options().used(self.prefix + key)} | self._used

    def mark_used(self, keys: set[str]) -> None:
        """Take note that these were read earlier."""
        self._used |= keys

    def warn_of_overridden(self) -> None:
        """Warn of the user's options that :meth:`override` has dropped."""
        for key in self._asked:
            if key in self._overridden:
                warn(f"The option {key} has no effect: {self._overridden[key]}.")

    def warn_of_idle(self) -> None:
        """Warn of all the user's options that have had no effect."""
        self.warn_of_overridden()
        used = self.used()
        if unused := [key for key in self._asked if key in self and key not in used]:
            is_tao = "tao_type" in self and "snes_type" not in self
            hint = ' The options of SNES need solver="snes".' * (is_tao and any(key[:5] == "snes_" for key in unused))
            warn(f"PETSc did not use the options {', '.join(unused)}. Check their spelling and the solver type.{hint}")

    def close(self) -> None:
        """Leave PETSc's database as it was."""
        for key in self._database.getAll():
            del self._database[key]
        for key, value in self._before.items():
            self._database[key] = value or None
