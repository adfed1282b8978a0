"""The contact forces as a function of y, for given parameters, obstacles and history."""

from typing import Any, NamedTuple

import numpy as np

from cn_dolfinx.obstacles.body import RigidBody
from cn_dolfinx.obstacles.shapes import Obstacle
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.joints import NO_JOINTS, Joints
from cn_dolfinx.terms.surface.assembly.bodies import BodyPairs
from cn_dolfinx.terms.surface.assembly.friction import Configuration, Friction, History
from cn_dolfinx.terms.surface.assembly.pairs import ContactPairs
from cn_dolfinx.terms.surface.assembly.state import Springs, State
from cn_dolfinx.terms.surface.assembly.tangent import Tangent
from cn_dolfinx.terms.surface.detection.rest import Rest
from cn_dolfinx.terms.surface.detection.rigid import Poses, Rigid, same_poses
from cn_dolfinx.terms.surface.detection.tracker import Tracker
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import Naming
from cn_dolfinx.terms.surface.laws.coefficients import Coefficients
from cn_dolfinx.terms.surface.laws.parameters import Controller, Parameters


class Arguments(NamedTuple):
    """Those of a ``SurfaceContact``."""

    y: Deformation
    friction: Any
    obstacles: tuple[Obstacle, ...]
    is_axisymmetric: bool
    gap: float
    joints: Joints = NO_JOINTS


class Model:
    """All that depends on the mesh's coordinates, and on the level of the collocation points. Methods are collective.

    Attributes:
        parameters: The present ones, and ``distances`` and ``springs`` their values at the points.
        history: Of friction. It is replaced, never changed.
        flight: Where the first Newton step of the increment has led.
    """

    def __init__(self, given: Arguments, first: Poses, level: int, modulus: float) -> None:
        self.level, self.coordinates = level, given.y.mesh.geometry.x.copy()
        self.boundary = boundary = Boundary(given.y, level, given.is_axisymmetric, given.joints)
        self.rigid = rigid = Rigid(boundary, given.obstacles, first, level)
        self.rest, self.naming = Rest(boundary, rigid), Naming(boundary.keys, len(first))
        self.coefficients = Coefficients(boundary, given.obstacles, given.friction)
        self.tracker = Tracker(boundary, self.rest, rigid, self.naming, level)
        self.controller = Controller(boundary, self.rest, given.gap, level, self.tracker.wedge_points)
        self.history = History.empty(boundary, first)
        self.flight: Configuration | None = None
        self.set_parameters(self.controller.first(self.tracker.placement(), np.full(len(boundary), modulus)))

    @property
    def has_friction(self) -> bool:
        """Whether any coefficient is positive."""
        return any(self.coefficients.values)

    def set_parameters(self, parameters: Parameters) -> None:
        """Take new ones."""
        self.parameters, (self.distances, self.springs) = parameters, self.controller.at_points(parameters)
        self._plain: tuple[tuple[Any, ...], Tangent] | None = None

    def place(self, poses: Poses) -> None:
        """Move the obstacles."""
        if not same_poses(poses, self.rigid.poses):
            self.rigid.poses = poses
            self.tracker.forget()

    def in_reach(self) -> Springs:
        """The pairs at the present y."""
        self._follow_bodies()
        return Springs(self.tracker.detect(self.distances), self.distances, self.springs)

    def friction(self, state: State) -> Friction | None:
        """At a state, if there is any."""
        if not self.has_friction:
            return None
        return Friction(self.boundary, state, self.rigid, self.coefficients, self.history, self.flight)

    def _follow_bodies(self) -> None:
        if (rigid := self.rigid).bodies:
            self.place(rigid.followed(rigid.poses))
            rigid.targets = rigid.followed(rigid.targets)

    def body_pairs(self, pairs: ContactPairs) -> dict[RigidBody, BodyPairs]:
        """Those among some pairs at the present y that each rigid body has."""
        return {
            body: BodyPairs(pairs, self.tracker.placement().facets, k + 1, np.asarray(body.center), self.rigid.poses[k])
            for body, k in self.rigid.bodies.items()
        }

    def offsets(self, pairs: ContactPairs, step: np.ndarray) -> np.ndarray:
        """The change of some pairs' offsets in a step of the facets, and in the present one of the rigid bodies."""
        changes = self.rigid.changes
        of_bodies = (each.offsets(changes[body]) for body, each in self.body_pairs(pairs).items() if body in changes)
        return sum(of_bodies, pairs.offsets(step))

    def _key(self) -> tuple[Any, ...]:
        self._follow_bodies()
        return self.tracker.detect(self.distances), self.history, self.flight, self.coefficients.values

    def keep(self, forces: Tangent) -> None:
        """Let these be the forces until anything changes."""
        self._plain = self._key(), forces

    def plain(self) -> Tangent:
        """The forces at the present y, without multipliers."""
        key = self._key()
        if self._plain is None or any(new is not old for new, old in zip(key, self._plain[0], strict=True)):
            state = State(self.boundary, self.in_reach())
            self._plain = key, Tangent(self.boundary, state, self.friction(state))
        return self._plain[1]

    def trace(self, step: np.ndarray) -> np.ndarray:
        """The change of the own facets in a step of the owned dofs of the function that holds y."""
        return self.boundary.trace(self.boundary.local_values(self.boundary.y.embedding.restricted(step)))
