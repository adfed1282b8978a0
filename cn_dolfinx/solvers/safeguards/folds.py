"""Keeps cells from folding between the quadrature points, where the model's own resistance to compression is blind."""

from collections.abc import Callable

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import written
from cn_dolfinx.core.parallel import global_min, on_any_rank
from cn_dolfinx.meshes.cells import cell_volumes, midpoints, owned_cells
from cn_dolfinx.solvers.safeguards.base import Safeguard
from cn_dolfinx.solvers.safeguards.distortion import ONSET, Distorted, Distortion, barrier
from cn_dolfinx.spaces.control_points import ControlNet
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.nodes import dof_sizes

_KEPT = 0.2  # of a ratio in one step, so that no step goes deep into the barrier
_HALVINGS = 30  # of a step, after which it moves nothing
_LEAD = 0.2  # of the way from its pole to the onset, where a folded cell is put: the push is some tens of moduli
_SLACK = 0.4  # likewise, where its pole follows
_MOST_PUSHES = 4  # equilibria with a fold, each under a harder push; a cell that outlasts them only shrinks


def _pole_below(ratios: np.ndarray) -> np.ndarray:
    return (ratios - _LEAD * ONSET) / (1 - _LEAD)


class FoldBarrier(Safeguard):
    """The sum over the cells of their modulus, their volume and the mean of the barrier over their ratios.

    The barrier's pole is at the ratio 0. A cell that starts folded lies beyond that, so its pole starts below its least
    ratio, and follows that up to 0. At a solution all poles are 0, so there is no history. Methods are collective.

    Args:
        y: The deformation.
        net: Of its determinant.
        moduli: Gives one for each local cell; 0 where the barrier is not to act. It is asked only once a cell is low.
    """

    def __init__(self, y: Deformation, net: ControlNet, moduli: Callable[[], np.ndarray]) -> None:
        self._y, self._net, self._moduli = y, net, moduli
        self._coordinates = np.full(1, np.nan)
        self.forget()

    def forget(self) -> None:
        """See :class:`Safeguard`."""
        self._weights: np.ndarray | None = None
        self._poles, self._pushes = np.zeros(len(owned_cells(self._y.mesh))), 0
        self._known: list[tuple[np.ndarray, Distorted, int]] = []
        if not np.array_equal(self._coordinates, self._y.mesh.geometry.x):
            self._distortion, self._coordinates = Distortion(self._y, self._net), self._y.mesh.geometry.x.copy()

    def soften(self, stage: int | None) -> bool:
        """At the start of Newton's method, put the poles of the folded cells below their ratios."""
        self._poles[:], self._pushes = 0, 0
        if stage == 0:
            cells, ratios = self._state(self._values)[0]
            least = ratios.min(axis=1)
            self._poles[cells] = np.where(least > 0, 0, _pole_below(least))
        return False

    def update(self, is_balanced: bool) -> bool:
        """Let the poles follow the cells that unfold. At an equilibrium they close in, until all are 0.

        Raises:
            ConvergenceError: If a cell stays folded.
        """
        cells = np.flatnonzero(self._poles)
        if not on_any_rank(self._y.comm, len(cells) > 0):
            return False
        old, least = self._poles[cells], self._distortion.ratios(self._values, cells).min(axis=1)
        # A pole that followed every gain would leave Newton's method a linear rate.
        new = np.where(least - old > _SLACK * (ONSET - old), _pole_below(least), old)
        if is_balanced:
            self._pushes += 1
            if self._pushes > _MOST_PUSHES and on_any_rank(self._y.comm, bool((least <= 0).any())):
                raise ConvergenceError(
                    "The start has a folded cell that does not unfold, as at a corner whose sides have crossed. Start "
                    "from a state with det grad y > 0 everywhere, such as the undeformed one.",
                    Reason.INVERTED,
                )
            new = np.where(least > 0, 0, np.maximum(new, least - _KEPT * (least - old)))
        self._poles[cells] = np.minimum(new, 0)
        return on_any_rank(self._y.comm, bool((self._poles[cells] != old).any()))

    @property
    def _values(self) -> np.ndarray:
        return self._y.function.x.array.reshape(-1, self._y.dim)

    def _weights_of(self, cells: np.ndarray) -> np.ndarray:
        if self._weights is None:
            mesh, owned = self._y.mesh, owned_cells(self._y.mesh)
            self._weights = self._moduli()[owned] * cell_volumes(mesh, owned) / len(self._net.fine)
        return self._weights[cells]

    def _state(self, values: np.ndarray) -> tuple[Distorted, int]:
        """The cells on which it acts, and their number on all ranks."""
        comm = self._y.comm
        for known in self._known:
            if not on_any_rank(comm, not np.array_equal(values, known[0])):
                return known[1:]
        values = values.copy()
        found = self._distortion.distorted(values)
        if count := comm.allreduce(len(found.cells)):
            resists = self._weights_of(found.cells) > 0
            found, count = Distorted(found.cells[resists], found.ratios[resists]), comm.allreduce(int(resists.sum()))
        # A step asks about its start and its end in turn.
        self._known = [(values, found, count), *self._known[:1]]
        return found, count

    @property
    def is_idle(self) -> bool:
        """Whether it acts on no cell."""
        return not self._state(self._values)[1]

    def cells(self) -> np.ndarray:
        """The owned ones on which it acts."""
        return self._state(self._values)[0].cells

    def energy(self) -> float:
        """The same on all ranks."""
        found, count = self._state(self._values)
        if not count:
            return 0.0
        values = barrier(found.ratios, self._poles[found.cells, None])[0]
        return self._y.comm.allreduce(float(self._weights_of(found.cells) @ values.sum(axis=1)))

    def _derivatives(self, order: int, convex: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The local nodes of the cells, and the derivatives in their dofs."""
        found, count = self._state(self._values)
        nodes, weights = self._y.space.dofmap.list[found.cells], self._weights_of(found.cells) if count else ()
        parts = [
            weight * self._distortion.derivatives(self._values, cell, ratios, self._poles[cell], order, convex)
            for weight, cell, ratios in zip(weights, *found, strict=True)
        ]
        return nodes, np.reshape(parts, (len(nodes), *[nodes.shape[1] * self._y.dim] * order))

    def gradient(self) -> PETSc.Vec:
        """See :class:`Term`."""
        y, (nodes, parts) = self._y, self._derivatives(1)
        local = la.vector(y.space.dofmap.index_map, y.dim)
        np.add.at(local.array.reshape(-1, y.dim), nodes, parts.reshape(*nodes.shape, y.dim))
        local.scatter_reverse(la.InsertMode.add)
        return y.holder_vector(local.array[: dof_sizes(y.space)[0]])

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """See :class:`Term`."""
        y, (nodes, blocks) = self._y, self._derivatives(2, convex)
        numbers = y.space.dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
        dofs = (y.dim * numbers[:, :, None] + np.arange(y.dim)).reshape(blocks.shape[:2]).astype(PETSc.IntType)
        matrix = PETSc.Mat().create(y.comm)
        matrix.setSizes([dof_sizes(y.space)] * 2, bsize=y.dim)
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCOO(*(each.flatten() for each in np.broadcast_arrays(dofs[:, :, None], dofs[:, None])))
        matrix.setValuesCOO(blocks.ravel())
        return y.embedding.matrix(matrix)

    def preconditioner_matrix(self, convex: bool) -> PETSc.Mat | None:
        """:meth:`hessian_operator`, unless it is idle."""
        return None if self.is_idle else self.hessian_operator(convex)

    def safe_step(self, step: PETSc.Vec) -> float:
        """A fraction at which each ratio above its pole keeps a share of its distance from that, or of the onset's."""
        y, start = self._y, self._values.copy()
        change = la.vector(y.space.dofmap.index_map, y.dim)
        change.array[: dof_sizes(y.space)[0]] = y.embedding.restricted(step.array_r)
        change.scatter_forward()
        for fraction in 0.5 ** np.arange(_HALVINGS):
            found, count = self._state(start + fraction * change.array.reshape(start.shape))
            if not count:
                break
            poles = self._poles[found.cells, None]
            before = np.minimum(self._distortion.ratios(start, found.cells), ONSET) - poles
            if global_min(y.comm, (found.ratios - poles)[before > 0] / before[before > 0]) >= _KEPT:
                break
        return float(fraction)

    def summary(self) -> str:
        """A sentence on the cells on which it acts, or nothing."""
        (cells, ratios), count = self._state(self._values)
        if not count:
            return ""
        worst = np.inf, ""
        if len(cells):
            worst = ratios.min(), written(midpoints(self._y.mesh, cells[[ratios.min(axis=1).argmin()]])[0])
        return (
            f"A barrier on det grad y keeps {count} cell{'s' * (count > 1)} from folding between the quadrature "
            f"points, above all at x = {min(self._y.comm.allgather(worst))[1]}. The mesh does not resolve the strain "
            "there."
        )

    def trouble(self) -> str:
        """See :meth:`summary`."""
        return self.summary()
