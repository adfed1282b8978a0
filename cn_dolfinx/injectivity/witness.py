"""Looks for two inner points with one image, by inverting y cell by cell."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from mpi4py import MPI

import basix
import numpy as np
from scipy.spatial import cKDTree

from cn_dolfinx.core.parallel import at_greatest, collective
from cn_dolfinx.injectivity.bernstein import cube
from cn_dolfinx.injectivity.patches import MIDDLE, TOLERANCE
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.meshes.cells import CellMap, boundary_sides, cell_facets, cell_names, chunks, determinant, owned_cells
from cn_dolfinx.search.regions import Regions
from cn_dolfinx.spaces.deformation import Deformation

_MOST_PATCHES = 128
_MOST_STEPS = 16  # of Newton's method, which needs about five in a cell that holds the point
_STUCK = 0.01  # a step that is cut to less than this share makes no progress
_INSIDE = TOLERANCE / 100  # of the reference cell; far more than the error of an inversion
_ROUND_OFF = 1e-12  # a point on the face between two cells is this near to one of them


@dataclass(frozen=True)
class Preimages:
    """Points inside the body, sorted by their image.

    Attributes:
        images: The number of each one's image.
        positions: Its reference position.
        sizes: The size of its cell.
        gradients: grad y there.
        cells: The name of its cell.
        is_shared: Whether it is so near to a side of that cell that it may also be found in a neighbour.
    """

    images: np.ndarray
    positions: np.ndarray
    sizes: np.ndarray
    gradients: np.ndarray
    cells: np.ndarray
    is_shared: np.ndarray

    def twins(self, comm: MPI.Comm) -> np.ndarray | None:
        """The positions ``(2, dim)`` of two points of the body with one image, if any rank has such. Collective."""
        distances = np.linalg.norm(np.diff(self.positions, axis=0), axis=1)
        # Where the mesh overlaps itself, two points have one position, and only their cells tell them apart.
        in_two_cells = (np.diff(self.cells) != 0) & ~(self.is_shared[:-1] & self.is_shared[1:])
        rows = np.flatnonzero((np.diff(self.images) == 0) & (in_two_cells | (distances > _INSIDE * self.sizes[1:])))
        return at_greatest(comm, distances[rows], self.positions[rows[:, None] + np.arange(2)])[1]


# Finds the preimages of this rank's points, in the cells of all ranks. The flag asks for several starts in each cell.
# Collective.
Locate = Callable[[np.ndarray, bool], Preimages]


def probes(share: Share, rows: np.ndarray) -> np.ndarray:
    """Points just inside the body, near the corners and the middle of some of the own patches ``rows``. Collective."""
    patches, dim = share.own.patches, share.own.patches.dim
    # The labels are scattered, so this is a random choice that does not depend on the ranks.
    chosen = patches[share.leading(rows, np.bitwise_xor.reduce(patches.labels[rows], axis=1), _MOST_PATCHES)]
    weights = np.vstack([MIDDLE[dim], 0.997 * np.eye(dim) + 0.003 * MIDDLE[dim]])
    return chosen.just_inside(weights, TOLERANCE).reshape(-1, dim)


def probes_under(share: Share, depths: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Points just inside the body, under a barycentric point of each own patch among the deepest. Collective."""
    patches, rows = share.own.patches, np.flatnonzero(depths)
    rows = share.leading(rows, depths[rows], _MOST_PATCHES)
    # A point at a sharp corner leaves its own part if it moves far, and is lost in round-off if it does not.
    distances = np.minimum(depths[rows], 100 * TOLERANCE * patches.sizes[rows]) * np.array([[0.5], [0.02], [0.001]])
    return (patches.points(rows, weights[rows]) - distances[:, :, None] * patches.normals[rows]).reshape(
        -1, patches.dim
    )


