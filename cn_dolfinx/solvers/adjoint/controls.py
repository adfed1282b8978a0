"""Sums up the derivatives by the constants, functions and mesh that a user names. Methods are collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from cn_dolfinx.core.parallel import collective, warn
from cn_dolfinx.solvers.adjoint.data import Data
from cn_dolfinx.solvers.adjoint.forms import FormDerivatives, geometry_space
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.nodes import dof_sizes
from cn_dolfinx.terms.pullback import Pullback


def _space(objective: Objective, control: Any) -> fem.FunctionSpace | None:
    """That of a control's derivative, unless it is a constant."""
    if isinstance(control, fem.Constant):
        return None
    if isinstance(control, fem.Function):
        if any(control is each for each in objective.unknowns.functions):
            raise ValueError("A control is the unknown itself. Name the data that it depends on.")
        return control.function_space
    if not isinstance(control, Mesh):
        raise TypeError(f"A control must be a fem.Constant, a fem.Function or the mesh, not {control!r}.")
    V = objective.space
    if control is not V.mesh:
        raise ValueError("The mesh among the controls is not that of the problem.")
    if is_bfs(V) or (objective.terms and V.element.basix_element.degree < control.geometry.cmaps[0].degree):
        raise ValueError(
            "A derivative by the shape needs Lagrange elements of at least the degree of the mesh's cells."
        )
    for adapter in objective.given_adapters:
        if not adapter.follows_shape:
            raise ValueError("A derivative by the shape needs terms of ours: SurfaceContact or FluidPressure.")
    return geometry_space(control)


class Controls:
    """Takes the Dirichlet conditions, and all forms that the controls may occur in."""

    def __init__(
        self,
        objective: Objective,
        controls: Sequence[Any],
        bcs: Sequence[fem.DirichletBC],
        forms: Sequence[FormDerivatives],
    ) -> None:
        self._objective, self._controls, self._data = objective, list(controls), Data(objective, bcs)
        with collective(objective.comm):
            self._spaces = [_space(objective, each) for each in controls]
        self._sums = [
            np.zeros(each.value.shape if space is None else dof_sizes(space)[0])
            for each, space in zip(controls, self._spaces, strict=True)
        ]
        self._is_used = [any(form.depends_on(each) for form in forms) for each in controls]
        if (
            objective.constraints.linkage is not None
            and objective.joints
            and any(isinstance(k, Mesh) for k in controls)
        ):
            warn("The derivative by the shape holds only where tied, periodic and rolling facets stay as they are.")

    def _add(self, number: int, part: np.ndarray | None, share: float = 1.0) -> None:
        if part is not None:
            self._sums[number] += share * part
            self._is_used[number] = True

    def add(
        self, forms: Sequence[FormDerivatives], terms: Sequence[Pullback], adjoint: np.ndarray, at_supports: np.ndarray,
        by_positions: np.ndarray, shares: dict[fem.Constant, float],
    ) -> None:  # fmt: skip
        """The part of one state, given the derivatives by the fixed values and, through the terms, by the nodes."""
        constants = [each for each in self._controls if isinstance(each, fem.Constant)]
        of_forms = iter(zip(*(form.by_constants(constants) for form in forms), strict=True))
        for number, (control, space) in enumerate(zip(self._controls, self._spaces, strict=True)):
            if space is None:
                share = shares.get(control, 1.0)
                self._sums[number] += share * sum(next(of_forms))
                for part in (
                    self._data.by_constant(control, at_supports, adjoint),
                    *(k.by_constant(control) for k in terms),
                ):
                    self._add(number, part, share)
                continue
            self._add(number, self._data.by_field(control, space, at_supports))
            if isinstance(control, Mesh):
                self._sums[number] += sum(form.by_shape(space) for form in forms) + self._at_geometry(
                    space, by_positions
                )
            else:
                self._sums[number] += sum(form.by_function(control) for form in forms)
                for term in terms:
                    term.require_independent(control)

    def add_start(self, terms: Sequence[Pullback], later: np.ndarray, shares: dict[fem.Constant, float]) -> None:
        """The part that comes from where the body and the obstacles were before the first increment."""
        objective, on_bodies = self._objective, self._objective.bodies.gathered(later)
        by_positions = sum((objective.of_pullback(each.start(on_bodies)) for each in terms), later)
        for number, (control, space) in enumerate(zip(self._controls, self._spaces, strict=True)):
            if space is None:
                for term in terms:
                    self._add(number, term.by_constant(control), shares.get(control, 1.0))
            elif isinstance(control, Mesh):
                self._sums[number] += self._at_geometry(space, by_positions)

    def _at_geometry(self, space: fem.FunctionSpace, by_positions: np.ndarray) -> np.ndarray | float:
        """From derivatives by the dofs of y = x + u, by the transpose of the interpolation of x."""
        objective, V = self._objective, self._objective.space
        if objective.y is None or not objective.y.is_displacement or not objective.terms:
            return 0.0
        forces = objective.part.restricted(by_positions).reshape(-1, V.dofmap.bs)
        table = space.element.basix_element.tabulate(0, V.element.interpolation_points)[0, :, :, 0]
        cells, places = np.divmod(np.unique(V.dofmap.list, return_index=True)[1][: len(forces)], len(table))
        total = la.vector(space.dofmap.index_map, V.dofmap.bs)
        np.add.at(
            total.array.reshape(-1, V.dofmap.bs), space.dofmap.list[cells], table[places, :, None] * forces[:, None]
        )
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: dof_sizes(space)[0]]

    def results(self) -> list[Any]:
        """An array for a constant, and else a function."""
        results: list[Any] = []
        for number, (space, values, is_used) in enumerate(zip(self._spaces, self._sums, self._is_used, strict=True)):
            if not is_used:
                raise ValueError(
                    f"Nothing depends on control number {number}: it is not in the model, the objective, the "
                    "conditions or the contact. Pass the same object that they were made with."
                )
            results.append(values if space is None else fem.Function(space))
            if space is not None:
                results[-1].x.array[: len(values)] = values
                results[-1].x.scatter_forward()
        return results
