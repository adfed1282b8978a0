"""The paper's local energies, in UFL."""

import weakref
from typing import Any

import ufl
from dolfinx import fem
from ufl.domain import extract_domains

from cn_dolfinx.core.checks import positive
from cn_dolfinx.core.parallel import collective, warn
from cn_dolfinx.energies.interior_penalty import interior_penalty_energy
from cn_dolfinx.meshes.cells import require_solid
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.nodes import require_supported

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


def second_gradient_energy(
    u: fem.Function, sigma: Any = 1, s: float = 4, dx: ufl.Measure | None = None, *, penalty_factor: float = 2
) -> ufl.Form:
    """The form sigma * integral of |D^2 u|^s, with the Frobenius norm. Collective.

    On a Lagrange space it includes consistent interior-penalty terms for the jumps of grad u across facets.

    Args:
        u: The displacement or the deformation, in a BFS space or a Lagrange space of degree 2 or more.
        sigma: A number, or a scalar UFL expression that is not negative. It may jump between cells.
        s: The exponent, at least 2.
        dx: The measure. On BFS, by default 3 Gauss points an axis, as 2 leave modes without energy. On Lagrange it
            must cover the mesh, and only its degree counts, which is raised to what the facet terms need.
        penalty_factor: On Lagrange, the multiple of a bound that is computed for each cell. From 1 on, the energy
            of a sigma that is constant in each cell cannot be negative.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"u must be a Function, not {type(u).__name__}. For y = x + u pass u: D^2 y = D^2 u.")
    V = u.function_space
    with collective(V.mesh.comm):
        if not isinstance(sigma, ufl.core.expr.Expr):
            sigma = positive("sigma", sigma, or_zero=True)
        elif sigma.ufl_shape:
            raise ValueError(f"sigma must be a scalar, but has the shape {sigma.ufl_shape}.")
        if positive("s", s) < 2:
            raise ValueError(f"s must be at least 2, or the energy has no second derivative at rest, but s = {s}.")
        if dx is not None and not (isinstance(dx, ufl.Measure) and dx.integral_type() == "cell"):
            raise ValueError(f"dx must be a measure over cells, such as ufl.dx(degree=5), not {dx}.")
        penalty_factor = positive("penalty_factor", penalty_factor)
        require_supported(V, "u")
        if not is_bfs(V):
            _require_facet_terms_apply(V, dx)
    _check_exponents(u, V.mesh.geometry.dim, s=s)
    if not is_bfs(V):
        return interior_penalty_energy(u, sigma, s, lambda G: _norm_power(G, s), dx or ufl.dx, penalty_factor)
    dx = ufl.dx(degree=5) if dx is None else dx
    return sigma * _norm_power(ufl.grad(ufl.grad(u)), s) * dx(domain=V.mesh)


def _require_facet_terms_apply(V: fem.FunctionSpace, dx: ufl.Measure | None) -> None:
    require_solid(V.mesh)
    if V.ufl_element().degree < 2:
        raise ValueError(
            "Lagrange degree 1 cannot represent a second gradient. "
            "Use degree 2 or more, or cn.bfs_space, or leave this term out."
        )
    # Two calls for two subdomains would leave a hinge between them, and neither call could know.
    if dx is not None and dx.subdomain_id() != "everywhere":
        raise ValueError(
            f"On a Lagrange space dx must cover the whole mesh, not the subdomain {dx.subdomain_id()}. "
            "Make one call, with a sigma that varies between cells, such as a DG0 function; it may be zero in parts."
        )


def _norm_power(G: Any, s: float) -> Any:
    square = ufl.inner(G, G)
    if s % 2 == 0:
        return square ** int(s // 2)
    # Differentiated twice, a fractional power gives 0 * inf at rest.
    return (square + 1e-100) ** (s / 2)
