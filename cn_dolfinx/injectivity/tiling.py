"""The images of a periodic cell that come near it."""

import itertools

import numpy as np

from cn_dolfinx.core.parallel import global_box
from cn_dolfinx.injectivity.boundary import Boundary
from cn_dolfinx.injectivity.patches import Patches
from cn_dolfinx.injectivity.witness import Locate, Preimages
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.joints import Periods
from cn_dolfinx.spaces.nodes import identity_dofs

_MOST_IMAGES = 8  # each way along a period, which bounds the work where a period shrinks to nothing
_CELL_NAMES = 2**40  # more than any mesh has cells


def deformed_periods(y: Deformation, periods: Periods) -> np.ndarray:
    """``(k, dim)``. Collective."""
    first, end = y.space.dofmap.index_map.local_range
    u = y.function.x.array.reshape(-1, y.dim)
    u = u if y.is_displacement else u - identity_dofs(y.space)
    is_own = (first <= periods.nodes) & (periods.nodes < end)
    return periods.vectors + y.comm.allreduce(periods.weights[:, is_own] @ u[periods.nodes[is_own] - first])


class Tiling:
    """The images that may come within ``reach`` of the cell, whose own ``patches`` are given. Collective.

    Image 0 is the cell itself, and the only one without periods. Images 2 n - 1 and 2 n are opposite.

    Attributes:
        shifts: Of each image.
        period: The length of the longest deformed period.
        is_complete: Whether all images that may meet the cell are among these.
    """

    def __init__(self, y: Deformation, periods: Periods | None, patches: Patches, reach: float) -> None:
        self.shifts = self._reference_shifts = np.zeros((1, y.dim))
        self.period, self.is_complete = 0.0, True
        if periods is None:
            return
        vectors = deformed_periods(y, periods)
        # In these coordinates each period is a unit step, however the cell is sheared.
        self._axes = np.linalg.pinv(vectors)
        low, high = global_box(y.comm, patches.net @ self._axes)
        margins = reach * np.linalg.norm(self._axes, axis=0)
        self._low, self._high = low - margins, high + margins
        counts = np.clip(self._high - low, 1, _MOST_IMAGES).astype(int)
        steps = np.array(list(itertools.product(*(range(-count, count + 1) for count in counts))))
        steps = steps[len(steps) // 2 :]
        steps = np.stack([steps, -steps], axis=1).reshape(-1, len(vectors))[1:]
        self.shifts, self._reference_shifts = steps @ vectors, steps @ periods.vectors
        self.period = float(np.linalg.norm(vectors, axis=1).max())
        self.is_complete = bool((high - low < _MOST_IMAGES).all() and np.linalg.matrix_rank(vectors) == len(vectors))

    def image(self, boundary: Boundary, number: int) -> Boundary:
        """Of some patches."""
        return boundary.shifted(number, self.shifts[number], self._reference_shifts[number])

    def around(self, boundary: Boundary) -> tuple[Boundary, np.ndarray]:
        """Some patches followed by those of their images that are in reach, and the original row of each."""
        rows = [np.arange(len(boundary.facets))]
        if len(self.shifts) == 1:
            return boundary, rows[0]
        coordinates = boundary.patches.net @ self._axes
        low, high = coordinates.min(axis=1), coordinates.max(axis=1)
        for step in self.shifts[1:] @ self._axes:
            rows.append(np.flatnonzero(((low + step <= self._high) & (high + step >= self._low)).all(axis=1)))
        images = [self.image(boundary[each], number) for number, each in enumerate(rows) if number and len(each)]
        return Boundary.join([boundary, *images]), np.concatenate(rows)

    def locate(self, in_cell: Locate, points: np.ndarray, thorough: bool) -> Preimages:
        """As ``Locate``, in the cell and its images. Positions are those in the undeformed tiling."""
        if len(self.shifts) == 1:
            return in_cell(points, thorough)
        found = in_cell((points[:, None] - self.shifts).reshape(-1, points.shape[1]), thorough)
        rows, numbers = np.divmod(found.images, len(self.shifts))
        positions, cells = found.positions + self._reference_shifts[numbers], found.cells + _CELL_NAMES * numbers
        return Preimages(rows, positions, found.sizes, found.gradients, cells, found.is_shared)
