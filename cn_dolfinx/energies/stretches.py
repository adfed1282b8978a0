"""Powers of the principal stretches, with derivatives also where stretches are equal.

The sum is an analytic function of the invariants of C = F^T F, though each stretch is not. Its closed form has roots
that vanish where two or three stretches meet, and there its Taylor series takes over.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import ufl

# Squares of the relative spread of the eigenvalues of C. Below these, the series leave second derivatives an error of
# about 1e-10; above them, the closed forms lose less than that to round-off.
_TWO_MEET, _THREE_MEET = 1e-4, 1e-6
_TRISECTION = 1, -2 / 9, -16 / 243, -224 / 6561  # the series of cos(2/3 asin(sqrt(w)))


def _joined(spread: Any, limit: float, series: Any, closed: Callable[[Any], Any]) -> Any:
    """A series below a limit, and above it a closed form, which never sees the spreads at which it is singular."""
    is_near = ufl.conditional(ufl.lt(spread, limit), 1.0, 0.0)
    return is_near * series + (1 - is_near) * closed(is_near * limit + (1 - is_near) * spread)


def _polynomial(coefficients: Any, x: Any) -> Any:
    first, *rest = coefficients
    return first + x * _polynomial(rest, x) if rest else first


def _binomial(beta: Any, k: int) -> Any:
    return math.prod((beta - j) / (j + 1) for j in range(k))


def _of_two(mean: Any, square: Any, beta: Any) -> Any:
    """For the eigenvalues mean +- sqrt(square)."""
    spread = square / mean**2
    series = _polynomial([2 * _binomial(beta, k) for k in (0, 2, 4, 6)], spread)
    return mean**beta * _joined(
        spread, _TWO_MEET, series, lambda z: (1 + ufl.sqrt(z)) ** beta + (1 - ufl.sqrt(z)) ** beta
    )


def _of_three(C: Any, beta: Any) -> Any:
    """The eigenvalues are mean (1 + x), where x^3 - J2 x - J3 = 0."""
    mean = ufl.tr(C) / 3
    deviator = C - mean * ufl.Identity(3)
    J2, J3 = ufl.inner(deviator, deviator) / (2 * mean**2), ufl.det(deviator) / mean**3
    powers = {2: 2 * J2, 3: 3 * J3, 4: 2 * J2**2, 5: 5 * J2 * J3}
    series = 3 + sum(_binomial(beta, k) * power for k, power in powers.items())

    def closed(J2: Any) -> Any:
        # The root of the greatest size is a simple one, and so is smooth.
        radius = ufl.conditional(ufl.lt(J3, 0), -1.0, 1.0) * ufl.sqrt(J2 / 3)
        w = 1 / 2 - J3 / (4 * radius**3)
        cosine = _joined(w, _TWO_MEET, _polynomial(_TRISECTION, w), lambda w: ufl.cos(ufl.acos(1 - 2 * w) / 3))
        x = 2 * radius * cosine
        return (1 + x) ** beta + _of_two(1 - x / 2, J2 - 3 / 4 * x**2, beta)

    return mean**beta * _joined(J2, _THREE_MEET, series, closed)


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
    beta, has_third = alpha / 2, F.ufl_shape == (3, 3)
    if has_third and not all(isinstance(F[at], ufl.classes.Zero) for at in ((0, 2), (1, 2), (2, 0), (2, 1))):
        return _of_three(F.T * F, beta)
    a, b, c = (F[0, i] * F[0, j] + F[1, i] * F[1, j] for i, j in ((0, 0), (1, 1), (0, 1)))
    in_plane = _of_two((a + b) / 2, (a - b) ** 2 / 4 + c**2, beta)
    return in_plane + (F[2, 2] ** 2) ** beta if has_third else in_plane
