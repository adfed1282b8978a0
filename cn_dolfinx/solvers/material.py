"""The stiffness of the body, as the terms ask for it."""

import itertools
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from cn_dolfinx.meshes.cells import cell_volumes, local_cells, midpoints
from cn_dolfinx.solvers.objective import Objective


class CellModuli:
    """A :class:`Material`. Only integrals over cells count, and a shear has no bulk modulus in it."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._others = objective, objective.dofs
        self._first: np.ndarray | None = None

    @cached_property
    def _parts(self) -> tuple[fem.Form | None, fem.Function, fem.Constant]:
        objective, mesh = self._objective, self._objective.space.mesh
        dim, start = mesh.geometry.dim, 0 if objective.y is None else objective.y.first_component
        centres, shear = fem.Function(fem.functionspace(mesh, ("DG", 0, (dim,)))), fem.Constant(mesh, np.eye(dim))
        weight, integrals = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0))), []
        tangent = expand_derivatives(objective.tangent) if isinstance(objective.tangent, ufl.Form) else ufl.Form([])
        for integral in tangent.integrals_by_type("cell"):
            if integral.ufl_domain().topological_dimension == dim:
                field = shear * (ufl.SpatialCoordinate(integral.ufl_domain()) - centres)
                if (size := tangent.arguments()[0].ufl_shape[0]) > dim:
                    field = ufl.as_vector([field[k - start] if start <= k < start + dim else 0 for k in range(size)])
                integrand = ufl.replace(integral.integrand(), dict.fromkeys(tangent.arguments(), field))
                integrals.append(integral.reconstruct(integrand=integrand * weight))
        form = expand_derivatives(ufl.Form(integrals))
        return objective.compiler.compile(form) if form.integrals() else None, centres, shear

    def fixed_dofs(self) -> np.ndarray:
        """The owned dofs that Dirichlet conditions fix, among those of the function that holds y."""
        return self._objective.constraints.supports(self._objective.holder)

    def remember(self) -> None:
        """Keep the present moduli as lower bounds. A material that has yielded shows none when it is taken back."""
        self._first = self._measure()

    def _total(self, moduli: np.ndarray) -> float:
        return self._objective.comm.allreduce(float(moduli[np.isfinite(moduli)].sum()))

    def sign(self) -> float:
        """-1 for a residual that is written as the outer forces less the inner ones, and else 1. Collective."""
        return (
            -1.0 if self._first is not None and (self._total(self._first) or self._total(self._measure())) < 0 else 1.0
        )

    def cell_moduli(self) -> np.ndarray:
        """The modulus of each local cell in the undeformed body; 0 where it has no energy. Collective."""
        if self._first is None:
            return self._measure()
        sign = self.sign()
        return np.fmax(sign * self._measure(), sign * np.where(np.isfinite(self._first), self._first, np.nan))

    def _measure(self) -> np.ndarray:
        objective, (form, centres, shear) = self._objective, self._parts
        mesh, cells = objective.space.mesh, local_cells(objective.space.mesh)
        if form is None:
            return np.zeros(len(cells))
        dim, dofs = mesh.geometry.dim, objective.dofs
        centres.x.array.reshape(-1, dim)[centres.function_space.dofmap.list[:, 0]] = midpoints(mesh, cells)
        # The other fields are taken as they were at first, so that no pressure counts as a stiffness.
        objective.move_to(np.where(objective.is_other, self._others, objective.undeformed))
        works = []
        for a, b in itertools.combinations(np.eye(dim), 2):
            shear.value = np.outer(a, b) + np.outer(b, a)
            vector = fem.assemble_vector(form)
            vector.scatter_forward()
            works.append(vector.array[centres.function_space.dofmap.list[:, 0]])
        objective.move_to(dofs)
        return np.mean(works, axis=0) / (4 * cell_volumes(mesh, cells))
