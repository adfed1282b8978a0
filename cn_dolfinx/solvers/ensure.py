"""Solves again, with a tighter penalty, until the result is injective."""

import math
from collections.abc import Callable
from typing import Any

from cn_dolfinx.core.log import log
from cn_dolfinx.injectivity.check import Report, check
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.protocol import ConvergenceError
from cn_dolfinx.solvers.watch import TooSoft, Watch

_ATTEMPTS = 12


def _tighter(penalty: Any, report: Report | None) -> Any:
    """The next settings, after a solve that ended with this report, or was given up as too soft."""
    tuner, settings = penalty._tuner, penalty._settings
    if report is not None and report.min_det <= 0:
        if not penalty.energy() or (wider := tuner.wider(settings)) is None:
            raise ConvergenceError(
                f"The result is {report}. The penalty cannot prevent that: the energy must resist compression "
                "there. Raise its quadrature degree, spread a point load, or refine the mesh."
            )
        return wider
    if report is not None and report.witness:
        distance = math.dist(*report.witness)
        if (finer := tuner.finer(settings, distance)) is None:
            raise ConvergenceError(
                f"The result is {report}. These points start only {distance:.3g} apart, too close for the penalty "
                "to act. Mesh the parts apart and start from a shifted u, round off the crease, or refine there."
            )
        if finer != settings:
            return finer
    return tuner.stiffer(settings)


def solve_injective(objective: Objective, penalty: Any, modulus: float, minimize: Callable[[Watch], None]) -> Report:
    """Tune the penalty and minimise, from the present unknown. Collective."""
    assert objective.y is not None
    penalty._apply(penalty._tuner.prepared(penalty._settings, modulus))
    undeformed = objective.identity.ravel() * (not objective.y.is_displacement)
    restart, outcome = objective.dofs, ""
    for attempt in range(_ATTEMPTS):
        log(objective.comm, f"Penalty: {penalty}")
        watch, report = Watch(objective, strict=True), None
        try:
            minimize(watch)
        except TooSoft:
            assert watch.shallow is not None
            restart, outcome = watch.shallow, "about to overlap"
        else:
            if report := check(objective.y):
                return report
            outcome, end = str(report), objective.dofs
            objective.move_to(restart)
            if attempt == 0 and not check(objective.y):
                # No penalty can tell which way a deep overlap should be undone.
                restart = undeformed
                objective.move_to(restart)
                if report.injective is None and not check(objective.y):
                    raise ConvergenceError(
                        f"The result is {report}, and so is the undeformed body. Mesh its parts apart, "
                        "and start from a shifted u."
                    )
                continue
            objective.move_to(end)
        log(objective.comm, f"The body is {outcome}")
        penalty._apply(_tighter(penalty, report))
        objective.move_to(restart)
    raise ConvergenceError(
        f"After {_ATTEMPTS} attempts, the last with {penalty}, the body is still {outcome}. "
        "The Dirichlet data may force an overlap."
    )
