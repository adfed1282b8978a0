"""The contact forces, linearised at one deformation.

The force on the own side of a pair is f n + t. Its change has three parts: the springs along n and in stick; the
change of a slipping point's t with f, which is unsymmetric; and the geometric terms, by which the forces turn with the
normal and move along the other surface.
"""

from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.spaces.rows import Rows, matrix_of_rows
from cn_dolfinx.terms.surface.assembly.friction import Friction
from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.kinematics import Kinematics
from cn_dolfinx.terms.surface.laws.friction import ReturnMap


class Augmented(NamedTuple):
    """What takes the place of the plain laws in a Newton step.

    Attributes:
        weight: The factor on all springs.
        forces: The normal ones before the step, which may pull.
        trials: Likewise the trial forces of friction.
        shares: Of each pair's force, that counts in the geometric terms.
        law: Tells which pairs slip, and which way.
    """

    weight: float
    forces: np.ndarray
    trials: np.ndarray | None
    shares: np.ndarray
    law: ReturnMap | None


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, :, None] * b[:, None]


class Tangent:
    """Methods are collective. Vectors are ``(pairs, dim)``, and leave the counts out.

    Args:
        boundary: The own facets.
        state: The normal forces.
        friction: If there is any.
        augmented: What takes the place of the plain laws, in Newton's method.
    """

    def __init__(
        self, boundary: Boundary, state: State, friction: Friction | None = None, augmented: Augmented | None = None
    ) -> None:
        self._boundary, self.state, self.friction, self._normals = boundary, state, friction, state.pairs.normals
        if augmented is None:
            trials, law = (None, None) if friction is None else (friction.trials, friction.law)
            augmented = Augmented(1.0, state.forces, trials, np.ones(1), law)
        self.weight, self._forces, self._trials, self._shares, self.law = augmented
        self._rows: dict[bool, Rows] = {}

    @cached_property
    def _by_trial(self) -> np.ndarray:
        assert self.law is not None
        return self.law.by_trial(self._normals)

    @cached_property
    def _by_force(self) -> np.ndarray:
        assert self.friction is not None
        assert self.law is not None
        return self.friction.coefficients[:, None] * self.law.by_bound

    @cached_property
    def springs(self) -> np.ndarray:
        """The symmetric stiffness ``(pairs, dim, dim)`` against a change of the offset."""
        springs = self.state.springs[:, None, None] * _outer(self._normals, self._normals)
        if self.friction is not None:
            springs += self.friction.springs[:, None, None] * self._by_trial
        return self.weight * springs

    def forces_after(self, motions: np.ndarray) -> np.ndarray:
        """The linearised forces after a change of the offsets, without the geometric terms. They may pull."""
        state, friction, further = self.state, self.friction, self.weight * motions
        sizes = (self._forces - state.springs * np.vecdot(self._normals, further))[:, None]
        if friction is None or self._trials is None:
            return sizes * self._normals
        trials = self._trials - friction.springs[:, None] * further
        return sizes * (self._normals + self._by_force) + np.matvec(self._by_trial, trials)

    def gradient_of(self, forces: np.ndarray) -> np.ndarray:
        """What such forces add to the residual at the owned dofs."""
        return self.state.pairs.dof_forces(-self.state.counts[:, None] * forces)

    @property
    def loads(self) -> np.ndarray:
        """The forces as the laws give them, with their counts."""
        return (
            self.state.pushes if self.law is None else self.state.pushes + self.state.counts[:, None] * self.law.forces
        )

    @cached_property
    def gradient(self) -> np.ndarray:
        """What those add to the residual."""
        return self.state.pairs.dof_forces(-self.loads)

    def on_obstacle(self, number: int) -> np.ndarray:
        """Their total on an obstacle."""
        return self.state.pairs.force_on(self.loads, number)

    @cached_property
    def kinematics(self) -> Kinematics:
        """Of the pairs."""
        boundary, state = self._boundary, self.state
        return Kinematics(state.contacts, boundary.shape, state.placement.surface.facets, boundary.dim)

    def _geometric(self, forces: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """The matrices in q for forces that change like this, and that move with the closest place."""
        moving = self.kinematics.coordinates[:, :, None] * forces[:, None, :, None]
        return -np.concatenate([changes[:, None], moving], axis=1).reshape(len(forces), *2 * changes.shape[2:])

    def _symmetric(self, convex: bool) -> np.ndarray:
        state, dim = self.state, self._boundary.dim
        if convex:
            return state.counts.clip(min=0)[:, None, None] * self.springs
        forces = (self._shares * state.forces)[:, None]
        matrices = self._geometric(forces * self._normals, forces[:, None] * self.kinematics.normals)
        matrices[:, :dim, :dim] += self.springs
        return state.counts[:, None, None] * matrices

    def _unsymmetric(self, convex: bool) -> np.ndarray:
        assert self.friction is not None
        assert self.law is not None
        state, dim, forces = self.state, self._boundary.dim, self._shares[:, None] * self.law.forces
        coupling = self.weight * state.springs[:, None, None] * _outer(self._by_force, self._normals)
        if convex:
            return state.counts.clip(min=0)[:, None, None] * coupling
        changes = self.weight * self._by_trial @ self.friction.geometric_change(self.kinematics)
        matrices = self._geometric(forces, changes - _outer(self._normals, np.vecmat(forces, self.kinematics.normals)))
        matrices[:, :dim, :dim] += coupling
        return state.counts[:, None, None] * matrices

    def pair_matrices(self, convex: bool, is_symmetric: bool) -> tuple[np.ndarray, np.ndarray | None]:
        """Those of one of the next two matrices, and unless ``convex`` the forces in its geometric terms."""
        matrices = self._symmetric(convex) if is_symmetric else self._unsymmetric(convex)
        loads = self.state.pushes if is_symmetric else self.loads - self.state.pushes
        return matrices, None if convex else self._shares[:, None] * loads

    @cached_property
    def _parts(self) -> list[np.ndarray]:
        """The matrices in q of the normal forces, and of friction if there is any."""
        normal, dim = self._symmetric(False), self._boundary.dim
        if self.friction is None:
            return [normal]
        friction, stick = (
            self._unsymmetric(False),
            (self.state.counts * self.friction.springs)[:, None, None] * self._by_trial,
        )
        normal[:, :dim, :dim] -= stick
        friction[:, :dim, :dim] += stick
        return [normal, friction]

    @property
    def whole_matrices(self) -> np.ndarray:
        """Each pair's part of the tangent, in q."""
        return np.add.reduce(self._parts)

    def weighted_derivative(self, on_normal: np.ndarray, on_friction: np.ndarray) -> np.ndarray:
        """Minus the derivative by q of each pair's two forces, with their counts, times weights for each."""
        pairs = zip((on_normal, on_friction), self._parts, strict=False)
        return np.add.reduce([np.vecmat(weights, part[:, : self._boundary.dim]) for weights, part in pairs])

    def symmetric(self, convex: bool) -> PETSc.Mat:
        """The springs and the geometric terms of the normal forces; if ``convex``, the springs alone. A new matrix."""
        if convex not in self._rows:
            self._rows[convex] = self.state.pairs.rows(self._symmetric(convex))
        return matrix_of_rows(self._boundary.y.space, self._rows[convex])

    def unsymmetric(self, convex: bool) -> PETSc.Mat:
        """What friction adds to that; if ``convex``, without geometric terms. A new matrix."""
        return matrix_of_rows(self._boundary.y.space, self.state.pairs.rows(self._unsymmetric(convex)))
