"""What the solvers exchange with nonlocal terms, and with their callers."""

from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.injectivity.check import Report


class ConvergenceError(RuntimeError):
    """A solve failed. It is raised on every rank, and the unknown is back at its last good state."""


@dataclass(frozen=True)
class Result:
    """The outcome of a solve, the same on all ranks.

    Attributes:
        energy: The total energy.
        penalty_energy: The share of the nonlocal terms in it.
        iterations: The solver's steps, with those that bring in the Dirichlet data.
        injectivity: The report of ``check_injectivity``; None if that was skipped, or the unknown is no deformation.
        parameters: What ``ensure_injective`` chose for the penalty, by name; otherwise empty.
    """

    energy: float
    penalty_energy: float
    iterations: int
    injectivity: Report | None = None
    parameters: dict[str, float] = field(default_factory=dict)


@runtime_checkable
class NonlocalTerm(Protocol):
    """A term of the energy that UFL cannot express. Methods are collective, and read the unknown as it stands."""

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
