"""The paper's local energies, in UFL."""

import weakref
from typing import Any

import ufl
from dolfinx import fem
from ufl.domain import extract_domains

from cn_dolfinx._checks import positive
from cn_dolfinx._parallel import warn
from cn_dolfinx.spaces.bfs import is_bfs

# One condition couples q and s, which arrive in separate calls. The first to arrive waits here, by mesh.
_unpaired: weakref.WeakKeyDictionary[ufl.Mesh, dict[str, float]] = weakref.WeakKeyDictionary()


def _check_exponents(expression: Any, d: int, **exponents: float) -> None:
    consequence = "so the paper's theorems on injectivity and convergence do not apply."
    for name, value in exponents.items():
        if value <= d:
            condition = "q > sd/(s-d)" if name == "q" else f"{name} > d"
            warn(f"{condition} fails for {name} = {value:g} and d = {d}, {consequence}")
    for domain in extract_domains(expression):
        known = _unpaired.pop(domain, {}) | exponents
        if "q" not in known or "s" not in known:
            _unpaired[domain] = known
        elif (s := known["s"]) > d and d < (q := known["q"]) <= s * d / (s - d):
            warn(f"q > sd/(s-d) = {s * d / (s - d):g} fails for q = {q:g}, s = {s:g} and d = {d}, {consequence}")


def polyconvex_density(F: Any, p: float = 4, q: float = 6, eps1: float = 0.01) -> Any:
    """The paper's truncated density, which vanishes on rotations.

    W = |F|^p - d^(p/2) + (p/q) d^(p/2-1) (J^-q - 1), with J = det F, and J^-q continued by its tangent below
    J = ``eps1``.
    """
    p, q, eps1 = positive("p", p), positive("q", q), positive("eps1", eps1)
    if getattr(F, "ufl_shape", None) not in ((2, 2), (3, 3)):
        raise ValueError("F must be a 2x2 or 3x3 UFL matrix, such as ufl.grad(x + u).")
    d = F.ufl_shape[0]
    _check_exponents(F, d, p=p, q=q)
    J = ufl.det(F)
    # FFCx cannot compile the second derivative of this when it is written with ufl.conditional.
    clipped = ufl.max_value(J, eps1)
    barrier = clipped**-q - q * eps1 ** (-q - 1) * (J - clipped)
    return ufl.inner(F, F) ** (p / 2) - d ** (p / 2) + p / q * d ** (p / 2 - 1) * (barrier - 1)


def second_gradient_energy(u: fem.Function, sigma: Any = 1, s: float = 4, dx: ufl.Measure | None = None) -> ufl.Form:
    """The form sigma * integral of |D^2 u|^s, with the Frobenius norm.

    Args:
        u: The displacement or the deformation, in a BFS space.
        sigma: A number, or a scalar UFL expression.
        s: The exponent, at least 2.
        dx: The measure. By default 3 Gauss points an axis, as 2 leave modes without energy.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a Function, not {type(u).__name__}. For y = x + u pass u: D^2 y = D^2 u.")
    if not isinstance(sigma, ufl.core.expr.Expr):
        sigma = positive("sigma", sigma, or_zero=True)
    if positive("s", s) < 2:
        raise ValueError(f"s must be at least 2, or the energy has no second derivative at rest, but s = {s}.")
    if dx is not None and not (isinstance(dx, ufl.Measure) and dx.integral_type() == "cell"):
        raise ValueError(f"dx must be a measure over cells, such as ufl.dx(degree=5), not {dx}.")
    V = u.function_space
    if not is_bfs(V):
        raise ValueError("second_gradient_energy needs a BFS space.")
    _check_exponents(u, V.mesh.geometry.dim, s=s)
    dx = ufl.dx(degree=5) if dx is None else dx
    return sigma * _norm_power(ufl.grad(ufl.grad(u)), s) * dx(domain=V.mesh)


def _norm_power(G: Any, s: float) -> Any:
    square = ufl.inner(G, G)
    if s % 2 == 0:
        return square ** int(s // 2)
    # Differentiated twice, a fractional power gives 0 * inf at rest.
    return (square + 1e-100) ** (s / 2)
