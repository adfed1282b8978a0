"""Load stepping."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from tqdm import tqdm

from cn_dolfinx.core.checks import positive
from cn_dolfinx.core.log import log
from cn_dolfinx.core.parallel import collective
from cn_dolfinx.solvers.continuation.increments import Leg
from cn_dolfinx.solvers.continuation.resuming import Journal, Store
from cn_dolfinx.solvers.problem import Problem
from cn_dolfinx.solvers.result import Result

_TOLERANCE = 0.01  # of the forces, with friction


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
    tolerance: float | None = None,
    keep_path: bool = False,
) -> list[Result]:
    """Solve for each value of a load, from the last solution, in increments that it chooses. Collective.

    An increment that fails is halved, down to 1/256 of the way between two values.

    Args:
        problem: Of either class. Its ``u`` holds the start, which belongs to the present value of ``load``.
        load: A constant in the model, in a Dirichlet condition or in an obstacle. It may be the time.
        values: The values to visit.
        callback: Called on all ranks as ``callback(value, result)`` at each of the values.
        ensure_injective: See :meth:`MinimizationProblem.solve`.
        check: Likewise.
        checkpoint: A :class:`Checkpoint`, saved after each value and its callback. If its file exists, the run goes
            on after the last saved value. A run that is killed before the save repeats that value's callback.
        progress: Show a progress bar on rank 0, if its output goes to a terminal.
        update: Called on all ranks after each accepted increment, and before the callback. It moves
            the model's history, such as plastic strains, on to the present ``u`` and ``load``.
        history: The functions and constants that ``update`` changes, which the checkpoint keeps.
        tolerance: A bound on the relative error of the forces that comes from the length of the increments. By
            default it is 1% with friction; with an ``update``, increments are by default added only after a failure.
        keep_path: Keep the state after each increment, which ``problem.derivative`` needs with friction, and for a sum
            over the values. A later call that keeps it too, and starts where this one ends, goes on with it.

    Returns:
        The result at each value, also at those from the checkpoint.

    Raises:
        ConvergenceError: If a value cannot be reached. ``u`` and ``load`` are then at the last good state.
        ValueError: If the checkpoint is damaged, or has other values, another penalty, mesh or space.
    """
    comm = problem.functions[0].function_space.mesh.comm
    with collective(comm):
        targets = _checked_values(load, values)
        tolerance = None if tolerance is None else positive("tolerance", tolerance)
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
    done, hidden = len(results), comm.rank > 0 or not progress or not sys.stdout.isatty()
    if checkpoint is not None and done:
        log(comm, f"Resuming from {checkpoint.path}, after {done} of {len(targets)} values")
    options = {"ensure_injective": ensure_injective, "check": check}
    tolerance = tolerance or (_TOLERANCE if update is None else None)
    with tqdm(total=len(targets), initial=done, unit="step", ncols=80, file=sys.stdout, disable=hidden) as bar:
        for target in targets[done:]:
            results.append(Leg(problem, load, target, options, update, tolerance, keep_path).follow())
            if callback is not None:
                with collective(comm):
                    callback(target, results[-1])
            if journal:
                journal.save(results)
            if np.isfinite(results[-1].energy):
                bar.set_postfix_str(f"energy {results[-1].energy:.6g}", refresh=False)
            bar.update()
    return results
