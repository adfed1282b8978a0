"""Multigrid for a displacement with other fields, such as the pressure of Taylor-Hood elements.

The preconditioner is the upper triangle of the block factorisation. A diagonal stands for the Schur complement.
"""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.solvers.linear.inverses import Multilevel
from cn_dolfinx.solvers.linear.jacobian import Jacobian
from cn_dolfinx.solvers.linear.matrices import diagonal_of, in_blocks, product
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options

_SCHUR = 3.0  # the Schur complement over that of the displacement's diagonal, for pressures that are not rough


class SaddlePoint(Multilevel):
    """See :class:`Inverse`."""

    def __init__(self, objective: Objective, options: Options, jacobian: Jacobian) -> None:
        super().__init__(objective, options)
        start, self._jacobian = jacobian.local.getOwnershipRange()[0], jacobian
        self._places = np.append(objective.part.places, objective.unknowns.tail)
        self._others = np.flatnonzero(objective.is_other)
        self._own_set, self._other_set = (
            PETSc.IS().createGeneral((start + places).astype(PETSc.IntType), objective.comm)
            for places in (self._places, self._others)
        )
        self._block, self._upper = PETSc.Mat(), PETSc.Mat()

    def __str__(self) -> str:
        return f"a block preconditioner, and for the displacement {super().__str__()}"

    def _keep_cycle(self) -> None:
        return

    def _set_up_cycle(self, weight: float) -> int | None:
        own, others, dim = self._own_set, self._other_set, self._objective.space.dofmap.bs
        self._upper.destroy()
        self._block = in_blocks(self.matrix, own, dim, self._block)
        self._upper = self.matrix.createSubMatrix(own, others)
        diagonal = diagonal_of(self.matrix)[self._others]
        self._schur = diagonal - _SCHUR * (self._jacobian.diagonal()[self._others] - abs(diagonal)).clip(min=0)
        coupling = None if self.coupling is None else self.coupling.createSubMatrix(own, own)
        if (negative := self._multigrid.coarsen(self._block, coupling, weight)) == 0:
            self._multigrid.smooth_with(self._block)
        if coupling is not None:
            coupling.destroy()
        return negative

    def _cycle(self, forces: np.ndarray) -> np.ndarray:
        places, step = self._places, np.empty(len(forces))
        step[self._others] = others = forces[self._others] / self._schur
        left, out = self._block.createVecs()
        left.array_w[:] = forces[places] - product(self._upper, others)
        self._multigrid.solve(left, out)
        step[places] = out.array_r
        left.destroy()
        out.destroy()
        return step

    def destroy(self) -> None:
        super().destroy()
        for item in (self._block, self._upper, self._own_set, self._other_set):
            item.destroy()
