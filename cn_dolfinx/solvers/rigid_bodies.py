"""What rigid bodies add to the equations: their loads, their share of the contact, and the turning of their grips."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import written
from cn_dolfinx.obstacles.body import RigidBody, axes_of, spin_matrix
from cn_dolfinx.solvers.unknowns import Unknowns
from cn_dolfinx.spaces.embedding import Embedding
from cn_dolfinx.terms.adapter import Adapter, Border

_FIRST_STRIDE = 0.2  # sizes of the mesh; each later stride is longer by the way gone
_SLIGHT = 1e-3  # of the contact force: the least damping, and the least force that a mesh's size of motion must meet
_FLOWN = 100  # sizes of the mesh in one increment, after which a body counts as gone
_AXES = [f"{kind} {axis}" for kind in ("along", "about") for axis in ("x[0]", "x[1]", "x[2]")]


class RigidBodies:
    """Methods are collective. Arrays hold all owned dofs.

    Args:
        bodies: Those of a problem.
        unknowns: With their freedoms.
        holder: The place of the function that the terms act on.
        adapters: Of the terms.
    """

    def __init__(
        self, bodies: Sequence[RigidBody], unknowns: Unknowns, holder: Embedding, adapters: Sequence[Adapter]
    ) -> None:
        self.bodies, self._unknowns, self._holder, self._adapters = list(bodies), unknowns, holder, adapters
        self.begin([])

    def __bool__(self) -> bool:
        return bool(self.bodies)

    def begin(self, gripping: Sequence[RigidBody]) -> None:
        """Start a solve, in which these bodies are tied to the mesh."""
        self.read_loads()
        self._starts = {body: body.freedoms.values for body in self.bodies if body not in gripping}

    def read_loads(self) -> None:
        """From their constants."""
        self._loads = {body: body.loads() for body in self.bodies}

    def spread(self, values: dict[RigidBody, np.ndarray]) -> np.ndarray:
        """Forces on the freedoms, at the dofs."""
        return self._unknowns.spread({body.freedoms: each / body.freedoms.lengths for body, each in values.items()})

    def gathered(self, forces: np.ndarray) -> dict[RigidBody, np.ndarray]:
        """The reverse of that."""
        return {body: each * body.freedoms.lengths**2 for body, each in self.changes(forces).items()}

    def energy(self) -> float:
        """That of the loads. A moment has one only about a fixed axis."""
        return -sum(float(loads @ body.freedoms.values) for body, loads in self._loads.items())

    def loads(self) -> np.ndarray:
        """Their part of the residual."""
        forces = {}
        for body, loads in self._loads.items():
            force, moment = np.split(body.motion(loads), 2)
            forces[body] = -np.append(force, moment @ spin_matrix(body.motion(body.freedoms.values)[3:]))[
                axes_of(body.dim)
            ]
        return self.spread(forces)

    def contact_forces(self, is_correction: bool = False) -> np.ndarray:
        """The contact's part of the residual at the freedoms, or what its multipliers add to that."""
        return sum((self.spread(each.body_forces(is_correction)) for each in self._adapters), self.spread({}))

    def changes(self, step: np.ndarray) -> dict[RigidBody, np.ndarray]:
        """Those of their freedoms in a step."""
        return {body: self._unknowns.of(body.freedoms, step) for body in self.bodies}

    def follow(self, step: np.ndarray) -> None:
        """Tell the terms how the bodies move in the step that they are given next."""
        changes = self.changes(step)
        for adapter in self._adapters if changes else ():
            adapter.follow(changes)

    def matrix(self, convex: bool, is_symmetric: bool, corners: dict[RigidBody, np.ndarray]) -> PETSc.Mat | None:
        """The rows and columns of the freedoms in one part of the tangent, with more in their corners."""
        borders = [item for each in self._adapters for item in each.borders(convex, is_symmetric).items()]
        none = np.zeros((len(self._holder.places), 0))
        borders += [(body, Border(none, none.T, corner)) for body, corner in corners.items()]
        if not borders:
            return None
        unknowns, parts = self._unknowns, []
        first = unknowns.comm.scan(unknowns.sizes[0]) - unknowns.sizes[0]
        for body, (columns, rows, corner) in borders:
            own, lengths = unknowns.numbers(body.freedoms), body.freedoms.lengths
            used = np.flatnonzero(columns.any(axis=1) | rows.any(axis=0))
            dofs = first + self._holder.places[used]
            if len(used):
                parts += [(dofs[:, None], own, columns[used] / lengths), (own, dofs[:, None], rows.T[used] / lengths)]
            parts.append((own[:, None], own, corner / np.outer(lengths, lengths) * (unknowns.comm.rank == 0)))
        rows, columns, values = (
            np.concatenate([each.ravel() for each in column])
            for column in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        matrix = PETSc.Mat().create(unknowns.comm)
        matrix.setSizes((unknowns.sizes, unknowns.sizes))
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
        matrix.setValuesCOO(values, PETSc.InsertMode.ADD_VALUES)
        return matrix

    @property
    def are_loose(self) -> bool:
        """Whether contact alone holds any of them."""
        return any(body.freedoms.is_free.any() for body in self._starts)

    def are_adrift(self) -> bool:
        """Whether any of those touches nothing."""
        contact = self.contact_forces()
        loose = (body.freedoms for body in self._starts if body.freedoms.is_free.any())
        return any([not self._unknowns.of(freedoms, contact).any() for freedoms in loose])

    @staticmethod
    def _name(body: RigidBody, axis: int) -> tuple[str, str]:
        assert body.center is not None
        return f"The RigidBody whose center is at x = {written(body.center[: body.dim])}", _AXES[
            axes_of(body.dim)[axis]
        ]

    def damping(self, residual: np.ndarray, length: float) -> np.ndarray:
        """What gives the steps of such bodies a sensible length before they touch, as for a part of the mesh.

        Raises:
            ConvergenceError: If one has gone far away.
        """
        springs, contact = {}, self.contact_forces()
        for body, start in self._starts.items():
            freedoms = body.freedoms
            net, pressed = (abs(self._unknowns.of(freedoms, each) * freedoms.lengths) for each in (residual, contact))
            gone = abs(freedoms.values - start) * freedoms.lengths * freedoms.is_free
            if gone.max() > _FLOWN * length:
                name, axis = self._name(body, int(gone.argmax()))
                raise ConvergenceError(
                    f"{name} runs away: nothing holds it against its load {axis}. Pass None for that axis, or add "
                    "friction.",
                    Reason.UNBOUNDED,
                )
            springs[freedoms] = (net.max() + _SLIGHT * pressed.max()) / (_FIRST_STRIDE * length + gone)
        return self._unknowns.spread(springs)

    def loose(self, length: float) -> str:
        """A sentence on a body that touches, and can move along a free axis at no cost; or nothing."""
        for adapter in self._adapters:
            forces, friction = adapter.body_forces(False), adapter.borders(True, False)
            for body, border in adapter.borders(True, True).items():
                if body in self._starts:
                    lengths, stiffness = body.freedoms.lengths, np.diag(border.corner)
                    # A point that slips has no stiffness in the tangent, yet sticks as soon as it is moved back.
                    stiffness = stiffness + (abs(friction[body].corner).sum(axis=1) if body in friction else 0)
                    least = _SLIGHT * abs(forces[body] / lengths).max() / length
                    for axis in np.flatnonzero(body.freedoms.is_free & (stiffness / lengths**2 < least)):
                        name, way = self._name(body, int(axis))
                        return f"{name} is free to move {way}: nothing holds it, so its place is one of many."
        return ""
