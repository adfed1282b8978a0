"""Load stepping."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from dolfinx import fem
from tqdm import tqdm

from cn_dolfinx._log import log, quiet
from cn_dolfinx._parallel import collective
from cn_dolfinx.solvers.problem import MinimizationProblem
from cn_dolfinx.solvers.protocol import ConvergenceError, Result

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


def _reach(problem: MinimizationProblem, load: fem.Constant, target: np.ndarray, options: dict[str, Any]) -> Result:
    """Go from the present load to the target, in smaller steps if need be."""
    start, done, share = load.value.copy(), 0.0, 1.0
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
            log(problem.u.function_space.mesh.comm, f"Cutting the step back, at the load {good}")
            continue
        if trial == 1:
            return result
        done, share = trial, 2 * share


def step_load(
    problem: MinimizationProblem,
    load: fem.Constant,
    values: Iterable[Any],
    callback: Callable[[Any, Result], object] | None = None,
    *,
    ensure_injective: bool = False,
    check: bool = True,
    progress: bool = True,
) -> list[Result]:
    """Solve for each value of a load, starting from the last solution. A step that fails is halved, up to 8 times.

    Collective.

    Args:
        problem: Its ``u`` holds the start, which belongs to the present value of ``load``.
        load: A constant in the energy or in a Dirichlet condition.
        values: The values to visit.
        callback: Called on all ranks as ``callback(value, result)`` at each of the values.
        ensure_injective: See :meth:`MinimizationProblem.solve`.
        check: Likewise.
        progress: Show a progress bar on rank 0.

    Returns:
        The result at each value.

    Raises:
        ConvergenceError: If a value cannot be reached. ``u`` and ``load`` are then at the last good state.
    """
    comm = problem.u.function_space.mesh.comm
    with collective(comm):
        targets = _checked_values(load, values)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of (value, result), not {callback!r}.")
    results: list[Result] = []
    with tqdm(total=len(targets), unit="step", ncols=80, file=sys.stdout, disable=comm.rank > 0 or not progress) as bar:
        for target in targets:
            results.append(_reach(problem, load, target, {"ensure_injective": ensure_injective, "check": check}))
            if callback is not None:
                with collective(comm):
                    callback(target, results[-1])
            bar.set_postfix_str(f"energy {results[-1].energy:.6g}", refresh=False)
            bar.update()
    return results
