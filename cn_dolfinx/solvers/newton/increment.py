"""The solves of one increment, which share a linear system."""

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.parallel import warn
from cn_dolfinx.solvers import revolution
from cn_dolfinx.solvers.linear.floating import Bodies, Floating
from cn_dolfinx.solvers.linear.system import LinearSystem
from cn_dolfinx.solvers.newton.control import Control
from cn_dolfinx.solvers.newton.drivers import Driver
from cn_dolfinx.solvers.newton.loop import Newton
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.terms.ciarlet_necas.watch import Watch

_CELL_MODES = (
    "The mixed elements have unstable modes of single cells under this pressure. Add a term such as "
    "5 * mu * (J - 1)**2 to the energy, which vanishes for the exact solution, and friction where flush edges "
    "can slip. Or use a nearly incompressible energy of the displacement alone."
)


class Increment:
    """Methods are collective. ``bodies`` are those of a mesh that only contact may hold."""

    def __init__(
        self, objective: Objective, options: Options, driver: Driver, bodies: Bodies | None, control: Control
    ) -> None:
        self._objective, self._driver, self._control = objective, driver, control
        self._system = LinearSystem(objective, options, control.linear)
        floating = None if bodies is None else Floating(objective, bodies, self._system.jacobian)
        self._floating = floating if floating is not None and floating.floats.any() else None

    def solve(self, watch: Watch) -> None:
        """From the present unknown. The first solve is the only one, unless the check refuses its result."""
        hold = self._control.hold
        if hold is None or self._floating is None:
            self._run(watch)
            return
        try:
            hold.attach(self._floating)
            self._run(watch)
            while hold.let_go():
                self._run(watch)
            if not self._control.is_trial and (doubt := hold.doubt()):
                warn(doubt)
        finally:
            hold.forget()

    def _run(self, watch: Watch) -> None:
        newton, terms = (
            Newton(self._objective, self._system, self._floating, watch, self._control),
            self._objective.terms,
        )
        try:
            self._driver.run(newton)
        except ConvergenceError as error:
            error.history = tuple(newton.history)
            notes = ["" if self._floating is None else self._floating.trouble()]
            has_cell_modes = bool(newton.has_met_cell_modes or self._system.preconditioner.has_cell_modes)
            notes += [_CELL_MODES * has_cell_modes, *(term.trouble() for term in terms)]
            raise error.reworded(" ".join([str(error), *filter(None, notes)])) from None
        finally:
            for term in terms:
                term.soften(None)
        if newton.has_met_cell_modes:
            warn(f"Cells may have buckled, so that the forces are too low and depend on the load steps. {_CELL_MODES}")

    def mismatch(self, is_axisymmetric: bool) -> str:
        """See :func:`revolution.mismatch`."""
        return revolution.mismatch(self._objective, self._system.jacobian, is_axisymmetric)

    def loose_bodies(self) -> str:
        """A sentence on the bodies that are free to move at the present state, or nothing."""
        objective = self._objective
        if self._floating is None and not objective.bodies.are_loose:
            return ""
        for adapter in objective.adapters:
            adapter.restart()
        if (loose := objective.bodies.loose(objective.length)) or self._floating is None:
            return loose
        self._system.jacobian.assemble()
        self._system.jacobian.take_terms(convex=False)
        return self._floating.loose()

    def close(self) -> None:
        """Free the PETSc objects."""
        self._system.close()
