"""Sharp contact of the boundary with itself and with obstacles."""

import math
from collections.abc import Iterable
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.checks import positive
from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.injectivity.check import Findings, Report
from cn_dolfinx.obstacles.shapes import Obstacle, obstacle_list
from cn_dolfinx.obstacles.solids import Solid
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.dirichlet import Where, facet_keys
from cn_dolfinx.spaces.joints import NO_JOINTS, Joints
from cn_dolfinx.terms.adapter import Adapter
from cn_dolfinx.terms.base import Material, Term, Tuning
from cn_dolfinx.terms.surface import saving
from cn_dolfinx.terms.surface.adapter import ContactAdapter
from cn_dolfinx.terms.surface.assembly.fields import Fields
from cn_dolfinx.terms.surface.assembly.tangent import Tangent
from cn_dolfinx.terms.surface.detection.rigid import same_poses
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.increment import Increments
from cn_dolfinx.terms.surface.model import Arguments, Model
from cn_dolfinx.terms.surface.verdict import Verdict


class SurfaceContact(Term):
    """Contact of the whole boundary with itself and with rigid obstacles. It has no parameter to choose.

    Points on the boundary press on the curved facets near them through a penalty, whose stiffness follows the
    material and whose activation distance follows the load. All methods read the present y, and are collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``. If that is a part of a mixed Function, vectors and
            matrices are in the dofs of the whole.
        friction: Coulomb's coefficient, or a dictionary of coefficients whose keys are obstacles,
            ``(facet_tags, value)``, pairs of those, or ``"default"``. Constants are read again at each solve.
        obstacles: Any of ``Plane``, ``Sphere``, ``Cylinder``, ``RigidSurface`` and ``RigidBody``.
        axisymmetric: The mesh is a section through the axis, with x[0] as the radius. Forces are those of whole rings.
        gap: A bound on the distance left between surfaces in contact. It is always under 1% of a cell.
        exclude: Facets that neither contact nor the check considers, given as to :func:`dirichletbc`.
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
        exclude: Where | None = None,
    ) -> None:
        self.y, self._y = y, Deformation(y)
        self._y.validate()
        with collective(self._y.comm):
            self._gap = math.inf if gap is None else positive("gap", gap)
            self.obstacles = obstacle_list(obstacles, self._y.dim)
        self._is_axisymmetric = bool(axisymmetric)
        self._excluded = NO_JOINTS if exclude is None else Joints(facet_keys(self._y.mesh, exclude, "exclude"))
        given = Arguments(self._y, friction, self.obstacles, self._is_axisymmetric, self._gap, self._excluded)
        self._increments, self._joined = Increments(given), NO_JOINTS
        self._fields: tuple[Model, Fields] | None = None

    def __str__(self) -> str:
        return "surface contact"

    @property
    def _model(self) -> Model:
        return self._increments.model

    @property
    def is_axisymmetric(self) -> bool:
        """The argument ``axisymmetric``."""
        return self._is_axisymmetric

    @property
    def modulus(self) -> float:
        """The shear modulus to assume in a solver of your own; 1 unless set. Our solvers measure it in each cell."""
        return self._increments.modulus

    @modulus.setter
    def modulus(self, value: float) -> None:
        with collective(self._y.comm):
            self._increments.modulus = positive("modulus", value)
        self._increments.survey()

    def energy(self) -> float:
        """That of the penalty, the same on all ranks. With friction it includes the work of the present increment."""
        forces = self._increments.forces()
        return forces.state.energy + (0.0 if forces.friction is None else forces.friction.energy)

    def gradient(self, add_to: PETSc.Vec | None = None) -> PETSc.Vec:
        """The contact forces' part of the residual, in the dofs of y. Dirichlet rows are not touched.

        Args:
            add_to: A vector to whose owned entries it is added. By default the result is a new ghosted vector.
        """
        return self._y.holder_vector(self._increments.forces().gradient, add_to)

    def hessian(self) -> PETSc.Mat:
        """The derivative of :meth:`gradient`, as a new AIJ matrix. It is indefinite, and with friction unsymmetric."""
        forces = self._increments.forces()
        matrix = forces.symmetric(False)
        if forces.friction is not None:
            matrix.axpy(1.0, rest := forces.unsymmetric(False), PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            rest.destroy()
        return self._y.embedding.matrix(matrix)

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """:meth:`hessian` with friction at fixed normal forces; if ``convex``, without the geometric terms."""
        return self._y.embedding.matrix(self._increments.tangent().symmetric(convex))

    def preconditioner_matrix(self, convex: bool) -> PETSc.Mat | None:
        """:meth:`hessian_operator`, if there is any contact."""
        return self.hessian_operator(convex) if self._increments.tangent().state.count else None

    def safe_step(self, step: PETSc.Vec) -> float:
        """The greatest fraction, up to 1, of a change of the dofs that takes no point deep into another part."""
        return self._safe_fraction(step, is_moving=False)

    def _safe_fraction(self, step: PETSc.Vec, is_moving: bool) -> float:
        model, found = self._model, self._increments.forces().state.found
        if on_any_rank(self._y.comm, not np.isfinite(step.array_r).all()):
            return 0.0
        motion, rest = model.trace(step.array_r), model.rest
        fraction = model.rigid.safe_fraction(
            found.placement.facets, motion, rest.reaches, rest.allowed, found.depths, is_moving
        )
        return fraction * model.tracker.safe_fraction(found, fraction * motion)

    def _field_maker(self) -> Fields:
        if self._fields is None or self._fields[0] is not self._model:
            self._fields = self._model, Fields(self._model.boundary, self.obstacles)
        return self._fields[1]

    def pressure(self) -> fem.Function:
        """The contact pressure per deformed area, as a Lagrange function that is zero away from contact."""
        return self._field_maker().pressure(self._increments.forces().state)

    def traction(self) -> fem.Function:
        """The contact force on the body per deformed area, friction included, as a Lagrange vector function.

        Its integral over a part's deformed boundary is the force on that part.
        """
        forces = self._increments.forces()
        return self._field_maker().traction(forces.state, forces.loads)

    def slip(self) -> fem.Function:
        """How far each point has slid over what it touches, summed over all solves, as a Lagrange function."""
        return self._field_maker().slip(self._model.history.slips)

    def status(self) -> fem.Function:
        """A Lagrange function that is 0 at an open node, 1 at one that sticks, and 2 at one that slips.

        Without friction, all that presses slips.
        """
        forces = self._increments.forces()
        return self._field_maker().status(forces.state, np.ones(1) if forces.law is None else forces.law.slips)

    def force_on(self, obstacle: Obstacle) -> np.ndarray:
        """The total force of the body on one of the obstacles. On a whole ring, the radial forces cancel."""
        with collective(self._y.comm):
            if obstacle not in self.obstacles:
                raise ValueError(f"{obstacle!r} is not one of the obstacles of this SurfaceContact.")
        return self._increments.forces().on_obstacle(self.obstacles.index(obstacle))

    def reset(self) -> None:
        """Forget friction's forces and slip. Its history starts anew from the present y and obstacles."""
        self._increments.forget_friction(self._increments.present_poses())

    def commit(self) -> None:
        """Make the present state the start of friction's next increment."""
        self._increments.commit()

    def newton_adapter(self, guarded: Term) -> Adapter:
        """For our solvers alone."""
        return ContactAdapter(guarded, self._increments)

    def join(self, joints: Joints) -> Joints:
        """For our solvers alone: take the joints of a problem, and return them with the excluded facets."""
        if joints is not self._joined:
            self._joined = joints
            self._increments.join(joints | self._excluded)
        return self._model.boundary.joints

    def present_forces(self) -> Tangent:
        """For our terms alone: the pairs and their forces at the present y."""
        return self._increments.forces()

    def iterate_forces(self) -> Tangent | None:
        """For our terms alone: those that the multipliers give at the last iterate; None outside of Newton's method."""
        return None if self._increments.multipliers is None else self._increments.multipliers.tangent

    @property
    def boundary(self) -> Boundary:
        """For our terms alone. It is replaced when the mesh moves, or a repair adds points."""
        return self._model.boundary

    def solids(self) -> list[Solid]:
        """The obstacles, where they are."""
        return self._model.rigid.solids_at(self._model.rigid.poses)

    def begin(self, material: Material, tune: bool) -> None:
        """Take the stiffness from the material, and the way of the obstacles from their constants."""
        self._increments.begin(material)

    def update(self, is_balanced: bool) -> bool:
        """Let the parameters follow the load, and take up the edges that have come to cross."""
        return self._increments.update(is_balanced)

    def motion_gradient(self) -> np.ndarray | None:
        """The change of the gradient as the obstacles go the rest of their way; None if they are there."""
        rigid = self._model.rigid
        if same_poses(rigid.poses, rigid.targets):
            return None
        tangent = self._increments.tangent()
        motions = rigid.offset_changes(tangent.state.placement, tangent.state.contacts)
        change = tangent.forces_after(motions) - tangent.forces_after(0 * motions)
        return self._y.embedding.extended(tangent.gradient_of(change))

    def safe_motion(self, step: PETSc.Vec) -> float:
        """Like :meth:`safe_step`, while the obstacles go the rest of their way."""
        return self._safe_fraction(step, is_moving=True)

    def move(self, fraction: float) -> None:
        """Take the obstacles a fraction of the rest of their way."""
        self._model.place(self._model.rigid.on_the_way(fraction))

    def roll_back(self) -> None:
        """Take the parameters, the history and the obstacles back."""
        self._increments.roll_back()

    def accepts(self, findings: Findings) -> bool:
        """Whether the state is injective, but for a shallow overlap where surfaces touch at rest."""
        verdict = Verdict(self._model.boundary, self._model.rest)
        verdict.require_off_axis(self._model.plain().state)
        return verdict.accepts(findings)

    def mend(self, findings: Findings) -> bool:
        """Where surfaces meet between their points, lengthen the activation distance, or add points."""
        self._verdict = Verdict(self._model.boundary, self._model.rest)
        faults = self._verdict.shallow_faults(findings)
        return faults is not None and self._increments.repair(*faults)

    def tighten(self, report: Report | None) -> None:
        """Raise, as :meth:`mend` has done all that can be done."""
        is_inverted = report is not None and report.min_det <= 0
        raise ConvergenceError(self._verdict.explanation(self._gap), Reason.INVERTED if is_inverted else Reason.OVERLAP)

    def trouble(self) -> str:
        """Where the contact is hardest."""
        return Verdict(self._model.boundary, self._model.rest).hardest_place(self._model.plain().state)

    def _arguments(self) -> dict[str, Any]:
        return {
            "gap": None if self._gap == math.inf else self._gap,
            "obstacles": [type(obstacle).__name__ for obstacle in self.obstacles],
            "axisymmetric": self._is_axisymmetric,
            "friction": self._model.coefficients.numbers,
        }

    def saved_state(self) -> dict[str, Any]:
        """The parameters of the facets that have borne a load, and the history of friction."""
        saved: dict[str, Any] = {"term": "SurfaceContact", **self._arguments()}
        model, parameters = self._model, self._model.parameters
        if parameters.distances is not None:
            table = saving.saved_rows(model.boundary, parameters.table(), parameters.is_used())
            saved |= {"level": model.level, "layer": table} | saving.saved_history(model)
        return saved

    def differences(self, saved: dict[str, Any]) -> list[str]:
        """The arguments that differ."""
        if saved.get("term") != "SurfaceContact":
            return ["another kind of term, not a SurfaceContact"]
        return [f"{name} = {saved[name]}, not {new}" for name, new in self._arguments().items() if saved[name] != new]

    def restore(self, saved: dict[str, Any]) -> None:
        """Take the saved parameters and history. The unknown must hold the saved state."""
        if "layer" in saved:
            self._increments.set_level(saved["level"])
            model = self._model
            unloaded = model.controller.first(
                model.tracker.placement(), np.full(len(model.boundary), self.modulus)
            ).unloaded()
            model.set_parameters(
                unloaded.with_table(saving.with_saved_rows(model.boundary, unloaded.table(), saved["layer"]))
            )
            model.history = saving.restored_history(model, saved)
