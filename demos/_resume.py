"""The --resume flag of the demos. Call everything on all ranks."""

import argparse
import csv
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import _common as common
from dolfinx import fem

import cn_dolfinx as cn


def _parsed(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _saved_flags(folder: Path) -> dict[str, Any]:
    # A run from before the flag --volume-penalty had no other term.
    return {"volume_penalty": True} | json.loads((folder / "flags.json").read_text())


def wants_volume_penalty(args: argparse.Namespace) -> bool:
    """Whether the flags ask for ``CiarletNecas``, or resume a run that used it. The answer is kept in the flags."""
    args.volume_penalty |= args.eps is not None or args.beta is not None
    if not args.volume_penalty and common.comm.bcast(args.resume and (args.output / "state.checkpoint").exists()):
        with common.plain_errors():
            args.volume_penalty = _saved_flags(args.output)["volume_penalty"]
        if args.volume_penalty:
            common.say(f"The run in {args.output} used the volume penalty, and goes on with it.")
    return args.volume_penalty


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
        before = _saved_flags(self._folder)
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

    def _frame(self, step: int, name: str) -> cn.Checkpoint:
        return cn.Checkpoint(self._folder / "frames" / f"{name}{step}.checkpoint")

    def save_frame(self, **fields: fem.Function) -> None:
        """Keep u and the fields for the table's next row. They wait in files, so that a resumed run has them all."""
        for name, field in {"u": self._u, **fields}.items():
            self._frame(len(self.table.rows), name).save(field)

    def replay(self, **fields: fem.Function) -> Iterator[dict[str, Any]]:
        """The rows of the table, each with u and the fields set to its frame."""
        for step, row in enumerate(self.table.rows):
            if any(self._frame(step, name).load(field) is None for name, field in {"u": self._u, **fields}.items()):
                raise ValueError(f"Frame {step} is missing from {self._folder / 'frames'}. Leave out --resume.")
            yield row
