"""Carries a function to another mesh of the same body, as for a start from a coarser solution."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import cKDTree

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.meshes.cells import BOXES, CellMap, chunks, geometry_map, local_cells, owned_cells
from cn_dolfinx.spaces.nodes import function_map, require_supported


class _Whole:
    """A function with all of its cells, on each rank."""

    def __init__(self, source: fem.Function) -> None:
        mesh = source.function_space.mesh
        source.x.scatter_forward()
        self._geometry, self._function = geometry_map(mesh), function_map(source)
        self._corners, self._dofs = (self._gathered(mesh, each) for each in (self._geometry, self._function))
        self._boxes = mesh.topology.cell_type in BOXES
        self._middle = basix.geometry(mesh.basix_cell()).mean(axis=0)
        self._tree = cKDTree(self._corners.mean(axis=1))

    @staticmethod
    def _gathered(mesh: Mesh, part: CellMap) -> np.ndarray:
        return np.concatenate(mesh.comm.allgather(part.coefficients[part.nodes[owned_cells(mesh)]]))

    def _pull_back(self, points: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Reference coordinates in the cells, and how far outside they lie."""
        corners, local = self._corners[cells], self._middle[None]
        for _ in range(12):
            jets = self._geometry.element.tabulate(1, local)[..., 0].swapaxes(0, 1) @ corners
            residuals = points - jets[:, 0]
            if (abs(residuals).max(axis=1) <= 1e-11 * abs(jets[:, 1:]).max(axis=(1, 2))).all():
                break
            local = (local + np.linalg.solve(jets[:, 1:].swapaxes(1, 2), residuals[..., None])[..., 0]).clip(-0.6, 1.6)
        local = np.broadcast_to(local, points.shape)
        return local, np.maximum(-local.min(axis=1), (local.max(axis=1) if self._boxes else local.sum(axis=1)) - 1)

    def values(self, points: np.ndarray, hints: np.ndarray) -> np.ndarray:
        """The function at points, each of which has a hint close by that lies in no other body."""
        cells = self._tree.query(hints)[1]
        local, outside = map(np.array, self._pull_back(points, cells))
        rest = np.flatnonzero(outside > 1e-9)
        for others in self._tree.query(hints[rest], np.arange(min(40, self._tree.n)) + 1)[1].T[1:]:
            open_ = outside[rest] > 1e-9
            if not open_.any():
                break
            found, beyond = self._pull_back(points[rest[open_]], others[open_])
            better = beyond < outside[rest[open_]]
            rows = rest[open_][better]
            cells[rows], local[rows], outside[rows] = others[open_][better], found[better], beyond[better]
        if not (outside < 0.5).all():
            raise ValueError(f"The point {points[outside.argmax()]} lies outside the mesh of the given function.")
        return (self._function.element.tabulate(0, local)[0].swapaxes(1, 2) @ self._dofs[cells])[:, 0]


def transferred(source: fem.Function, V: fem.FunctionSpace) -> np.ndarray:
    """The dofs ``(cells, nodes of a cell, components)`` in V of a function on another mesh. Collective."""
    with collective(V.mesh.comm):
        require_supported(source.function_space, "A function on another mesh")
        if source.function_space.mesh.geometry.dim != V.mesh.geometry.dim:
            raise ValueError("The two meshes differ in their dimension.")
    whole, element, geometry = _Whole(source), V.element.basix_element, geometry_map(V.mesh)
    points, which = np.unique(element.points, axis=0, return_inverse=True)
    matrix = element.interpolation_matrix @ np.eye(len(points))[which]
    parts = [np.empty((0, len(matrix), V.dofmap.bs))]
    with collective(V.mesh.comm):
        for cells in filter(len, chunks(local_cells(V.mesh), 2048)):
            x = geometry.values(points, cells)
            hints = 0.999 * x + 0.001 * x.mean(axis=1, keepdims=True)
            values = whole.values(*(each.reshape(-1, x.shape[2]) for each in (x, hints)))
            parts.append(matrix @ values.reshape(len(cells), len(points), -1))
    return np.concatenate(parts)
