"""The answers of a fluid's pressure to Newton's method and to the choice of increments."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.terms.adapter import Adapter
from cn_dolfinx.terms.base import Term
from cn_dolfinx.terms.fluid.fluid import Fluid


class FluidAdapter(Adapter):
    """See :class:`Adapter`."""

    follows_shape = True

    def __init__(self, term: Term, fluid: Fluid) -> None:
        super().__init__(term)
        self._fluid = fluid

    @property
    def has_potential(self) -> bool:
        return False

    @property
    def is_idle(self) -> bool:
        return self._fluid.pressure == 0

    def forces(self) -> np.ndarray:
        return self._fluid.contact.boundary.y.embedding.extended(self._fluid.load().residual())

    def unsymmetric(self, convex: bool) -> PETSc.Mat | None:
        if self.is_idle:
            return None
        return self._fluid.contact.boundary.y.embedding.matrix(self._fluid.load().tangent(is_symmetric=False))

    def aim(self, step: np.ndarray, way: float) -> None:
        boundary = self._fluid.contact.boundary
        self._step = boundary.trace(boundary.local_values(boundary.y.embedding.restricted(step)))

    def merit(self, length: float) -> tuple[float, float]:
        return self._fluid.load().work(self._step, length)

    def snapshot(self) -> Any:
        return self._fluid.wet

    def return_to(self, snapshot: Any) -> None:
        self._fluid.return_to(snapshot)
