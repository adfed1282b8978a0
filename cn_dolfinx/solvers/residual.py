"""The objective of a model that has only a residual.

The work of the residual along each step stands in for the energy. For a residual that is the derivative of an energy,
the two agree up to a constant, so Newton's method takes the same steps, and ends at the same stable states.
"""

from collections.abc import Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.forms import Compiler
from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.solvers.linear.matrices import add_diagonal, allow_new_entries
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.unknowns import Unknowns
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.terms.adapter import Adapter

_SKEW = 1e-12  # of a product with the matrix; round-off leaves less


class ResidualObjective(Objective):
    """See :class:`Objective`."""

    def __init__(
        self,
        residuals: Sequence[Any],
        tangents: Sequence[Sequence[Any]],
        unknowns: Unknowns,
        adapters: Sequence[Adapter],
        y: Deformation | None,
        compiler: Compiler,
    ) -> None:
        super().__init__(residuals, tangents, unknowns, adapters, y, compiler)
        self._origin: tuple[np.ndarray, np.ndarray, float] | None = None
        self._last: tuple[np.ndarray, float] | None = None
        self._probes = np.random.default_rng(self.comm.rank).normal(size=(2, self.sizes[0]))
        self._scales: np.ndarray | None = None
        self._fields = [dofs for dofs in unknowns.fields() if on_any_rank(self.comm, self.is_other[dofs].any())]

    def forget(self) -> None:
        """See :class:`Objective`."""
        super().forget()
        self._origin = self._last = None

    def settle(self) -> None:
        """Count the work from the present state on."""
        work = self.local_energy()
        self._origin = self.dofs, self.local_forces(), work

    def local_energy(self) -> float:
        """The work on the displacement, by Simpson's rule on the straight way from the last settled state."""
        dofs = self.dofs
        if self._last is not None and not on_any_rank(self.comm, not np.array_equal(dofs, self._last[0])):
            return self._last[1]
        if self._origin is None:
            self._origin = dofs, self.local_forces(), 0.0
        start, forces, work = self._origin
        step = np.where(self.is_other, 0, dofs - start)
        if self.largest(step) > 0:
            self.move_to((start + dofs) / 2)
            forces = forces + 4 * self.local_forces()
            self.move_to(dofs)
        work += self.dot(step, forces + self.local_forces()) / 6
        self._last = dofs, work
        return work

    def local_forces(self) -> np.ndarray:
        """The residual, with its equations scaled."""
        return super().local_forces() * (1.0 if self._scales is None else self._scales)

    def unscaled(self, weights: np.ndarray) -> np.ndarray:
        """See :class:`Objective`."""
        return weights * (1.0 if self._scales is None else self._scales)

    def assemble(self, matrix: PETSc.Mat) -> None:
        """The Jacobian, with its equations scaled."""
        super().assemble(matrix)
        if self._scales is not None:
            scales = matrix.createVecLeft()
            scales.array_w[:] = self._scales[: scales.getLocalSize()]
            matrix.diagonalScale(scales)
            scales.destroy()
        self.is_symmetric = self.is_symmetric and self._looks_symmetric(matrix)

    def assemble_whole(self, matrix: PETSc.Mat) -> None:
        """With the terms that offer a matrix, and the identity in place of the fixed dofs."""
        if self.constraints.linkage is not None or self.unknowns.tail_size:
            raise ValueError("With a Tie, a Roller, a Periodic or a RigidBody, the problem offers no matrix A.")
        self.assemble(matrix)
        for part in filter(None, self.term_couplings(False) + self.unsymmetric_parts(False)):
            matrix.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            part.destroy()
        allow_new_entries(matrix)
        self.constraints.mask(matrix)
        add_diagonal(matrix, 1 - self.constraints.masked(np.ones(self.sizes[0])))

    def _cross_terms(self, matrix: PETSc.Mat, rows: np.ndarray, columns: np.ndarray) -> tuple[float, float, float]:
        """For random a on some free dofs and b on others: a M b, b M a, and the size that they could have."""
        a, b = np.zeros_like(self._probes)
        a[rows], b[columns] = self._probes[0, rows], self._probes[1, columns]
        a, b = map(self.constraints.masked, (a, b))
        of_b, of_a = self.times(matrix, b), self.times(matrix, a)
        return self.dot(a, of_b), self.dot(b, of_a), self.dot(abs(a), abs(of_b)) + self.dot(abs(b), abs(of_a))

    def _looks_symmetric(self, matrix: PETSc.Mat) -> bool:
        # Field by field, as their units differ.
        fields = [self.part.places, *self._fields]
        terms = [self._cross_terms(matrix, rows, columns) for k, rows in enumerate(fields) for columns in fields[k:]]
        return not any(abs(one - other) > _SKEW * size for one, other, size in terms)

    def orient(self, sign: float) -> None:
        """Scale the equations: those of the displacement by a sign, and the others towards a symmetric Jacobian.

        So a constraint may be written with either sign, and any factor.
        """
        self._scales = None
        if sign > 0 and not self._fields:
            return
        scales = np.full(self.sizes[0], sign)
        if self._fields:
            matrix = self.new_matrix()
            super().assemble(matrix)
            for dofs in self._fields:
                upper, lower, _ = self._cross_terms(matrix, self.part.places, dofs)
                scales[dofs] *= upper / lower if upper and lower and np.isfinite(upper / lower) else 1.0
            matrix.destroy()
        self._scales = scales
        self.forget()
