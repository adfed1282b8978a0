"""How far det grad y falls below its mean within each cell, and a barrier on that with its derivatives.

A *ratio* is a Bernstein coefficient of the determinant over the undeformed one, divided by the cell's change of volume.
All are 1 under an affine map, however it compresses. While they are positive, the cell is folded nowhere.
"""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.meshes.cells import chunks, determinant, owned_cells
from cn_dolfinx.spaces.control_points import ControlNet
from cn_dolfinx.spaces.deformation import Deformation

ONSET = 0.05  # the ratio below which the barrier acts; a mesh that resolves the strain stays far above it
_FLOOR = 1e-3  # of the way from the pole to the onset, below which the barrier goes on as a parabola and stays finite
_NUMBERS = 2**16  # derivatives at a time, which stay in the processor's cache
_TURN = np.array([[0.0, 1.0], [-1.0, 0.0]])
_PERMUTATION = np.cross(np.eye(3)[:, None], np.eye(3))


def barrier(ratios: np.ndarray, poles: np.ndarray | float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(1 - t)^3 / t for t = (ratio - pole) / (ONSET - pole) < 1, and its first two derivatives in the ratio."""
    width = ONSET - poles
    t = np.clip((ratios - poles) / width, _FLOOR, 1)
    value, slope, curvature = (1 - t) ** 3 / t, 3 - 2 * t - t**-2, 2 * t**-3 - 2
    below = np.minimum((ratios - poles) / width - _FLOOR, 0)
    return value + below * (slope + below * curvature / 2), (slope + below * curvature) / width, curvature / width**2


class Distorted(NamedTuple):
    """Owned cells with a ratio below the onset, and all their ratios ``(cells, coefficients)``."""

    cells: np.ndarray
    ratios: np.ndarray


class Distortion:
    """On the owned cells of the mesh as it stands. ``values`` are the local dofs ``(nodes, dim)`` of y's function."""

    def __init__(self, y: Deformation, net: ControlNet) -> None:
        self._y, self._net, self._nodes = y, net, y.space.dofmap.list
        self._table, self._of_geometry = (
            np.ascontiguousarray(element.tabulate(1, net.points)[1:, :, :, 0])
            for element in (y.space.element.basix_element, y.geometry.element)
        )
        self._chunks = chunks(owned_cells(y.mesh), max(_NUMBERS // (len(net.points) * y.dim**2), 1))
        rest = np.concatenate([determinant(self._of_rest(cells)) for cells in self._chunks])
        self._mean = net.coarse.mean(axis=0)
        self._rest = rest / (rest @ self._mean)[:, None]
        self._volumes = rest @ self._mean

    @staticmethod
    def _derivatives(table: np.ndarray, nodes: np.ndarray, values: np.ndarray) -> np.ndarray:
        """``(cells, points, dim, dim)``, laid out so that each entry of the matrices is contiguous."""
        flat = (
            values.T[:, nodes].reshape(-1, 1, *nodes.shape) if len(nodes) else np.empty((len(table), 1, *nodes.shape))
        )
        return (flat @ table.transpose(0, 2, 1)).transpose(2, 3, 0, 1)

    def _of_rest(self, cells: np.ndarray) -> np.ndarray:
        geometry = self._y.geometry
        return self._derivatives(self._of_geometry, geometry.nodes[cells], geometry.coefficients)

    def _gradients(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        gradients = self._derivatives(self._table, self._nodes[cells], values)
        if self._y.is_displacement:
            gradients += self._of_rest(cells)
        return gradients

    def ratios(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Of some cells. One that has no meaning is 1: in a cell that has no volume, or is all but folded at rest."""
        determinants, rest = determinant(self._gradients(values, cells)), self._rest[cells] @ self._net.fine.T
        volumes = determinants @ self._mean
        is_valid = (rest > 0) & (volumes / self._volumes[cells] > 0)[:, None]
        return np.divide(determinants @ self._net.fine.T, rest * volumes[:, None], np.ones(rest.shape), where=is_valid)

    def distorted(self, values: np.ndarray) -> Distorted:
        """The coarse coefficients clear nearly all cells."""
        suspects = []
        for cells in self._chunks:
            determinants = determinant(self._gradients(values, cells))
            volumes = (determinants @ self._mean)[:, None]
            margins = (determinants - ONSET * volumes * self._rest[cells]) @ self._net.coarse.T
            suspects.append(cells[(margins * volumes < 0).any(axis=1)])
        cells = np.concatenate(suspects)
        ratios = self.ratios(values, cells)
        is_low = (ratios < ONSET).any(axis=1)
        return Distorted(cells[is_low], ratios[is_low])

    def derivatives(
        self, values: np.ndarray, cell: int, ratios: np.ndarray, pole: float, order: int, convex: bool = False
    ) -> np.ndarray:
        """The gradient (``order`` 1) or the Hessian of the sum of :func:`barrier`, in the dofs of one cell."""
        G, table, low = self._gradients(values, np.array([cell]))[0], self._table, ratios < ONSET
        _, slopes, curvatures = barrier(ratios[low], pole)
        rows, volume = self._net.fine[low], determinant(G) @ self._mean
        # The chain is from the dofs to the determinants at the points, and from those to the ratios.
        of_ratios = (rows / (rows @ self._rest[cell])[:, None] - np.outer(ratios[low], self._mean)) / volume
        if self._y.dim == 2:
            second = np.broadcast_to(np.einsum("ij,ab->iajb", _TURN, _TURN), (len(G), 2, 2, 2, 2))
        else:
            second = np.tensordot(G, np.einsum("ijk,abc->kciajb", _PERMUTATION, _PERMUTATION))
        cofactors = np.einsum("piajb,pjb->pia", second, G) / (self._y.dim - 1)
        of_points, pressures = np.einsum("pia,apn->pni", cofactors, table).reshape(len(G), -1), slopes @ of_ratios
        gradient = pressures @ of_points
        if order == 1:
            return gradient
        changes = of_ratios @ of_points
        hessian = changes.T @ (curvatures[:, None] * changes)
        if convex:
            return hessian
        coupling = np.outer(gradient, self._mean @ of_points) / volume
        half = np.einsum("piajb,bpm->apijm", pressures[:, None, None, None, None] * second, table)
        geometric = np.tensordot(table, half, ([0, 1], [0, 1])).transpose(0, 1, 3, 2)
        return hessian - coupling - coupling.T + geometric.reshape(hessian.shape)
