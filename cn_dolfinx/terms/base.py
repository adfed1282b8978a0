"""All that the solvers know of a term of the energy that UFL cannot express."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol, cast, runtime_checkable

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.guard import Guard
from cn_dolfinx.core.parallel import enclosing_comm
from cn_dolfinx.injectivity.check import Findings, Report
from cn_dolfinx.obstacles.solids import Solid


@runtime_checkable
class NonlocalTerm(Protocol):
    """The least that a term has. Methods are collective, and read the unknown as it stands."""

    def energy(self) -> float:
        """The value, the same on all ranks."""

    def gradient(self) -> PETSc.Vec:
        """The derivative in the dofs, as a new vector that the caller destroys."""

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """The second derivative, as a new matrix or shell that the caller destroys.

        If ``convex``, a positive semi-definite approximation serves better than the exact one.
        """

    def preconditioner_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Local nodes ``(cells, n)`` and positive semi-definite matrices ``(cells, n d, n d)``; there may be none."""

    def safe_step(self, step: PETSc.Vec) -> float:
        """The greatest fraction, up to 1, of a change of the dofs that may be taken."""


class Material(Protocol):
    """The stiffness of the body, from which a term may take its own. Methods are collective."""

    def cell_moduli(self) -> np.ndarray:
        """The shear modulus of each local cell of the undeformed body."""

    def fixed_dofs(self) -> np.ndarray:
        """The owned dofs that Dirichlet conditions fix."""


class Landscape(Protocol):
    """The total energy as a function of the owned dofs, in which a term may help the solver. Methods are collective."""

    terms: list["Term"]

    @property
    def dofs(self) -> np.ndarray:
        """A copy of the present ones."""

    def move_to(self, dofs: np.ndarray) -> None:
        """Set the unknown."""

    def energy(self) -> float:
        """The total."""

    def gradient(self) -> np.ndarray:
        """In the free dofs."""

    def penalty_energy(self) -> float:
        """That of the terms."""

    def penalty_gradient(self) -> np.ndarray:
        """Likewise."""

    def safe_step(self, step: np.ndarray) -> float:
        """The fraction of a step that all terms allow."""

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """Over all ranks."""


class Tuning(Enum):
    """When the solver checks a result, and lets the term change itself until the result is acceptable."""

    NEVER = auto()
    ON_REQUEST = auto()  # with ensure_injective=True
    ALWAYS = auto()


@dataclass(frozen=True)
class Groove:
    """A way from a local minimum that a term's discretisation has made to the next one. The solver destroys the parts.

    Attributes:
        force: Pushes the body that way.
        walls: A stiffness that stands for the term's Hessian on the way.
        work: That of the force, up to the next minimum.
    """

    force: PETSc.Vec
    walls: PETSc.Mat
    work: float


