"""The error of a failed solve, which terms raise too."""

from collections.abc import Sequence
from enum import Enum, auto


class Reason(Enum):
    """Why a solve has failed."""

    STALLED = auto()  # Newton's steps gain nothing, or go in a circle
    ITERATION_LIMIT = auto()  # that of TAO or SNES
    NOT_FINITE = auto()  # the energy or a derivative is NaN or infinite
    LINEAR_SOLVER = auto()  # the Jacobian is singular, or its factor has no room
    UNBOUNDED = auto()  # nothing holds a part against its load
    BLOCKED = auto()  # the Dirichlet data or the obstacles cannot go their way
    INVERTED = auto()  # a cell is, in the mesh or in the result
    OVERLAP = auto()  # contact cannot keep the surfaces apart
    OTHER = auto()  # as from a term of the user's


class ConvergenceError(RuntimeError):
    """A solve failed. It is raised on every rank, and the unknown is back at its last good state.

    Attributes:
        reason: A member of the enum ``ConvergenceError.Reason``.
        history: The norm of the residual at each iterate of the last try.
    """

    Reason = Reason

    def __init__(self, message: object = "", reason: object = Reason.OTHER, *more: object) -> None:
        # A RuntimeError takes any arguments.
        is_given = isinstance(reason, Reason)
        super().__init__(message, *[reason] * (not is_given), *more)
        self.reason = reason if is_given else Reason.OTHER
        self.history: Sequence[float] = ()

    def reworded(self, message: str, reason: object = None) -> "ConvergenceError":
        """With another message, and perhaps another reason."""
        error = ConvergenceError(message, reason or self.reason)
        error.history = self.history
        return error
