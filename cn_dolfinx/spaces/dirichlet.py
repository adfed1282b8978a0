"""Dirichlet conditions that know which BFS dofs a facet determines."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.meshes.cells import boundary_sides, cell_facets, cell_names, geometry_map
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.interpolation import Interpolant, as_expression
from cn_dolfinx.spaces.nodes import require_supported
from cn_dolfinx.spaces.parts import collapsed

Where = Callable[[np.ndarray], np.ndarray] | np.ndarray | list[int]


class Condition(fem.DirichletBC):
    """A native DOLFINx condition whose values follow a UFL expression."""

    def __init__(
        self, V: fem.FunctionSpace, own: fem.FunctionSpace, places: np.ndarray | None, expression: Any,
        nodes: np.ndarray, component: int | None,
    ) -> None:  # fmt: skip
        self._values, self._nodes, self.own_space, self.expression = fem.Function(own), nodes, own, expression
        self._interpolant = Interpolant(own, expression)
        self._cells = np.flatnonzero(np.isin(own.dofmap.list, nodes).any(axis=1)).astype(np.int32)
        self._columns = slice(None) if component is None else slice(component, component + 1)
        if component is None and places is None:
            native = fem.dirichletbc(self._values, nodes)
        else:
            dofs = (nodes[:, None] * own.dofmap.bs + np.arange(own.dofmap.bs, dtype=np.int32)[self._columns]).ravel()
            pairs = np.array([dofs if places is None else places[dofs], dofs])
            # DOLFINx takes the owned dofs to come first.
            pairs = np.ascontiguousarray(pairs[:, np.argsort(pairs[0])])
            part = V if component is None else V.sub(component)
            native = fem.dirichletbc(self._values, list(pairs), part)  # type: ignore[arg-type]
        super().__init__(native._cpp_object)
        self.update()

    def update(self) -> None:
        """Evaluate the expression again. Our problems do so at each solve. Collective."""
        V = self._values.function_space
        values = self._values.x.array.reshape(-1, V.dofmap.bs).copy()
        values[V.dofmap.list[self._cells], self._columns] = self._interpolant.evaluate(self._cells)
        if on_any_rank(V.mesh.comm, not np.isfinite(values[self._nodes, self._columns]).all()):
            raise ValueError(
                "The Dirichlet value, or on BFS a derivative of it, is NaN or infinite on the marked facets. "
                "Check its expression and the constants in it."
            )
        self._values.x.array[:] = values.ravel()
        self._values.x.scatter_forward()


def _marked_sides(mesh: Mesh, marker: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The boundary facets whose vertices all satisfy the marker."""
    cells, sides = boundary_sides(mesh)
    dim = mesh.topology.dim
    # The nodes themselves: the cell's map adds round-off on some processors, by which x <= 0.5 would lose a facet.
    geometry, vertices = geometry_map(mesh), np.array(basix.topology(mesh.basix_cell())[dim - 1])
    corners = geometry.coefficients[geometry.nodes[cells[:, None], vertices[sides]]]
    points = np.zeros((3, corners.size // dim))
    points[:dim] = corners.reshape(-1, dim).T
    with collective(mesh.comm):
        marked = np.asarray(marker(points))
        if marked.shape != points.shape[1:] or (marked.size and marked.dtype.kind not in "biu"):
            raise ValueError(
                f"The marker must return one boolean a point, as np.isclose(x[0], 1) does, but returned "
                f"{marked.dtype} of the shape {marked.shape}."
            )
    chosen = marked.reshape(corners.shape[:2]).all(axis=1)
    return cells[chosen], sides[chosen]


def _listed_sides(mesh: Mesh, where: Any) -> tuple[np.ndarray, ...]:
    facets = cell_facets(mesh)
    with collective(mesh.comm):
        indices = np.asarray(where)
        if indices.size and (indices.dtype.kind not in "iu" or indices.ndim != 1):
            raise TypeError("where must be a marker function or an array of facet indices, such as tags.find(1).")
        if indices.size and not (indices.min() >= 0 and indices.max() <= facets.max(initial=-1)):
            raise ValueError("where holds an index that is no facet of this rank's part of the mesh.")
    return np.nonzero(np.isin(facets, indices))


def chosen_sides(mesh: Mesh, where: Where) -> tuple[np.ndarray, ...]:
    """The local cell and its side, for the facets of a marker or of a list. Collective."""
    return _marked_sides(mesh, where) if callable(where) else _listed_sides(mesh, where)


def facet_keys(mesh: Mesh, where: Where, name: str) -> np.ndarray:
    """The sorted keys of the chosen facets of the boundary, from all ranks. Collective."""
    chosen, outer = (
        8 * cell_names(mesh)[cells] + sides for cells, sides in (chosen_sides(mesh, where), boundary_sides(mesh))
    )
    keys = np.unique(np.concatenate(mesh.comm.allgather(np.intersect1d(chosen, outer))))
    if not len(keys):
        raise ValueError(
            f"{name} matches no facet. Only boundary facets count, and only if all their vertices are marked; compare "
            "coordinates with np.isclose."
        )
    return keys


def _side_dofs(V: fem.FunctionSpace, normal_derivative: bool) -> np.ndarray:
    """For each side of the reference cell, the local nodes to fix."""
    dim = V.mesh.topology.dim
    closures = np.array(V.element.basix_element.entity_closure_dofs[dim - 1])
    if normal_derivative or not is_bfs(V):
        return closures
    vertices = np.array(basix.topology(V.mesh.basix_cell())[dim - 1])
    tangential = np.bitwise_or.reduce(vertices ^ vertices[:, :1], axis=1)
    return closures[(closures % 2**dim) & ~tangential[:, None] == 0].reshape(len(closures), -1)


def dirichletbc(
    V: fem.FunctionSpace, value: Any, where: Where, component: int | None = None, *, normal_derivative: bool = False
) -> Condition:
    """Prescribe a function's value on facets. On BFS this fixes the value and the tangential derivatives.

    Collective.

    Args:
        V: A BFS or Lagrange space, or such a part ``W.sub(k)`` of a mixed one.
        value: Numbers or UFL. Constants and functions in it are read again at each solve.
        where: A marker of points ``(3, n)``, which selects the boundary facets whose vertices it all accepts,
            or local facet indices.
        component: Fix only this component, to a scalar value.
        normal_derivative: On BFS, fix the normal derivative too, to that of ``value``.
    """
    mesh, given = V.mesh, V
    if V.ufl_element().is_mixed:
        raise ValueError("V must be a BFS or continuous Lagrange space. Of a mixed space W, pass the part W.sub(k).")
    V, places = collapsed(given)
    with collective(mesh.comm):
        require_supported(V, "The unknown")
        shape = tuple(V.value_shape)
        if component is not None and not (len(shape) == 1 and component in range(shape[0])):
            raise ValueError(f"component = {component} does not exist in a space of the shape {shape}.")
        if normal_derivative and not is_bfs(V):
            raise ValueError("normal_derivative=True needs a BFS space: a Lagrange space has no such dofs.")
        expression = as_expression(value, shape if component is None else ())
    cells, sides = chosen_sides(mesh, where)
    if not on_any_rank(mesh.comm, len(cells)):
        raise ValueError(
            "The boundary marker matches no facet. Only boundary facets count, and only if all their vertices "
            "are marked; compare coordinates with np.isclose."
        )
    # A rank can hold a node of a marked facet without holding the facet.
    marks = la.vector(V.dofmap.index_map)
    marks.array[V.dofmap.list[cells[:, None], _side_dofs(V, normal_derivative)[sides]]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return Condition(given, V, places, expression, np.flatnonzero(marks.array).astype(np.int32), component)
