"""The quantities whose derivatives a user can ask for."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from cn_dolfinx.obstacles.body import RigidBody
from cn_dolfinx.obstacles.shapes import Obstacle
from cn_dolfinx.solvers.constraints.conditions import Conditions, listed
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.spaces.constraint import Constraint

_KINDS = "a scalar UFL form, or (support or obstacle, axis)"


@dataclass(frozen=True)
class Goal:
    """The sum of a form, the reactions of some supports, and the forces on obstacles, each along a direction."""

    form: ufl.Form | None = None
    supports: list[Any] = field(default_factory=list)
    obstacle: Obstacle | None = None
    direction: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def weights(self, objective: Objective, conditions: Conditions) -> np.ndarray:
        """The owned dofs whose product with the residual is the reactions' part. Collective."""
        if not self.supports:
            return np.zeros(objective.sizes[0])
        return np.tensordot(self.direction, conditions.reaction_weights(objective, self.supports), self.direction.ndim)


def is_force(given: Any) -> bool:
    """Whether an objective has the form (support or obstacle, axis)."""
    if not isinstance(given, tuple | list) or len(given) != 2:
        return False
    first = given[0][0] if isinstance(given[0], list | tuple) and given[0] else given[0]
    is_axis = not (given[1] is None or isinstance(given[1], ufl.Form) or is_force(given[1]))
    return is_axis and isinstance(first, fem.DirichletBC | Constraint | Obstacle)


def _direction(axis: Any, shape: tuple[int, ...]) -> np.ndarray:
    """From the index of an entry, or from a weight for each."""
    given, direction = np.asarray(axis), np.zeros(shape)
    is_index = given.dtype.kind in "iu" and given.size == len(shape)
    if is_index and ((given >= 0) & (given < shape[0])).all():
        direction[tuple(given.ravel())] = 1
    elif not is_index and given.shape == shape and given.dtype.kind in "iuf" and np.isfinite(given).all():
        direction[:] = given
    else:
        raise ValueError(
            f"The axis must be an index into a force of the shape {shape}, or weights of that shape, not {axis!r}."
        )
    return direction


def goal(given: Any, objective: Objective, obstacles: tuple[Obstacle, ...]) -> Goal:
    """From one objective of a user's. Local."""
    if isinstance(given, ufl.Form) and not given.arguments():
        return Goal(form=given)
    if not is_force(given):
        raise TypeError(f"An objective must be {_KINDS}, not {given!r}.")
    (source, axis), dim = given, objective.space.dofmap.bs
    if isinstance(source, Obstacle):
        if source not in obstacles:
            tied = " For the force of its tie, name the Tie." * isinstance(source, RigidBody)
            raise ValueError(f"The {type(source).__name__} of the objective is not an obstacle of this problem.{tied}")
        return Goal(obstacle=source, direction=_direction(axis, (dim,)))
    supports = listed(source)
    is_stress = isinstance(supports[0], Constraint) and supports[0].volume
    return Goal(supports=supports, direction=_direction(axis, (dim, dim) if is_stress else (dim,)))
