"""What the solver knows of a tie, a roller or a periodic cell."""

from abc import ABC
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from cn_dolfinx.spaces.freedoms import Freedoms
from cn_dolfinx.spaces.joints import Joints


class Relations(NamedTuple):
    """Equations ``matrix @ (u, q) = 0``, the same on all ranks.

    u has the global dofs, dim * node + axis, of the displacement's own space, and q the values of the constraint's
    freedoms.

    Attributes:
        matrix: A row for each, whose greatest entry among u is about 1.
        pivots: The column that each is best solved for.
        places: The undeformed position ``(rows, dim)`` of each, for messages.
        resultants: ``(rows, dim)``. If the multiplier of each row exerts the forces ``multiplier * row``, then
            ``multipliers @ resultants`` is the force that ``problem.reaction`` reports.
    """

    matrix: csr_array
    pivots: np.ndarray
    places: np.ndarray
    resultants: np.ndarray


class Constraint(ABC):  # noqa: B024
    """It goes in ``bcs``. The constructor of each kind is collective, and reads the mesh as it stands.

    Attributes:
        given_space: The space, or the part of a mixed one, as the user gave it.
        relations: That must hold.
        anchors: Rows ``d . u(node) = 0`` with ``resultants`` d. Each holds unless something resists a shift along d.
        freedoms: If it has unknowns of its own. Those of a periodic cell are the entries of H, row by row. Those of a
            tie to a rigid body are its translation t, and then likewise the entries of A, in u = t + A (x - center).
        body: That rigid body.
        volume: That of a periodic cell, voids included.
        joints: For contact and the check.
    """

    given_space: fem.FunctionSpace
    relations: Relations
    joints: Joints
    anchors: Relations | None = None
    freedoms: Freedoms | None = None
    body: Any = None
    volume: float | None = None
