"""Sharp contact of the boundary with itself and with obstacles."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.checks import positive
from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.parallel import collective, global_max, on_any_rank
from cn_dolfinx.injectivity.check import Findings, Report
from cn_dolfinx.meshes.meridian import require_meridian
from cn_dolfinx.obstacles.shapes import Obstacle, obstacle_list
from cn_dolfinx.obstacles.solids import Solid
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.terms.base import Material, Term, Tuning
from cn_dolfinx.terms.surface import saving
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.coefficients import Coefficients
from cn_dolfinx.terms.surface.fields import Fields
from cn_dolfinx.terms.surface.forces import Forces
from cn_dolfinx.terms.surface.friction import Friction, History
from cn_dolfinx.terms.surface.layer import SOFTER, Layer, Setting
from cn_dolfinx.terms.surface.rest import Rest
from cn_dolfinx.terms.surface.rigid import Poses, Rigid, read_poses, same_poses
from cn_dolfinx.terms.surface.tracker import Tracker
from cn_dolfinx.terms.surface.verdict import Verdict

_SAME_ENERGY = 1e-13  # relative; the order of a sum changes it by less
_FINEST = 2  # level of the guards, at which they are 16 times as many


class SurfaceContact(Term):
    """Contact of the whole boundary with itself and with rigid obstacles. It has no parameter to choose.

    Points on the boundary press on the curved facets near them through a thin elastic layer, whose stiffness follows
    the material and whose width follows the load. All methods read the present y, and are collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``. If that is a part of a mixed Function, vectors and
            matrices are in the dofs of the whole.
        friction: Coulomb's coefficient, or a dictionary of coefficients whose keys are obstacles,
            ``(facet_tags, value)`` or ``"default"``. Constants are read again at each solve.
        obstacles: Any of :class:`Plane`, :class:`Sphere`, :class:`Cylinder` and :class:`RigidSurface`.
        axisymmetric: The mesh is a section through the axis, with x[0] as the radius. Forces are those of whole rings.
        gap: A bound on the distance left between surfaces in contact. It is always under 1% of a cell.
    """

    tuning, is_stiff, is_adaptive = Tuning.ALWAYS, True, True
    last_resort = "Refine the mesh there."

    def __init__(
        self,
        y: Any,
        *,
        friction: Any = 0.0,
        obstacles: Iterable[Obstacle] | Obstacle = (),
        axisymmetric: bool = False,
        gap: float | None = None,
    ) -> None:
        self.y, self._y = y, Deformation(y)
        self._y.validate()
        with collective(self._y.comm):
            self._gap = math.inf if gap is None else positive("gap", gap)
            self.obstacles = obstacle_list(obstacles, self._y.dim)
        self._given_friction, self._is_axisymmetric = friction, bool(axisymmetric)
        self._first_poses = read_poses(self._y.comm, self.obstacles)
        self._modulus, self._is_solving = 1.0, False
        self._fixed: np.ndarray | None = None
        self._start_afresh()

    def __str__(self) -> str:
        return "surface contact"

    def _survey(self, level: int, history: History | None) -> None:
        """Take all that depends on the mesh's coordinates, and on the level of the guards."""
        self._coordinates, self._level = self._y.mesh.geometry.x.copy(), level
        self._boundary = boundary = Boundary(self._y, level, self._is_axisymmetric)
        self._rigid = rigid = Rigid(boundary, self.obstacles, self._first_poses, level)
        self._rest = rest = Rest(boundary, rigid)
        self._coefficients = Coefficients(boundary, self.obstacles, self._given_friction)
        self._friction = Friction(
            boundary, rigid, self._coefficients, history or History.at_rest(boundary, rigid.first)
        )
        self._tracker, self._layer = Tracker(boundary, rest, rigid), Layer(boundary, rest, self._gap, level)
        self._tracker.set_fixed(self._fixed)
        self._verdict = Verdict(boundary, rest)
        self._fields: Fields | None = None

    def _start_afresh(self) -> None:
        if self._is_axisymmetric:
            require_meridian(self._y.mesh)
        self._survey(0, None)
        self._moduli, self._depths = np.full(len(self._boundary), self._modulus), np.zeros(len(self._boundary))
        self._apply(self._layer.first(self._tracker.placement(), self._moduli))
        self._before, self._adaptations = (self._setting, self._level, self._friction.history, self._fixed), 0

    def _set_level(self, level: int) -> None:
        if level != self._level:
            poses, targets, history = self._rigid.poses, self._rigid.targets, self._friction.history
            self._survey(level, history.at_gauss_points())
            self._rigid.poses, self._rigid.targets = poses, targets
            self._apply(self._setting)

    def _apply(self, setting: Setting) -> None:
        self._setting = setting
        self._tracker.set_layer(*self._layer.at_points(setting), self._layer.in_wedges(setting))

    def _place(self, poses: Poses) -> None:
        if not same_poses(poses, self._rigid.poses):
            self._rigid.poses = poses
            self._tracker.forget()

    def _forces(self) -> Forces:
        """At the present y. Outside of our solvers the obstacles are where their constants say, and nothing lags."""
        if not self._is_solving:
            self._place(read_poses(self._y.comm, self.obstacles))
        state, friction = self._tracker.state(), self._friction
        if not friction.is_acting:
            return Forces(self._boundary, state, None, self._tracker.forecasts)
        if not self._is_solving or not friction.has_grip:
            friction.follow(state, self._tracker.springs)
        return Forces(self._boundary, state, friction.shear(state), self._tracker.forecasts)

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
        """The energy of the layer, the same on all ranks. With friction it includes the work of the present step."""
        return self._forces().energy()

    def gradient(self, add_to: PETSc.Vec | None = None) -> PETSc.Vec:
        """The derivative in the dofs of y. Dirichlet rows are not touched.

        Args:
            add_to: A vector to whose owned entries it is added. By default the result is a new ghosted vector.
        """
        return self._y.holder_vector(self._forces().gradient(), add_to)

    def hessian(self) -> PETSc.Mat:
        """The second derivative, which is indefinite, as a new AIJ matrix. Friction counts at fixed normal forces."""
        return self.hessian_operator()

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """:meth:`hessian`; if ``convex``, without the turning of the forces."""
        return self._y.embedding.matrix(self._forces().hessian(convex, self._tracker.expected))

    def preconditioner_matrix(self, convex: bool) -> PETSc.Mat | None:
        """The Hessian, if there is any contact."""
        is_pressed = any(part.count for part in self._forces().state.parts)
        return self.hessian_operator(convex) if is_pressed or self._tracker.forecasts else None

    def safe_step(self, step: PETSc.Vec) -> float:
        """The greatest fraction, up to 1, of a change of the dofs that takes no point deep into another part."""
        return self._safe_fraction(step, is_moving=False)

    def _local_values(self, dofs: np.ndarray) -> np.ndarray:
        return self._boundary.local_values(self._y.embedding.restricted(dofs))

    def _safe_fraction(self, step: PETSc.Vec, is_moving: bool) -> float:
        state, local, reaches = self._forces().state, self._local_values(step.array_r), self._rest.reaches
        if on_any_rank(self._y.comm, not np.isfinite(local).all()):
            return 0.0
        facets, motion = state.placement.facets, self._boundary.trace(local)
        fraction = self._rigid.safe_fraction(facets, motion, reaches, is_moving)
        return fraction * self._tracker.sweep(fraction * motion).fraction

    def _field_maker(self) -> Fields:
        self._fields = self._fields or Fields(self._boundary, self.obstacles)
        return self._fields

    def pressure(self) -> fem.Function:
        """The contact pressure per deformed area, as a Lagrange function that is zero away from contact."""
        return self._field_maker().pressure(self._forces().normal)

    def traction(self) -> fem.Function:
        """The contact force on the body per deformed area, friction included, as a Lagrange vector function.

        Its integral over a part's deformed boundary is the force on that part.
        """
        forces = self._forces()
        return self._field_maker().traction(forces.normal, forces.tangential)

    def slip(self) -> fem.Function:
        """How far each point has slid over what it touches, summed over all solves, as a Lagrange function."""
        return self._field_maker().slip(self._friction.history.slips)

    def force_on(self, obstacle: Obstacle) -> np.ndarray:
        """The total force of the body on one of the obstacles. On a whole ring, the radial forces cancel."""
        with collective(self._y.comm):
            if obstacle not in self.obstacles:
                raise ValueError(f"{obstacle!r} is not one of the obstacles of this SurfaceContact.")
        return self._forces().on_obstacle(self.obstacles.index(obstacle))

    def solids(self) -> list[Solid]:
        """The obstacles, where they are."""
        return self._rigid.solids_at(self._rigid.poses)

    def begin(self, material: Material, tune: bool) -> None:
        """Take the stiffness from the material, and the way of the obstacles from their constants."""
        comm = self._y.comm
        if on_any_rank(comm, not np.array_equal(self._coordinates, self._y.mesh.geometry.x)):
            self._start_afresh()
        last, history, fixed = self._setting, self._friction.history, self._y.embedding.own(material.fixed_dofs())
        self._before, self._is_solving, self._fixed = (last, self._level, history, self._fixed), True, fixed
        self._coefficients.read()
        facets = self._tracker.placement().facets
        self._rigid.start(facets, history.poses, self._rest.reaches)
        if last.widths is None or not same_poses(self._rigid.poses, history.poses):
            history = History.at_rest(self._boundary, self._rigid.poses)
        self._friction.restart(history)
        moduli = material.cell_moduli()[self._boundary.cells] / self._boundary.cell_girths()
        is_elastic = np.isfinite(moduli) & (moduli > 0)
        # A part with no energy is held as a rigid one.
        stiffest = global_max(comm, moduli[is_elastic])
        self._moduli = np.where(is_elastic, moduli, stiffest if stiffest > 0 else self._modulus)
        first = self._layer.first(self._tracker.placement(), self._moduli)
        setting = first.unloaded()
        if last.widths is not None:
            setting = replace(first, stiffening=last.stiffening, widths=last.widths, margins=last.margins)
        self._apply(setting)
        self._tracker.set_fixed(self._fixed)
        self._tracker.holds_ridges, self._depths, self._adaptations = True, np.zeros(len(moduli)), 0
        placement = self._tracker.state().placement
        if on_any_rank(comm, self._tracker.pinned.any()):
            self._apply(replace(setting, hinges=self._layer.hinges(placement, self._tracker.pinned)))
        self._tracker.renew_ridges(from_scratch=True)

    def update(self, is_balanced: bool) -> bool:
        """Let the layer follow the load, and take up the edges that have come to cross."""
        state = self._tracker.state()
        self._rigid.require_large_enough(state.placement)
        if is_balanced:
            setting = self._layer.balanced(self._setting, state, self._moduli, self._adaptations)
            self._adaptations += setting is not self._setting
        else:
            setting = self._layer.followed(self._setting, state, self._moduli, self._depths, self._tracker.pinned)
            setting = setting if self._adaptations else self._layer.softened(setting, state)
        self._depths = self._layer.depths(state)
        if is_new := setting is not self._setting:
            self._apply(setting)
        self._tracker.renew_ridges()
        if is_new and is_balanced:
            self._tracker.carry_over(state)
        before, after = (sum(part.energy for part in each.parts) for each in (state, self._tracker.state()))
        is_new = is_new or abs(after - before) > _SAME_ENERGY * before
        if is_new:
            self.catch_up()
        return is_new

    @property
    def is_lagged(self) -> bool:
        """Whether there is friction."""
        return self._friction.is_acting

    def catch_up(self) -> bool:
        """Move friction to the present contact, and tell whether it has lagged."""
        return self.is_lagged and self._friction.renew(self._forces().state, self._tracker.springs)

    def steady(self) -> None:
        """Let the slip follow the iterates."""
        self._friction.steady()

    def anticipate(self, step: np.ndarray, share: float) -> None:
        """Let friction count with the normal forces after a step."""
        state = self._forces().state
        self._friction.anticipate(state, self._tracker.springs, self._boundary.trace(self._local_values(step)), share)

    def expect(self, step: np.ndarray, share: float) -> None:
        """Let the turning of the forces count with those that the step foresees."""
        self._tracker.expect(self._boundary.trace(self._local_values(step)), share)

    def look_ahead(self, step: np.ndarray | None) -> bool:
        """Count the contacts that a step would make."""
        if step is None:
            self._tracker.forecasts = []
            return False
        local = self._local_values(step)
        is_finite = not on_any_rank(self._y.comm, not np.isfinite(local).all())
        return is_finite and self._tracker.look_ahead(
            self._boundary.trace(local), 1 if self._setting.is_soft else SOFTER
        )

    def motion_gradient(self) -> np.ndarray | None:
        """The change of the gradient as the obstacles go the rest of their way; None if they are there."""
        if same_poses(self._rigid.poses, self._rigid.targets):
            return None
        return self._y.embedding.extended(self._forces().motion(self._rigid))

    def safe_motion(self, step: PETSc.Vec) -> float:
        """Like :meth:`safe_step`, while the obstacles go the rest of their way."""
        return self._safe_fraction(step, is_moving=True)

    def move(self, fraction: float) -> None:
        """Take the obstacles a fraction of the rest of their way."""
        self._place(self._rigid.on_the_way(fraction))

    def commit(self) -> None:
        """Keep the layer and the history of friction for the next solve."""
        self._friction.commit(self._forces().state, self._tracker.springs)
        self._tracker.holds_ridges = self._is_solving = False
        self._tracker.expected = None

    def roll_back(self) -> None:
        """Take the layer and the obstacles back."""
        setting, level, history, self._fixed = self._before
        self._tracker.holds_ridges = self._is_solving = False
        self._tracker.expected = None
        self._set_level(level)
        self._apply(setting)
        self._tracker.set_fixed(self._fixed)
        self._friction.restart(history)

    def accepts(self, findings: Findings) -> bool:
        """Whether the state is injective, but for a shallow overlap where surfaces touch at rest."""
        self._verdict.require_off_axis(self._tracker.state())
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

    def _arguments(self) -> dict[str, Any]:
        return {
            "gap": None if self._gap == math.inf else self._gap,
            "obstacles": [type(obstacle).__name__ for obstacle in self.obstacles],
            "axisymmetric": self._is_axisymmetric,
            "friction": self._coefficients.numbers,
        }

    def saved_state(self) -> dict[str, Any]:
        """The layer on the facets that have borne a load, and the history of friction."""
        saved: dict[str, Any] = {"term": "SurfaceContact", **self._arguments()}
        if self._setting.widths is not None:
            layer = saving.saved_rows(self._boundary, self._setting.table(), self._setting.is_used())
            saved |= {"level": self._level, "layer": layer} | saving.saved_history(
                self._boundary, self._friction.history
            )
        return saved

    def differences(self, saved: dict[str, Any]) -> list[str]:
        """The arguments that differ."""
        if saved.get("term") != "SurfaceContact":
            return ["another kind of term, not a SurfaceContact"]
        return [f"{name} = {saved[name]}, not {new}" for name, new in self._arguments().items() if saved[name] != new]

    def restore(self, saved: dict[str, Any]) -> None:
        """Take the saved layer and history. The unknown must hold the saved state."""
        if "layer" in saved:
            self._set_level(saved["level"])
            unloaded = self._layer.first(self._tracker.placement(), self._moduli).unloaded()
            self._apply(unloaded.with_table(saving.with_saved_rows(self._boundary, unloaded.table(), saved["layer"])))
            self._friction.restart(saving.restored_history(self._boundary, saved))
