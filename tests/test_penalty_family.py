"""The options of the penalty, and its spaces, against all pairs and finite differences."""

from mpi4py import MPI

import all_pairs
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_mesh
from models import BOXES, CUBES, body, model_one

import cn_dolfinx as cn

LAW = {"eps": 0.5, "beta": 1.8, "smoothing": 0.1}

# Our options, and those of the plain sum.
OPTIONS = {
    "square": ({"g": 2}, {"g": np.square}),
    "function": ({"g": np.expm1}, {"g": np.expm1}),
    "root": ({"g": np.sqrt}, {"g": np.sqrt}),
    "triple": ({"g": (lambda t: abs(t) ** 3, lambda t: 3 * t**2, lambda t: 6 * t)}, {"g": lambda t: t**3}),
    "max": ({"norm": "max"}, {"norm": np.inf}),
    "sharp": ({"smoothing": 0}, {"smoothing": 0}),
    "cap": ({"max_distance": 0.9}, {"max_distance": 0.9}),
    "all": ({"g": np.sinh, "norm": "max", "max_distance": 1.3}, {"g": np.sinh, "norm": np.inf, "max_distance": 1.3}),
}


def push(p, dim):
    """Moves two boxes into each other. It is linear on each, so that all spaces hold it."""
    mixing = np.random.default_rng(1).uniform(-0.1, 0.1, (dim, dim))
    shift = np.outer([0.13, 0.07, -0.71][-dim:], np.sign(p[dim - 1]))
    return mixing @ p[:dim] + shift


def pushed(boxes, h, **space):
    m = body(boxes, h, **space)
    m.u.interpolate(lambda p: push(p, len(m.x)))
    m.u.x.scatter_forward()
    return m


def assert_derivatives(m, penalty):
    direction = fem.Function(m.V)
    direction.interpolate(lambda p: np.sin(3 * p[: len(m.x)][::-1] + p[0]))
    direction.x.scatter_forward()
    v, start, step = direction.x.petsc_vec, m.u.x.array.copy(), 1e-7
    slope, action = penalty.gradient().dot(v), penalty.hessian() @ v
    energies, gradients = [], []
    for sign in (1, -1):
        m.u.x.array[:] = start + sign * step * direction.x.array
        energies.append(penalty.energy())
        gradients.append(penalty.gradient())
    assert (energies[0] - energies[1]) / (2 * step) == pytest.approx(slope, rel=1e-6)
    assert ((gradients[0] - gradients[1]) / (2 * step) - action).norm() <= 1e-6 * (action.norm() + abs(slope))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.parallel] * (name == "all")) for name in OPTIONS]
)
def test_option(name, dim):
    ours, plain = OPTIONS[name]
    m = pushed(BOXES if dim == 2 else CUBES, 1 / 4, degree=1)
    penalty = cn.CiarletNecas(m.y, **LAW | ours)
    assert penalty.energy() == pytest.approx(all_pairs.energy(m.y, **LAW | plain), rel=1e-12)
    assert penalty.energy() > 1
    assert_derivatives(m, penalty)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_lagrange_spaces_on_graded_cells(cell, degree):
    flat = cell in ("triangle", "quadrilateral")
    m = body(BOXES if flat else CUBES, 1 / 2, degree=degree, cell_type=CellType[cell])
    m.mesh.geometry.x[:, 0] *= 0.6 + 0.2 * m.mesh.geometry.x[:, 0]
    m.u.interpolate(lambda p: push(p, len(m.x)) + 0.05 * np.sin(5 * p[: len(m.x)]))
    penalty = cn.CiarletNecas(m.y, **LAW)
    assert penalty.energy() == pytest.approx(all_pairs.energy(m.y, **LAW), rel=1e-12)
    assert_derivatives(m, penalty)


