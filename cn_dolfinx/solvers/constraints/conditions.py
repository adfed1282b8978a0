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
    """

    def __init__(self, bcs: Sequence[Any]) -> None:
        self.couplings: list[Constraint] = [each for each in bcs if isinstance(each, Constraint)]
        if sum(each.joints.periods is not None for each in self.couplings) > 1:
            raise ValueError("bcs holds more than one Periodic. Give all periods to one.")
        self.bodies = [each.body for each in self.couplings if each.body is not None]
        self.freedoms: list[Freedoms] = [each.freedoms for each in self.couplings if each.freedoms and not each.body]
        self.joints = reduce(or_, (each.joints for each in self.couplings), NO_JOINTS)
        self._linkage: Linkage | None = None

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
        data = np.zeros(unknowns.sizes[0])
        data[fixed] = targets - (rest := objective.undeformed)[fixed]
        self._linkage.require_consistent(data, objective.distance(data) + objective.round_off)
        return Constraints(fixed, targets, None, self._linkage, rest)

    def reaction(self, objective: Objective, given: Sequence[Any], forces: np.ndarray) -> np.ndarray:
        """The total force of some conditions on the body, from the residual; for a periodic cell, the mean stress."""
        V, comm, supports = objective.space, objective.comm, dirichlet_only(given)
        couplings = [each for each in given if isinstance(each, Constraint)]
        with collective(comm):
            require_conditions(objective.unknowns, supports)
            if any(each not in self.couplings for each in couplings):
                raise ValueError("A Tie, a Roller or a Periodic has a reaction only in the problem whose bcs hold it.")
            if len(given) > 1 and any(each.volume for each in couplings):
                raise ValueError("The reaction of a Periodic is a stress, which adds to no force. Ask for it alone.")
        if couplings and (freedoms := couplings[0].freedoms) is not None and couplings[0].volume:
            moments = (objective.unknowns.of(freedoms, forces) * freedoms.lengths**2).reshape(V.dofmap.bs, -1)
            # The work on a homogeneous deformation, which counts the share that supports carry too.
            levers = objective.identity - bounding_box(V.mesh).mean(axis=0)
            moments += comm.allreduce(objective.part.restricted(forces).reshape(levers.shape).T @ levers)
            return moments / couplings[0].volume
        passed = objective.constraints.passed_on(forces.copy())
        by_node = objective.part.restricted(passed * held_dofs(objective.unknowns, supports)).reshape(-1, V.dofmap.bs)
        total = comm.allreduce(by_node[node_kinds(V)[: len(by_node)] == 0].sum(axis=0))
        return total + sum(self._linkage.reaction(each, forces) for each in couplings if self._linkage is not None)
