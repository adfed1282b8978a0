"""What load stepping keeps in a checkpoint, and when it may go on from one."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.injectivity.check import Report
from cn_dolfinx.solvers.problem import Problem
from cn_dolfinx.solvers.result import Result


@runtime_checkable
class Store(Protocol):
    """What load stepping needs of a ``Checkpoint``."""

    path: Path

    def save(self, u: Any, /, **values: Any) -> None:
        """Keep one or several functions, and plain values."""

    def load(self, u: Any, /) -> dict[str, Any] | None:
        """Set the functions and return the values, if any are kept."""


def _result(fields: dict[str, Any]) -> Result:
    if (report := fields["injectivity"]) is not None:
        # The first files of format 1 have no depth.
        report = Report(
            **{"depth": 0.0 if report["injective"] else math.nan}
            | report
            | {"witness": tuple(map(tuple, report["witness"]))}
        )
    # Formats 1 and 2 have no count of increments, and get the default of 1.
    return Result(**fields | {"injectivity": report})


class Journal:
    """Saves and restores one call of ``step_load``. All methods are collective."""

    def __init__(
        self, store: Store, problem: Problem, load: fem.Constant, targets: np.ndarray, ensure: bool, history: list[Any]
    ) -> None:
        self._store, self._load, self._targets, self._ensure = store, load, targets, bool(ensure)
        self._functions = problem.functions + [each for each in history if isinstance(each, fem.Function)]
        self._constants = [each for each in history if isinstance(each, fem.Constant)]
        self._control, self._freedoms = problem.control, problem.control.objective.unknowns.freedoms
        states = [(term, state) for term in problem.terms if (state := term.saved_state()) is not None]
        self._penalties, self._initial = [term for term, _ in states], [state for _, state in states]

    def save(self, results: list[Result]) -> None:
        """Keep the present state, which is that of the last of the results."""
        run: dict[str, Any] = {
            "loads": self._targets[: len(results)],
            "results": [asdict(result) for result in results],
            "ensure_injective": self._ensure,
            "initial_penalties": self._initial,
            "penalties": [penalty.saved_state() for penalty in self._penalties],
        }
        if self._freedoms:
            run["freedoms"] = [each.values for each in self._freedoms]
        if self._constants:
            run["constants"] = [constant.value for constant in self._constants]
        self._store.save(self._functions if len(self._functions) > 1 else self._functions[0], step_load=run)

    def restore(self) -> list[Result]:
        """Go to the last saved state, and return the results up to it. A refusal changes nothing."""
        scratch = [function.copy() for function in self._functions]
        if (saved := self._store.load(scratch if len(scratch) > 1 else scratch[0])) is None:
            return []
        with collective(scratch[0].function_space.mesh.comm):
            if reason := self._objection(saved.get("step_load")):
                raise ValueError(
                    f"The checkpoint {self._store.path} is from another run: {reason}. "
                    "Delete it to start anew, or choose another path."
                )
        run = saved["step_load"]
        for function, copy in zip(self._functions, scratch, strict=True):
            function.x.array[:] = copy.x.array
        for constant, value in zip(self._constants, run.get("constants", []), strict=True):
            constant.value = value
        for freedoms, values in zip(self._freedoms, run.get("freedoms", []), strict=True):
            freedoms.values = np.array(values)
        self._control.keep_tail()
        for penalty, last in zip(self._penalties, run["penalties"], strict=True):
            penalty.restore(last)
        self._initial = run["initial_penalties"]
        self._load.value = self._targets[len(run["results"]) - 1]
        return [_result(fields) for fields in run["results"]]

    def _objection(self, run: dict[str, Any] | None) -> str | None:
        if run is None:
            return "step_load did not write it"
        loads = np.array(run["loads"])
        if len(loads) > len(self._targets):
            return f"it has {len(loads)} load values, not {len(self._targets)}"
        for number, (old, new) in enumerate(zip(loads, self._targets, strict=False), 1):
            if old.shape != new.shape or abs(old - new).max() > 1e-13 * abs(loads).max():
                return f"its load value number {number} is {old}, not {new}"
        if list(map(np.shape, run.get("constants", []))) != [constant.value.shape for constant in self._constants]:
            return "its history has other constants"
        if list(map(len, run.get("freedoms", []))) != list(map(len, self._freedoms)):
            return "it has other rigid bodies or periods"
        if run["ensure_injective"] != self._ensure:
            return f"it has ensure_injective={run['ensure_injective']}"
        if len(run["penalties"]) != len(self._penalties):
            return f"its number of penalties is {len(run['penalties'])}, not {len(self._penalties)}"
        for first, last, penalty in zip(run["initial_penalties"], run["penalties"], self._penalties, strict=True):
            # In the process that saved, the penalty is still as ensure_injective left it.
            if penalty.differences(last) and (changes := penalty.differences(first)):
                return f"its penalty started with {'; '.join(changes)}"
        return None
