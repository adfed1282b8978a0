"""Powers of the principal stretches, against NumPy's singular values."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_cube, create_unit_square
from scipy.spatial.transform import Rotation

import cn_dolfinx as cn

SPREADS = [0, *np.geomspace(1e-16, 0.3, 33)]
STRETCHES = [
    each
    for d in SPREADS
    for each in ([1 + d, 1, 1], [1 - d, 1, 1 + d], [2, 2 + d, 0.25], [0.4, 0.4 + d, 6], [0.5, 3, 3 + d])
] + [np.sqrt([0.5, 1, 1.5])]


def stress(F, alpha):
    left, stretches, right = np.linalg.svd(F)
    return left * alpha * stretches ** (alpha - 1) @ right


@pytest.mark.parametrize("kind", ["plane", "ring", "solid"])
@pytest.mark.long_after(1)
def test_the_value_and_two_derivatives(kind):
    mesh, dim = create_unit_square(MPI.COMM_SELF, 1, 1), 2 if kind == "plane" else 3
    given, direction, alpha = (fem.Constant(mesh, np.zeros(shape)) for shape in ((dim, dim), (dim, dim), ()))
    pattern = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]) if kind == "ring" else np.ones((dim, dim), dtype=int)
    t = ufl.variable(fem.Constant(mesh, 0.0))
    F = ufl.as_matrix([[int(pattern[i, j]) * (given + t * direction)[i, j] for j in range(dim)] for i in range(dim)])
    value = cn.stretch_power_sum(F, alpha)
    jet = fem.Expression(ufl.as_vector([value, ufl.diff(value, t), ufl.diff(ufl.diff(value, t), t)]), np.zeros((1, 2)))
    random = np.random.default_rng(0)
    for stretches in STRETCHES:
        turns = Rotation.from_rotvec(random.normal(size=(2, 3)) * [kind == "solid", kind == "solid", 1]).as_matrix()
        for matrix in (np.diag(stretches), turns[0] * stretches @ turns[1]):
            given.value, direction.value = (F := matrix[:dim, :dim]), (H := pattern * random.normal(size=(dim, dim)))
            for alpha.value in (1.3, 5.0, -2.0, 2.0):
                a, step = float(alpha.value), 1e-4
                slopes = [np.vdot(stress(F + k * step * H, a), H) for k in range(-2, 3)]
                exact = (np.linalg.svdvals(F) ** a).sum(), slopes[2], np.dot([1, -8, 0, 8, -1], slopes) / (12 * step)
                errors = abs(jet.eval(mesh, np.zeros(1, dtype=np.int32)).ravel() - exact) / exact[0]
                assert (errors < [1e-9, 1e-7, 3e-6]).all(), (stretches, a, errors)


@pytest.mark.long
@pytest.mark.parametrize("stretch", [1.001, 3])
def test_a_cube_of_ogden_rubber_is_stretched_from_rest(stretch):
    mesh = create_unit_cube(MPI.COMM_WORLD, 1, 1, 1)
    u = fem.Function(V := fem.functionspace(mesh, ("Lagrange", 1, (3,))))
    F, terms = ufl.Identity(3) + ufl.grad(u), [(0.63, 1.3), (0.0012, 5.0), (-0.01, -2.0)]
    J = ufl.det(F)
    density = sum(mu / alpha * J ** (-alpha / 3) * cn.stretch_power_sum(F, alpha) for mu, alpha in terms)
    bcs = [cn.dirichletbc(V, 0.0, lambda p, k=k: np.isclose(p[k], 0), k) for k in range(3)]
    pull = cn.dirichletbc(V, (load := fem.Constant(mesh, 0.0)), lambda p: np.isclose(p[0], 1), 0)
    problem = cn.MinimizationProblem((density + 1e4 * (J - 1) ** 2) * ufl.dx(degree=1), u, bcs=[*bcs, pull])
    cn.step_load(problem, load, np.linspace(0, stretch - 1, 4))
    exact = sum(mu * (stretch ** (alpha - 1) - stretch ** (-alpha / 2 - 1)) for mu, alpha in terms)
    assert problem.reaction(pull)[0] == pytest.approx(exact, rel=1e-4)


def test_bad_arguments():
    with pytest.raises(ValueError, match="2x2 or 3x3"):
        cn.stretch_power_sum(np.eye(3), 2)
    for alpha in (np.nan, [1.3, 5], ufl.as_vector([1, 2])):
        with pytest.raises(ValueError, match="alpha must be"):
            cn.stretch_power_sum(ufl.Identity(3), alpha)
