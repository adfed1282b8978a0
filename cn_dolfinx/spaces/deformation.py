"""The deformation y, given as a function or as x + u."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

from petsc4py import PETSc

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.la.petsc import create_vector
from ufl.domain import extract_unique_domain

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.meshes.cells import CellMap, chunks, geometry_map, owned_cells, require_solid
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.embedding import Embedding
from cn_dolfinx.spaces.nodes import dof_sizes, function_map, is_lagrange, require_dof_vector, require_supported
from cn_dolfinx.spaces.parts import collapsed, leaves

NOT_FINITE = "y holds NaN or infinite values. Check how it was set, or whether an earlier solve diverged."
DISPLACEMENT_HINT = "If this is a displacement u, pass `x + u`."


_FORMS = (
    "y must be a Function that holds the deformation, or `x + u` with x = ufl.SpatialCoordinate(mesh). In place of the "
    "Function or of u may stand a whole part of a mixed Function w: `ufl.split(w)[k]` or `w.sub(k)`."
)


def _field(expression: Any) -> tuple[fem.Function, fem.FunctionSpace] | None:
    """The function that holds the dofs of an expression, and the space or sub-space of those."""
    if isinstance(expression, fem.Function):
        return expression, expression.function_space
    entries = expression.ufl_operands if isinstance(expression, ufl.classes.ListTensor) else ()
    if not entries or not all(isinstance(entry, ufl.classes.Indexed) for entry in entries):
        return None
    if isinstance(w := entries[0].ufl_operands[0], fem.Function) and w.ufl_element().is_mixed:
        for start, space in leaves(w.function_space):
            if list(map(repr, entries)) == [repr(w[start + k]) for k in range(space.value_size)]:
                return w, space
    return None


def _split(y: Any) -> tuple[fem.Function, fem.FunctionSpace, bool]:
    if field := _field(y):
        return *field, False
    if isinstance(y, ufl.classes.Sum):
        for x, u in (y.ufl_operands, y.ufl_operands[::-1]):
            if isinstance(x, ufl.SpatialCoordinate) and (field := _field(u)):
                if extract_unique_domain(x) != field[1].mesh.ufl_domain():
                    raise ValueError("In y = x + u, x and u belong to different meshes.")
                return *field, True
    raise TypeError(f"{_FORMS} This one is a {type(y).__name__} of another form.")


class Deformation:
    """A view of y that follows later changes of its function. Collective.

    Attributes:
        function: That of y or u in a space of its own. For a part of a mixed function it is a copy, as of the last
            :meth:`update`.
        holder: The user's function, which has the dofs.
        embedding: Of the dofs of ``function`` in those of ``holder``.
        first_component: Of the part, in the holder, and ``component`` the way to it through the sub-spaces.
    """

    def __init__(self, y: Any) -> None:
        self.holder, part, self.is_displacement = _split(y)
        self.mesh = part.mesh
        self.comm = self.mesh.comm
        self.dim = self.mesh.geometry.dim
        require_solid(self.mesh)
        if part.ufl_element().is_mixed:
            raise ValueError(f"{_FORMS} This one is a whole mixed Function, and not its BFS or Lagrange part.")
        self.space, self._places = collapsed(part)
        require_supported(self.space, "y")
        if tuple(part.value_shape) != (self.dim,):
            raise ValueError(f"y must be a vector with {self.dim} components, not of shape {tuple(part.value_shape)}.")
        self.function = self.holder if self._places is None else fem.Function(self.space)
        places = None if self._places is None else self._places[: dof_sizes(self.space)[0]]
        self.embedding = Embedding(self.comm, dof_sizes(self.holder.function_space)[0], places)
        self.first_component = next(
            k for k, each in leaves(self.holder.function_space) if list(each.component()) == list(part.component())
        )
        self.component = list(part.component())
        self.geometry = geometry_map(self.mesh)
        self._copy()

    def _copy(self) -> None:
        if self._places is not None:
            self.function.x.array[:] = self.holder.x.array[self._places]

    def update(self) -> None:
        """Bring the ghosts and the copy up to date. Collective."""
        self.holder.x.scatter_forward()
        self._copy()

    def is_held_by(self, function: fem.Function) -> bool:
        """Whether the dofs are among a function's. On a rank without any, they are."""
        own, other = self.holder.x.array, function.x.array
        return len(own) == len(other) and (not len(own) or np.shares_memory(own, other))

    def holder_vector(self, values: np.ndarray, add_to: PETSc.Vec | None = None) -> PETSc.Vec:
        """Values at the owned dofs, as a new ghosted vector like the holder's, or added to one. Collective."""
        if add_to is None:
            vector = create_vector([(self.holder.x.index_map, self.holder.x.block_size)])
            vector.array_w[:] = self.embedding.extended(values)
            vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
            return vector
        require_dof_vector(self.holder.function_space, add_to, "add_to")
        add_to.array[:] += self.embedding.extended(values)
        return add_to

    @property
    def parts(self) -> list[CellMap]:
        """The maps whose sum is y."""
        return [function_map(self.function), *([self.geometry] if self.is_displacement else [])]

    @property
    def degree(self) -> int:
        """Polynomial degree of y and x on the reference cell; along each axis, on boxes."""
        return max(self.space.element.basix_element.embedded_superdegree, self.geometry.element.degree)

    def values(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """y ``(cells, points, dim)`` at points of the reference cell."""
        return reduce(np.add, [part.values(points, cells) for part in self.parts])

    def derivatives(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Reference derivatives ``(cells, points, dim, dim)`` of y."""
        return reduce(np.add, [part.derivatives(points, cells) for part in self.parts])

    def _mean_stretch(self) -> float:
        midpoint = basix.geometry(self.mesh.basix_cell()).mean(axis=0, keepdims=True)
        sums = np.zeros(2)
        for cells in chunks(owned_cells(self.mesh)):
            sums += [
                np.linalg.norm(each.derivatives(midpoint, cells), axis=(2, 3)).sum() for each in (self, self.geometry)
            ]
        deformed, reference = self.comm.allreduce(sums)
        return deformed / reference

    def validate(self) -> None:
        """Update the ghosts, and raise if y is not finite or is plainly a displacement. Collective."""
        self.update()
        if on_any_rank(self.comm, not np.isfinite(self.function.x.array).all()):
            raise ValueError(NOT_FINITE)
        if not self.is_displacement:
            stretch = self._mean_stretch()
            if stretch < 1e-12:
                raise ValueError(f"y maps the whole body to one point, or each part of it. {DISPLACEMENT_HINT}")
            if stretch < 0.1 - 1e-9:
                raise ValueError(f"y shrinks the body to {stretch:.1%} of its size. {DISPLACEMENT_HINT}")


def _first_vector(functions: Sequence[fem.Function]) -> Any:
    """The first function, or part of one, that could be a displacement."""
    for function in functions:
        mesh = function.function_space.mesh
        for start, space in leaves(function.function_space):
            is_vector = tuple(space.value_shape) == (mesh.geometry.dim,) == (mesh.topology.dim,)
            if is_vector and (is_lagrange(space) or is_bfs(space)):
                part = [function[start + k] for k in range(space.value_size)]
                return ufl.as_vector(part) if len(space.component()) else function
    return None


def guess_deformation(functions: Sequence[fem.Function]) -> Deformation | None:
    """Of u and x + u, for the first vector u among functions, the one whose gradient is nearer to I. Collective."""
    if (u := _first_vector(functions)) is None:
        return None
    mesh = (y := Deformation(u)).mesh
    midpoint, cells = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True), owned_cells(mesh)
    of_u, of_x = y.derivatives(midpoint, cells), y.geometry.derivatives(midpoint, cells)
    if mesh.comm.allreduce(((of_u - of_x) ** 2 - of_u**2).sum()) < 0:
        return y
    return Deformation(ufl.SpatialCoordinate(mesh) + u)
