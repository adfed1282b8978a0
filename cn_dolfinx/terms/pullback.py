"""What the adjoint method asks of a term, and the answers for one that has no history."""

from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.differences import changes
from cn_dolfinx.core.parallel import global_max
from cn_dolfinx.obstacles.body import RigidBody
from cn_dolfinx.obstacles.shapes import Obstacle


class Forces(NamedTuple):
    """Derivatives by the owned dofs of the term's function, and by the freedoms of rigid bodies."""

    dofs: np.ndarray | float = 0.0
    bodies: dict[RigidBody, np.ndarray] | None = None


class Pullback:
    """For one derivative, which goes through the states from the last to the first. Methods are collective.

    This one serves a term that holds no control, or that reads its constants whenever it gives its forces.

    Args:
        comm: The ranks.
        forces: Gives those, if they may depend on a control.
        return_to: Takes the term to a state that it has recorded, and ``present`` is the record of its present one.
    """

    def __init__(
        self, comm: MPI.Comm, forces: Callable[[], np.ndarray] | None = None,
        return_to: Callable[[Any], None] = lambda _: None, present: Any = None,
    ) -> None:  # fmt: skip
        self._comm, self._forces, self._return_to, self._present = comm, forces, return_to, present

    def replay(self, record: Any) -> bool:
        """Be as at the state that the unknown has been set to, and tell whether the term's data still fit it."""
        self._return_to(record)
        return True

    def forces(self, obstacle: Obstacle | None, direction: np.ndarray) -> Forces:
        """The derivative of the force on an obstacle along a direction, and of all that later states take from this."""
        return Forces()

    def take(self, adjoint: np.ndarray) -> None:
        """Take note of this state's adjoint."""
        self._adjoint = adjoint

    def flights(self) -> Forces:
        """After :meth:`take`, the derivative by the end of the increment's first Newton step."""
        return Forces()

    def take_first(self, adjoint: np.ndarray, step: np.ndarray, changes: dict[RigidBody, np.ndarray]) -> None:
        """Like :meth:`take`, at the start of that step, in which the rigid bodies' freedoms have these changes."""
        self.take(adjoint)

    def _largest(self, values: np.ndarray) -> float:
        return global_max(self._comm, abs(values))

    def by_constant(self, constant: fem.Constant) -> np.ndarray | None:
        """This state's part of the derivative, or None if the term does not hold the constant."""
        if self._forces is None:
            return None
        if (found := changes(constant, self._forces, self._largest, self._largest(self._forces()) or 1.0)) is None:
            return None
        parts = np.array([self._adjoint @ (above - below) / width for below, above, width in found])
        return self._comm.allreduce(parts).reshape(constant.value.shape)

    def require_independent(self, function: fem.Function) -> None:
        """Raise if the term's forces depend on a function."""
        if self._forces is None:
            return
        given, before = function.x.array.copy(), self._forces()
        function.x.array[:] = 2 * given + 1
        try:
            change = self._largest(self._forces() - before)
        finally:
            function.x.array[:] = given
        if change != 0:
            raise ValueError(
                "A term in `penalty` depends on a Function among the controls, and has no derivative by it."
            )

    def start(self, on_bodies: dict[RigidBody, np.ndarray]) -> Forces:
        """Like :meth:`forces`, at rest before the first state, given what its first step takes from the freedoms."""
        self._forces = None
        return Forces()

    def close(self) -> None:
        """Leave the term as it was, once the unknown and the constants are."""
        self._return_to(self._present)
