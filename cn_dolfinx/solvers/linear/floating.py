"""Bodies that no Dirichlet condition holds against sliding and turning, so that only contact can.

Their Hessian is singular until they touch. Damping in the Hessian alone, in proportion to the net force that is left,
gives their steps a sensible length, and changes neither the solution nor the rate of convergence near it.
"""

import itertools
from contextlib import closing
from functools import cached_property

import numpy as np
import scipy.linalg
from dolfinx import la

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import written
from cn_dolfinx.meshes.bodies import cell_vertices, vertex_bodies
from cn_dolfinx.meshes.cells import cell_volumes, owned_cells
from cn_dolfinx.solvers.linear.jacobian import Jacobian
from cn_dolfinx.solvers.linear.restraint import Restraint
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.spaces.nodes import node_kinds

_NOT_HELD = 1e-10  # of the greatest eigenvalue of the fixed dofs' Gram matrix
_NO_STIFFNESS = 1e-13  # of the diagonal's; a rigid motion has less by round-off
_FIRST_STRIDE = 0.2  # sizes of a body; each later stride is longer by the way gone
SLIGHT = 1e-3  # of the contact forces: the least damping, and the least force that a body's size of sliding must meet
_SMOOTH = 0.03  # radians between a motion and the surfaces that it slides along; coarse curved cells leave 0.01
_TURNING = 0.1  # the share of rotation in a motion, below which it is a slide
_PROBE, _UNSTRAINED = 0.1, 1e-10  # a turn, and the share of the diagonal's forces that round-off makes of it
_FLOWN, _SLID = 100, 5  # sizes of the whole mesh, after which a body counts as gone; sliding so far takes many steps


