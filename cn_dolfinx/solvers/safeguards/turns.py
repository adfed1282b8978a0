"""Keeps a part under Hooke's law from turning in its fit.

Small strains take a turn by the angle a as free of stress, though it widens the part by a^2 / 2. So a hub could shed
its shrink fit at no cost. A spring on the part's mean rotation forbids that. It may bear no moment worth the name.
"""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import log
from cn_dolfinx.solvers.linear.floating import SLIGHT, Floating
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.safeguards.base import Safeguard

_MARGIN = 30  # times the negative stiffness of the turn
_DRIFT = 4  # the factor by which a body's contact force may change before it is examined again, or its spring follows
_SPUN = 1.0  # radians, which no model of small strains can stand for
_LOOSENED = 0.97  # of the contact force; a smaller loss is within the error of a mesh


class _Spring(NamedTuple):
    """``gauges`` ``(axes, dofs)`` give the mean turns of a displacement, ``bound`` is a diagonal above their sum."""

    stiffness: float
    gauges: np.ndarray
    bound: np.ndarray


class _Released(NamedTuple):
    """The gauges of a body that a load turns, and its contact force while it was held."""

    gauges: np.ndarray
    force: float


class _Product:
    """The context of a shell for the matrix G^T G."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows

    def mult(self, matrix: PETSc.Mat, v: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = matrix.comm.tompi4py().allreduce(self._rows @ v.array_r) @ self._rows


class TurnHold(Safeguard):
    """It acts only within a solve, between :meth:`attach` and :meth:`forget`. Methods are collective."""

    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """See :class:`Safeguard`."""
        self._floating: Floating | None = None
        self._springs: dict[int, _Spring] = {}
        self._forces: dict[int, float] = {}
        self._released: dict[int, _Released] = {}

    def attach(self, floating: Floating) -> None:
        """To the bodies of one solve."""
        self._floating = floating
        self.update(is_balanced=False)

    @property
    def _objective(self) -> Objective:
        assert self._floating is not None
        return self._floating.objective

    @property
    def is_idle(self) -> bool:
        """Whether it holds no body."""
        return not self._springs

    def update(self, is_balanced: bool) -> bool:
        """Take hold of the bodies whose turning would open their contact.

        Raises:
            ConvergenceError: If a body that has been released goes on turning.
        """
        if (floating := self._floating) is None or not floating.is_linear.any():
            return False
        for body, released in self._released.items():
            if floating.angle(body, self._measured(released.gauges)) > _SPUN:
                raise ConvergenceError(
                    f"{floating.name(body)} turns away in its fit: nothing holds it against the moment of the load. "
                    "Add friction or a Dirichlet condition.",
                    Reason.UNBOUNDED,
                )
        forces, due, has_changed = floating.contact_forces(), [], False
        for body in map(int, np.flatnonzero(floating.is_linear & (forces > 0))):
            growth = forces[body] / self._forces[body] if body in self._forces else np.inf
            if body in self._released or 1 / _DRIFT < growth < _DRIFT:
                continue
            if (spring := self._springs.get(body)) is None:
                due.append(body)
            elif growth > 1 or is_balanced:
                self._springs[body], has_changed = spring._replace(stiffness=growth * spring.stiffness), True
            else:
                # An iterate may have all but lost the contact that the next one finds again.
                continue
            self._forces[body] = forces[body]
        for body, (axes, stiffnesses) in zip(due, floating.opening_turns(due), strict=True):
            if len(axes):
                self._springs[body] = _Spring(-_MARGIN * stiffnesses.min(), *floating.turn_gauges(body, axes))
                has_changed = True
        return has_changed

    def let_go(self) -> bool:
        """At a solution, release the bodies that a load turns, and tell whether there are any."""
        if self._floating is None or self.is_idle:
            return False
        forces, driven = self._floating.contact_forces(), []
        for body, spring in self._springs.items():
            if spring.stiffness * np.linalg.norm(self._measured(spring.gauges)) > SLIGHT * forces[body]:
                driven.append(body)
            else:
                log(self._objective.comm, f"{self._floating.name(body)} is kept from turning in its fit")
        self._released |= {body: _Released(self._springs[body].gauges, forces[body]) for body in driven}
        self._springs = {body: spring for body, spring in self._springs.items() if body not in driven}
        return bool(driven)

    def doubt(self) -> str:
        """At the last solution, a sentence on a body whose turn has loosened its fit, or nothing."""
        if self._floating is None or not self._released:
            return ""
        forces = self._floating.contact_forces()
        for body, released in self._released.items():
            if forces[body] < _LOOSENED * released.force:
                return (
                    f"{self._floating.name(body)} has turned in its fit. Under small strains that widens it, and has "
                    f"taken {1 - forces[body] / released.force:.0%} of its contact force. Use finite strains."
                )
        return ""

    def _measured(self, gauges: np.ndarray) -> np.ndarray:
        objective = self._objective
        return objective.comm.allreduce(gauges @ (objective.dofs - objective.undeformed))

    @property
    def _rows(self) -> np.ndarray:
        return np.concatenate([np.sqrt(spring.stiffness) * spring.gauges for spring in self._springs.values()])

    def energy(self) -> float:
        """That of the springs."""
        return 0.0 if self.is_idle else float((self._measured(self._rows) ** 2).sum() / 2)

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        objective = self._objective
        return PETSc.Vec().createWithArray(objective.holder.restricted(values), comm=objective.comm)

    def gradient(self) -> PETSc.Vec:
        """See :class:`Term`. It must not be idle."""
        return self._vector(self._measured(rows := self._rows) @ rows)

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """Likewise."""
        rows = self._rows[:, self._objective.holder.places]
        sizes = rows.shape[1], PETSc.DETERMINE
        return PETSc.Mat().createPython((sizes, sizes), _Product(rows), comm=self._objective.comm).setUp()

    def preconditioner_matrix(self, convex: bool) -> PETSc.Mat | None:
        """A diagonal, as the Hessian couples all dofs of a body."""
        if self.is_idle:
            return None
        objective = self._objective
        diagonal = objective.holder.restricted(np.add.reduce([s.stiffness * s.bound for s in self._springs.values()]))
        start, size = objective.comm.scan(len(diagonal)) - len(diagonal), (len(diagonal), PETSc.DETERMINE)
        rows = np.arange(len(diagonal) + 1, dtype=PETSc.IntType)
        return PETSc.Mat().createAIJ((size, size), csr=(rows, start + rows[:-1], diagonal), comm=objective.comm)
