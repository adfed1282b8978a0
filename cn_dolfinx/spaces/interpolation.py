"""Interpolation of UFL expressions."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.domain import extract_domains

from cn_dolfinx.core.forms import compile_expression
from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.meshes.cells import local_cells
from cn_dolfinx.spaces.bfs import cell_axes, is_bfs
from cn_dolfinx.spaces.nodes import require_supported
from cn_dolfinx.spaces.transfer import transferred


def as_expression(value: Any, shape: tuple[int, ...]) -> Any:
    """Numbers, UFL, or a sequence of them, as a UFL expression of the given shape."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    try:
        expression = ufl.as_tensor(value) if isinstance(value, list | tuple) else ufl.as_ufl(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"Expected numbers or a UFL expression, not {value!r}. Write functions of position with "
            "ufl.SpatialCoordinate."
        ) from None
    if expression.ufl_shape != shape:
        raise ValueError(f"The value has the shape {expression.ufl_shape}, but the shape {shape} is needed.")
    return expression


def _components(expression: Any) -> list[Any]:
    return [expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)]


def _vertex_derivatives(V: fem.FunctionSpace, components: list[Any]) -> list[Any]:
    """The BFS dofs of an expression, by kind and then by component."""
    mesh, dim = V.mesh, V.mesh.topology.dim
    # As a piecewise constant, the Jacobian has no derivatives for the form compiler to work through.
    axes = fem.Function(fem.functionspace(mesh, ("DG", 0, (dim, dim))))
    axes.x.array.reshape(-1, dim, dim)[axes.function_space.dofmap.list[:, 0]] = cell_axes(mesh)

    def along(value: Any, k: int) -> Any:
        if not extract_domains(value):
            return ufl.zero()
        return apply_derivatives(apply_algebra_lowering(ufl.dot(ufl.grad(value), axes[:, k])))

    for k in range(dim):
        components = components + [along(value, k) for value in components]
    return components


class Interpolant:
    """The dofs of an expression in a space, compiled once and evaluated on demand."""

    def __init__(self, V: fem.FunctionSpace, expression: Any) -> None:
        self._V = V
        components = _components(expression)
        self._size = len(components)
        self._numbers, self._compiled = None, None
        if any(domain != V.mesh.ufl_domain() for domain in extract_domains(expression)):
            raise ValueError("The expression belongs to another mesh than the space.")
        if not extract_domains(expression):
            self._numbers = np.zeros((2**V.mesh.topology.dim if is_bfs(V) else 1, self._size))
            self._numbers[0] = [component(()) for component in components]
        elif is_bfs(V):
            jet = ufl.as_vector(_vertex_derivatives(V, components))
            self._compiled = compile_expression(jet, basix.geometry(V.mesh.basix_cell()), V.mesh)
        else:
            self._compiled = compile_expression(ufl.as_vector(components), V.element.interpolation_points, V.mesh)

    def evaluate(self, cells: np.ndarray) -> np.ndarray:
        """The dofs ``(cells, nodes of a cell, components)``."""
        shape = (len(cells), self._V.dofmap.list.shape[1], self._size)
        if self._numbers is not None:
            return np.broadcast_to(np.tile(self._numbers, (shape[1] // len(self._numbers), 1)), shape)
        assert self._compiled is not None
        return self._compiled.eval(self._V.mesh, cells).reshape(shape) if len(cells) else np.empty(shape)


def interpolate(function: fem.Function, expression: Any) -> None:
    """Set a BFS or Lagrange function from a UFL expression, from numbers, or from a function on another mesh.

    On BFS this takes the expression's exact values and derivatives at the vertices. Collective.
    """
    V = function.function_space
    with collective(V.mesh.comm):
        require_supported(V, "The function")
        expression = as_expression(expression, function.ufl_shape)
    if isinstance(expression, fem.Function) and expression.function_space.mesh is not V.mesh:
        values = transferred(expression, V)
    else:
        values = Interpolant(V, expression).evaluate(local_cells(V.mesh))
    if on_any_rank(V.mesh.comm, not np.isfinite(values).all()):
        raise ValueError("The expression, or on BFS a derivative of it, is NaN or infinite at a node of the space.")
    function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list] = values
    function.x.scatter_forward()
