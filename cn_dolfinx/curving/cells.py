"""Carries the curvature of the boundary into quadratic cells, and keeps them from folding."""

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from numpy.linalg import norm

from cn_dolfinx.core.parallel import global_max, on_any_rank
from cn_dolfinx.curving.curves import FLAT
from cn_dolfinx.meshes.cells import CHUNK, CellMap, chunks, determinant, geometry_map, owned_cells

_STEPS = 8  # of the lattice along an edge: more than the degree of the Jacobian
_LEAST_JACOBIAN = 1e-4  # of the straight cell's; a triangle with two edges on a circle has about 1e-3
_LAYERS = 50  # of thin cells that may bend with the boundary; a graded boundary layer has fewer
_SELECTIVITY = 6  # the power of the doubt in a weight, which lets the most nearly parallel edge decide
_LEAST_DOUBT = 1e-3  # for each cell, so that of parallel edges the one nearer to the boundary decides
_SHARES = (0.9, 0.8, 0.7, 0.5, 0.5)  # of its curvature that a folded cell keeps in each round, before it loses all


class Bending:
    """The offsets of the nodes of a straight mesh of order 2. Methods are collective.

    Args:
        mesh: It is not changed.
        nodes: Some of its local nodes, which may repeat.
        offsets: Theirs ``(nodes, dim)``.
        normals: Of the facet to which each belongs.
    """

    def __init__(self, mesh: Mesh, nodes: np.ndarray, offsets: np.ndarray, normals: np.ndarray) -> None:
        self._mesh, self._straight, self._cells = mesh, geometry_map(mesh), owned_cells(mesh)
        self._topology = basix.topology(mesh.basix_cell())
        self._middles = [np.array(each, dtype=int).ravel() for each in self._straight.element.entity_dofs]
        (wanted, is_on_boundary), self._normals = self._means(nodes, offsets), self._means(nodes, normals)[0]
        # An edge within a flat face may still bend in its plane.
        sizes, is_level = norm(wanted, axis=1), norm(self._normals, axis=1) > np.cos(FLAT)
        self._is_given = is_on_boundary & ~(is_level & (sizes <= FLAT * global_max(mesh.comm, sizes)))
        # The middle of a face keeps only what it adds to its edges, and so follows them.
        self._given = wanted.copy()
        self._given += is_on_boundary[:, None] * (wanted - self.offsets())

    def _means(self, nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each local node, the mean of the values that all ranks bring for it, and whether there are any."""
        sums = la.vector(self._mesh.geometry.index_map(), values.shape[1] + 1)
        table = sums.array.reshape(-1, values.shape[1] + 1)
        np.add.at(table, nodes, np.column_stack([values, np.ones(len(values))]))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return table[:, :-1] / np.maximum(table[:, -1:], 1), table[:, -1] > 0

    def offsets(self) -> np.ndarray:
        """Of all local nodes. The middles of faces and cells follow their edges by transfinite interpolation."""
        offsets, nodes, topology = self._given.copy(), self._straight.nodes, self._topology
        for dim in range(2, len(topology)):
            for middle, corners in zip(self._middles[dim], topology[dim], strict=False):
                offsets[nodes[:, middle]] = self._given[nodes[:, middle]] + sum(
                    -((-0.5) ** (dim - lower)) * offsets[nodes[:, node]]
                    for lower in range(1, dim)
                    for node, part in zip(self._middles[lower], topology[lower], strict=True)
                    if set(part) <= set(corners)
                )
        # Each rank has summed in an order of its own.
        owned = self._mesh.geometry.index_map().size_local
        return self._means(np.arange(owned), offsets[:owned])[0]

    def _folded(self, changed: np.ndarray) -> np.ndarray:
        """The owned cells that fold, among those with a changed node."""
        straight, offsets = self._straight, self.offsets()
        curved = CellMap(straight.element, straight.nodes, straight.coefficients + offsets)
        lattice = basix.create_lattice(self._mesh.basix_cell(), _STEPS, basix.LatticeType.equispaced, True)
        nodes, folded = straight.nodes[self._cells], []
        suspects = self._cells[changed[nodes].any(axis=1) & offsets.any(axis=1)[nodes].any(axis=1)]
        for cells in chunks(suspects, CHUNK * nodes.shape[1] // len(lattice)):
            before, after = (determinant(each.derivatives(lattice, cells)) for each in (straight, curved))
            signs = np.sign(before.sum(axis=1, keepdims=True))
            folded.append(cells[(signs * after < _LEAST_JACOBIAN * signs * before).any(axis=1)])
        return np.concatenate(folded)

    def _nodes_of(self, cells: np.ndarray) -> np.ndarray:
        """A mask of the local nodes of the cells that any rank brings."""
        nodes = self._straight.nodes[cells].ravel()
        return self._means(nodes, np.empty((len(nodes), 0)))[1]

    def _bend_edges(self, is_free: np.ndarray, doubts: np.ndarray) -> np.ndarray:
        """Let free edges bulge like those that run beside them in a cell, and return a mask of the changed nodes.

        The doubts, which are updated, sum the squared sines along the way by which each edge has got its bulge.
        """
        nodes = self._straight.nodes[self._cells]
        nodes = nodes[is_free[nodes].any(axis=1)]
        ends, middles = self._straight.coefficients[nodes[:, self._topology[1]]], nodes[:, self._middles[1]]
        chords, rows = ends[:, :, 1] - ends[:, :, 0], is_free[middles]
        # A bulge grows with the square of the length along the curve.
        shares = (chords @ chords.mT / np.vecdot(chords, chords)[:, None]) ** 2
        ways = doubts[middles][:, None] + 1 - shares * shares.mT + _LEAST_DOUBT
        weights = ways**-_SELECTIVITY * (1 - np.eye(middles.shape[1]))
        parts = [weights * shares @ self._given[middles], np.vecdot(weights, ways), weights.sum(axis=2)]
        sums, is_new = self._means(middles[rows], np.column_stack([each[rows] for each in parts]))
        means, normals = sums[is_new, :-1] / sums[is_new, -1:], self._normals[is_new]
        self._given[is_new] = means[:, :-1] - normals * np.vecdot(normals, means[:, :-1])[:, None]
        doubts[is_new] = means[:, -1]
        return is_new

    def untangle(self) -> np.ndarray:
        """Bend the inner edges of folded cells, or else flatten them. Returns the owned cells that were flattened."""
        comm, folded = self._mesh.comm, self._folded(self._is_given)
        is_free, doubts = np.zeros(len(self._given), dtype=bool), 1.0 - self._is_given
        for _ in range(_LAYERS):
            if not on_any_rank(comm, len(folded)):
                break
            reached = self._nodes_of(folded)
            is_free |= reached & ~self._is_given
            folded = self._folded(self._bend_edges(is_free, doubts) | reached)
        flattened, shares = folded, iter(_SHARES)
        while on_any_rank(comm, len(folded)):
            changed = self._nodes_of(folded)
            self._given[changed] *= next(shares, 0.0)
            folded = self._folded(changed)
            flattened = np.union1d(flattened, folded)
        return flattened
