"""The --resume flag of the demos. Call everything on all ranks."""

import argparse
import csv
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import _common as common
from dolfinx import fem

import cn_dolfinx as cn


def _parsed(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


class Run:
    """The checkpoint and the table in the output folder: those of the last run with --resume, and otherwise new ones.

    Attributes:
        done: The number of cases or load steps that the last run finished.
    """

    def __init__(self, args: argparse.Namespace, u: fem.Function) -> None:
        self._u, self._folder = u, args.output
        flags = {name: value for name, value in vars(args).items() if name not in ("output", "resume", "verbose")}
        # Whether the mesh is the same shows in the checkpoint, and not in the name of its file.
        flags.pop("mesh", None)
        with common.plain_errors():
            self.checkpoint = cn.Checkpoint(args.output / "state.checkpoint")
            saved = None
            if common.comm.bcast(args.resume and self.checkpoint.path.exists()):
                self._require_same(flags)
                saved = self.checkpoint.load(u.copy())
            self.done = 0 if saved is None else saved.get("done") or len(saved["step_load"]["loads"])
            self.table = common.Table(args.output / "energies.csv", self._rows() if self.done else [])
        if saved is None:
            if common.comm.rank == 0:
                self.checkpoint.path.unlink(missing_ok=True)
            common.save(args.output / "flags.json", lambda path: path.write_text(json.dumps(flags)))

    def _require_same(self, flags: dict[str, Any]) -> None:
        before = json.loads((self._folder / "flags.json").read_text())
        for name, value in flags.items():
            if before.get(name) != value:
                raise ValueError(
                    f"The run in {self._folder} has --{name.replace('_', '-')} {before.get(name)}, not {value}. "
                    "Give the same flags, or leave out --resume."
                )

    def _rows(self) -> list[dict[str, Any]]:
        # A killed run may have written one row more than it saved.
        with open(self._folder / "energies.csv", newline="") as file:
            rows = list(csv.DictReader(file))[: self.done]
        if len(rows) < self.done:
            raise ValueError(f"{file.name} has lost rows. Leave out --resume.")
        return [{name: _parsed(text) for name, text in row.items()} for row in rows]

    def sweep(self, *values: Sequence[Any]) -> Iterator[tuple[Any, ...]]:
        """The combinations of the values that are still to do. The checkpoint is saved after each."""
        for number, case in enumerate(common.sweep(*values), 1):
            if number > self.done:
                yield case
                self.checkpoint.save(self._u, done=number)
