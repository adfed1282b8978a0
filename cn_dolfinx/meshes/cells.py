"""The geometry of cells, evaluated with NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
from dolfinx.mesh import CellType, Mesh, exterior_facet_indices

from cn_dolfinx.core.parallel import global_box

SIMPLICES = (CellType.triangle, CellType.tetrahedron)
BOXES = (CellType.quadrilateral, CellType.hexahedron)
CHUNK = 16384  # cells at a time, where a whole mesh would need large temporaries
_CACHED = 2**17  # derivatives at a time, which stay in the processor's cache


@dataclass(frozen=True)
class CellMap:
    """A piecewise polynomial: a scalar element, each cell's nodes, and the nodes' values ``(nodes, size)``."""

    element: Any
    nodes: np.ndarray
    coefficients: np.ndarray

    def values(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Values ``(cells, points, size)`` at points of the reference cell."""
        return self.element.tabulate(0, points)[0, :, :, 0] @ self.coefficients[self.nodes[cells]]

    def derivatives(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Reference derivatives ``(cells, points, size, dim)``."""
        table = self.element.tabulate(1, points)[1:, :, :, 0]
        flat = table.reshape(-1, table.shape[2]) @ self.coefficients[self.nodes[cells]]
        return flat.reshape(len(cells), *table.shape[:2], self.coefficients.shape[1]).transpose(0, 2, 3, 1)


def geometry_map(mesh: Mesh) -> CellMap:
    """The map from the reference cell to the undeformed body."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return CellMap(element, mesh.geometry.dofmaps[0], mesh.geometry.x[:, : mesh.geometry.dim])


def require_solid(mesh: Mesh) -> None:
    """Raise unless the mesh is a 2D body in the plane or a 3D body, in double precision."""
    if mesh.topology.cell_type not in SIMPLICES + BOXES:
        raise ValueError(
            f"Cells of type {mesh.topology.cell_name()} are not supported. "
            "Use triangles, quadrilaterals, tetrahedra or hexahedra."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        raise ValueError(
            f"The mesh has {mesh.topology.dim}D cells in {mesh.geometry.dim}D space. "
            "Shells are not supported; create a plane mesh with gdim=2."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise ValueError(f"The mesh has {mesh.geometry.x.dtype} coordinates. Create it with float64.")


def cell_names(mesh: Mesh) -> np.ndarray:
    """The index of each local cell in the mesh's input. A submesh has none, and gets names that depend on the ranks."""
    try:
        return np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:
        return mesh.topology.index_map(mesh.topology.dim).local_to_global(local_cells(mesh))


def owned_cells(mesh: Mesh) -> np.ndarray:
    """Local indices of the cells that this rank owns."""
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def local_cells(mesh: Mesh) -> np.ndarray:
    """Local indices of the owned cells and the ghosts."""
    return np.arange(len(mesh.geometry.dofmaps[0]), dtype=np.int32)


def chunks(cells: np.ndarray, size: int = CHUNK) -> list[np.ndarray]:
    """Split cells into at least one piece, of at most ``size`` each."""
    return [cells[start : start + size] for start in range(0, max(len(cells), 1), size)]


def determinant(matrices: np.ndarray) -> np.ndarray:
    """Determinants of 2x2 or 3x3 matrices; several times faster than ``np.linalg.det``."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    first, second, third = (m[0, i] * (m[1, i - 2] * m[2, i - 1] - m[1, i - 1] * m[2, i - 2]) for i in range(3))
    return np.asarray(first + second + third)


def determinants(maps: Sequence[CellMap], points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Those ``(cells, points)`` of the reference derivatives of the sum of some maps."""
    dim, result = points.shape[1], np.empty((len(cells), len(points)))
    # With the maps' nodes side by side, one product gives the sum, and each entry of its matrices is contiguous.
    table = (
        np.concatenate([each.element.tabulate(1, points)[1:, :, :, 0] for each in maps], axis=2).swapaxes(1, 2).copy()
    )
    size = max(_CACHED // (len(points) * dim**2), 1)
    for start in range(0, len(cells), size):
        part = cells[start : start + size]
        values = np.concatenate([each.coefficients[each.nodes[part]] for each in maps], axis=1)
        derivatives = np.ascontiguousarray(values.transpose(2, 0, 1))[:, None] @ table
        result[start : start + size] = determinant(derivatives.transpose(2, 3, 0, 1))
    return result


def cell_volumes(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """Volumes of cells, exact also for curved ones."""
    geometry, dim = geometry_map(mesh), mesh.topology.dim
    degree = geometry.element.degree
    degree = dim * (degree - 1) if mesh.topology.cell_type in SIMPLICES else dim * degree - 1
    points, weights = basix.make_quadrature(mesh.basix_cell(), degree)
    return np.concatenate([abs(determinants([geometry], points, part)) @ weights for part in chunks(cells)])


def midpoints(mesh: Mesh, cells: np.ndarray) -> np.ndarray:
    """The images ``(cells, dim)`` of the reference cell's centre."""
    return geometry_map(mesh).values(basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True), cells)[:, 0]


def bounding_box(mesh: Mesh) -> np.ndarray:
    """Lower and upper corner of the whole mesh. Collective."""
    return global_box(mesh.comm, mesh.geometry.x[:, : mesh.geometry.dim])


def diameter(mesh: Mesh) -> float:
    """Diagonal of the bounding box. Collective."""
    lower, upper = bounding_box(mesh)
    return float(np.linalg.norm(upper - lower))


def connect_facets(mesh: Mesh) -> None:
    """Make sure that facets know their cells, and cells their facets. Collective."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)


def cell_facets(mesh: Mesh) -> np.ndarray:
    """The facets ``(cells, sides)`` of each local cell. Collective."""
    connect_facets(mesh)
    dim = mesh.topology.dim
    return mesh.topology.connectivity(dim, dim - 1).array.reshape(-1, len(basix.topology(mesh.basix_cell())[dim - 1]))


def boundary_sides(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """The cell and its side, for each facet of the body's boundary that this rank owns. Collective."""
    facets = cell_facets(mesh)
    cells, sides = np.nonzero(np.isin(facets, exterior_facet_indices(mesh.topology), kind="table"))
    return cells.astype(np.int32), sides


def side_normals(mapping: Any, mesh: Mesh, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Outward unit normals ``(cells, dim)`` at the middle of one side of each cell, under a map."""
    cell, dim = mesh.basix_cell(), mesh.topology.dim
    normals = np.zeros((len(cells), dim))
    for side in np.unique(sides):
        vertices, normal = basix.topology(cell)[dim - 1][side], basix.cell.facet_outward_normals(cell)[side]
        middle = basix.geometry(cell)[vertices].mean(axis=0, keepdims=True)
        rows = mapping.derivatives(middle, cells[sides == side])[:, 0]
        # The cofactors take the place of the inverse, which a flat cell has not.
        cofactors = (
            rows[:, ::-1, ::-1] * [[1, -1], [-1, 1]] if dim == 2 else np.cross(rows[:, [1, 2, 0]], rows[:, [2, 0, 1]])
        )
        normals[sides == side] = cofactors @ normal * np.sign(determinant(rows))[:, None]
    return normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
