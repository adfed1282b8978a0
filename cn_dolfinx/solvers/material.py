"""The stiffness of the body, as the terms ask for it."""

import itertools
import weakref
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from cn_dolfinx.meshes.cells import cell_volumes, local_cells, midpoints
from cn_dolfinx.solvers.objective import Objective

_SQUASHES = (0.2, 0.02)  # of a length; an energy that is cut off before the second shows its growth at the first
_STIFFENING = 10  # shear moduli; a logarithm of the volume gains 24 at the first squash, and Hooke's law none
_UNNOTICED = 1e-6  # of the change that an equation for the volume has in a squash


class CellModuli:
    """A :class:`Material`. Only integrals over cells count, and a shear has no bulk modulus in it."""

    def __init__(self, objective: Objective) -> None:
        # A term of the objective may keep this object, and a cycle would be freed on each rank at its own time.
        self._objective: Objective = weakref.proxy(objective)
        self._others = objective.dofs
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

    def resisting_moduli(self, is_axisymmetric: bool) -> np.ndarray:
        """:meth:`cell_moduli` where the model resists a loss of all volume, as Hooke's law does not; else 0."""
        moduli, axes = self.cell_moduli(), np.eye(self._objective.space.mesh.geometry.dim)
        moduli = np.where(np.isfinite(moduli) & (moduli > 0), moduli, 0)
        if self._constrains_volume(is_axisymmetric):
            return moduli
        along = np.outer(axes[1], axes[1])
        rest, *squashed = (self._stiffness([along], 1 + (length - 1) * axes[1]) for length in (1, *_SQUASHES))
        with np.errstate(invalid="ignore"):
            return moduli * ~(self.sign() * (np.array(squashed) - rest) <= _STIFFENING * moduli).all(axis=0)

    def _constrains_volume(self, is_axisymmetric: bool) -> bool:
        """Whether the equations of other fields, such as a pressure, feel a squash only if it changes det F."""
        objective = self._objective
        if not objective.is_mixed:
            return False
        dofs, dim, forces = objective.dofs, objective.space.mesh.geometry.dim, []
        is_along, length = np.arange(dim) == 1, _SQUASHES[0]
        wider = length ** (-1 / (dim - 1 + is_axisymmetric))
        for stretches in (1.0, np.where(is_along, length, 1), np.where(is_along, length, wider)):
            self._stretch(stretches)
            forces.append(objective.local_forces() * objective.is_other)
        objective.move_to(dofs)
        lost, kept = (objective.largest(each - forces[0]) for each in forces[1:])
        return kept < _UNNOTICED * lost

    def _stretch(self, stretches: np.ndarray | float) -> None:
        """Deform the body uniformly along the axes."""
        objective = self._objective
        # The other fields are taken as they were at first, so that no pressure counts as a stiffness.
        dofs = np.where(objective.is_other, self._others, objective.undeformed)
        if np.any(stretches != 1):
            dofs[objective.part.places] += (objective.identity * (stretches - 1)).ravel()
        objective.move_to(dofs)

    def _measure(self) -> np.ndarray:
        axes = itertools.combinations(np.eye(self._objective.space.mesh.geometry.dim), 2)
        return self._stiffness([np.outer(a, b) + np.outer(b, a) for a, b in axes], 1.0) / 4

    def _stiffness(self, strains: list[np.ndarray], stretches: np.ndarray | float) -> np.ndarray:
        """Of each local cell of the stretched body, per volume: the mean for some uniform strains."""
        objective, (form, centres, strain) = self._objective, self._parts
        mesh, cells = objective.space.mesh, local_cells(objective.space.mesh)
        if form is None:
            return np.zeros(len(cells))
        dim, dofs = mesh.geometry.dim, objective.dofs
        centres.x.array.reshape(-1, dim)[centres.function_space.dofmap.list[:, 0]] = midpoints(mesh, cells)
        self._stretch(stretches)
        works = []
        for each in strains:
            strain.value = each
            vector = fem.assemble_vector(form)
            vector.scatter_forward()
            works.append(vector.array[centres.function_space.dofmap.list[:, 0]])
        objective.move_to(dofs)
        return np.mean(works, axis=0) / cell_volumes(mesh, cells)
