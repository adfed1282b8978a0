"""Bodies that no Dirichlet condition holds against sliding and turning, so that only contact can.

Their Hessian is singular until they touch. Damping in the Hessian alone, in proportion to the net force that is left,
gives their steps a sensible length, and changes neither the solution nor the rate of convergence near it.
"""

import itertools

import numpy as np
from dolfinx import fem, la

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import written
from cn_dolfinx.meshes.bodies import cell_vertices, vertex_bodies
from cn_dolfinx.meshes.cells import cell_volumes, owned_cells
from cn_dolfinx.solvers.linear.jacobian import Jacobian
from cn_dolfinx.solvers.linear.matrices import diagonal_of
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.spaces.nodes import node_kinds

_NOT_HELD = 1e-10  # of the greatest eigenvalue of the fixed dofs' Gram matrix
_NO_STIFFNESS = 1e-13  # of the diagonal's; a rigid motion has less by round-off
_FIRST_STRIDE = 0.2  # sizes of a body; each later stride is longer by the way gone
_SLIGHT = 1e-3  # of the contact forces: the least damping, and the least force that a body's size of sliding must meet
_FLOWN, _SLID = 100, 5  # sizes of the whole mesh, after which a body counts as gone; sliding so far takes many steps


class Bodies:
    """The connected parts of a mesh. Collective.

    Attributes:
        of_nodes: The body of each owned node.
        shares: Of its body's volume; 0 for a derivative.
        centres: Undeformed.
        sizes: Twice the radius of gyration.
    """

    def __init__(self, V: fem.FunctionSpace, positions: np.ndarray) -> None:
        mesh, self._comm, owned = V.mesh, V.mesh.comm, len(positions)
        of_nodes, volumes = np.zeros(len(node_kinds(V)), dtype=np.int64), la.vector(V.dofmap.index_map)
        of_nodes[V.dofmap.list] = vertex_bodies(mesh)[cell_vertices(mesh)[:, :1]]
        cells, self.is_value = owned_cells(mesh), node_kinds(V)[:owned] == 0
        np.add.at(volumes.array, V.dofmap.list[cells], cell_volumes(mesh, cells)[:, None])
        volumes.scatter_reverse(la.InsertMode.add)
        self.of_nodes, self.count = of_nodes[:owned], 1 + max(self._comm.allgather(of_nodes.max(initial=0)))
        self.shares = volumes.array[:owned] * self.is_value
        self.shares /= self.sums(self.shares)[self.of_nodes]
        self.centres = self.means(positions)
        self.sizes = 2 * np.sqrt(self.means((positions - self.centres[self.of_nodes]) ** 2).sum(axis=1))

    def sums(self, values: np.ndarray, nodes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """For each body, of values at all or some owned nodes."""
        sums = np.zeros((self.count, *values.shape[1:]))
        np.add.at(sums, self.of_nodes[nodes], values)
        return self._comm.allreduce(sums)

    def means(self, vectors: np.ndarray) -> np.ndarray:
        """Likewise, over its volume."""
        return self.sums(self.shares[:, None] * vectors)

    def modes(
        self, y: np.ndarray, centres: np.ndarray, nodes: np.ndarray | slice = slice(None), size: float | None = None
    ) -> np.ndarray:
        """The rigid motions ``(nodes, dim, modes)`` of each node's body, about 1 over its size, at the dofs of y."""
        bodies, is_value, axes = self.of_nodes[nodes], self.is_value[nodes, None], np.eye(y.shape[1])
        arms = (y[nodes] - is_value * centres[bodies]) / (size or self.sizes[bodies, None])
        turns = [np.outer(arms @ a, b) - np.outer(arms @ b, a) for a, b in itertools.combinations(axes, 2)]
        return np.stack([*(is_value * axis for axis in axes), *turns], axis=2)


class Floating:
    """The rigid motions that the Dirichlet conditions of one solve leave free. Methods are collective.

    Args:
        objective: The energy.
        bodies: Those of its mesh.
        jacobian: At the present state.
    """

    def __init__(self, objective: Objective, bodies: Bodies, jacobian: Jacobian) -> None:
        self._objective, self._bodies, self._jacobian = objective, bodies, jacobian
        y, dim = self._positions(), objective.identity.shape[1]
        self._start = bodies.means(y)
        nodes, components = np.divmod(objective.constraints.supports(objective.part), dim)
        held = bodies.modes(y, self._start, nodes)[np.arange(len(nodes)), components]
        values, vectors = np.linalg.eigh(bodies.sums(held[:, :, None] * held[:, None], nodes))
        self._free = vectors * (values <= _NOT_HELD * values[:, -1:])[:, None]
        self._has_slid, self._touched_at = np.zeros(bodies.count, dtype=bool), np.full(bodies.count, np.inf)
        for body in np.flatnonzero(self._free.any(axis=(1, 2))):
            # Springs or inertia hold a body as well. They show in a translation, which no stress resists.
            shifts = [np.outer(bodies.is_value & (bodies.of_nodes == body), axis).ravel() for axis in np.eye(dim)]
            energies = [self._local_energy(objective.part.extended(shift)) for shift in shifts]
            self._free[body] *= any(energy <= _NO_STIFFNESS * scale for energy, scale in energies)
        self.floats = self._free.any(axis=(1, 2))
        held = self._common_modes(nodes)[np.arange(len(nodes)), components]
        values, vectors = np.linalg.eigh(objective.comm.allreduce(held.T @ held))
        self._turns = vectors * (values <= _NOT_HELD * values[-1]) * self.floats.all()

    def _local_energy(self, v: np.ndarray) -> tuple[float, float]:
        """The size of v K v with the local Hessian, and that with its diagonal."""
        return self._jacobian.local_energy(v), self._objective.dot(v, abs(diagonal_of(self._jacobian.local)) * v)

    def _positions(self) -> np.ndarray:
        objective = self._objective
        return objective.identity + self._at_nodes(objective.dofs - objective.undeformed)

    def _at_nodes(self, dofs: np.ndarray) -> np.ndarray:
        return self._objective.part.restricted(dofs).reshape(self._objective.identity.shape)

    def _motions(self, chosen: np.ndarray | list[int]) -> list[tuple[int, np.ndarray]]:
        """The free motions of some bodies, as dofs."""
        bodies, y = self._bodies, self._positions()
        modes = bodies.modes(y, bodies.means(y))
        return [
            (body, self._objective.part.extended((modes @ column * (bodies.of_nodes == body)[:, None]).ravel()))
            for body in chosen
            for column in self._free[body].T
            if column.any()
        ]

    def _contact_forces(self, of_terms: np.ndarray) -> np.ndarray:
        forces = self._at_nodes(of_terms)
        return self._bodies.sums(np.linalg.norm(forces, axis=1) * self._bodies.is_value)

    def _name(self, body: int | np.integer) -> str:
        return f"The body whose centre is at x = {written(self._bodies.centres[body])}"

    def false_moment(self) -> np.ndarray | float:
        """Forces with the moment that friction has about the free axes of the whole mesh, spread over all bodies.

        Its two forces act across the gap, and so have a tiny moment, which nothing could balance.
        """
        objective, bodies = self._objective, self._bodies
        if not self._turns.any() or not any(
            each.has_friction and not each.term.solids() for each in objective.adapters
        ):
            return 0.0
        modes = self._common_modes(slice(None)) @ self._turns
        spread = bodies.shares[:, None, None] * modes
        moments = objective.comm.allreduce(np.einsum("nk,nkm->m", self._at_nodes(objective.penalty_gradient()), modes))
        inertia = objective.comm.allreduce(np.einsum("nkl,nkm->lm", spread, modes))
        return objective.part.extended((spread @ np.linalg.lstsq(inertia, moments)[0]).ravel())

    def _common_modes(self, nodes: np.ndarray | slice) -> np.ndarray:
        """The rigid motions of all bodies together."""
        return self._bodies.modes(
            self._positions(), np.tile(self._start.mean(axis=0), (self._bodies.count, 1)), nodes, self._objective.length
        )

    def damping(self, residual: np.ndarray) -> np.ndarray:
        """What to add to the Hessian's diagonal at the present state, given the residual of the step.

        Raises:
            ConvergenceError: If a body has gone far away, and is still driven on.
        """
        objective, bodies, y = self._objective, self._bodies, self._positions()
        centres, contact = bodies.means(y), self._contact_forces(objective.penalty_gradient())
        work = bodies.sums(np.vecmat(self._at_nodes(residual), bodies.modes(y, centres)))
        net, gone = np.linalg.norm(np.vecmat(work, self._free), axis=1), np.linalg.norm(centres - self._start, axis=1)
        self._has_slid |= (net > 0) & (contact > 0) & (gone > bodies.sizes / 2)
        self._touched_at = np.where(self._has_slid, np.fmin(self._touched_at, gone), np.inf)
        is_gone = (gone > _FLOWN * objective.length) | (gone - self._touched_at > _SLID * objective.length)
        for body in np.flatnonzero((net > _SLIGHT**2 * contact) & is_gone):
            has_slid, self._has_slid[:] = self._has_slid[body], False
            if has_slid:
                raise ConvergenceError(
                    f"{self._name(body)} slides away: friction cannot hold it against the load.", Reason.UNBOUNDED
                )
            raise ConvergenceError(
                f"{self._name(body)} runs away: nothing holds it against the load. "
                "Add a Dirichlet condition or an obstacle.",
                Reason.UNBOUNDED,
            )
        springs = self.floats * (net + _SLIGHT * contact) / (_FIRST_STRIDE * bodies.sizes + gone)
        return objective.part.extended((springs[bodies.of_nodes] * bodies.shares).repeat(y.shape[1]))

    def trouble(self) -> str:
        """A sentence for the error of a solve that has failed, or nothing."""
        slid = np.flatnonzero(self._has_slid)
        return f"{self._name(slid[0])}, which only contact holds, slides away." if len(slid) else ""

    def loose(self) -> str:
        """A sentence on the bodies that can move at no cost, or nothing."""
        objective, motions = self._objective, self._motions(np.flatnonzero(self.floats))
        owners, modes = np.array([body for body, _ in motions]), np.array([mode for _, mode in motions])
        stiffness = objective.comm.allreduce(
            np.array(
                [
                    np.vecdot(modes, objective.constraints.project(self._jacobian.symmetric_product(mode)))
                    for mode in modes
                ]
            )
        )
        least = (_SLIGHT * self._contact_forces(objective.penalty_gradient()) / self._bodies.sizes)[owners]
        least = np.sqrt(least + [_NO_STIFFNESS * self._local_energy(mode)[1] for mode in modes])
        values, vectors = np.linalg.eigh(stiffness / np.outer(least, least))
        loose = np.unique(owners[(vectors[:, abs(values) < 1] ** 2).sum(axis=1) > 1 / (2 * len(owners))])
        if not len(loose):
            return ""
        others = f", and so are {len(loose) - 1} more" * (len(loose) > 1)
        return (
            f"{self._name(loose[0])} is free to move{others}: neither a Dirichlet condition nor contact holds it "
            "against all sliding and turning, so its place is one of many."
        )
