"""How the Dirichlet data, the periodic gradient and the rigid bodies depend on the controls. Collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type

from cn_dolfinx.core.differences import changes
from cn_dolfinx.core.forms import compile_expression
from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.solvers.constraints.dirichlet import held_dofs, read_constraints
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.dirichlet import Condition
from cn_dolfinx.spaces.nodes import dof_sizes


def _holds(objective: Objective, bc: fem.DirichletBC, control: Any) -> bool:
    """Whether a control occurs in a condition's value."""
    if isinstance(bc, Condition):
        kind = ufl.SpatialCoordinate if isinstance(control, Mesh) else type(control)
        found = extract_type(bc.expression, kind)
        return bool(found) if isinstance(control, Mesh) else control in found
    if isinstance(control, Mesh) or isinstance(control, fem.Function) != hasattr(bc.g, "x"):
        return False
    given, own = (bc.g.x.array, control.x.array) if isinstance(control, fem.Function) else (bc.g.value, control.value)
    return on_any_rank(objective.comm, np.shares_memory(given, own))


class Data:
    """Those of one problem. ``forces`` are the derivatives by the values of the fixed dofs, at all owned dofs."""

    def __init__(self, objective: Objective, bcs: Sequence[fem.DirichletBC]) -> None:
        self._objective, self._bcs, later = objective, list(bcs), np.zeros(objective.sizes[0], dtype=bool)
        self._decided: list[np.ndarray] = []
        for bc in reversed(bcs):
            held = held_dofs(objective.unknowns, [bc])
            self._decided.insert(0, held & ~later)
            later |= held

    def _targets(self, with_conditions: bool) -> np.ndarray:
        unknowns, values = self._objective.unknowns, np.zeros(self._objective.sizes[0])
        for dofs, targets in (unknowns.given_freedoms(), *([read_constraints(unknowns, self._bcs)] * with_conditions)):
            values[dofs] = targets
        return values

    def _loads(self) -> np.ndarray:
        self._objective.bodies.read_loads()
        return self._objective.bodies.loads()

    def by_constant(self, constant: fem.Constant, forces: np.ndarray, adjoint: np.ndarray) -> np.ndarray | None:
        """Through the fixed values, and the loads on rigid bodies. None if neither depends on it."""
        objective, parts = self._objective, []
        is_held = any([_holds(objective, bc, constant) for bc in self._bcs])
        reads = [(lambda: self._targets(is_held), forces, objective.length)] * (
            is_held or bool(objective.unknowns.freedoms)
        )
        reads += [(self._loads, adjoint, objective.largest(self._loads()) or 1.0)] if objective.bodies else []
        for read, weights, scale in reads:
            if (found := changes(constant, read, objective.largest, scale)) is not None:
                parts.append([objective.dot(weights, above - below) / width for below, above, width in found])
        return np.sum(parts, axis=0).reshape(constant.value.shape) if parts else None

    def by_field(self, control: fem.Function | Mesh, space: fem.FunctionSpace, forces: np.ndarray) -> np.ndarray | None:
        """At the owned dofs of a function's space, or of the geometry's. None if no condition depends on it."""
        objective, total, is_used = self._objective, la.vector(space.dofmap.index_map, space.dofmap.index_map_bs), False
        for bc, decided in zip(self._bcs, self._decided, strict=True):
            if not _holds(objective, bc, control):
                continue
            is_used, dofs = True, np.flatnonzero(decided)
            sources = self._sources(bc, dofs)
            if isinstance(bc, Condition):
                _through_expression(bc, control, space, sources, forces[dofs], total.array)
            else:
                np.add.at(total.array, sources, forces[dofs])
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: dof_sizes(space)[0]] if is_used else None

    def _sources(self, bc: fem.DirichletBC, dofs: np.ndarray) -> np.ndarray:
        """The local dofs of a condition's function that some fixed dofs take their values from."""
        unknowns, given, values = self._objective.unknowns, bc.g.x.array, np.zeros(self._objective.sizes[0])
        kept, given[:] = given.copy(), np.arange(len(given))
        held = held_dofs(unknowns, [bc])
        for function, start, stop in zip(unknowns.functions, unknowns.starts, unknowns.starts[1:], strict=False):
            if held[start:stop].any():
                bc.set(local := np.zeros(len(function.x.array)))
                values[start:stop] = local[: stop - start]
        given[:] = kept
        return values[dofs].astype(int)


def _through_expression(
    bc: Condition, control: Any, space: fem.FunctionSpace, sources: np.ndarray, forces: np.ndarray, out: np.ndarray
) -> None:
    """Add the transposed derivative of a condition's interpolation to the local dofs of a control."""
    V, expression = bc.own_space, bc.expression
    if is_bfs(V):
        raise ValueError("On BFS, Dirichlet data have derivatives by Constants alone.")
    if isinstance(control, Mesh):
        x, control = ufl.SpatialCoordinate(control), fem.Function(space)
        expression = ufl.replace(expression, {x: x + control})
    change = expand_derivatives(ufl.derivative(expression, control, ufl.TrialFunction(space)))
    compiled = compile_expression(change, V.element.interpolation_points, V.mesh)
    nodes, components = np.divmod(sources, V.dofmap.bs)
    cells, places = np.divmod(np.unique(V.dofmap.list, return_index=True)[1][nodes], V.dofmap.list.shape[1])
    if len(cells):
        values = compiled.eval(V.mesh, cells.astype(np.int32))
        values = values.reshape(len(cells), V.dofmap.list.shape[1], -1, values.shape[-1])
        rows = values[np.arange(len(cells)), places, components * bool(expression.ufl_shape)]
        block = space.dofmap.bs
        columns = (block * space.dofmap.list[cells][:, :, None] + np.arange(block)).reshape(len(cells), -1)
        np.add.at(out, columns, forces[:, None] * rows)