def _jets(parts: list[CellMap], cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The value and the reference derivatives ``(n, 1 + dim, dim)`` at one point of each cell."""
    return np.add.reduce(
        [
            part.element.tabulate(1, points)[..., 0].swapaxes(0, 1) @ part.coefficients[part.nodes[cells]]
            for part in parts
        ]
    )


class Inverter:
    """Finds preimages, of which each rank looks for those in its own cells."""

    def __init__(self, y: Deformation) -> None:
        self._y = y

    @cached_property
    def _regions(self) -> Regions:
        """Collective, as is the search for the boundary's sides."""
        self._exposed = np.zeros(cell_facets(self._y.mesh).shape, dtype=bool)
        self._exposed[boundary_sides(self._y.mesh)] = True
        self._names = cell_names(self._y.mesh)
        return Regions(self._y.comm, self._boxes.reshape(-1, self._y.dim))

    def _margins(self, points: np.ndarray) -> np.ndarray:
        """The distances ``(n, sides)`` of points from the sides of the reference cell, positive inside."""
        cell = self._y.mesh.basix_cell()
        anchors = basix.geometry(cell)[[side[0] for side in basix.topology(cell)[self._y.dim - 1]]]
        normals = basix.cell.facet_outward_normals(cell)
        return (anchors * normals).sum(axis=1) - points @ normals.T

    @cached_property
    def _boxes(self) -> np.ndarray:
        y = self._y
        basis, boxes = cube(y.mesh.basix_cell(), y.degree), []
        for cells in chunks(owned_cells(y.mesh), 4096):
            net = basis.coefficients(y.values(basis.samples, cells).swapaxes(1, 2))
            boxes.append(np.stack([net.min(axis=2), net.max(axis=2)], axis=1))
        return np.concatenate(boxes)

    def _candidates(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        boxes = self._boxes
        low, high = images.min(axis=0, initial=np.inf), images.max(axis=0, initial=-np.inf)
        cells = np.flatnonzero(((boxes[:, 0] <= high) & (boxes[:, 1] >= low)).all(axis=1))
        half = np.ptp(boxes[cells], axis=1).max(axis=1) / 2
        found = cKDTree(images).query_ball_point(boxes[cells].mean(axis=1), half, p=np.inf)
        cells, rows = np.repeat(cells, list(map(len, found))), np.concatenate([[], *found]).astype(int)
        inside = ((boxes[cells, 0] <= images[rows]) & (images[rows] <= boxes[cells, 1])).all(axis=1)
        return cells[inside], rows[inside]

    def _preimages(self, images: np.ndarray, thorough: bool) -> np.ndarray:
        """Rows of the image's number, its cell's size, a preimage, grad y there, its cell, and whether it is shared."""
        y, (cells, rows) = self._y, self._candidates(images)
        if not len(cells):
            return np.empty((0, 4 + y.dim + y.dim**2))
        vertices = basix.geometry(y.mesh.basix_cell())
        middle = vertices.mean(axis=0, keepdims=True)
        starts = np.vstack([middle, 0.8 * vertices + 0.2 * middle]) if thorough else middle
        points, cells, rows = np.tile(starts, (len(cells), 1)), cells.repeat(len(starts)), rows.repeat(len(starts))
        errors, active = np.full(len(cells), np.inf), np.arange(len(cells))
        for _ in range(_MOST_STEPS):
            jets = _jets(y.parts, cells[active], points[active])
            regular = determinant(jets[:, 1:]) != 0
            jets, active = jets[regular], active[regular]
            steps = np.linalg.solve(jets[:, 1:].swapaxes(1, 2), (images[rows[active]] - jets[:, 0])[..., None])[..., 0]
            moved = (points[active] + steps).clip(-0.1, 1.1)
            # A point whose preimage lies far outside the cell comes to rest against the clip.
            is_moving = abs(moved - points[active]).max(axis=1) > np.maximum(
                _INSIDE / 100, _STUCK * abs(steps).max(axis=1)
            )
            points[active], errors[active] = moved, abs(steps).max(axis=1)
            active = active[is_moving]
            if not len(active):
                break
        margins, exposed = self._margins(points), self._exposed[cells]
        found = (errors < _INSIDE / 10) & (margins > np.where(exposed, _INSIDE, -_ROUND_OFF)).all(axis=1)
        is_shared = ((margins < TOLERANCE) & ~exposed).any(axis=1)
        before, after = (_jets(parts, cells[found], points[found]) for parts in ([y.geometry], y.parts))
        gradients = (np.linalg.pinv(before[:, 1:]) @ after[:, 1:]).swapaxes(1, 2).reshape(-1, y.dim**2)
        sizes, names = np.linalg.norm(before[:, 1:], axis=(1, 2)), self._names[cells[found]]
        return np.column_stack([rows[found], sizes, before[:, 0], gradients, names, is_shared[found]])

    def locate(self, images: np.ndarray, thorough: bool) -> Preimages:
        """See ``Locate``."""
        y, regions, search = self._y, self._regions, partial(self._preimages, thorough=thorough)
        with collective(y.comm):
            parts = [search(images)]
        for rows, part in regions.ask(images, 0.0, search):
            parts.append(np.column_stack([rows[part[:, 0].astype(np.int64)], part[:, 1:]]))
        found = np.concatenate(parts)
        found = found[np.lexsort(found[:, [*range(2, 2 + y.dim), 0]].T)]
        gradients = found[:, 2 + y.dim : -2].reshape(-1, y.dim, y.dim)
        numbers, cells, is_shared = found[:, [0, -2, -1]].astype(np.int64).T
        return Preimages(numbers, found[:, 2 : 2 + y.dim], found[:, 1], gradients, cells, is_shared > 0)
