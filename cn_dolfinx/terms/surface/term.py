"""Sharp contact of the boundary with itself."""

import math
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.la.petsc import create_vector

from cn_dolfinx.core.checks import positive
from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.parallel import collective, global_max, on_any_rank
from cn_dolfinx.injectivity.check import Findings, Report
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.nodes import require_dof_vector
from cn_dolfinx.terms.base import Material, Term, Tuning
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.fields import Fields
from cn_dolfinx.terms.surface.layer import Layer, Setting
from cn_dolfinx.terms.surface.rest import Rest
from cn_dolfinx.terms.surface.sweep import safe_fraction
from cn_dolfinx.terms.surface.tracker import Tracker
from cn_dolfinx.terms.surface.verdict import Verdict

_SAME_ENERGY = 1e-13  # relative; the order of a sum changes it by less
_FINEST = 2  # level of the guards, at which they are 16 times as many


class SurfaceContact(Term):
    """Frictionless contact of the whole boundary with itself. It has no parameter to choose.

    Points on the boundary press on the curved facets near them through a thin elastic layer, whose stiffness follows
    the material and whose width follows the load. All methods read the present y, and are collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        gap: A bound on the distance left between surfaces in contact. It is always under 1% of a cell.
    """

    tuning, is_stiff, is_adaptive = Tuning.ALWAYS, True, True
    last_resort = "Refine the mesh there."

    def __init__(self, y: Any, *, gap: float | None = None) -> None:
        self.y, self._y = y, Deformation(y)
        self._y.validate()
        with collective(self._y.comm):
            self._gap = math.inf if gap is None else positive("gap", gap)
        self._modulus = 1.0
        self._start_afresh()

    def __str__(self) -> str:
        return "surface contact"

    def _survey(self, level: int = 0) -> None:
        """Take all that depends on the mesh's coordinates, and on the level of the guards."""
        self._coordinates, self._level = self._y.mesh.geometry.x.copy(), level
        self._boundary = boundary = Boundary(self._y, level)
        self._rest = rest = Rest(boundary)
        self._tracker, self._layer, self._verdict = (
            Tracker(boundary, rest),
            Layer(boundary, rest, self._gap),
            Verdict(boundary, rest),
        )
        self._fields: Fields | None = None

    def _start_afresh(self) -> None:
        self._survey()
        self._moduli, self._depths = np.full(len(self._boundary), self._modulus), np.zeros(len(self._boundary))
        self._apply(self._layer.first(self._tracker.placement(), self._moduli))
        self._before, self._adaptations = (self._setting, self._level), 0

    def _set_level(self, level: int) -> None:
        if level != self._level:
            self._survey(level)
            self._apply(self._setting)

    def _apply(self, setting: Setting) -> None:
        self._setting = setting
        self._tracker.set_layer(*self._layer.at_points(setting))

    @property
    def modulus(self) -> float:
        """The shear modulus to assume in a solver of your own; 1 unless set. Our solvers measure it in each cell."""
        return self._modulus

    @modulus.setter
    def modulus(self, value: float) -> None:
        with collective(self._y.comm):
            self._modulus = positive("modulus", value)
        self._start_afresh()

    def energy(self) -> float:
        """The energy of the layer, the same on all ranks."""
        return self._tracker.state().energy

    def gradient(self, add_to: PETSc.Vec | None = None) -> PETSc.Vec:
        """The derivative in the dofs of y. Dirichlet rows are not touched.

        Args:
            add_to: A vector to whose owned entries it is added. By default the result is a new ghosted vector.
        """
        gradient, dofmap = self._tracker.state().gradient, self._y.space.dofmap
        if add_to is None:
            vector = create_vector([(dofmap.index_map, dofmap.bs)])
            vector.array_w[:] = gradient
            vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
            return vector
        require_dof_vector(self._y.space, add_to, "add_to")
        add_to.array[:] += gradient
        return add_to

    def hessian(self) -> PETSc.Mat:
        """The exact second derivative, which is indefinite, as a new AIJ matrix."""
        return self._tracker.state().hessian(convex=False)

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """:meth:`hessian`; if ``convex``, without the turning of the forces."""
        return self._tracker.state().hessian(convex)

    def preconditioner_matrix(self, convex: bool) -> PETSc.Mat | None:
        """The Hessian, if there is any contact."""
        state = self._tracker.state()
        return state.hessian(convex) if state.count else None

    def safe_step(self, step: PETSc.Vec) -> float:
        """The greatest fraction, up to 1, of a change of the dofs that takes no point deep into another part."""
        state, dofmap = self._tracker.state(), self._y.space.dofmap
        local = la.vector(dofmap.index_map, dofmap.bs)
        local.array[: step.getLocalSize()] = step.array_r
        local.scatter_forward()
        if on_any_rank(self._y.comm, not np.isfinite(local.array).all()):
            return 0.0
        motion, depths = self._boundary.trace(local.array), (-state.gaps).clip(min=0)
        return safe_fraction(self._boundary, self._rest.reaches, state.placement.facets, motion, depths)

    def pressure(self) -> fem.Function:
        """The contact pressure per deformed area, as a Lagrange function that is zero away from contact."""
        self._fields = self._fields or Fields(self._boundary)
        return self._fields.pressure(self._tracker.state())

    def traction(self) -> fem.Function:
        """The contact force on the body per deformed area, as a Lagrange vector function.

        Its integral over a part's deformed boundary is the force on that part.
        """
        self._fields = self._fields or Fields(self._boundary)
        return self._fields.traction(self._tracker.state())

    def begin(self, material: Material, tune: bool) -> None:
        """Take the stiffness from the material."""
        comm = self._y.comm
        if on_any_rank(comm, not np.array_equal(self._coordinates, self._y.mesh.geometry.x)):
            self._start_afresh()
        last, self._before = self._setting, (self._setting, self._level)
        moduli = material.cell_moduli()[self._boundary.cells]
        is_elastic = np.isfinite(moduli) & (moduli > 0)
        # A part with no energy is held as a rigid one.
        stiffest = global_max(comm, moduli[is_elastic])
        self._moduli = np.where(is_elastic, moduli, stiffest if stiffest > 0 else self._modulus)
        first = self._layer.first(self._tracker.placement(), self._moduli)
        if last.widths is None:
            self._apply(first.unloaded())
        else:
            self._apply(replace(first, stiffening=last.stiffening, widths=last.widths, margins=last.margins))
        self._tracker.holds_ridges, self._depths, self._adaptations = True, np.zeros(len(moduli)), 0
        self._tracker.renew_ridges(from_scratch=True)

    def update(self, is_balanced: bool) -> bool:
        """Let the layer follow the load, and take up the edges that have come to cross."""
        state = self._tracker.state()
        energy = state.energy
        if is_balanced:
            setting = self._layer.balanced(self._setting, state, self._moduli, self._adaptations)
            self._adaptations += setting is not self._setting
        else:
            setting = self._layer.followed(self._setting, state, self._moduli, self._depths)
        self._depths = self._layer.depths(state)
        if is_new := setting is not self._setting:
            self._apply(setting)
        self._tracker.renew_ridges()
        if is_new and is_balanced:
            self._tracker.carry_over(state)
        return is_new or abs(self.energy() - energy) > _SAME_ENERGY * energy

    def commit(self) -> None:
        """Keep the layer for the next solve."""
        self._tracker.holds_ridges = False

    def roll_back(self) -> None:
        """Take the layer back."""
        self._tracker.holds_ridges = False
        self._set_level(self._before[1])
        self._apply(self._before[0])

    def accepts(self, findings: Findings) -> bool:
        """Whether the state is injective, but for a shallow overlap where surfaces touch at rest."""
        return self._verdict.accepts(findings)

    def mend(self, findings: Findings) -> bool:
        """Where surfaces meet between their points, widen the layer, or add guards."""
        if (faults := self._verdict.shallow_faults(findings)) is None:
            return False
        setting = self._layer.mended(self._setting, self._tracker.placement(), *faults)
        # A layer that is far wider than its load asks for would falsify the forces.
        if self._level < _FINEST and (setting is None or self._layer.is_inflated(setting, self._setting)):
            self._set_level(self._level + 1)
            self._tracker.holds_ridges = True
            self._tracker.renew_ridges()
            return True
        if setting is not None:
            self._apply(setting)
        return setting is not None

    def tighten(self, report: Report | None) -> None:
        """Raise, as :meth:`mend` has done all that can be done."""
        raise ConvergenceError(self._verdict.explanation(self._gap))

    def trouble(self) -> str:
        """Where the contact is hardest."""
        return self._verdict.hardest_place(self._tracker.state())

    def saved_state(self) -> dict[str, Any]:
        """The layer on the facets that have borne a load."""
        saved: dict[str, Any] = {"term": "SurfaceContact", "gap": self._gap}
        if self._setting.widths is not None:
            table = self._setting.table()
            parts = self._y.comm.gather(np.column_stack([self._boundary.keys, table])[self._setting.is_used()])
            rows = np.concatenate(parts or [table[:0]])
            saved["level"], saved["layer"] = self._level, rows[np.argsort(rows[:, 0])]
        return saved

    def differences(self, saved: dict[str, Any]) -> list[str]:
        """The arguments that differ."""
        if saved.get("term") != "SurfaceContact":
            return ["another kind of term, not a SurfaceContact"]
        old, new = (None if gap == math.inf else gap for gap in (saved["gap"], self._gap))
        return [f"gap = {old}, not {new}"] * (old != new)

    def restore(self, saved: dict[str, Any]) -> None:
        """Take the saved layer."""
        if "layer" in saved:
            self._set_level(saved["level"])
            unloaded = self._layer.first(self._tracker.placement(), self._moduli).unloaded()
            table, keys = unloaded.table(), self._boundary.keys
            rows = np.reshape(saved["layer"], (-1, 1 + table.shape[1]))
            known = np.isin(keys, rows[:, 0])
            table[known] = rows[np.searchsorted(rows[:, 0], keys[known]), 1:]
            self._apply(unloaded.with_table(table))
