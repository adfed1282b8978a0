"""The search from the boundary inwards, which the paper suggests in its closing remark."""

import numpy as np
from dolfinx import la

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.terms.ciarlet_necas.law import Law
from cn_dolfinx.terms.ciarlet_necas.state import State
from cn_dolfinx.terms.ciarlet_necas.tracker import Tracker


class BoundaryTracker:
    """A :class:`Tracker` of the boundary cells, which takes in the neighbours of every cell that contributes.

    Cells stay once they are in. All methods are collective.
    """

    def __init__(self, y: Deformation, at_surface: np.ndarray, orders: np.ndarray) -> None:
        self._y, self._orders = y, orders
        corners = [dofs[0] for dofs in y.space.element.basix_element.entity_dofs[0]]
        self._vertices = y.space.dofmap.list[: len(orders), corners]
        self._track(at_surface)

    def _around(self, cells: np.ndarray) -> np.ndarray:
        """The owned cells that share a vertex with the chosen cells of any rank."""
        marks = la.vector(self._y.space.dofmap.index_map, dtype=np.float32)
        marks.array[self._vertices[cells]] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.scatter_forward()
        return marks.array[self._vertices].any(axis=1)

    def _track(self, active: np.ndarray) -> None:
        self._active, self._frontier = active, active & self._around(~active)
        self._tracker = Tracker(self._y, np.flatnonzero(active).astype(np.int32), self._orders[active])
        self._closed: State | None = None

    def state(self, law: Law) -> State:
        """The state at the present y, once no contributing cell has a neighbour that is left out."""
        rings = 1
        while (state := self._tracker.state(law)) is not self._closed:
            cells = state.points.cells[state.rows[state.sums[:, 3] > 0]]
            if not on_any_rank(self._y.comm, self._frontier[cells].any()):
                self._closed = state
                break
            for _ in range(rings):
                cells = self._around(cells)
            self._track(self._active | cells)
            rings *= 2
        return state

    def safe_step(self, law: Law, step: np.ndarray) -> float:
        """See :meth:`Tracker.safe_step`."""
        return self._tracker.safe_step(law, step)
