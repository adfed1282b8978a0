"""The deformed body as straight pieces, gathered on rank 0 in an order that does not depend on the ranks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import basix
import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.meshes.cells import boundary_sides, cell_names, determinant, owned_cells
from cn_dolfinx.meshes.pieces import reference_pieces
from cn_dolfinx.output.support import Support, off_boundary, support_of
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.nodes import function_map

if TYPE_CHECKING:
    import pyvista

# By dimension and number of corners: VTK's name of the cell, and its order of the corners.
_VTK = {
    (1, 2): ("LINE", [0, 1]),
    (2, 3): ("TRIANGLE", [0, 1, 2]),
    (2, 4): ("QUAD", [0, 1, 3, 2]),
    (3, 4): ("TETRA", [0, 1, 2, 3]),
    (3, 8): ("HEXAHEDRON", [0, 1, 3, 2, 4, 5, 7, 6]),
}


@dataclass(frozen=True)
class Patches:
    """Cells or boundary facets, each sampled on its own lattice, so that fields may jump between them.

    Attributes:
        shape: The reference cell of a patch.
        subdivisions: The steps of the lattice along an edge.
        points: The deformed lattice ``(patches, points, 3)``.
        fields: By name, values ``(patches, points, *shape)``.
    """

    shape: basix.CellType
    subdivisions: int
    points: np.ndarray
    fields: dict[str, np.ndarray]

    def _repeat(self, indices: np.ndarray) -> np.ndarray:
        starts = np.arange(len(self.points)) * self.points.shape[1]
        return (starts[:, None, None] + indices).reshape(-1, indices.shape[1])

    def grid(self) -> "pyvista.UnstructuredGrid":
        """The straight pieces, with the fields as point data."""
        import pyvista

        lattice, pieces = reference_pieces(self.shape, self.subdivisions)
        name, order = _VTK[lattice.shape[1], pieces.shape[1]]
        points, corners = self.points.reshape(-1, 3).copy(), self._repeat(pieces)
        if lattice.shape[1] == 3:
            # DOLFINx turns cells either way, and VTK would integrate over some with a negative volume.
            axes, mirror = ([1, 2, 3], [1, 0, 2, 3]) if name == "TETRA" else ([1, 2, 4], np.arange(8) ^ 1)
            mirrored = determinant(points[corners[:, axes]] - points[corners[:, :1]]) < 0
            corners[mirrored] = corners[mirrored][:, mirror]
        grid = pyvista.UnstructuredGrid({pyvista.CellType[name]: corners[:, order]}, points)
        for label, values in self.fields.items():
            if values.shape[2:] in ((2,), (2, 2)):  # VTK's vectors and tensors have three dimensions
                values = np.pad(values, [(0, 0)] * 2 + [(0, 1)] * (values.ndim - 2))
            values = values.reshape(grid.n_points, -1)
            grid.point_data[label] = values[:, 0] if values.shape[1] == 1 else values
        return grid

    def edges(self) -> "pyvista.PolyData":
        """The curved edges of the patches, without those of the subdivision."""
        import pyvista

        lattice, _ = reference_pieces(self.shape, self.subdivisions)
        ends = basix.geometry(self.shape)[np.array(basix.topology(self.shape)[1])]
        wanted = np.linspace(ends[:, 0], ends[:, 1], self.subdivisions + 1, axis=1)
        lines = self._repeat(np.linalg.norm(wanted[:, :, None] - lattice, axis=3).argmin(axis=2))
        lines = np.pad(lines, ((0, 0), (1, 0)), constant_values=lines.shape[1])
        return pyvista.PolyData(self.points.reshape(-1, 3).copy(), lines=lines.ravel())


def _check_field(field: Any, y: Deformation) -> None:
    if not isinstance(field, fem.Function):
        raise TypeError(f"The field must be a Function, not {type(field).__name__}. Interpolate it into one first.")
    V, element = field.function_space, field.ufl_element()
    if V.mesh.ufl_domain() != y.mesh.ufl_domain():
        raise ValueError(f"The field {field.name!r} belongs to another mesh than y. Interpolate it onto y's mesh.")
    if element.is_mixed or element.is_quadrature or len(V.component()) or V.element.basix_element.value_size > 1:
        raise ValueError(
            f"The field {field.name!r} must belong to a BFS, Lagrange or DG space that is no part of another space. "
            "Collapse it, or interpolate it into such a space."
        )


def _components(field: fem.Function) -> np.ndarray:
    """For each entry of the field's value, its place in a block of dofs."""
    shape = field.ufl_shape
    if field.function_space.dofmap.bs == math.prod(shape):
        return np.arange(math.prod(shape)).reshape(shape)
    row, column = np.sort(np.indices(shape), axis=0)[::-1]  # a symmetric tensor stores its lower triangle
    return row * (row + 1) // 2 + column


