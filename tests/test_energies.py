"""The local energies against closed forms, and the warnings about their exponents."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import cn_dolfinx as cn
from cn_dolfinx.core.forms import compile_form


def unknown(dim=2):
    return fem.Function(cn.bfs_space(cn.create_box_union(MPI.COMM_SELF, [((0,) * dim, (1,) * dim)], 0.5)))


def integrate(form):
    return fem.assemble_scalar(compile_form(form, MPI.COMM_SELF))


def density(F, **parameters):
    return cn.polyconvex_density(ufl.as_matrix(np.asarray(F, dtype=float).tolist()), **parameters)(())


@pytest.mark.parametrize("dim", [2, 3])
def test_density_has_its_minimum_zero_on_rotations(dim):
    rng = np.random.default_rng(dim)
    for _ in range(5):
        rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
        rotation[0] *= np.linalg.det(rotation)
        assert density(rotation) == pytest.approx(0, abs=1e-12)
        step = 1e-4 * rng.normal(size=(dim, dim))
        assert min(density(rotation + step), density(rotation - step)) > 0


@pytest.mark.parametrize(
    ("F", "parameters", "expected"),
    [
        ([[2, 0], [0, 1]], {}, 25 - 4 + 4 / 3 * (2**-6 - 1)),
        ([[1, 3], [0, 1]], {"p": 6}, 11**3 - 8),
        (np.diag([1, 1, 0.5]), {"q": 13}, 2.25**2 - 9 + 12 / 13 * (2**13 - 1)),
        ([[1, 0], [0, -1]], {"eps1": 0.5}, 4 / 3 * (2**6 + 6 * 2**7 * 1.5 - 1)),
        ([[1, 0], [0, 0]], {}, 1 - 4 + 4 / 3 * (7e12 - 1)),
    ],
)
def test_density_matches_the_formula(F, parameters, expected):
    assert density(F, **parameters) == pytest.approx(expected, rel=1e-13)


def test_derivatives_of_the_density_on_both_sides_of_the_truncation():
    mesh = unknown().function_space.mesh
    stretch, orders = fem.Constant(mesh, 1.0), fem.Constant(mesh, (0.0, 0.0))
    t = ufl.variable(stretch)
    slope = ufl.diff(cn.polyconvex_density(ufl.as_matrix([[t, 0], [0, 1]]), eps1=0.5), t)
    form = (orders[0] * slope + orders[1] * ufl.diff(slope, t)) * ufl.dx(mesh)
    for J in (-1, 0.5 - 1e-9, 0.5 + 1e-9, 2):
        stretch.value = J
        expected = [4 * J * (J**2 + 1) - 8 * max(J, 0.5) ** -7, 12 * J**2 + 4 + (56 * J**-8 if J > 0.5 else 0)]
        for orders.value, value in zip(np.eye(2), expected, strict=True):
            assert integrate(form) == pytest.approx(value, rel=1e-12)


def bent():
    """|D^2 u|^2 = 6 everywhere."""
    u = unknown()
    u.interpolate(lambda x: np.array([x[0] ** 2 + 5 * x[1], x[0] * x[1]]))
    return u


@pytest.mark.parametrize(("sigma", "s"), [(3, 4), (1, 2.5), (0, 4)])
def test_second_gradient_of_a_quadratic(sigma, s):
    assert integrate(cn.second_gradient_energy(bent(), sigma, s)) == pytest.approx(sigma * 6 ** (s / 2), rel=1e-11)


def test_second_gradient_keeps_the_subdomain_and_rule_of_its_measure():
    u = bent()
    mesh = u.function_space.mesh
    cells = dmesh.locate_entities(mesh, 2, lambda x: x[0] < 0.6)
    dx = ufl.dx(1, subdomain_data=dmesh.meshtags(mesh, 2, cells, 1), degree=1)
    form = cn.second_gradient_energy(u, sigma=ufl.SpatialCoordinate(mesh)[0] ** 2, dx=dx)
    assert integrate(form) == pytest.approx(36 * 0.5 * 0.25**2, rel=1e-11)


def test_a_fractional_exponent_has_a_finite_hessian_at_rest():
    u = fem.Function(cn.bfs_space(unknown().function_space.mesh, ()))
    v = fem.Function(u.function_space)
    v.interpolate(lambda x: x[0] ** 2)
    energy = cn.second_gradient_energy(u, s=3)
    assert integrate(ufl.derivative(ufl.derivative(energy, u, v), u, v)) == pytest.approx(0, abs=1e-30)


@pytest.mark.parametrize("density_first", [True, False])
@pytest.mark.parametrize(
    ("dim", "p", "q", "s", "expected"),
    [
        (2, 4, 6, 4, None),
        (3, 4, 13, 4, None),
        (2, 2, 6, 4, "p > d fails for p = 2 and d = 2"),
        (3, 3, 13, 4, "p > d fails for p = 3 and d = 3"),
        (2, 4, 6, 2, "s > d fails for s = 2 and d = 2"),
        (2, 4, 2, 4, "q > sd/(s-d) fails for q = 2"),
        (2, 4, 4, 4, "q > sd/(s-d) = 4 fails for q = 4, s = 4 and d = 2"),
        (2, 4, 6, 3, "q > sd/(s-d) = 6 fails for q = 6, s = 3 and d = 2"),
        (3, 4, 6, 4, "q > sd/(s-d) = 12 fails for q = 6, s = 4 and d = 3"),
    ],
)
def test_exponents_outside_the_theorems_warn_once_at_the_users_line(dim, p, q, s, expected, density_first):
    u = unknown(dim)
    calls = [lambda: cn.polyconvex_density(ufl.grad(u), p, q), lambda: cn.second_gradient_energy(u, s=s)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for call in calls if density_first else calls[::-1]:
            call()
    assert [(str(w.message)[: len(expected or "")], w.filename) for w in caught] == [(expected, __file__)] * bool(
        expected
    )


def test_bad_input_is_refused():
    u = unknown()
    F, x = ufl.grad(u), ufl.SpatialCoordinate(u.function_space.mesh)
    for call, error, message in [
        (lambda: cn.polyconvex_density(u), ValueError, "2x2 or 3x3"),
        (lambda: cn.polyconvex_density(F, q=0), ValueError, "q must be finite and positive"),
        (lambda: cn.polyconvex_density(F, eps1=-1), ValueError, "eps1 = -1"),
        (lambda: cn.second_gradient_energy(x + u), TypeError, "pass u"),
        (lambda: cn.second_gradient_energy(u, sigma=-1), ValueError, "sigma = -1"),
        (lambda: cn.second_gradient_energy(u, s=1.5), ValueError, "at least 2"),
        (lambda: cn.second_gradient_energy(u, dx=ufl.ds), ValueError, "over cells"),
    ]:
        with pytest.raises(error, match=message):
            call()
