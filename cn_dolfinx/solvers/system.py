"""What all linear sides of Newton's method share: the Jacobian, products with it, and the size of a gradient."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.solvers.floating import Bodies, Floating
from cn_dolfinx.solvers.matrices import diagonal_of
from cn_dolfinx.solvers.objective import ROOTS, Objective

_RELATIVE_TOLERANCE = 1e-10  # of the displacement; Newton's method gains the last digits in one step
_ROUND_OFF = 1e-15  # a few units in the last place
_ENERGY_ROUND_OFF = 1e-11  # of a sum over many cells


class System(ABC):
    """The Jacobian of the total forces at one state. Methods are collective and take owned dofs.

    Attributes:
        operator: The Jacobian on the free dofs, as a PETSc shell whose context is this object.
        is_stiff: Whether a term needs its coupling in each factorisation.
        tolerance: The :meth:`decrement` below which a gradient counts as zero.
    """

    def __init__(self, objective: Objective, bodies: Bodies | None) -> None:
        self._objective, self._assembled = objective, objective.dofs
        self._local = objective.new_matrix()
        objective.assemble(self._local)
        self._nonlocal: list[PETSc.Mat] = []
        self._decrements: list[float] = []
        self.is_stiff = any(term.is_stiff for term in objective.terms)
        self.tolerance = self._energy_noise = 0.0
        self._in, self._out = self._local.createVecs()
        self._work = self._in.duplicate()
        self.operator = PETSc.Mat().createPython((objective.sizes, objective.sizes), self, comm=objective.comm).setUp()
        floating = None if bodies is None else Floating(objective, bodies, self._with_diagonal)
        self._floating = floating if floating is not None and floating.floats.any() else None
        self._drag: np.ndarray | float = 0.0

    @abstractmethod
    def update(self, convex: bool = False, fresh: bool = False) -> None:
        """Move to the present state of the unknown.

        Args:
            convex: Leave out the terms' negative stiffness.
            fresh: Assemble and factorise even if the last local Jacobian still serves.
        """

    @abstractmethod
    def forget(self) -> None:
        """Make the next update start afresh, as the terms have changed."""

    @abstractmethod
    def precondition(self, gradient: np.ndarray) -> np.ndarray:
        """P^-1 g, the Newton step of a stable likeness of the model."""

    @abstractmethod
    def decrement(self, gradient: np.ndarray) -> float:
        """The root of g P^-1 g, which is about twice the energy left to gain."""

    @abstractmethod
    def solve(self, b: np.ndarray, rtol: float) -> tuple[np.ndarray, tuple[np.ndarray, float] | None]:
        """An approximate solution, and the direction and its negative curvature if the iteration ended at one."""

    @abstractmethod
    def negative_curvature(self, b: np.ndarray) -> np.ndarray | None:
        """A direction in which the present state is unstable, if a search from a random vector finds one."""

    def _assemble(self) -> None:
        """Bring the local Jacobian to the present state."""
        objective, dofs = self._objective, self._objective.dofs
        if objective.largest(dofs - self._assembled) > 0:
            objective.assemble(self._local)
            self._assembled = dofs
        if not np.isfinite(self._local.norm(PETSc.NormType.INFINITY)):
            raise ConvergenceError(f"The {objective.names[1]} is NaN or infinite. {ROOTS}")
        if objective.y is not None:
            self._energy_noise = (
                10 * _ROUND_OFF * self.local_energy(objective.part.extended(objective.identity.ravel()))
            )

    def _set_tolerance(self, diagonal: np.ndarray) -> None:
        """Scale the tolerance with the displacement, which grows also while the Jacobian stays the same."""
        objective, dofs = self._objective, self._objective.dofs
        size, others = abs(dofs), dofs * objective.is_other
        if objective.y is not None:
            size[objective.part.places] += abs(objective.identity.ravel())
        noise = _ROUND_OFF * np.sqrt(objective.dot(size, diagonal * size))
        energy = self.local_energy(dofs - objective.undeformed) + objective.dot(others, diagonal * others)
        self.tolerance = max(_RELATIVE_TOLERANCE * np.sqrt(energy), noise)

    def _with_diagonal(self, v: np.ndarray) -> tuple[float, float]:
        return self.local_energy(v), self._objective.dot(v, abs(diagonal_of(self._local)) * v)

    def loose_bodies(self) -> str:
        """A sentence on the bodies that are free to move at the present state, or nothing."""
        if self._floating is None:
            return ""
        self._assemble()
        self.replace_terms(self._objective.term_hessians(False))
        return self._floating.loose(self.product)

    def trouble(self) -> str:
        """A sentence for the error of a solve that has failed, or nothing."""
        return "" if self._floating is None else self._floating.trouble()

    def replace_terms(self, matrices: list[PETSc.Mat]) -> None:
        """Use these in place of the terms' Hessians until the next update, and then destroy them."""
        for matrix in self._nonlocal:
            matrix.destroy()
        self._nonlocal = matrices

    def local_energy(self, v: np.ndarray) -> float:
        """The size of v K v, with the local Jacobian K."""
        self._in.array_w[:] = v
        self._local.mult(self._in, self._out)
        return abs(float(self._in.dot(self._out)))

    def _product(self, v: PETSc.Vec, out: PETSc.Vec) -> None:
        self._local.mult(v, out)
        for matrix in self._nonlocal:
            matrix.mult(v, self._work)
            out.axpy(1.0, self._work)
        out.array_w[self._objective.fixed] = 0

    def product(self, v: np.ndarray) -> np.ndarray:
        """The forces on the free dofs that a change of any dofs causes."""
        self._in.array_w[:] = v
        self._product(self._in, self._out)
        return self._out.array_r.copy()

    def noise(self, energy: float) -> float:
        """A change of an energy that round-off could explain."""
        return _ENERGY_ROUND_OFF * abs(energy) + self._energy_noise

    def relative(self, decrement: float) -> float:
        """A decrement as an estimate of the error in the displacement, over the displacement."""
        return _RELATIVE_TOLERANCE * decrement / max(self.tolerance, 1e-300)

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in (self.operator, self._local, self._in, self._out, self._work):
            item.destroy()
        self.replace_terms([])