def validate(y: Deformation, fields: Sequence[fem.Function]) -> None:
    """Update the ghosts, and raise unless y and the fields can be sampled. Collective."""
    with collective(y.comm):
        for field in fields:
            _check_field(field, y)
    y.validate()
    for field in fields:
        field.x.scatter_forward()
        if on_any_rank(y.comm, not np.isfinite(field.x.array).all()):
            raise ValueError(f"The field {field.name!r} holds NaN or infinite values. Check how it was computed.")


def highest_degree(y: Deformation, fields: Sequence[fem.Function]) -> int:
    """The polynomial degree that covers y and the fields."""
    return max([y.degree, *(field.function_space.element.basix_element.embedded_superdegree for field in fields)])


def default_subdivisions(y: Deformation, fields: Sequence[fem.Function] = ()) -> int:
    """Steps along a cell's edge that make curves look smooth: many on a coarse mesh, one on a very fine one."""
    degree = highest_degree(y, fields)
    across = y.mesh.topology.index_map(y.dim).size_global ** (1 / y.dim)
    return 1 if degree == 1 else min(math.ceil((200 if y.dim == 2 else 40) / across), 16 if y.dim == 2 else 8)


def gather_patches(
    y: Deformation,
    fields: Sequence[fem.Function] = (),
    *,
    boundary: bool = False,
    subdivisions: int | None = None,
    displacement: bool = False,
    inset: float = 0.0,
    select: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Patches | None:
    """Sample y and the fields on all cells, or on the boundary's facets. Collective; None except on rank 0.

    The caller has run :func:`validate`. ``displacement`` adds y - x as a field of that name.
    ``inset`` moves the points by that share of the way to the middle of their cell.
    ``select`` tells from the deformed points ``(patches, points, dim)`` which patches to keep.
    A field that lives on the boundary is zero off it, where its polynomials would swing below zero.
    """
    n = default_subdivisions(y, fields) if subdivisions is None else subdivisions
    cell, dim = y.mesh.basix_cell(), y.dim - boundary
    if boundary:
        cells, sides = boundary_sides(y.mesh)
    else:
        cells = owned_cells(y.mesh)
        sides = np.zeros_like(cells)
    shape = basix.cell.subentity_types(cell)[dim][0]
    lattice, _ = reference_pieces(shape, n)
    weights = basix.create_element(basix.ElementFamily.P, shape, 1).tabulate(0, lattice)[0, :, :, 0]

    maps: list[Any] = [y, *map(function_map, fields), *[y.geometry] * displacement]
    sizes = [y.dim, *(field.function_space.dofmap.bs for field in fields), *[y.dim] * displacement]
    samples = np.empty((len(cells), len(lattice), sum(sizes)))
    for side, vertices in enumerate(basix.topology(cell)[dim]):
        points, chosen = weights @ basix.geometry(cell)[vertices], sides == side
        points += inset * (basix.geometry(cell).mean(axis=0) - points)
        samples[chosen] = np.concatenate([each.values(points, cells[chosen]) for each in maps], axis=2)
    for field, start, size in zip(fields, np.cumsum(sizes), sizes[1:], strict=False):
        if not boundary and support_of(field) is Support.BOUNDARY:
            samples[off_boundary(field.function_space, lattice, cells), start : start + size] = 0

    keys = np.column_stack([sides, cell_names(y.mesh)[cells]])
    kept = slice(None) if select is None else select(samples[:, :, : y.dim])
    parts = y.comm.gather((keys[kept], samples[kept]))
    if parts is None:
        return None
    keys, samples = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    points, *values = np.split(samples[np.lexsort(keys.T)], np.cumsum(sizes)[:-1], axis=2)
    named = {"displacement": points - values.pop()} if displacement else {}
    named |= {field.name: each[:, :, _components(field)] for field, each in zip(fields, values, strict=True)}
    return Patches(shape, n, np.pad(points, ((0, 0), (0, 0), (0, 3 - y.dim))), named)
