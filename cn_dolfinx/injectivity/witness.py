"""Looks for two inner points with one image, by inverting y cell by cell."""

from functools import cached_property

import basix
import numpy as np
from scipy.spatial import cKDTree

from cn_dolfinx.injectivity.bernstein import cube
from cn_dolfinx.injectivity.patches import Patches
from cn_dolfinx.injectivity.separation import TOLERANCE
from cn_dolfinx.meshes.cells import BOXES, CellMap, chunks, determinant, owned_cells
from cn_dolfinx.spaces.deformation import Deformation

_MOST_PATCHES = 128
_INSIDE = TOLERANCE / 100  # of the reference cell; far more than the error of an inversion


def probes(patches: Patches) -> np.ndarray:
    """Points just inside the body, near the corners and the middle of some of the patches."""
    dim = patches.net.shape[2]
    chosen = patches[np.random.default_rng(0).permutation(len(patches))[:_MOST_PATCHES]]
    # Uneven weights keep the points off the faces between cells.
    middle = np.array([0.41, 0.59] if dim == 2 else [0.29, 0.34, 0.37])
    weights = np.vstack([middle, 0.997 * np.eye(dim) + 0.003 * middle])
    return chosen.just_inside(weights, TOLERANCE).reshape(-1, dim)


def _jets(parts: list[CellMap], cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The value and the reference derivatives ``(n, 1 + dim, dim)`` at one point of each cell."""
    return np.add.reduce(
        [
            part.element.tabulate(1, points)[..., 0].swapaxes(0, 1) @ part.coefficients[part.nodes[cells]]
            for part in parts
        ]
    )


class Inverter:
    """Finds preimages in the owned cells."""

    def __init__(self, y: Deformation) -> None:
        self._y = y

    @cached_property
    def _boxes(self) -> np.ndarray:
        y = self._y
        basis, boxes = cube(y.mesh.basix_cell(), y.degree), []
        for cells in chunks(owned_cells(y.mesh), 4096):
            net = basis.coefficients(y.values(basis.points, cells).swapaxes(1, 2))
            boxes.append(np.stack([net.min(axis=2), net.max(axis=2)], axis=1))
        return np.concatenate(boxes)

    def _candidates(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        boxes = self._boxes
        cells = np.flatnonzero(((boxes[:, 0] <= images.max(axis=0)) & (boxes[:, 1] >= images.min(axis=0))).all(axis=1))
        half = np.ptp(boxes[cells], axis=1).max(axis=1) / 2
        found = cKDTree(images).query_ball_point(boxes[cells].mean(axis=1), half, p=np.inf)
        cells, rows = np.repeat(cells, list(map(len, found))), np.concatenate([[], *found]).astype(int)
        inside = ((boxes[cells, 0] <= images[rows]) & (images[rows] <= boxes[cells, 1])).all(axis=1)
        return cells[inside], rows[inside]

    def _preimages(self, images: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Rows of the image's number, its cell's size, and a preimage."""
        y, (cells, rows) = self._y, self._candidates(images)
        if not len(cells):
            return np.empty((0, 2 + y.dim))
        points, cells, rows = np.tile(starts, (len(cells), 1)), cells.repeat(len(starts)), rows.repeat(len(starts))
        errors, active = np.full(len(cells), np.inf), np.arange(len(cells))
        for _ in range(16):
            jets = _jets(y.parts, cells[active], points[active])
            regular = determinant(jets[:, 1:]) != 0
            jets, active = jets[regular], active[regular]
            steps = np.linalg.solve(jets[:, 1:].swapaxes(1, 2), (images[rows[active]] - jets[:, 0])[..., None])[..., 0]
            points[active], errors[active] = (points[active] + steps).clip(-0.1, 1.1), abs(steps).max(axis=1)
            active = active[errors[active] > _INSIDE / 100]
            if not len(active):
                break
        extent = points.max(axis=1) if y.mesh.topology.cell_type in BOXES else points.sum(axis=1)
        found = (errors < _INSIDE / 10) & (np.minimum(points.min(axis=1), 1 - extent) > _INSIDE)
        jets = _jets([y.geometry], cells, points)[found]
        return np.column_stack([rows[found], np.linalg.norm(jets[:, 1:], axis=(1, 2)), jets[:, 0]])

    def twins(self, images: np.ndarray, thorough: bool = False) -> np.ndarray | None:
        """Two distinct inner points ``(2, dim)`` with one of the images, if there are any. Collective."""
        vertices = basix.geometry(self._y.mesh.basix_cell())
        middle = vertices.mean(axis=0, keepdims=True)
        starts = np.vstack([middle, 0.8 * vertices + 0.2 * middle]) if thorough else middle
        found = np.concatenate(self._y.comm.allgather(self._preimages(images, starts)))
        found = found[np.lexsort(found[:, [*range(2, found.shape[1]), 0]].T)]
        distances = np.linalg.norm(np.diff(found[:, 2:], axis=0), axis=1)
        distinct = (np.diff(found[:, 0]) == 0) & (distances > _INSIDE * found[1:, 1])
        if not distinct.any():
            return None
        first = (distances * distinct).argmax()
        return found[first : first + 2, 2:]
