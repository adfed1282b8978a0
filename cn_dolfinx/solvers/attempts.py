"""Solves again, with a tighter term, until the check finds the result acceptable."""

from collections.abc import Callable

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import log
from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.injectivity.check import Report, examine
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.terms.base import Term, Tuning
from cn_dolfinx.terms.ciarlet_necas.watch import TooSoft, Watch

_ATTEMPTS = 12  # each can make a term ten times stiffer, so these span any sensible units
_FORCED = "So stiff a penalty would hold any load: check whether the Dirichlet data force an overlap."


def solve_injective(objective: Objective, term: Term, minimize: Callable[[Watch], None]) -> Report:
    """Minimise from the present unknown, as often as the term needs. Collective."""
    assert objective.y is not None
    restart, undeformed, outcome = objective.dofs, objective.undeformed, ""
    is_overpowered = False
    for attempt in range(_ATTEMPTS):
        if term.parameters():
            log(objective.comm, f"Penalty: {term}")
        watch, report = Watch(objective, strict=True), None
        try:
            minimize(watch)
        except TooSoft:
            assert watch.shallow is not None
            restart, outcome = watch.shallow, "about to overlap"
        else:
            findings = examine(objective.y, term.solids(), objective.joints)
            report = findings.report
            if term.accepts(findings):
                return report
            outcome, end = str(report), objective.dofs
            if term.mend(findings):
                log(objective.comm, f"The body is {outcome}")
                continue
            objective.move_to(restart)
            # Without the obstacles: they have gone their way by now, and may lie deep in the body at its start.
            if attempt == 0 and not term.accepts(examine(objective.y, (), objective.joints)):
                # No penalty can tell which way a deep overlap should be undone.
                is_new, restart = objective.largest(restart - undeformed) > 0, undeformed
                objective.move_to(restart)
                if (
                    term.tuning is Tuning.ON_REQUEST
                    and report.injective is None
                    and not examine(objective.y, (), objective.joints).report
                ):
                    raise ConvergenceError(
                        f"The result is {report}, and so is the undeformed body. Use SurfaceContact, which lets parts "
                        "touch at rest, or mesh them apart and start from a shifted u.",
                        Reason.OVERLAP,
                    )
                if is_new:
                    continue
            objective.move_to(end)
        log(objective.comm, f"The body is {outcome}")
        is_overpowered = term.tuning is Tuning.ON_REQUEST and (report is None or report.depth > 0) and term.is_deep()
        term.tighten(report)
        objective.move_to(restart)
    advice = (
        _FORCED
        if is_overpowered and on_any_rank(objective.comm, len(objective.constraints.supports(objective.holder)))
        else term.last_resort
    )
    raise ConvergenceError(
        f"After {_ATTEMPTS} attempts, the last with {term}, the body is still {outcome}. {advice}", Reason.OVERLAP
    )
