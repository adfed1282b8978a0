"""The stiffness of the body, as the terms ask for it."""

import itertools
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from cn_dolfinx.core.forms import compile_form
from cn_dolfinx.meshes.cells import cell_volumes, local_cells, midpoints
from cn_dolfinx.solvers.objective import Objective


class CellModuli:
    """A :class:`Material`. Only integrals over cells count, and a shear has no bulk modulus in it."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    @cached_property
    def _parts(self) -> tuple[fem.Form | None, fem.Function, fem.Constant]:
        V = self._objective.space
        mesh, dim = V.mesh, V.mesh.geometry.dim
        centres, shear = fem.Function(fem.functionspace(mesh, ("DG", 0, (dim,)))), fem.Constant(mesh, np.eye(dim))
        weight = ufl.TestFunction(fem.functionspace(mesh, ("DG", 0)))
        field = shear * (ufl.SpatialCoordinate(mesh) - centres)
        tangent = expand_derivatives(self._objective.tangent)
        arguments = dict.fromkeys(tangent.arguments(), field)
        integrals = [
            integral.reconstruct(integrand=ufl.replace(integral.integrand(), arguments) * weight)
            for integral in tangent.integrals_by_type("cell")
        ]
        return compile_form(ufl.Form(integrals), mesh.comm) if integrals else None, centres, shear

    def fixed_dofs(self) -> np.ndarray:
        """The owned dofs that Dirichlet conditions fix."""
        return self._objective.fixed

    def cell_moduli(self) -> np.ndarray:
        """The modulus of each local cell in the undeformed body; 0 where it has no energy. Collective."""
        objective, (form, centres, shear) = self._objective, self._parts
        mesh, cells = objective.space.mesh, local_cells(objective.space.mesh)
        if form is None:
            return np.zeros(len(cells))
        dim, dofs = mesh.geometry.dim, objective.dofs
        centres.x.array.reshape(-1, dim)[centres.function_space.dofmap.list[:, 0]] = midpoints(mesh, cells)
        objective.move_to(objective.undeformed)
        works = []
        for a, b in itertools.combinations(np.eye(dim), 2):
            shear.value = np.outer(a, b) + np.outer(b, a)
            vector = fem.assemble_vector(form)
            vector.scatter_forward()
            works.append(vector.array[centres.function_space.dofmap.list[:, 0]])
        objective.move_to(dofs)
        return np.mean(works, axis=0) / (4 * cell_volumes(mesh, cells))
