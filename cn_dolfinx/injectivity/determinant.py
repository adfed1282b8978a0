"""Bounds on det grad y over whole cells, by branch and bound on Bernstein coefficients."""

from dataclasses import dataclass

import numpy as np

from cn_dolfinx.core.parallel import global_min
from cn_dolfinx.injectivity.bernstein import Cube, cube
from cn_dolfinx.meshes.cells import BOXES, chunks, determinants, owned_cells
from cn_dolfinx.spaces.deformation import Deformation

_ACCURACY = 1e-3
_NUMBERS = 2**21  # coefficients held at a time
_LEVELS = 24


@dataclass(frozen=True)
class Determinant:
    """``lower`` <= det grad y everywhere, and it equals ``attained`` at the reference position ``point``.

    ``doubtful`` are this rank's cells in which it may not be positive.
    """

    lower: float
    attained: float
    point: np.ndarray
    doubtful: np.ndarray


class _Search:
    """Boxes of cells, each with the coefficients of the determinants of y and of x."""

    def __init__(self, basis: Cube) -> None:
        self._basis = basis
        self.lower = self.attained = np.inf
        self.where = (0, np.zeros(basis.dim))

    @staticmethod
    def bounds(both: np.ndarray) -> np.ndarray:
        """A quotient of polynomials lies between the quotients of their coefficients, if those below are positive."""
        valid = (both[:, 1] > 0).all(axis=1)
        return np.where(valid, (both[:, 0] / np.where(valid[:, None], both[:, 1], 1)).min(axis=1), -np.inf)

    def run(self, cells: np.ndarray, both: np.ndarray) -> None:
        basis, origins = self._basis, np.zeros((len(cells), self._basis.dim))
        for level in range(_LEVELS):
            with np.errstate(divide="ignore", invalid="ignore"):
                values = np.nan_to_num(both[:, 0, basis.corners] / both[:, 1, basis.corners], nan=np.inf)
            box, corner = np.unravel_index(values.argmin(), values.shape)
            if values[box, corner] < self.attained:
                self.attained = values[box, corner]
                self.where = cells[box], origins[box] + basis.offsets[corner] / 2**level
            bounds = self.bounds(both)
            room = 0 if level == _LEVELS - 1 else _NUMBERS // (both[0].size * len(basis.offsets))
            worst = np.argsort(bounds)[:room]
            worst = worst[bounds[worst] < self.attained - _ACCURACY * abs(self.attained) - 1e-13]
            self.lower = min(self.lower, np.delete(bounds, worst).min(initial=np.inf))
            if not len(worst):
                return
            both = basis.split(both[worst]).reshape(-1, *both.shape[1:])
            origins = (origins[worst, None] + basis.offsets / 2 ** (level + 1)).reshape(-1, basis.dim)
            cells = np.repeat(cells[worst], len(basis.offsets))


def bound_determinant(y: Deformation) -> Determinant:
    """Collective."""
    boxes = y.mesh.topology.cell_type in BOXES
    basis = cube(y.mesh.basix_cell(), y.dim * y.degree - 1 if boxes else y.dim * (y.degree - 1))
    search, doubtful = _Search(basis), [np.empty(0, dtype=np.int32)]
    for cells in filter(len, chunks(owned_cells(y.mesh), max(1, _NUMBERS // (8 * len(basis.points))))):
        values = np.stack([determinants(maps, basis.samples, cells) for maps in (y.parts, [y.geometry])], axis=1)
        both = basis.coefficients(values * np.sign(values[:, 1].sum(axis=1))[:, None, None])
        doubtful.append(cells[search.bounds(both) <= 0])
        search.run(cells, both)

    point = np.zeros(y.dim)
    if search.attained < np.inf:
        cell, where = search.where
        point = y.geometry.values(basis.in_cell(where[None]), np.array([cell]))[0, 0]
    attained, point = min(y.comm.allgather((search.attained, point)), key=lambda found: found[0])
    lower = min(global_min(y.comm, np.array([search.lower])), attained)
    return Determinant(float(lower), float(attained), point, np.concatenate(doubtful))