class Bodies:
    """The connected parts of a mesh, of which those that constraints join count as one. Collective.

    Attributes:
        of_nodes: The body of each owned node.
        shares: Of its body's volume; 0 for a derivative.
        centres: Undeformed.
        sizes: Twice the radius of gyration.
    """

    def __init__(self, objective: Objective) -> None:
        V, positions = objective.space, objective.identity
        mesh, self._comm, owned = V.mesh, V.mesh.comm, len(positions)
        of_nodes, volumes = np.zeros(len(node_kinds(V)), dtype=np.int64), la.vector(V.dofmap.index_map)
        of_nodes[V.dofmap.list] = vertex_bodies(mesh)[cell_vertices(mesh)[:, :1]]
        cells, self.is_value = owned_cells(mesh), node_kinds(V)[:owned] == 0
        np.add.at(volumes.array, V.dofmap.list[cells], cell_volumes(mesh, cells)[:, None])
        volumes.scatter_reverse(la.InsertMode.add)
        self.of_nodes, self.count = of_nodes[:owned], 1 + max(self._comm.allgather(of_nodes.max(initial=0)))
        if (linkage := objective.constraints.linkage) is not None:
            labels = objective.part.extended(self.of_nodes.repeat(V.dofmap.bs)).astype(int)
            numbers = linkage.joined(labels, self.count)
            self.of_nodes, self.count = numbers[self.of_nodes], int(numbers.max()) + 1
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
        self.objective, self._bodies, self._jacobian = objective, bodies, jacobian
        y, dim = self.objective.positions(), objective.identity.shape[1]
        self._start = bodies.means(y)
        linkage = objective.constraints.linkage
        self._gauges = linkage.gauges() if linkage is not None and linkage.bodies else None
        nodes, held = self._stopped(bodies.modes(y, self._start))
        values, vectors = np.linalg.eigh(bodies.sums(held[:, :, None] * held[:, None], nodes))
        self._free = vectors * (values <= _NOT_HELD * values[:, -1:])[:, None]
        self._has_slid, self._touched_at = np.zeros(bodies.count, dtype=bool), np.full(bodies.count, np.inf)
        for body in np.flatnonzero(self._free.any(axis=(1, 2))):
            # Springs or inertia hold a body as well. They show in a translation, which no stress resists.
            shifts = [np.outer(bodies.is_value & (bodies.of_nodes == body), axis).ravel() for axis in np.eye(dim)]
            energies = [self._local_energy(self._whole(shift)) for shift in shifts]
            self._free[body] *= any(energy <= _NO_STIFFNESS * scale for energy, scale in energies)
        self.floats = self._free.any(axis=(1, 2))
        held = self._stopped(self._common_modes(slice(None)))[1]
        values, vectors = np.linalg.eigh(objective.comm.allreduce(held.T @ held))
        self._turns = vectors * (values <= _NOT_HELD * values[-1]) * self.floats.all()

    def _whole(self, motion: np.ndarray) -> np.ndarray:
        """The dofs of a rigid motion of some nodes, which takes the rigid bodies along that are tied to them."""
        objective, dofs = self.objective, self.objective.part.extended(motion)
        if self._gauges is not None:
            tail = np.zeros(objective.unknowns.tail_size)
            tail[self._gauges[0]] = objective.comm.allreduce(self._gauges[1] @ dofs)
            dofs[objective.unknowns.tail] = tail[: len(objective.unknowns.tail)]
        return dofs

    def _stopped(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The node of each dof at which the constraints stop some motions ``(nodes, dim, modes)``, and by how much."""
        constraints, motions = self.objective.constraints, map(self._whole, modes.reshape(-1, modes.shape[2]).T)
        stopped = np.column_stack(
            [self._at_nodes(each - constraints.admissible(each.copy())).ravel() for each in motions]
        )
        dofs = np.flatnonzero((abs(stopped) > _NOT_HELD).any(axis=1))
        return dofs // modes.shape[1], stopped[dofs]

    def _local_energy(self, v: np.ndarray) -> tuple[float, float]:
        """The size of v K v with the local Hessian, and that with its diagonal."""
        return self._jacobian.local_energy(v), self.objective.dot(v, abs(self._jacobian.local_diagonal()) * v)

    def _at_nodes(self, dofs: np.ndarray) -> np.ndarray:
        return self.objective.part.restricted(dofs).reshape(self.objective.identity.shape)

    def _motions(self, chosen: np.ndarray) -> list[tuple[int, np.ndarray]]:
        """The free motions of some bodies, as dofs."""
        modes = self._modes()
        return [(body, each) for body in chosen for each in self._as_dofs(modes, body, self._free_columns(body))]

    def _free_columns(self, body: int) -> np.ndarray:
        return self._free[body][:, self._free[body].any(axis=0)]

    def _modes(self) -> np.ndarray:
        """The motions that strain no body."""
        bodies = self._bodies
        y = np.where(self.is_linear[bodies.of_nodes, None], self.objective.identity, self.objective.positions())
        return bodies.modes(y, bodies.means(y))

    def _as_dofs(self, modes: np.ndarray, body: int, columns: np.ndarray) -> np.ndarray:
        """Combinations of one body's modes."""
        is_own, extended = (self._bodies.of_nodes == body)[:, None], self._whole
        rows = [extended((modes @ column * is_own).ravel()) for column in columns.T]
        return np.reshape(rows, (len(rows), self.objective.sizes[0]))

    @cached_property
    def is_linear(self) -> np.ndarray:
        """Whether each body may turn, and has small strains: the linearisation of a finite turn leaves its forces."""
        objective, bodies, dim = self.objective, self._bodies, self.objective.identity.shape[1]
        if not (may_turn := (abs(self._free[:, dim:]) > _TURNING).any(axis=(1, 2))).any():
            return may_turn
        turn = _PROBE * bodies.modes(objective.identity, bodies.centres)[:, :, dim:].sum(axis=2)
        start, before, turn = objective.dofs, objective.local_forces(), objective.part.extended(turn.ravel())
        objective.move_to(start + turn)
        changes = objective.local_forces() - before, self._jacobian.local_diagonal() * turn
        objective.move_to(start)
        change, scale = (bodies.sums(abs(self._at_nodes(each)).sum(axis=1)) for each in changes)
        return may_turn & (change <= _UNSTRAINED * scale)

    def _of_terms(self) -> np.ndarray:
        """The forces of the user's terms at the nodes."""
        holder = self.objective.holder
        forces = sum((each.forces() for each in self.objective.given_adapters), np.zeros(len(holder.places)))
        return self._at_nodes(holder.extended(forces))

    def _nodal_forces(self) -> np.ndarray:
        return np.linalg.norm(self._of_terms(), axis=1) * self._bodies.is_value

    def contact_forces(self) -> np.ndarray:
        """The sum of their sizes, on each body."""
        return self._bodies.sums(self._nodal_forces())

    def _smooth_turns(self, chosen: list[int], restraint: Restraint) -> list[tuple[np.ndarray, np.ndarray]]:
        """For bodies in contact, the free turns that slide the surfaces along each other, as a hub's on its shaft.

        The penalty's stiffness against them comes from the mesh's roughness alone. Each body gets their axes
        ``(turns, rotations)``, which are orthonormal, and their dofs.
        """
        modes, forces, found = self._modes(), self._nodal_forces(), []
        dim, count = modes.shape[1:]
        moved = self._bodies.sums(forces[:, None, None] * (modes.swapaxes(1, 2) @ modes))
        for body in chosen:
            motions, free = self._as_dofs(modes, body, np.eye(count)), self._free_columns(body)
            resisted = restraint.springs(motions) + restraint.slip(motions)
            # Their quotient is the mean square of the sine of that angle. It is 1 for a motion that moves no contact.
            pair = [
                free.T @ (each / scale + _NOT_HELD * np.eye(count)) @ free
                for each, scale in ((resisted, resisted[:dim, :dim].trace() or 1.0), (moved[body], moved[body, 0, 0]))
            ]
            squares, vectors = scipy.linalg.eigh(*pair)
            smooth = np.linalg.qr(free @ vectors[:, squares < _SMOOTH**2])[0]
            axes, shares, mixes = np.linalg.svd(smooth[dim:], full_matrices=False)
            turns = shares > _TURNING
            found.append((axes.T[turns], self._as_dofs(modes, body, smooth @ mixes[turns].T / shares[turns])))
        return found

    def opening_turns(self, chosen: list[int]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For bodies in contact, the axes of the smooth turns that open the contact, and their negative stiffnesses.

        The turn of all bodies together counts as one of the largest, as on such a step they would slip on each other.
        """
        if not chosen:
            return []
        scales, found = self.contact_forces() / self._bodies.sizes, []
        common, shares, _ = np.linalg.svd(self._turns[self.objective.identity.shape[1] :], full_matrices=False)
        with closing(Restraint(self.objective)) as restraint:
            for body, (axes, turns) in zip(chosen, self._smooth_turns(chosen, restraint), strict=True):
                values, vectors = np.linalg.eigh(restraint.geometric(turns))
                opens = values < -SLIGHT * scales[body]
                axes, values = vectors.T[opens] @ axes, values[opens]
                if not len(axes) and self._turn_together and body == self._bodies.sizes.argmax():
                    axes, values = common.T[shares > _TURNING], -scales[[body]]
                found.append((axes, values))
        return found

    def turn_gauges(self, body: int, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows G that give a body's mean turns about axes, and a diagonal matrix that bounds G^T G."""
        objective, bodies, dim = self.objective, self._bodies, self.objective.identity.shape[1]
        turns = self._as_dofs(bodies.modes(objective.identity, bodies.centres)[:, :, dim:], body, axes.T)
        masses = objective.part.extended((bodies.shares * (bodies.of_nodes == body)).repeat(dim))
        inertia = objective.comm.allreduce(masses * turns @ turns.T)
        return np.linalg.solve(inertia, masses * turns), masses / np.linalg.eigvalsh(inertia)[0]

    def angle(self, body: int, turns: np.ndarray) -> float:
        """In radians, of what a body's gauges give."""
        return float(np.linalg.norm(turns) / self._bodies.sizes[body])

    def name(self, body: int | np.integer) -> str:
        """The start of a sentence."""
        return f"The body whose centre is at x = {written(self._bodies.centres[body])}"

    @property
    def _turn_together(self) -> bool:
        """Whether friction joins the bodies, and nothing else holds them."""
        adapters = self.objective.adapters
        return bool(self._turns.any()) and any(each.has_friction and not each.term.solids() for each in adapters)

    def false_moment(self) -> np.ndarray | float:
        """Forces with the moment that friction has about the free axes of the whole mesh, spread over all bodies.

        Its two forces act across the gap, and so have a tiny moment, which nothing could balance.
        """
        objective, bodies = self.objective, self._bodies
        if not self._turn_together:
            return 0.0
        modes = self._common_modes(slice(None)) @ self._turns
        spread = bodies.shares[:, None, None] * modes
        moments = objective.comm.allreduce(np.einsum("nk,nkm->m", self._of_terms(), modes))
        inertia = objective.comm.allreduce(np.einsum("nkl,nkm->lm", spread, modes))
        return objective.part.extended((spread @ np.linalg.lstsq(inertia, moments)[0]).ravel())

    def _common_modes(self, nodes: np.ndarray | slice) -> np.ndarray:
        """The rigid motions of all bodies together."""
        return self._bodies.modes(
            self.objective.positions(),
            np.tile(self._start.mean(axis=0), (self._bodies.count, 1)),
            nodes,
            self.objective.length,
        )

    def damping(self, residual: np.ndarray) -> np.ndarray:
        """What to add to the Hessian's diagonal at the present state, given the residual of the step.

        Raises:
            ConvergenceError: If a body has gone far away, and is still driven on.
        """
        objective, bodies, y = self.objective, self._bodies, self.objective.positions()
        centres, contact = bodies.means(y), self.contact_forces()
        if self._gauges is not None:
            on_bodies = objective.comm.bcast(residual[objective.unknowns.tail], root=objective.comm.size - 1)
            residual = residual + on_bodies[self._gauges[0]] @ self._gauges[1]
        work = bodies.sums(np.vecmat(self._at_nodes(residual), bodies.modes(y, centres)))
        net, gone = np.linalg.norm(np.vecmat(work, self._free), axis=1), np.linalg.norm(centres - self._start, axis=1)
        self._has_slid |= (net > 0) & (contact > 0) & (gone > bodies.sizes / 2)
        self._touched_at = np.where(self._has_slid, np.fmin(self._touched_at, gone), np.inf)
        is_gone = (gone > _FLOWN * objective.length) | (gone - self._touched_at > _SLID * objective.length)
        for body in np.flatnonzero((net > SLIGHT**2 * contact) & is_gone):
            has_slid, self._has_slid[:] = self._has_slid[body], False
            if has_slid:
                raise ConvergenceError(
                    f"{self.name(body)} slides away: friction cannot hold it against the load.", Reason.UNBOUNDED
                )
            raise ConvergenceError(
                f"{self.name(body)} runs away: nothing holds it against the load. "
                "Add a Dirichlet condition or an obstacle.",
                Reason.UNBOUNDED,
            )
        springs = self.floats * (net + SLIGHT * contact) / (_FIRST_STRIDE * bodies.sizes + gone)
        return objective.part.extended((springs[bodies.of_nodes] * bodies.shares).repeat(y.shape[1]))

    def trouble(self) -> str:
        """A sentence for the error of a solve that has failed, or nothing."""
        slid = np.flatnonzero(self._has_slid)
        return f"{self.name(slid[0])}, which only contact holds, slides away." if len(slid) else ""

    def _turning(self, restraint: Restraint) -> list[int]:
        """The bodies that have a smooth turn which neither a load nor friction resists."""
        forces, turning = self.contact_forces(), []
        chosen = [int(body) for body in np.flatnonzero(self.floats & (forces > 0))]
        for body, (_, turns) in zip(chosen, self._smooth_turns(chosen, restraint), strict=True):
            # Friction holds a turn also if its angle is less than that which the mesh's roughness leaves.
            friction, mixes = np.linalg.eigh(restraint.slip(turns))
            turns = mixes.T[friction < SLIGHT * forces[body] / self._bodies.sizes[body]] @ turns
            stiffness = self._stiffness(turns) - restraint.springs(turns)
            is_neutral = abs(np.linalg.eigvalsh(stiffness)) < _SMOOTH * forces[body] / self._bodies.sizes[body]
            # Small strains lack the stiffness of the stresses, which would cancel the contact's geometric one.
            if (is_neutral | self.is_linear[body]).any():
                turning.append(body)
        return turning

    def _stiffness(self, motions: np.ndarray) -> np.ndarray:
        project, product = self.objective.constraints.project, self._jacobian.symmetric_product
        forces = np.reshape([project(product(each)) for each in motions], motions.shape)
        return self.objective.comm.allreduce(motions @ forces.T)

    def loose(self) -> str:
        """A sentence on the bodies that can move at no cost, or nothing."""
        motions = self._motions(np.flatnonzero(self.floats))
        owners, modes = np.array([body for body, _ in motions]), np.array([mode for _, mode in motions])
        with closing(Restraint(self.objective)) as restraint:
            stiffness, turning = self._stiffness(modes) + restraint.slip(modes), self._turning(restraint)
        least = (SLIGHT * self.contact_forces() / self._bodies.sizes)[owners]
        least = np.sqrt(least + [_NO_STIFFNESS * self._local_energy(mode)[1] for mode in modes])
        values, vectors = np.linalg.eigh(stiffness / np.outer(least, least))
        is_loose = (vectors[:, abs(values) < 1] ** 2).sum(axis=1) > 1 / (2 * len(owners))
        loose = sorted({*owners[is_loose], *turning})
        if not len(loose):
            return ""
        others = f", and so are {len(loose) - 1} more" * (len(loose) > 1)
        return (
            f"{self.name(loose[0])} is free to move{others}: neither a Dirichlet condition nor contact holds it "
            "against all sliding and turning, so its place is one of many."
        )
