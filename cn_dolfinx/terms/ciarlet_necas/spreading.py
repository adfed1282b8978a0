"""Takes forces at points to PETSc vectors of dofs."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cn_dolfinx.spaces.nodes import dof_sizes, require_dof_vector
from cn_dolfinx.terms.ciarlet_necas.state import State


class Spreader:
    """Applies the transpose of B. Collective."""

    def __init__(self, V: fem.FunctionSpace) -> None:
        self._index_map, self._dim, self._comm = V.dofmap.index_map, V.dofmap.bs, V.mesh.comm
        self._space, self._sizes = V, dof_sizes(V)

    @cached_property
    def _ghosts(self) -> np.ndarray:
        return self._index_map.ghosts.astype(PETSc.IntType)

    def _new_vector(self, state: State, values: np.ndarray) -> PETSc.Vec:
        local = np.zeros(self._sizes[0] + self._dim * len(self._ghosts))
        state.points.scatter(values, state.rows, local)
        if self._comm.size == 1:
            return PETSc.Vec().createWithArray(local, self._sizes, self._dim, self._comm)
        vector = PETSc.Vec().createGhostWithArray(self._ghosts, local, self._sizes, self._dim, self._comm)
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return vector

    def spread(self, state: State, values: np.ndarray, add_to: PETSc.Vec | None = None) -> PETSc.Vec:
        """From values ``(rows, 3)`` to a new ghosted vector, or into the owned entries of one."""
        if add_to is None:
            return self._new_vector(state, values)
        require_dof_vector(self._space, add_to, "add_to")
        points, pressed = state.points, values.any(axis=1)
        rows, values, owned = state.rows[pressed], values[pressed], self._index_map.size_local
        inner = (points.nodes[points.cells[rows]] < owned).all(axis=1) if len(self._ghosts) else slice(None)
        points.scatter(values[inner], rows[inner], add_to.array)
        if self._comm.size > 1:
            rows, values = np.delete(rows, inner), np.delete(values, inner, axis=0)
            nodes = self._index_map.local_to_global(points.nodes[points.cells[rows]].ravel())
            dofs = (self._dim * nodes[:, None] + np.arange(self._dim)).astype(PETSc.IntType)
            add_to.setValues(dofs, points.table[points.rows[rows], :, None] * values[:, None, : self._dim], addv=True)
            add_to.assemble()
        return add_to
