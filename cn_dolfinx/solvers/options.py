"""PETSc options from the command line and from a dictionary, for the length of one solve."""

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from cn_dolfinx.core.parallel import warn


def _command_line(prefix: str) -> dict[str, Any]:
    # PETSc never sees sys.argv when DOLFINx starts it. Only solver options are taken: the rest is the script's own.
    ours = re.compile(rf"-{re.escape(prefix)}((?:tao|snes|ksp|pc|mat|mg|sub)_\w+)")
    words = [*sys.argv[1:], "-end"]
    return {
        match[1]: None if re.match(r"--?[a-zA-Z]", following) else following
        for word, following in zip(words, words[1:], strict=False)
        if (match := ours.fullmatch(word))
    }


@contextmanager
def installed(prefix: str, given: Mapping[str, Any]) -> Iterator[PETSc.Options]:
    """Put options into PETSc's database, and warn about those that nothing reads.

    The command line comes first, then what the database holds (``PETSC_OPTIONS``), then ``given``.
    """
    database = PETSc.Options(prefix or None)
    before = database.getAll()
    wanted = {name: value for key, value in given.items() if (name := key.lstrip("-")) not in before}
    wanted |= _command_line(prefix)
    # A failed solve always raises, and these would make PETSc raise where the solver can still recover.
    wanted = {key: value for key, value in wanted.items() if not key.endswith("_error_if_not_converged")}
    for key, value in wanted.items():
        database[key] = value
    try:
        yield database
        if unused := [key for key in wanted if not PETSc.Options().used(prefix + key)]:
            hint = ' The options of SNES need solver="snes".' * any(key.startswith("snes_") for key in unused)
            warn(f"PETSc did not use the options {', '.join(unused)}. Check their spelling and the solver type.{hint}")
    finally:
        for key in database.getAll().keys() - before.keys():
            del database[key]
        for key in wanted.keys() & before.keys():
            database[key] = before[key]


def set_defaults(database: PETSc.Options, **defaults: Any) -> None:
    """Set the options that the user has not, inside :func:`installed`."""
    for key, value in defaults.items():
        if key not in database:
            database[key] = value