def test_bfs_in_three_dimensions():
    m = pushed(CUBES, 1 / 2)
    penalty = cn.CiarletNecas(m.y, **LAW)
    assert penalty.energy() == pytest.approx(all_pairs.energy(pushed(CUBES, 1 / 2, degree=1).y, **LAW), rel=1e-12)
    assert_derivatives(m, penalty)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_quadrature_is_the_midpoint_rule_of_a_finer_mesh(cell):
    boxes, space = BOXES if cell in ("triangle", "quadrilateral") else CUBES, {"degree": 1, "cell_type": CellType[cell]}
    m = pushed(boxes, 1 / 2, **space)
    penalty = cn.CiarletNecas(m.y, **LAW, quadrature=2)
    # The parts of a tetrahedron depend on the order of its corners.
    tolerance = 0.02 if cell == "tetrahedron" else 1e-12
    assert penalty.energy() == pytest.approx(all_pairs.energy(pushed(boxes, 1 / 4, **space).y, **LAW), rel=tolerance)
    assert_derivatives(m, penalty)


def test_curved_cells_have_their_exact_volumes():
    """Two rings of second-order cells, moved onto each other, against the same rings in polar coordinates."""

    def rings(r, t):
        return np.concatenate([np.column_stack([r * np.cos(t) + shift, r * np.sin(t)]) for shift in (0, 5)])

    n, element = 48, basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    offsets = element.basix_element.points
    r, t = np.tile(1 + offsets[:, 0], n), (np.arange(n)[:, None] + offsets[:, 1]).ravel() * 2 * np.pi / n
    points, cells = np.unique(rings(r, t).round(12) + 0.0, axis=0, return_inverse=True)
    mesh = create_mesh(MPI.COMM_SELF, cells.reshape(-1, 9), ufl.Mesh(element), points)
    y = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))))
    y.interpolate(lambda p: p[:2] - np.outer([4.9, 0], p[0] > 2.5))

    x = rings(np.full(n, 1.5), (np.arange(n) + 0.5) * 2 * np.pi / n)
    volumes = np.full(2 * n, 3 * np.pi / n)
    expected = volumes @ all_pairs.pair_density(x, x - np.outer(x[:, 0] > 2.5, [4.9, 0]), volumes, **LAW)
    assert cn.CiarletNecas(y, **LAW).energy() == pytest.approx(expected, rel=1e-5)


@pytest.mark.long
def test_a_sharp_penalty_is_minimised():
    m = model_one(0.6, h=1 / 4, eps=0.5)
    energies = []
    for smoothing in (1e-2, 1e-3, 0):
        penalty = cn.CiarletNecas(m.y, 0.5, 1.8, smoothing=smoothing)
        result = cn.MinimizationProblem(m.energy, m.u, penalty=penalty, bcs=m.bcs).solve()
        assert result.penalty_energy == pytest.approx(all_pairs.energy(m.y, 0.5, 1.8, smoothing), rel=1e-12)
        energies.append(result.energy)
    # The minimum is linear in a small smoothing.
    assert energies[2] == pytest.approx(energies[1] + (energies[1] - energies[0]) / 9, rel=1e-4)


@pytest.mark.parallel
def test_bad_options_are_named():
    y = body(BOXES, 1 / 2, degree=1).y
    for error, message, options in [
        (TypeError, "g must be 1", {"g": "square"}),
        (ValueError, "increasing", {"g": np.cos}),
        (ValueError, "increasing", {"g": np.sin}),
        (TypeError, "NumPy array", {"g": float}),
        (ValueError, "pass the tuple", {"g": abs}),
        (ValueError, "disagrees", {"g": (np.square, np.square, np.square)}),
        (ValueError, "norm must be", {"norm": 1}),
        (ValueError, "quadrature must be", {"quadrature": 1.5}),
        (ValueError, "max_distance must be", {"max_distance": 0}),
    ]:
        with pytest.raises(error, match=message):
            cn.CiarletNecas(y, **LAW, **options)
