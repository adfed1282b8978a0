"""The transposed derivatives of the contact forces, and of friction's history.

Each is a sum over the pairs of a *weight* on their force, times the derivative of that force. The weights come from
the adjoint's change of the pair's offset, from an objective on an obstacle's force, and from later increments. The
parameters of the penalty stay as they are.
"""

from typing import Any

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.differences import changes
from cn_dolfinx.meshes.cells import diameter
from cn_dolfinx.obstacles.body import MOTION, RigidBody, axes_of, spin_matrix
from cn_dolfinx.obstacles.shapes import Obstacle
from cn_dolfinx.obstacles.solids import Round
from cn_dolfinx.terms.pullback import Forces, Pullback
from cn_dolfinx.terms.surface.assembly import prediction
from cn_dolfinx.terms.surface.assembly.bodies import BodyPairs, in_space
from cn_dolfinx.terms.surface.assembly.friction import Configuration
from cn_dolfinx.terms.surface.detection.rigid import Poses
from cn_dolfinx.terms.surface.geometry.columns import RIGID, Named
from cn_dolfinx.terms.surface.increment import Increments

_SHIFT, _TURN, _GROWTH = slice(3), slice(3, 6), 6  # of a derivative by an obstacle's motion about the origin
_STEP = 1e-7  # of a coefficient of friction, for its difference


