"""The objective of a model that has an energy."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from cn_dolfinx.core.forms import Compiler
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.unknowns import Unknowns
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.terms.adapter import Adapter


class EnergyObjective(Objective):
    """See :class:`Objective`."""

    has_energy, names = True, ("gradient of the energy", "second derivative of the energy")

    def __init__(
        self, energy: Any, unknowns: Unknowns, adapters: Sequence[Adapter], y: Deformation | None, compiler: Compiler
    ) -> None:
        (u,) = unknowns.functions
        residual = ufl.derivative(energy, u, ufl.TestFunction(u.function_space))
        tangent = ufl.derivative(residual, u, ufl.TrialFunction(u.function_space))
        super().__init__([residual], [[tangent]], unknowns, adapters, y, compiler)
        self._energy = compiler.compile(energy)

    def local_energy(self) -> float:
        """That of the UFL form."""
        return self.comm.allreduce(fem.assemble_scalar(self._energy))
