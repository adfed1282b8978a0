"""The derivatives of a scalar UFL form by constants, functions and the mesh. Methods are collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives

from cn_dolfinx.core.forms import Compiler
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.unknowns import Unknowns
from cn_dolfinx.spaces.nodes import dof_sizes


def geometry_space(mesh: Mesh) -> fem.FunctionSpace:
    """With a node for each of the mesh's."""
    return fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())


def _owned(form: fem.Form) -> np.ndarray:
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array[: vector.index_map.size_local * vector.block_size]


class FormDerivatives:
    """Compiles each when it is first asked for. They are evaluated at the present values of all coefficients."""

    def __init__(self, form: ufl.Form, mesh: Mesh, compiler: Compiler) -> None:
        self._form, self._mesh, self._compiler = expand_derivatives(form), mesh, compiler
        self._compiled: dict[Any, fem.Form | None] = {}

    def _compile(self, form: ufl.Form) -> fem.Form | None:
        return self._compiler.compile(form) if form.integrals() else None

    def depends_on(self, control: Any) -> bool:
        """Whether a control occurs in the form."""
        return isinstance(control, Mesh) or control in (*self._form.constants(), *self._form.coefficients())

    def by_function(self, function: fem.Function) -> np.ndarray:
        """At its owned dofs."""
        if function not in self._compiled:
            test = ufl.TestFunction(function.function_space)
            is_used = self.depends_on(function)
            self._compiled[function] = (
                self._compile(expand_derivatives(ufl.derivative(self._form, function, test))) if is_used else None
            )
        form = self._compiled[function]
        return np.zeros(dof_sizes(function.function_space)[0]) if form is None else _owned(form)

    def by_shape(self, space: fem.FunctionSpace) -> np.ndarray:
        """At the owned dofs of the :func:`geometry_space`, with all functions carried along by their nodes."""
        if "shape" not in self._compiled:
            x = ufl.SpatialCoordinate(self._mesh)
            self._compiled["shape"] = self._compile(ufl.derivative(self._form, x, ufl.TestFunction(space)))
        form = self._compiled["shape"]
        return np.zeros(dof_sizes(space)[0]) if form is None else _owned(form)

    def by_constants(self, constants: Sequence[fem.Constant]) -> list[np.ndarray]:
        """All from one assembly."""
        used = tuple(filter(self.depends_on, constants))
        ends = np.cumsum([0, *(each.value.size for each in used)])
        if (key := tuple(map(id, used))) not in self._compiled:
            self._compiled[key] = self._compile(self._cell_by_cell(used, int(ends[-1]))) if used else None
        sums = np.zeros(ends[-1])
        if (form := self._compiled[key]) is not None:
            sums = self._mesh.comm.allreduce(_owned(form).reshape(-1, ends[-1]).sum(axis=0))
        found = dict(zip(key, np.split(sums, ends[1:-1]), strict=False))
        return [found.get(id(each), np.zeros(each.value.size)).reshape(each.value.shape) for each in constants]

    def _cell_by_cell(self, constants: Sequence[fem.Constant], count: int) -> ufl.Form:
        """A form whose vector has, for each cell, its share of the derivative by each entry."""
        variables, integrals = {each: ufl.variable(each) for each in constants}, []
        weights = ufl.TestFunction(fem.functionspace(self._mesh, ("DG", 0, (count,))))
        for integral in ufl.replace(self._form, variables).integrals():
            parts = [ufl.diff(integral.integrand(), each) for each in variables.values()]
            entries = [part[index] if index else part for part in parts for index in np.ndindex(part.ufl_shape)]
            tested = weights("+") if integral.integral_type() == "interior_facet" else weights
            integrals.append(integral.reconstruct(integrand=ufl.inner(ufl.as_vector(entries), tested)))
        return expand_derivatives(ufl.Form(integrals))


class Forms:
    """Those of a problem.

    Attributes:
        model: Of the work that the ``adjoint`` does against the model's forces.
    """

    def __init__(self, objective: Objective) -> None:
        self._mesh, self._compiler = objective.space.mesh, objective.compiler
        self.adjoint = Unknowns([fem.Function(each.function_space) for each in objective.unknowns.functions])
        work = (ufl.action(form, each) for form, each in zip(objective.forms, self.adjoint.functions, strict=True))
        self.model = FormDerivatives(sum(work), self._mesh, self._compiler)
        self._of_goals: dict[tuple[Any, ...], FormDerivatives] = {}

    def of_goal(self, form: ufl.Form) -> FormDerivatives:
        """Of an objective's form."""
        # Equal forms of other constants, functions or tags are different ones.
        tags = [integral.subdomain_data() for integral in form.integrals()]
        key = form.signature(), *map(id, (*form.constants(), *form.coefficients(), *tags))
        if key not in self._of_goals:
            self._of_goals[key] = FormDerivatives(form, self._mesh, self._compiler)
        return self._of_goals[key]
