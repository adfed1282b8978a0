"""Notices when the load pushes parts so deep into the penalty that they are about to pass through each other."""

import numpy as np

from cn_dolfinx.solvers.objective import Objective

_SEVERAL_DEPTHS = 10  # the work against the contact force, over the energy at which parts were about to meet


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

    def __init__(self, objective: Objective, strict: bool) -> None:
        self._objective, self._strict = objective, strict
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

    def passed_through(self) -> bool:
        """Whether parts that went too deep have since moved on against their contact force, by several depths."""
        if self._entry is None:
            return False
        dofs, gradient, energy = self._entry
        return self._objective.dot(gradient, self._objective.dofs - dofs) > _SEVERAL_DEPTHS * energy
