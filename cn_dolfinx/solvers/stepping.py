"""Load stepping."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from tqdm import tqdm

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.log import log, quiet
from cn_dolfinx.core.parallel import collective
from cn_dolfinx.solvers.problem import Problem
from cn_dolfinx.solvers.result import Result
from cn_dolfinx.solvers.resuming import Journal, Store

_LEAST_SHARE = 2.0**-8


def _checked_values(load: Any, values: Iterable[Any]) -> np.ndarray:
    if not isinstance(load, fem.Constant):
        raise TypeError(f"load must be a fem.Constant of the energy or a condition, not {type(load).__name__}.")
    wanted = f"values must be a list of finite values of the load's shape {load.value.shape}"
    try:
        array = np.array(list(values), dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, not {values!r}.") from None
    if not len(array) or array.shape[1:] != load.value.shape or not np.isfinite(array).all():
        raise ValueError(f"{wanted}, not {values!r}.")
    return array


def _reach(
    problem: Problem,
    load: fem.Constant,
    target: np.ndarray,
    options: dict[str, Any],
    update: Callable[[], object] | None,
) -> Result:
    """Go from the present load to the target, in smaller steps if need be."""
    start, done, share, comm = load.value.copy(), 0.0, 1.0, problem.functions[0].function_space.mesh.comm
    while True:
        good, trial = load.value.copy(), min(1.0, done + share)
        load.value = target if trial == 1 else start + trial * (target - start)
        try:
            with quiet():
                result = problem.solve(**options)
        except BaseException as error:
            load.value, share = good, (trial - done) / 2
            if not isinstance(error, ConvergenceError):
                raise
            if share < _LEAST_SHARE or np.array_equal(start, target):
                raise ConvergenceError(
                    f"The load cannot go from {good} towards {target}, however small the step. "
                    f"u and the load are at the last good state. {error}"
                ) from error
            log(comm, f"Cutting the step back, at the load {good}. {error}")
            continue
        if update is not None:
            problem.keep_reactions()
            with collective(comm):
                update()
        if trial == 1:
            return result
        done, share = trial, 2 * share


def step_load(
    problem: Problem,
    load: fem.Constant,
    values: Iterable[Any],
    callback: Callable[[Any, Result], object] | None = None,
    *,
    ensure_injective: bool = False,
    check: bool = True,
    checkpoint: Store | None = None,
    progress: bool = True,
    update: Callable[[], object] | None = None,
    history: Iterable[fem.Function | fem.Constant] = (),
) -> list[Result]:
    """Solve for each value of a load, starting from the last solution. A step that fails is halved, up to 8 times.

    Collective.

    Args:
        problem: Of either class. Its ``u`` holds the start, which belongs to the present value of ``load``.
        load: A constant in the model, in a Dirichlet condition or in an obstacle. It may be the time.
        values: The values to visit.
        callback: Called on all ranks as ``callback(value, result)`` at each of the values.
        ensure_injective: See :meth:`MinimizationProblem.solve`.
        check: Likewise.
        checkpoint: A :class:`Checkpoint`, saved after each value and its callback. If its file exists, the run goes
            on after the last saved value. A run that is killed before the save repeats that value's callback.
        progress: Show a progress bar on rank 0.
        update: Called on all ranks after each accepted step, also one that was cut back, and before the callback. It
            moves the model's history, such as plastic strains, on to the present ``u`` and ``load``.
        history: The functions and constants that ``update`` changes, which the checkpoint keeps.

    Returns:
        The result at each value, also at those from the checkpoint.

    Raises:
        ConvergenceError: If a value cannot be reached. ``u`` and ``load`` are then at the last good state.
        ValueError: If the checkpoint is damaged, or has other values, another penalty, mesh or space.
    """
    comm = problem.functions[0].function_space.mesh.comm
    with collective(comm):
        targets = _checked_values(load, values)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of (value, result), not {callback!r}.")
        if update is not None and not callable(update):
            raise TypeError(f"update must be a function with no arguments, not {update!r}.")
        history = [history] if isinstance(history, fem.Function | fem.Constant) else list(history)
        if not all(isinstance(each, fem.Function | fem.Constant) for each in history):
            raise TypeError(f"history must hold Functions and Constants, not {history!r}.")
        if checkpoint is not None and update is not None and not history:
            raise ValueError("A resumed run would lose what `update` changes. Name those functions in `history`.")
        if checkpoint is not None and not isinstance(checkpoint, Store):
            raise TypeError(f"checkpoint must be a Checkpoint(path), not {checkpoint!r}.")
    journal = None if checkpoint is None else Journal(checkpoint, problem, load, targets, ensure_injective, history)
    results = journal.restore() if journal else []
    done, hidden = len(results), comm.rank > 0 or not progress
    if checkpoint is not None and done:
        log(comm, f"Resuming from {checkpoint.path}, after {done} of {len(targets)} values")
    with tqdm(total=len(targets), initial=done, unit="step", ncols=80, file=sys.stdout, disable=hidden) as bar:
        for target in targets[done:]:
            results.append(
                _reach(problem, load, target, {"ensure_injective": ensure_injective, "check": check}, update)
            )
            if callback is not None:
                with collective(comm):
                    callback(target, results[-1])
            if journal:
                journal.save(results)
            if np.isfinite(results[-1].energy):
                bar.set_postfix_str(f"energy {results[-1].energy:.6g}", refresh=False)
            bar.update()
    return results
