"""Lower and upper bounds on the dofs."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.solvers.unknowns import Unknowns
from cn_dolfinx.spaces.nodes import node_kinds

_AT_BOUND = 1e-12  # of the greatest dof; semismooth methods end this near to a bound, and not on it


def _owned_values(unknowns: Unknowns, bound: Any, absent: float, name: str) -> np.ndarray:
    V = unknowns.functions[0].function_space
    size, width = unknowns.sizes[0], V.dofmap.bs
    if bound is None:
        return np.full(size, absent)
    if isinstance(bound, fem.Function):
        if bound.function_space != V:
            raise ValueError(f"The {name} bound belongs to another function space than u.")
        return bound.x.array[:size].copy()
    if isinstance(bound, PETSc.Vec) and bound.getSizes() == unknowns.sizes:
        return bound.array_r.copy()
    try:
        values = np.broadcast_to(np.array(bound.value if isinstance(bound, fem.Constant) else bound, float), width)
    except (TypeError, ValueError):
        raise TypeError(
            f"The {name} bound must be None, a number, one for each of the {width} components, or a Function or "
            f"PETSc Vec like u, not {bound!r}."
        ) from None
    # Numbers bound the values of a BFS function, and not its derivatives.
    return np.where(node_kinds(V)[: size // width, None] == 0, values, absent).ravel()


class Bounds:
    """The present values of a pair ``(lower, upper)`` at the owned dofs. Collective.

    The fixed dofs have none, once their targets are seen to lie within them.
    """

    def __init__(self, unknowns: Unknowns, pair: Any, fixed: np.ndarray, targets: np.ndarray) -> None:
        with collective(unknowns.comm):
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(f"bounds must be a pair (lower, upper), not {pair!r}.")
            self.lower, self.upper = (
                _owned_values(unknowns, pair[0], -np.inf, "lower"),
                _owned_values(unknowns, pair[1], np.inf, "upper"),
            )
            if np.isnan([self.lower, self.upper]).any():
                raise ValueError("A bound is NaN. Use None or an infinite value where there is none.")
            if (self.lower > self.upper).any() or np.isposinf(self.lower).any() or np.isneginf(self.upper).any():
                raise ValueError("No value lies between the lower and the upper bound. Give the lower one first.")
            slack = _AT_BOUND * abs(targets).max(initial=0)
            if (targets < self.lower[fixed] - slack).any() or (targets > self.upper[fixed] + slack).any():
                raise ValueError("A Dirichlet value lies outside of the bounds.")
        self.lower[fixed], self.upper[fixed] = -np.inf, np.inf

    def clipped(self, dofs: np.ndarray) -> np.ndarray:
        """The nearest dofs within the bounds."""
        return dofs.clip(self.lower, self.upper)

    def held(self, dofs: np.ndarray, gradient: np.ndarray, largest: float) -> np.ndarray:
        """The dofs that the gradient presses against a bound, given the greatest of all dofs."""
        slack = _AT_BOUND * largest
        return np.flatnonzero(
            ((dofs <= self.lower + slack) & (gradient > 0)) | ((dofs >= self.upper - slack) & (gradient < 0))
        )
