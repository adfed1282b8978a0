"""The quadrature points of the penalty, and the linear map B from dofs to points."""

import functools
import itertools

import basix
import numpy as np

from cn_dolfinx.core.native import compiled, compiled_in_order
from cn_dolfinx.meshes.cells import cell_volumes, chunks, determinant
from cn_dolfinx.search.tree import tree_order
from cn_dolfinx.spaces.deformation import Deformation


@functools.cache
def midpoints(cell: basix.CellType, order: int) -> np.ndarray:
    """Midpoints of the ``order**dim`` parts, of equal volume, of the reference cell."""
    dim = basix.geometry(cell).shape[1]
    cubes = np.array(list(itertools.product(range(order), repeat=dim)))
    if cell in (basix.CellType.quadrilateral, basix.CellType.hexahedron):
        return (cubes + 0.5) / order
    # Split the cubes into simplices, keep those with z0 > z1 > ..., and shear that region onto the reference cell.
    centroids = np.array(list(itertools.permutations(range(1, dim + 1)))) / (dim + 1)
    z = (cubes[:, None] + centroids).reshape(-1, dim) / order
    sheared = -np.diff(z, append=0)
    return sheared[(sheared > 0).all(axis=1)]


@compiled_in_order
def _gather(
    targets: np.ndarray,
    cells: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    table: np.ndarray,
    dofs: np.ndarray,
    out: np.ndarray,
) -> None:
    flat, one, two = dofs.ravel(), np.uint64(1), np.uint64(2)
    for n in range(len(targets)):
        cell, row = np.uint64(cells[n]), np.uint64(rows[n])
        a = b = c = 0.0
        if dofs.shape[1] == 2:
            for k in range(table.shape[1]):
                first = np.uint64(np.uint32(nodes[cell, k])) * two
                a, b = a + table[row, k] * flat[first], b + table[row, k] * flat[first + one]
        else:
            for k in range(table.shape[1]):
                first = np.uint64(np.uint32(nodes[cell, k])) * np.uint64(3)
                a, b = a + table[row, k] * flat[first], b + table[row, k] * flat[first + one]
                c += table[row, k] * flat[first + two]
        target = np.uint64(targets[n])
        out[target, 0], out[target, 1], out[target, 2] = a, b, c


@compiled
def _scatter(
    points: np.ndarray,
    cells: np.ndarray,
    rows: np.ndarray,
    nodes: np.ndarray,
    table: np.ndarray,
    values: np.ndarray,
    dofs: np.ndarray,
) -> None:
    for n in range(len(points)):
        cell, row = cells[points[n]], rows[points[n]]
        for k in range(table.shape[1]):
            for axis in range(dofs.shape[1]):
                dofs[nodes[cell, k], axis] += table[row, k] * values[n, axis]


class Points:
    """The points of some owned cells, in the order of the search tree.

    Vectors at points have three components, also in 2D. B is stored by rows: row p has the entries
    ``table[rows[p]]`` in the columns ``nodes[cells[p]]``.
    """

    def __init__(self, y: Deformation, cells: np.ndarray, orders: np.ndarray) -> None:
        self._y = y
        self.nodes = y.space.dofmap.list
        tables: list[np.ndarray] = []
        groups = []
        for order in np.unique(orders) if len(orders) else [1]:
            rule = midpoints(y.mesh.basix_cell(), int(order))
            rows = sum(map(len, tables)) + np.arange(len(rule), dtype=np.int32)
            tables.append(y.space.element.basix_element.tabulate(0, rule)[0, :, :, 0])
            for part in chunks(cells[orders == order]):
                shares = abs(determinant(y.geometry.derivatives(rule, part)))
                weights = shares * (cell_volumes(y.mesh, part) / shares.sum(axis=1))[:, None]
                x = np.pad(y.geometry.values(rule, part).reshape(-1, y.dim), ((0, 0), (0, 3 - y.dim)))
                groups.append((x, weights.ravel(), np.repeat(part, len(rule)), np.tile(rows, len(part))))
        columns = [np.concatenate(column) for column in zip(*groups, strict=True)]
        permutation = tree_order(columns[0])
        self.x, self.weights, self.cells, self.rows = (column[permutation] for column in columns)
        self.table = np.concatenate(tables)
        # The order of the cells is that of their dofs in memory.
        nodes = self.nodes if 2 * len(cells) >= len(self.nodes) else self.nodes[cells]
        nodes.flags.writeable = False  # as DOLFINx's is, so that one compiled version serves both
        numbers = columns[2] if nodes is self.nodes else np.searchsorted(cells, columns[2]).astype(np.int32)
        self._by_cell = (np.argsort(permutation), numbers, columns[3], nodes)

    def deformed(self, points: np.ndarray | None = None) -> np.ndarray:
        """y at some or all points."""
        dofs, x = self._y.function.x.array, self.x if points is None else self.x.take(points, axis=0)
        moved = self.gather_all(dofs) if points is None else self.gather(dofs, points)
        return np.add(moved, x, out=moved) if self._y.is_displacement else moved

    def gather_all(self, dofs: np.ndarray) -> np.ndarray:
        """B times local dofs."""
        out = np.empty_like(self.x)
        _gather(*self._by_cell, self.table, dofs.reshape(-1, self._y.dim), out)
        return out

    def gather(self, dofs: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Some rows of B times local dofs."""
        out, dofs = np.empty((len(points), 3)), dofs.reshape(-1, self._y.dim)
        _gather(np.arange(len(points)), self.cells[points], self.rows[points], self.nodes, self.table, dofs, out)
        return out

    def scatter(self, values: np.ndarray, points: np.ndarray, dofs: np.ndarray) -> None:
        """Add the transpose of some rows of B times ``values`` to local dofs."""
        values = np.ascontiguousarray(values)
        _scatter(points, self.cells, self.rows, self.nodes, self.table, values, dofs.reshape(-1, self._y.dim))
