"""Powers of the principal stretches, with derivatives also where stretches are equal.

Their sum is an analytic function of the invariants of C = F^T F, though each stretch is not. So a tiny change of one
invariant, which keeps the eigenvalues apart, changes the sum and its derivatives only as little.
"""

import math
from numbers import Real
from typing import Any

import ufl

# Added to the squared relative spread of the eigenvalues. It is well above their round-off, and with its root as the
# least spread, second derivatives keep six digits or more, up to stretches of 15 to 1.
_APART = 1e-13


def _two_eigenvalues(F: Any) -> list[Any]:
    """Those of C in the plane of the first two axes."""
    a, b, c = (F[0, i] * F[0, j] + F[1, i] * F[1, j] for i, j in ((0, 0), (1, 1), (0, 1)))
    mean = (a + b) / 2
    radius = ufl.sqrt((a - b) ** 2 / 4 + c**2 + _APART * mean**2)
    return [mean + radius, mean - radius]


def _three_eigenvalues(F: Any) -> list[Any]:
    """Those of C, by Viete's solution of the cubic for its deviator."""
    mean = ufl.inner(F, F) / 3
    deviator = F.T * F - mean * ufl.Identity(3)
    radius = ufl.sqrt(ufl.inner(deviator, deviator) / 6 + _APART * mean**2)
    angle = ufl.acos(ufl.det(deviator) / (2 * radius**3)) / 3
    along, across = radius * ufl.cos(angle), math.sqrt(3) * radius * ufl.sin(angle)
    return [mean + 2 * along, mean - along + across, mean - along - across]


def stretch_power_sum(F: Any, alpha: Any) -> Any:
    """The sum of the principal stretches of F, each to the power alpha, as in Ogden's rubber.

    Its first and second derivatives are right also at rest, and wherever else stretches are equal. For the stretches
    without their change of volume, multiply it by ``det(F) ** (-alpha / 3)``.

    Args:
        F: A 2 x 2 or 3 x 3 deformation gradient. A 2 x 2 one has two stretches: for plane strain, add 1.
        alpha: A number or a Constant, of either sign.
    """
    if getattr(F, "ufl_shape", None) not in ((2, 2), (3, 3)):
        raise ValueError("F must be a 2x2 or 3x3 UFL matrix, such as ufl.grad(x + u).")
    if not (
        alpha.ufl_shape == ()
        if isinstance(alpha, ufl.core.expr.Expr)
        else isinstance(alpha, Real) and math.isfinite(alpha)
    ):
        raise ValueError(f"alpha must be one finite number or a scalar Constant, not {alpha!r}.")
    if F.ufl_shape == (2, 2):
        squares = _two_eigenvalues(F)
    elif all(isinstance(F[at], ufl.classes.Zero) for at in ((0, 2), (1, 2), (2, 0), (2, 1))):
        squares = [*_two_eigenvalues(F), F[2, 2] ** 2]
    else:
        squares = _three_eigenvalues(F)
    return sum(square ** (alpha / 2) for square in squares)
