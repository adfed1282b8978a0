"""The life of the contact from one increment to the next: its parameters, its obstacles and its history."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cn_dolfinx.core.parallel import global_max, on_any_rank
from cn_dolfinx.meshes.meridian import require_meridian
from cn_dolfinx.obstacles.shapes import Obstacle
from cn_dolfinx.spaces.joints import Joints
from cn_dolfinx.spaces.nodes import identity_dofs
from cn_dolfinx.terms.base import Material
from cn_dolfinx.terms.surface.assembly.friction import Configuration, History
from cn_dolfinx.terms.surface.assembly.tangent import Tangent
from cn_dolfinx.terms.surface.detection.rigid import Poses, read_poses, same_poses
from cn_dolfinx.terms.surface.geometry.columns import FACET, Named
from cn_dolfinx.terms.surface.laws.parameters import Parameters
from cn_dolfinx.terms.surface.model import Arguments, Model
from cn_dolfinx.terms.surface.multipliers import Multipliers

_SAME_ENERGY = 1e-13  # relative; the order of a sum changes it by less
_FINEST = 2  # level of the collocation points, at which they are 16 times as many


class Snapshot(NamedTuple):
    """All that an increment changes."""

    model: Model
    parameters: Parameters
    history: History
    fixed: np.ndarray | None


class Record(NamedTuple):
    """All that the forces at one end of an increment depend on, beside y and the coefficients of friction."""

    state: Snapshot
    flight: Configuration | None
    poses: Poses
    targets: Poses


class Increments:
    """Methods are collective.

    Attributes:
        model: It is replaced when the mesh moves, or a repair adds points.
        modulus: The shear modulus of a body that has not been measured.
        multipliers: While Newton's method has any.
        fixed: The owned dofs of y that Dirichlet conditions fix, if they are known.
    """

    def __init__(self, given: Arguments) -> None:
        self._given, self._comm, self.modulus = given, given.y.comm, 1.0
        self._first = self.present_poses()
        self.fixed: np.ndarray | None = None
        self.multipliers: Multipliers | None = None
        self._is_solving = False
        self.survey()

    def present_poses(self) -> Poses:
        """Those that the obstacles' constants give."""
        return read_poses(self._comm, self._given.obstacles)

    def survey(self) -> None:
        """Become a new term on the mesh as it stands."""
        if self._given.is_axisymmetric:
            require_meridian(self._given.y.mesh)
        self.model = Model(self._given, self._first, 0, self.modulus)
        self.model.tracker.set_fixed(self.fixed)
        self._before = self.snapshot()

    def join(self, joints: Joints) -> None:
        """Become a new term on a boundary with these joints."""
        self._given = self._given._replace(joints=joints)
        self.survey()

    def set_level(self, level: int) -> None:
        """Of the collocation points. Their numbers change with it, so only the Gauss points keep their friction."""
        old = self.model
        if level != old.level:
            self.model = new = Model(self._given, self._first, level, self.modulus)
            new.rigid.poses, new.rigid.targets, new.flight = old.rigid.poses, old.rigid.targets, old.flight
            names, forces = old.history.forces
            kept = old.naming.split(names)[1] < old.boundary.weights.shape[1]
            new.history, self.multipliers = replace(old.history, forces=Named(names[kept], forces[kept])), None
            new.tracker.set_fixed(self.fixed)
            new.set_parameters(old.parameters)

    def snapshot(self) -> Snapshot:
        """Of the state between two increments."""
        return Snapshot(self.model, self.model.parameters, self.model.history, self.fixed)

    def return_to(self, snapshot: Snapshot) -> None:
        """See :meth:`snapshot`."""
        self.model, parameters, self.model.history, self.fixed = snapshot
        self.model.set_parameters(parameters)
        self.model.tracker.set_fixed(self.fixed)
        self._end()

    def record(self) -> Record:
        """Just before :meth:`foresee` or :meth:`commit`."""
        return Record(self.snapshot(), self.model.flight, self.model.rigid.poses, self.model.rigid.targets)

    def replay(self, record: Record) -> None:
        """Be as then, once y is."""
        self.return_to(record.state)
        model = self.model
        model.tracker.is_solving = self._is_solving = True
        model.flight, model.rigid.targets = record.flight, record.targets
        model.place(record.poses)
        model.coefficients.read()
        model.plain()
        model.tracker.renew_edges(from_scratch=True)

    def resume(self, snapshot: Snapshot, forces: Tangent) -> None:
        """After replays, go back to a state between two increments, and its forces."""
        self.return_to(snapshot)
        self.model.coefficients.read()
        self.model.place(self.present_poses())
        self.model.keep(forces)

    @property
    def is_fresh(self) -> bool:
        """Whether friction's history begins at the undeformed body."""
        y, dofs = self._given.y, self.model.history.dofs
        rest = 0 if y.is_displacement else identity_dofs(y.space).ravel()[: len(dofs)]
        return not on_any_rank(
            self._comm, (abs(dofs - rest) > self.model.boundary.noise * (not y.is_displacement)).any()
        )

    @property
    def obstacles(self) -> tuple[Obstacle, ...]:
        """The given ones."""
        return self._given.obstacles

    def _end(self) -> None:
        self.model.tracker.is_solving = self._is_solving = False
        self.multipliers, self.model.flight, self.model.rigid.changes = None, None, {}

    def forces(self) -> Tangent:
        """At the present y. Outside of our solvers the obstacles are where their constants say."""
        if not self._is_solving:
            self.model.place(self.present_poses())
        return self.model.plain()

    def tangent(self) -> Tangent:
        """Like :meth:`forces`, but at an iterate of our Newton's method with its multipliers."""
        plain = self.forces()
        is_current = self.multipliers is not None and self.multipliers.tangent.state.placement is plain.state.placement
        return self.multipliers.tangent if self.multipliers is not None and is_current else plain

    def forget_friction(self, poses: Poses) -> None:
        """Start a new history at the present y, with the obstacles in these poses."""
        self.model.history = History.empty(self.model.boundary, poses)

    def restart_if_at_rest(self, poses: Poses | None = None) -> None:
        """Become a new term if the mesh has moved, or the user has put a body that was deformed back at rest."""
        y, model = self._given.y, self.model
        if on_any_rank(self._comm, not np.array_equal(model.coordinates, y.mesh.geometry.x)):
            self.survey()
            return
        dofs = model.boundary.owned_dofs()
        rest = 0 if y.is_displacement else identity_dofs(y.space).ravel()[: len(dofs)]
        slack = model.boundary.noise * (not y.is_displacement)
        is_deformed, was_deformed = (
            on_any_rank(self._comm, (abs(each - rest) > slack).any()) for each in (dofs, model.history.dofs)
        )
        if was_deformed and not is_deformed:
            self.set_level(0)
            self.model.set_parameters(replace(self.model.parameters, distances=None))
            # A rigid body goes back to its start with the mesh.
            bodies, given = self.model.rigid.bodies.values(), poses or self._first
            self.forget_friction([self._first[k] if k in bodies else pose for k, pose in enumerate(given)])

    def begin(self, material: Material) -> None:
        """Take the stiffness from the material, and the way of the obstacles from their constants."""
        self._before = self.snapshot()
        self.restart_if_at_rest()
        model, comm = self.model, self._comm
        self._is_solving, self.fixed = True, self._given.y.embedding.own(material.fixed_dofs())
        model.coefficients.read()
        model.rigid.start(model.history.end.facets, model.history.end.poses, model.rest.reaches)
        if not same_poses(model.rigid.poses, model.history.end.poses):
            self.forget_friction(model.rigid.poses)
        model.rigid.start(
            model.tracker.placement().facets, model.rigid.followed(model.history.end.poses), model.rest.reaches
        )
        moduli = material.cell_moduli()[model.boundary.cells] / model.boundary.cell_girths()
        is_elastic = np.isfinite(moduli) & (moduli > 0)
        # A part with no energy is held as a rigid one.
        stiffest = global_max(comm, moduli[is_elastic])
        self._moduli = np.where(is_elastic, moduli, stiffest if stiffest > 0 else self.modulus)
        last, first = model.parameters, model.controller.first(model.tracker.placement(), self._moduli).unloaded()
        if last.distances is not None:
            first = replace(first, stiffening=last.stiffening, distances=last.distances, margins=last.margins)
        model.set_parameters(first)
        model.tracker.set_fixed(self.fixed)
        model.tracker.is_solving, self._adaptations = True, 0
        found = model.plain().state.found
        if on_any_rank(comm, found.supported.any()):
            model.set_parameters(replace(first, closed=model.controller.closed(found.placement, found.supported)))
        model.tracker.require_no_passage(is_first=True)
        model.tracker.renew_edges(from_scratch=True)

    def update(self, is_balanced: bool) -> bool:
        """Let the parameters follow the load, take up the edges that have come to cross, and tell if forces change."""
        model, state, before = self.model, self.tangent().state, self.forces().state.energy
        model.rigid.require_large_enough(state.placement)
        model.tracker.require_no_passage()
        if is_balanced:
            parameters = model.controller.balanced(model.parameters, state, self._moduli, self._adaptations)
            self._adaptations += parameters is not model.parameters
        else:
            parameters = model.controller.followed(model.parameters, state, self._moduli)
            if self.multipliers is not None and self.multipliers.is_soft:
                parameters = model.controller.stiffened(parameters, state)
        if is_new := parameters is not model.parameters:
            model.set_parameters(parameters)
        model.tracker.renew_edges()
        return is_new or abs(model.plain().state.energy - before) > _SAME_ENERGY * before

    def repair(self, faulty: np.ndarray, depths: np.ndarray) -> bool:
        """Where surfaces meet between their points, lengthen the activation distance, or add points."""
        model = self.model
        parameters = model.controller.repaired(model.parameters, model.tracker.placement(), faulty, depths)
        # A distance that is far longer than its load asks for would falsify the forces.
        if model.level < _FINEST and (parameters is None or model.controller.is_inflated(parameters, model.parameters)):
            self.set_level(model.level + 1)
            self.model.tracker.is_solving = True
            self.model.plain()
            self.model.tracker.renew_edges()
            return True
        if parameters is None:
            return False
        model.set_parameters(parameters)
        # While no point of those facets presses, a new solve would end at the same state.
        presses = on_any_rank(self._comm, faulty[model.plain().state.contacts.names[:, FACET]].any())
        return presses or self.repair(faulty, depths)

    def commit(self) -> None:
        """Make the present state the start of the next increment."""
        forces, model = self.forces(), self.model
        if forces.friction is None:
            model.history = replace(History.empty(model.boundary, model.rigid.poses), slips=model.history.slips)
        else:
            model.history = forces.friction.history()
        self._end()
        if forces.friction is not None:
            # The history has one force for all pairs of a point, and would not give back quite the balanced ones.
            model.keep(forces)

    def roll_back(self) -> None:
        """Go back to the state before :meth:`begin`."""
        self.return_to(self._before)

    def foresee(self, step: np.ndarray) -> None:
        """Take note of the first Newton step from the end of the last increment."""
        model = self.model
        model.flight = Configuration(model.history.end.facets + model.trace(step), model.rigid.ends(is_moving=True))
