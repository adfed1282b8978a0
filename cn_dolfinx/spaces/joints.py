"""What constraints and ``exclude`` tell contact and the check about the boundary."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

_none = partial(np.empty, 0, np.int64)


@dataclass(frozen=True, eq=False)
class Periods:
    """Those of a periodic cell, and how to read from the dofs what has become of them.

    Attributes:
        vectors: The undeformed periods ``(k, dim)``.
        nodes: A few global nodes of the displacement's own space.
        weights: ``(k, nodes)``. In every admissible state, u(x + a) - u(x) is ``weights @ u[nodes]``.
    """

    vectors: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Joints:
    """The same on all ranks. Facets go by their keys: 8 times the cell's index in the input, plus the side.

    Attributes:
        hidden: The sorted facets that neither contact nor the check considers: excluded, tied or periodic ones.
        glued: The pairs ``(n, 2)`` of facets that a tie or a period joins.
        rollers: The sorted facets that cannot move along their undeformed normal.
        periods: If the mesh is a periodic cell.
    """

    hidden: np.ndarray = field(default_factory=_none)
    glued: np.ndarray = field(default_factory=lambda: _none().reshape(0, 2))
    rollers: np.ndarray = field(default_factory=_none)
    periods: Periods | None = None

    def __bool__(self) -> bool:
        return bool(len(self.hidden) or len(self.rollers))

    def __or__(self, other: "Joints") -> "Joints":
        return Joints(
            np.union1d(self.hidden, other.hidden),
            np.concatenate([self.glued, other.glued]),
            np.union1d(self.rollers, other.rollers),
            self.periods or other.periods,
        )


NO_JOINTS = Joints()
