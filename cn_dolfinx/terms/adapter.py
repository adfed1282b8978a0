"""What Newton's method asks of a term, and the answers for a term that has only the members of :class:`Term`."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cn_dolfinx.obstacles.body import RigidBody
from cn_dolfinx.terms.base import Term
from cn_dolfinx.terms.pullback import Pullback


class Review(NamedTuple):
    """What a term says of the length of an increment.

    Attributes:
        doubt: A bound on the relative error of its forces that the length may have caused.
        excess: The length over the greatest that it can follow.
    """

    doubt: float = 0.0
    excess: float = 0.0


class Border(NamedTuple):
    """The entries of a tangent that belong to a rigid body's freedoms, beside the owned dofs of the term's function."""

    columns: np.ndarray
    rows: np.ndarray
    corner: np.ndarray


class Adapter:
    """Methods are collective. Arrays hold the owned dofs of the function that the term acts on.

    Attributes:
        term: Its life cycle, its matrices and its limits on a step are asked for directly.
        has_multipliers: Whether it has multipliers and an active set, which :meth:`fits` may want revised.
        follows_shape: Whether its forces depend on the mesh through y alone.
    """

    has_multipliers = follows_shape = False

    def __init__(self, term: Term) -> None:
        self.term = term

    @property
    def has_friction(self) -> bool:
        """Whether its tangent is unsymmetric, and its forces depend on the path."""
        return False

    @property
    def has_potential(self) -> bool:
        """Whether its forces are the derivative of its energy."""
        return not self.has_friction

    @property
    def is_idle(self) -> bool:
        """Whether it is known to have no energy near the present state, so that its derivatives need not be made."""
        return False

    def forces(self) -> np.ndarray:
        """Its part of the residual."""
        vector = self.term.gradient()
        forces = vector.array_r.copy()
        vector.destroy()
        return forces

    def linearise(self, is_sharp: bool) -> None:
        """Take the present state as an iterate. Unless it is sharp, multipliers may stand in for the forces."""
        return

    def correction(self) -> np.ndarray | float:
        """What they add to the residual, in the equation for the step."""
        return 0.0

    def unsymmetric(self, convex: bool) -> PETSc.Mat | None:
        """What the tangent has beyond the term's Hessian, as a new matrix."""
        return None

    def follow(self, changes: dict[RigidBody, np.ndarray]) -> None:
        """Take note of how the freedoms of rigid bodies change in the step that is passed next."""
        return

    def body_forces(self, is_correction: bool) -> dict[RigidBody, np.ndarray]:
        """Like :meth:`forces` or :meth:`correction`, for the freedoms of rigid bodies."""
        return {}

    def borders(self, convex: bool, is_symmetric: bool) -> dict[RigidBody, Border]:
        """Likewise for its Hessian, or for :meth:`unsymmetric`."""
        return {}

    def aim(self, step: np.ndarray, way: float) -> None:
        """Take note of a step, in which the obstacles go a share of the rest of their way."""
        self._step = step

    def fits(self) -> bool:
        """Whether the active set at the end of that step is nearly the one that it was solved for."""
        return True

    def sharpen(self) -> bool:
        """Turn sharp if that step is short, and tell whether it must be solved again."""
        return False

    def misfit_slope(self, share: float) -> float:
        """What the wrong active set takes from the slope, at a share of the way from the last revision to that step."""
        return 0.0

    def revise(self, share: float) -> None:
        """Take the active set at a share of that way."""
        return

    def merit(self, length: float) -> tuple[float, float]:
        """Its part of the merit function, and the slope, with the unknown at a length of that step."""
        gradient = self.term.gradient()
        step = gradient.duplicate()
        step.array_w[:] = self._step
        slope = gradient.dot(step)
        gradient.destroy()
        step.destroy()
        return self.term.energy(), slope

    def advance(self, length: float) -> None:
        """Take note that so much of the step has been taken."""
        return

    def update(self, is_balanced: bool) -> bool:
        """Let the term adapt to the iterate, and tell whether its forces have changed."""
        term = self.term
        has_changed = term.update(is_balanced)
        if term.is_lagged and is_balanced:
            has_changed = term.catch_up() or has_changed
            term.anticipate(0 * self.forces(), 1.0)
        return has_changed

    def origin(self) -> np.ndarray | None:
        """With friction, the owned dofs of y at the end of the last increment."""
        return None

    def foresee(self, step: np.ndarray) -> None:
        """Take note of the first Newton step from there."""
        return

    def restart(self) -> None:
        """Drop the multipliers, as the unknown has jumped."""
        return

    def review(self) -> Review:
        """Of the increment that ends near the present state."""
        return Review()

    def warnings(self) -> list[str]:
        """Reasons to doubt the forces of the solve that has just been accepted, the same on all ranks."""
        return []

    def resultants(self) -> list[np.ndarray]:
        """Forces by which two solutions may be compared, the same on all ranks."""
        return []

    def start_path(self) -> None:
        """Take note that the constants have the values to which the unknown belongs."""
        return

    @property
    def is_fresh(self) -> bool:
        """Whether any history that it has begins at the undeformed body."""
        return True

    def record(self) -> Any:
        """At the start or the end of a solve, what its pullback needs to replay that state."""
        return self.snapshot()

    def pullback(self, comm: MPI.Comm) -> Pullback:
        """For one derivative."""
        return Pullback(comm, self.forces, self.return_to, self.snapshot())

    def snapshot(self) -> Any:
        """With friction, all that :meth:`return_to` needs to undo later increments."""
        return None

    def return_to(self, snapshot: Any) -> None:
        """See :meth:`snapshot`."""
        return


@runtime_checkable
class _HasAdapter(Protocol):
    def newton_adapter(self, guarded: Term) -> Adapter: ...


def adapt(given: object, guarded: Term) -> Adapter:
    """For a term as the user gave it, whose methods are called through ``guarded``."""
    return given.newton_adapter(guarded) if isinstance(given, _HasAdapter) else Adapter(guarded)
