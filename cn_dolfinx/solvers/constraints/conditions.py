"""What a user's ``bcs`` ask for."""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.meshes.cells import bounding_box
from cn_dolfinx.solvers.constraints.bounds import Bounds
from cn_dolfinx.solvers.constraints.dirichlet import held_dofs, is_on, read_constraints, require_conditions
from cn_dolfinx.solvers.constraints.linkage import Linkage
from cn_dolfinx.solvers.constraints.space import Constraints
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.spaces.constraint import Constraint
from cn_dolfinx.spaces.freedoms import Freedoms
from cn_dolfinx.spaces.joints import NO_JOINTS
from cn_dolfinx.spaces.nodes import node_kinds


def listed(bcs: Any) -> list[Any]:
    """One condition, several, or None."""
    return [bcs] if isinstance(bcs, fem.DirichletBC | Constraint) else list(bcs or ())


def dirichlet_only(bcs: Sequence[Any]) -> list[Any]:
    """All but the ties, rollers and periods."""
    return [each for each in bcs if not isinstance(each, Constraint)]


class Conditions:
    """The ties, rollers and periods of one problem. Methods are collective.

    Attributes:
        freedoms: Of those, but for the rigid bodies'.
        joints: Of all together.
        is_axisymmetric: Whether the contact says so, by which a periodic cell has the volume of a ring.
    """

    def __init__(self, bcs: Sequence[Any]) -> None:
        self.couplings: list[Constraint] = [each for each in bcs if isinstance(each, Constraint)]
        if sum(each.joints.periods is not None for each in self.couplings) > 1:
            raise ValueError("bcs holds more than one Periodic. Give all periods to one.")
        self.bodies = [each.body for each in self.couplings if each.body is not None]
        self.freedoms: list[Freedoms] = [each.freedoms for each in self.couplings if each.freedoms and not each.body]
        self.joints = reduce(or_, (each.joints for each in self.couplings), NO_JOINTS)
        self._linkage: Linkage | None = None
        self._places: np.ndarray | None = None
        self.is_axisymmetric = False

    def require_on(self, objective: Objective) -> None:
        """Raise unless all act on the displacement."""
        y = objective.y
        for each in self.couplings:
            V, name = each.given_space, type(each).__name__
            if y is None or not is_on(y.holder.function_space, V) or list(V.component()) != y.component:
                raise ValueError(f"A {name} belongs to another function space than the displacement.")

    def read(self, objective: Objective, bcs: Sequence[Any], bounds: Any) -> Constraints:
        """With the present data."""
        unknowns, comm = objective.unknowns, objective.comm
        if [each for each in bcs if isinstance(each, Constraint)] != self.couplings:
            raise ValueError("A Tie, a Roller or a Periodic cannot join or leave a problem. Make a new problem.")
        fixed, targets = read_constraints(unknowns, dirichlet_only(bcs))
        if not self.couplings and not unknowns.tail_size:
            return Constraints(fixed, targets, None if bounds is None else Bounds(unknowns, bounds, fixed, targets))
        if bounds is not None:
            raise ValueError("Bounds cannot be combined with a Tie, a Roller, a Periodic or a RigidBody.")
        axes = np.bincount(objective.part.own(fixed) % (dim := objective.space.dofmap.bs), minlength=dim)
        with collective(comm):
            given = unknowns.given_freedoms()
        fixed, targets = np.append(fixed, given[0]), np.append(targets, given[1])
        if self._linkage is None or on_any_rank(comm, not np.array_equal(fixed, self._linkage.fixed)):
            self._linkage = Linkage(self.couplings, unknowns, objective.part, fixed, comm.allreduce(axes) > 0)
        self._require_in_place(objective, self._linkage)
        data = np.zeros(unknowns.sizes[0])
        data[fixed] = targets - (rest := objective.undeformed)[fixed]
        self._linkage.require_consistent(data, objective.distance(data) + objective.round_off)
        return Constraints(fixed, targets, None, self._linkage, rest)

    def _require_in_place(self, objective: Objective, linkage: Linkage) -> None:
        """The relations hold for the nodes where they were."""
        places = objective.part.extended(objective.identity.ravel())
        self._places = places if self._places is None else self._places
        if linkage.largest(places - self._places) > objective.round_off:
            raise ValueError("The mesh has moved at a Tie, a Roller or a Periodic. Make them and the problem anew.")

    def _checked(self, objective: Objective, given: Sequence[Any]) -> list[Constraint]:
        """The couplings among some conditions whose reaction is asked for."""
        couplings = [each for each in given if isinstance(each, Constraint)]
        with collective(objective.comm):
            require_conditions(objective.unknowns, dirichlet_only(given))
            if any(each not in self.couplings for each in couplings):
                raise ValueError("A Tie, a Roller or a Periodic has a reaction only in the problem whose bcs hold it.")
            if len(given) > 1 and any(each.volume for each in couplings):
                raise ValueError("The reaction of a Periodic is a stress, which adds to no force. Ask for it alone.")
        return couplings

    def reaction_weights(self, objective: Objective, given: Sequence[Any]) -> np.ndarray:
        """The array ``(..., owned dofs)`` that gives the reaction of some conditions from the residual."""
        couplings, linkage, axes = self._checked(objective, given), self._linkage, np.eye(objective.space.dofmap.bs)
        if couplings and couplings[0].volume:
            return self._stress_weights(objective, couplings[0])
        is_value = node_kinds(objective.space)[: len(objective.identity)] == 0
        held = held_dofs(objective.unknowns, dirichlet_only(given))
        weights = np.array([held * objective.part.extended(np.outer(is_value, axis).ravel()) for axis in axes])
        if linkage is None:
            return weights
        return sum((linkage.reaction_weights(each).T for each in couplings), np.array([*map(linkage.follow, weights)]))

    def _stress_weights(self, objective: Objective, cell: Constraint) -> np.ndarray:
        """The homogeneous deformations. The work on them counts the share of the stress that supports carry too."""
        assert cell.freedoms is not None
        assert cell.volume is not None
        middle, dim = bounding_box(objective.space.mesh).mean(axis=0), objective.space.dofmap.bs
        weights = [
            objective.part.extended(((objective.identity - middle) @ each.reshape(dim, dim).T).ravel())
            + objective.unknowns.spread({cell.freedoms: each * cell.freedoms.lengths})
            for each in np.eye(dim**2)
        ]
        return np.reshape(weights, (dim, dim, -1)) / (
            cell.volume * (2 * np.pi * middle[0] if self.is_axisymmetric else 1)
        )
