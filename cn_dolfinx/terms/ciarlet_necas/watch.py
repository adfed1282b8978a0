"""Notices when the load pushes parts so deep into the penalty that they are about to pass through each other."""

import numpy as np

from cn_dolfinx.terms.base import Landscape

_SEVERAL_DEPTHS = 10  # the work against the contact force, over the energy at which parts were about to meet
_RETREATS = 3  # halvings of a step that presses parts too deep
_TOUCH, _BISECTIONS = 0.02, 10  # the share of the whole step's contact energy to stop at, and the trials to find it


class TooSoft(Exception):
    """The penalty does not hold the load."""


class Watch:
    """Follows the iterates of a solve. Methods are collective, and read the unknown as it stands.

    Args:
        objective: The energy.
        strict: Raise :class:`TooSoft` when an iterate goes too deep.

    Attributes:
        shallow: The dofs of the last iterate that was not too deep, if there was one.
    """

    def __init__(self, objective: Landscape, strict: bool) -> None:
        self._objective, self._strict = objective, strict
        self._retreats = 0
        self.shallow: np.ndarray | None = None
        self._entry: tuple[np.ndarray, np.ndarray, float] | None = None

    def is_deep(self) -> bool:
        """Whether points of two parts have nearly met."""
        return any(term.is_deep() for term in self._objective.terms)

    def observe(self) -> None:
        """Take note of an iterate."""
        objective = self._objective
        if not self.is_deep():
            self.shallow = objective.dofs
        elif self.shallow is not None and self._strict:
            raise TooSoft
        elif self.shallow is not None and self._entry is None:
            self._entry = objective.dofs, objective.penalty_gradient(), objective.penalty_energy()

    def shortened(self, step: np.ndarray, fraction: float) -> float:
        """For a step that brings in the Dirichlet data, and that a term has cut to a fraction.

        Contact begins on it, and the next step is to start with its stiffness but little force. A stiff term has
        that from its first touch on.
        """
        objective, start = self._objective, self._objective.dofs
        self._retreats = 0 if self.is_deep() else _RETREATS
        if fraction == 1 or any(term.is_stiff for term in objective.terms):
            return fraction
        before, low = objective.penalty_energy(), 0.0
        objective.move_to(start + fraction * step)
        wanted = _TOUCH * objective.penalty_energy()
        for _ in range(_BISECTIONS if before < wanted / 2 else 0):
            middle = (low + fraction) / 2
            objective.move_to(start + middle * step)
            low, fraction = (middle, fraction) if objective.penalty_energy() < wanted else (low, middle)
        return fraction

    def allows(self) -> bool:
        """Whether that step may end at the present state, or is to be halved."""
        self._retreats -= 1
        return self._retreats < 0 or not self.is_deep()

    def passed_through(self) -> bool:
        """Whether parts that went too deep have since moved on against their contact force, by several depths."""
        if self._entry is None:
            return False
        dofs, gradient, energy = self._entry
        return self._objective.dot(gradient, self._objective.dofs - dofs) > _SEVERAL_DEPTHS * energy