class Term(ABC):
    """The base class of terms. Only the energy and its derivatives have no default.

    A solve calls :meth:`begin`, then :meth:`update` any number of times, and last :meth:`commit` or :meth:`roll_back`.
    Between these calls the energy must be a function of the unknown alone. All methods are collective, read the unknown
    as it stands, and give the same decision on all ranks.

    Attributes:
        y: The deformation, a Function or ``x + u``, if the term has one.
        tuning: See :class:`Tuning`. A term that is tuned has :meth:`tighten`.
        is_stiff: Whether Newton's method needs :meth:`preconditioner_matrix` anew at each step.
        is_adaptive: Has no effect: :meth:`update` is asked of every term.
        last_resort: Advice to the user, when tuning has not led to an acceptable result.
    """

    y: Any = None
    tuning = Tuning.NEVER
    is_stiff = False
    is_adaptive = False
    last_resort = ""

    @abstractmethod
    def energy(self) -> float:
        """The value, the same on all ranks."""

    @abstractmethod
    def gradient(self) -> PETSc.Vec:
        """The derivative in the dofs, as a new vector that the caller destroys."""

    @abstractmethod
    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """The second derivative, or if ``convex`` a positive semi-definite part of it. The caller destroys it."""

    def preconditioner_matrix(self, convex: bool) -> PETSc.Mat | None:
        """The Hessian as a new AIJ matrix of any pattern, or None if :meth:`preconditioner_blocks` must do."""
        return None

    def preconditioner_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """Local nodes ``(cells, n)`` and positive semi-definite matrices ``(cells, n d, n d)``; there may be none."""
        return np.empty((0, 0), dtype=np.int32), np.empty((0, 0, 0))

    def safe_step(self, step: PETSc.Vec) -> float:
        """The greatest fraction, up to 1, of a change of the dofs that may be taken."""
        return 1.0

    def begin(self, material: Material, tune: bool) -> None:
        """Start a solve. If ``tune``, the term is to choose its own parameters."""
        return

    def update(self, is_balanced: bool) -> bool:
        """Adapt to an iterate, and tell whether the energy has changed. Near a minimum, ``is_balanced`` is true."""
        return False

    @property
    def is_lagged(self) -> bool:
        """Whether the energy stands for forces that have none, at values that :meth:`catch_up` renews."""
        return False

    def steady(self) -> None:
        """A subclass may have this. The solver does not call it."""
        return

    def anticipate(self, step: np.ndarray, share: float) -> None:
        """Follows :meth:`catch_up`, with a step of zeros and the share 1."""
        return

    def expect(self, step: np.ndarray, share: float) -> None:
        """Like :meth:`steady`."""
        return

    def look_ahead(self, step: np.ndarray | None) -> bool:
        """Like :meth:`steady`."""
        return False

    def catch_up(self) -> bool:
        """Take the lagged values of the present state, and tell whether they differ."""
        return False

    def motion_gradient(self) -> np.ndarray | None:
        """If the term has parts that must move in this solve: the change of the gradient on the rest of their way."""
        return None

    def safe_motion(self, step: PETSc.Vec) -> float:
        """Like :meth:`safe_step`, while those parts go the rest of their way."""
        return self.safe_step(step)

    def move(self, fraction: float) -> None:
        """Take those parts a fraction of the rest of their way."""
        return

    def solids(self) -> list[Solid]:
        """The obstacles that the check must take into account."""
        return []

    def commit(self) -> None:
        """Keep what a solve that has succeeded has changed."""
        return

    def roll_back(self) -> None:
        """Go back to the state before :meth:`begin`."""
        return

    def soften(self, stage: int | None) -> bool:
        """Take the smoother form of a stage 0, 1, ..., or with None the true one. Tells if more stages must follow."""
        return False

    def groove(self) -> Groove | None:
        """The way to a neighbouring minimum, if the term makes any."""
        return None

    def is_deep(self) -> bool:
        """Whether parts are about to pass through each other."""
        return False

    def accepts(self, findings: Findings) -> bool:
        """Whether a state with these findings of the check may be returned."""
        return bool(findings.report)

    def mend(self, findings: Findings) -> bool:
        """Change so that a solve from this state, which was not accepted, may be. Tells whether the term could."""
        return False

    def tighten(self, report: Report | None) -> None:
        """Change for a solve from an earlier state, after one that ended in this report, or was given up as too deep.

        Raises:
            ConvergenceError: If no change can help.
        """
        raise ConvergenceError(f"The result is {report}.", Reason.OVERLAP)

    def trouble(self) -> str:
        """A sentence for the error of a solve that has failed at this state, or nothing."""
        return ""

    def parameters(self) -> dict[str, float]:
        """What tuning has chosen, for the result."""
        return {}

    def saved_state(self) -> dict[str, Any] | None:
        """What a checkpoint keeps, as rank 0's plain values; None if there is nothing."""
        return None

    def differences(self, saved: dict[str, Any]) -> list[str]:
        """Each way, as "name = old, not new", in which a saved state belongs to another term than this one."""
        return []

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from a saved state."""
        return


class _Wrapped(Term):
    """A plain :class:`NonlocalTerm`, with the defaults for the rest."""

    def __init__(self, term: NonlocalTerm) -> None:
        self._term, self.y = term, getattr(term, "y", None)

    def energy(self) -> float:
        return self._term.energy()

    def gradient(self) -> PETSc.Vec:
        return self._term.gradient()

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        return self._term.hessian_operator(convex)

    def preconditioner_blocks(self) -> tuple[np.ndarray, np.ndarray]:
        return self._term.preconditioner_blocks()

    def safe_step(self, step: PETSc.Vec) -> float:
        return self._term.safe_step(step)


@Term.register
class _GuardedTerm(Guard):
    """A user's term, whose error on one rank is raised on all."""


def as_term(term: NonlocalTerm) -> Term:
    """One of our terms itself, or a user's with the whole interface, guarded on the enclosing block's ranks."""
    whole, comm = term if isinstance(term, Term) else _Wrapped(term), enclosing_comm()
    if comm.size == 1 or type(term).__module__.startswith("cn_dolfinx."):
        return whole
    methods = [name for name, member in vars(Term).items() if callable(member) and not name.startswith("_")]
    return cast(Term, _GuardedTerm(whole, methods, comm))