class ContactPullback(Pullback):
    """See :class:`Pullback`."""

    def __init__(self, increments: Increments, obstacles: tuple[Obstacle, ...]) -> None:
        self._increments, self._obstacles, boundary = increments, obstacles, increments.model.boundary
        super().__init__(boundary.comm)
        self._dim, self._length = boundary.dim, diameter(boundary.y.mesh)
        self._before = increments.snapshot(), increments.forces()
        # What later states take from the present one: through its dofs, its obstacles and its forces of friction.
        self._later: np.ndarray | float = 0.0
        self._later_motions = np.zeros((len(obstacles), 7))
        self._later_friction = Named(np.empty(0, dtype=np.int64), np.empty((0, self._dim)))
        self._by_coefficient: np.ndarray | None = None
        self._by_flight, self._placed = Forces(), list(obstacles)

    def replay(self, record: Any) -> bool:
        self._increments.replay(record)
        poses = zip(self._increments.present_poses(), self._increments.model.rigid.poses, strict=True)
        return all(np.allclose(now, then, rtol=1e-12, atol=1e-12 * self._length) for now, then in poses)

    def _seen_from(self, number: int) -> BodyPairs:
        """The pairs of an obstacle, for motions about the origin."""
        state = self._tangent.state
        return BodyPairs(state.pairs, state.placement.facets, number + 1, np.zeros(3), np.zeros(6))

    def forces(self, obstacle: Obstacle | None, direction: np.ndarray) -> Forces:
        self._tangent = tangent = self._increments.forces()
        rigid, weights = tangent.state.contacts.names[:, RIGID], np.zeros(tangent.state.pairs.normals.shape)
        if obstacle is not None:
            weights -= np.outer(np.sign(rigid) * (abs(rigid) == self._obstacles.index(obstacle) + 1), direction)
            weights[:, 0] *= not self._increments.model.boundary.is_axisymmetric
        friction = tangent.friction
        self._weights = weights, weights + (0 if friction is None else friction.history_weights(self._later_friction))
        self._by_q = -tangent.weighted_derivative(*self._weights)
        motions = self._later_motions + self._by_motions(self._by_q, *self._weights)
        poses = self._increments.model.rigid.poses
        return self._as_forces(self._later + tangent.state.pairs.dof_forces(self._by_q), motions, poses)

    def _as_forces(self, dofs: np.ndarray | float, motions: np.ndarray, poses: Poses) -> Forces:
        model, bodies = self._increments.model, {}
        for body, k in model.rigid.bodies.items():
            force, moment, motion = motions[k, _SHIFT], motions[k, _TURN], poses[k][MOTION]
            moment = (moment - np.cross(body.center + motion[:3], force)) @ spin_matrix(motion[3:])
            bodies[body] = np.append(force, moment)[axes_of(self._dim)]
        return Forces(dofs if np.isscalar(dofs) else model.boundary.y.embedding.extended(np.asarray(dofs)), bodies)

    def _by_motions(self, by_q: np.ndarray, on_normal: np.ndarray, on_friction: np.ndarray) -> np.ndarray:
        """By each obstacle's motion, from the derivative by the pairs' q, and the weights on their two forces."""
        tangent, motions = self._tangent, np.zeros((len(self._obstacles), 7))
        state, friction, rigid = tangent.state, tangent.friction, tangent.state.contacts.names[:, RIGID]
        # The forces turn with the obstacle, but not those that friction's history keeps.
        moments = np.cross(in_space(state.pushes), in_space(on_normal))
        if friction is not None:
            moments += np.cross(in_space(tangent.loads - state.pushes), in_space(on_friction))
            moments += np.cross(in_space(friction.trial_weights(on_friction)), in_space(friction.last_forces))
        for k, solid in enumerate(self._increments.model.rigid.solids_at(self._increments.model.rigid.poses)):
            rows = abs(rigid) == k + 1
            motions[k, :_GROWTH] = self._seen_from(k).by_motion(by_q)
            motions[k, _TURN] += moments[rows].sum(axis=0)
            if isinstance(solid, Round):
                motions[k, _GROWTH] = self._by_growth(solid, rows, by_q)
        return self._comm.allreduce(motions)

    def _by_growth(self, solid: Round, rows: np.ndarray, weights: np.ndarray) -> float:
        """By a radius, from weights on the offsets. The surface near each pair moves along the pair's normal."""
        normals = self._tangent.state.pairs.normals[rows]
        return np.vecdot(weights[rows, : self._dim], normals).sum() * (1 if solid.inside else -1)

    def _jets(self, step: np.ndarray, changes: dict[RigidBody, np.ndarray]) -> np.ndarray:
        """The change of each pair's offset and its tangents in a step."""
        model, pairs = self._increments.model, self._tangent.state.pairs
        jets = pairs.jets(model.trace(step), self._dim)
        return sum((own.jets(changes[body]).reshape(jets.shape) for body, own in model.body_pairs(pairs).items()), jets)

    def _weigh(self, jets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With an adjoint's jets: the derivative by the obstacles' motions, and the weights on friction."""
        on_normal, on_friction = (each - jets[:, 0] for each in self._weights)
        by_q = self._by_q + np.vecmat(jets.reshape(self._by_q.shape), self._tangent.whole_matrices)
        return self._by_motions(by_q, on_normal, on_friction), on_friction

    def take(self, adjoint: np.ndarray) -> None:
        model, friction = self._increments.model, self._tangent.friction
        motions, weights = self._weigh(self._jets(adjoint, model.rigid.changes))
        self._motions = self._later_motions + motions
        if friction is None:
            return
        self._by_coefficient, flights = friction.coefficient_weights(weights), friction.flight_weights(weights)
        self._later_friction, starts = friction.last_weights(weights)
        self._later, self._later_motions = self._pass_back(starts - flights, model.history.end)
        if model.flight is not None:
            dofs, motions = self._pass_back(flights, model.flight)
            self._by_flight = self._as_forces(dofs, motions, model.flight.poses)
            self._motions += motions

    def flights(self) -> Forces:
        return self._by_flight

    def take_first(self, adjoint: np.ndarray, step: np.ndarray, changes: dict[RigidBody, np.ndarray]) -> None:
        model, weight = self._increments.model, self._increments.tangent().weight
        self._tangent = tangent = self._increments.forces()
        state, friction, rigid = tangent.state, tangent.friction, model.rigid
        assert friction is not None
        adjoints, motions = self._jets(adjoint, rigid.changes), self._jets(step, changes)
        motions[:, 0] += rigid.offset_changes(state.placement, state.contacts)
        work = prediction.work(tangent, weight, adjoints, motions)
        self._weights = work.on_normal, work.on_friction
        self._by_q = work.by_q - tangent.weighted_derivative(*self._weights)
        present, weights = self._weigh(adjoints)
        self._by_coefficient = friction.coefficient_weights(weights) + work.by_coefficient
        forces, starts = friction.last_weights(weights)
        dofs, last = self._pass_back(starts, model.history.end)
        self._motions, start = (
            self._pass_back(work.by_motion, Configuration(state.placement.facets, poses))[1]
            for poses in (rigid.targets, rigid.poses)
        )
        present -= start
        # The Jacobian has the adjoint's part for the freedoms of rigid bodies.
        bodies = list(rigid.bodies.values())
        present[bodies, :_GROWTH] = self._by_motions(self._by_q, *self._weights)[bodies, :_GROWTH]
        names = np.union1d(forces.names, self._later_friction.names)
        self._later_friction = Named(names, forces.of(names) + self._later_friction.of(names))
        self._later = self._later + dofs + state.pairs.dof_forces(self._by_q)
        self._later_motions = self._later_motions + last + present

    def _pass_back(self, weights: np.ndarray, then: Configuration) -> tuple[np.ndarray, np.ndarray]:
        """By the dofs and the motions of a configuration, from weights on its offsets as the obstacles carry them."""
        model, pairs, dim = self._increments.model, self._tangent.state.pairs, self._dim
        rigid, motions = pairs.contacts.names[:, RIGID], 0 * self._later_motions
        places, weights = in_space(pairs.offsets(then.facets)), in_space(weights)
        for k, obstacle in enumerate(self._obstacles):
            rows, now = abs(rigid) == k + 1, model.rigid.poses[k]
            signs, solid = np.sign(rigid[rows, None]), obstacle.at(now)
            if isinstance(solid, Round):
                motions[k, _GROWTH] = self._by_growth(solid, rows, weights)
            weights[rows] = weights[rows] @ obstacle.turn_matrix(then.poses[k], now)
            forces, points = -signs * weights[rows], signs * places[rows]
            motions[k, _SHIFT], motions[k, _TURN] = forces.sum(axis=0), np.cross(points, forces).sum(axis=0)
        return pairs.dof_forces(weights[:, :dim].copy()), self._comm.allreduce(motions)

    def start(self, on_bodies: dict[RigidBody, np.ndarray]) -> Forces:
        rigid = self._increments.model.rigid
        self._motions, self._by_coefficient = self._later_motions.copy(), None
        # A rigid body sets out from where its shape's constants put it.
        self._placed = [each.shape if isinstance(each, RigidBody) else each for each in self._obstacles]
        for body, k in rigid.bodies.items():
            assert body.center is not None
            force, moment = np.split(body.motion(on_bodies[body]), 2)
            self._motions[k, :_GROWTH] += np.append(force, moment + np.cross(body.center, force))
        return Forces(self._as_forces(self._later, self._later_motions, rigid.poses).dofs)

    def by_constant(self, constant: fem.Constant) -> np.ndarray | None:
        parts = [self._by_pose(constant, k) for k in range(len(self._obstacles))] + [self._by_friction(constant)]
        used = [np.reshape(each, constant.value.shape) for each in parts if each is not None]
        return np.sum(used, axis=0) if used else None

    def _by_pose(self, constant: fem.Constant, number: int) -> list[float] | None:
        """A rigid body's own motion is among the unknowns, and its pose has only its size."""
        obstacle, parts = self._placed[number], []
        if (found := changes(constant, obstacle.pose, lambda values: float(abs(values).max()), self._length)) is None:
            return None
        for below, above, width in found:
            solids, motion = (obstacle.at(below), obstacle.at(above)), np.zeros(7)
            if isinstance(solids[0], Round) and isinstance(solids[1], Round):
                motion[_GROWTH] = solids[1].radius - solids[0].radius
            if not isinstance(obstacle, RigidBody):
                motion[_TURN], middle = obstacle.rotation_between(below, above), obstacle.middle(below)
                moved = obstacle.carried(middle[None], below, obstacle.resized(above, below))[0] - middle
                motion[_SHIFT] = moved - np.cross(motion[_TURN], middle)
            parts.append(self._motions[number] @ motion / width)
        return parts

    def _by_friction(self, constant: fem.Constant) -> list[float] | None:
        coefficients, state, given = self._increments.model.coefficients, self._tangent.state, constant.value.copy()

        def read(entry: int) -> tuple[list[float], np.ndarray]:
            constant.value = given + _STEP * (np.arange(given.size) == entry).reshape(given.shape)
            coefficients.read()
            return coefficients.values, coefficients.of(state.pairs.neighbours, state.contacts)

        *changed, (values, plain) = map(read, [*range(given.size), -1])
        if all(each == values for each, _ in changed):
            return None
        if any(old == 0 != new for each, _ in changed for old, new in zip(values, each, strict=True)):
            raise ValueError("A coefficient of friction among the controls is 0, where it has no derivative. Raise it.")
        weights = np.zeros(len(plain)) if self._by_coefficient is None else self._by_coefficient
        return list(self._comm.allreduce(np.array([weights @ (each - plain) / _STEP for _, each in changed])))

    def close(self) -> None:
        self._increments.resume(*self._before)
