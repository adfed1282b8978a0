"""The friction that the quadrature adds.

Where the reach is only about two spacings, the points of one surface settle between those of the other. The energy
then has a local minimum for each such groove, and the contact force a tangential part that the integral has not.
"""

from functools import cached_property

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.meshes.cells import boundary_sides, side_normals
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.terms.ciarlet_necas.hessian import shell
from cn_dolfinx.terms.ciarlet_necas.state import State

_GIVE = 0.02  # spacings that a point may move along its normal under its own force
_FEW_PARTNERS = 2.5  # times 4^(d-1), the partners of a point whose reach is two spacings
_NO_FRICTION = 1e-6  # of the normal force; a symmetric contact has round-off only


class Grooves:
    """Tells the solver how to slide the surfaces in contact along each other. Collective."""

    def __init__(self, y: Deformation) -> None:
        self._y = y

    @cached_property
    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        return boundary_sides(self._y.mesh)

    def _normals(self, cells: np.ndarray) -> np.ndarray:
        """Unit normals of the deformed boundary; zero for a cell with no side on it, or several."""
        y, (boundary, sides) = self._y, self._sides
        count = np.bincount(boundary, minlength=cells.max(initial=0) + 1)
        side = np.zeros_like(count)
        side[boundary] = sides
        flat = count[cells] == 1
        normals = np.zeros((len(cells), 3))
        normals[flat, : y.dim] = side_normals(y, y.mesh, cells[flat], side[cells[flat]])
        return normals

    def release(self, state: State, factor: float) -> tuple[np.ndarray, PETSc.Mat, float] | None:
        """What a slide needs, or None if there is no friction.

        That is an even shear force at the state's rows, in the direction of the friction; a stiffness that keeps the
        gap; and the work of that force over one spacing.
        """
        y, gradient = self._y, factor * state.sums[:, :3]
        pairs, active = y.comm.allreduce(np.array([state.pair_count, np.count_nonzero(state.sums[:, 3])]))
        # Points with many partners feel no grooves.
        if not 0 < 2 * pairs <= _FEW_PARTNERS * 4 ** (y.dim - 1) * active:
            return None
        normals = self._normals(state.points.cells[state.rows])
        spacing = state.points.weights[state.rows, None] ** (1 / y.dim)
        pressing = abs((gradient * normals).sum(axis=1, keepdims=True))
        axis = y.comm.allreduce(np.cross(normals, gradient).sum(axis=0))
        if np.linalg.norm(axis) <= _NO_FRICTION * y.comm.allreduce(pressing.sum()):
            return None
        # Facing surfaces have opposite normals, so this pushes them in opposite directions.
        shear = pressing * np.cross(axis / np.linalg.norm(axis), normals)
        walls = normals * np.sqrt(pressing / (_GIVE * spacing))
        work = y.comm.allreduce(np.linalg.norm(spacing * shear, axis=1).sum())
        return shear, shell(y.space, state, lambda v: walls * (v * walls).sum(axis=1, keepdims=True)), work
