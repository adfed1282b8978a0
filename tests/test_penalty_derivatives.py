"""The penalty's gradient and Hessian against finite differences."""

import all_pairs
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType
from models import BOXES, CUBES, PINCERS, body
from test_penalty_values import assert_equals_all_pairs, translate, waves

import cn_dolfinx as cn


def difference(u, direction, measure, step=1e-6):
    start, values = u.x.array.copy(), []
    for sign in (1, -1):
        u.x.array[:] = start + sign * step * direction.x.array
        values.append(measure())
    u.x.array[:] = start
    return (values[0] - values[1]) / (2 * step)


def assert_derivatives_match(m, penalty, rng, tolerance=1e-7):
    direction = fem.Function(m.V)
    direction.x.array[:] = waves(m.V, rng, 0.3, frequency=5)
    v, parameters = direction.x.petsc_vec, (penalty.eps, penalty.beta, penalty.smoothing, penalty.weight)
    slope = difference(m.u, direction, lambda: all_pairs.energy(m.y, *parameters))
    assert slope != 0
    assert penalty.gradient().dot(v) == pytest.approx(slope, rel=tolerance)

    expected = difference(m.u, direction, lambda: penalty.gradient().copy())
    for matrix in (penalty.hessian(), penalty.hessian_operator()):
        for multiply in (matrix.mult, matrix.multTranspose):
            product = matrix.createVecLeft()
            multiply(v, product)
            assert (product - expected).norm() < tolerance * expected.norm()


@pytest.mark.parametrize("smoothing", [0, pytest.param(0.1, marks=pytest.mark.parallel), 2])
@pytest.mark.parametrize(
    ("boxes", "h", "degree", "cell_type"),
    [(PINCERS, 1 / 4, None, None), (BOXES, 1 / 4, 2, CellType.triangle), (CUBES, 1 / 3, 1, None)],
    ids=["BFS", "triangles", "hexahedra"],
)
@pytest.mark.long_after(3)
def test_derivatives_match_finite_differences(boxes, h, degree, cell_type, smoothing):
    m, rng = body(boxes, h, degree=degree, cell_type=cell_type), np.random.default_rng(2)
    m.u.x.array[:] = waves(m.V, rng, 0.7)
    assert_derivatives_match(m, cn.CiarletNecas(m.y, 0.25, 1.8, 0.3, smoothing), rng)


@pytest.mark.parallel
def test_gradient_has_its_ghost_values():
    m = body(PINCERS, 1 / 4)
    m.u.x.array[:] = waves(m.V, np.random.default_rng(2), 0.7)
    gradient, expected = cn.CiarletNecas(m.y, 0.5, 1.8, smoothing=0.1).gradient(), fem.Function(m.V)
    expected.x.array[: gradient.getLocalSize()] = gradient.array_r
    expected.x.scatter_forward()
    with gradient.localForm() as local:
        np.testing.assert_array_equal(local.array_r, expected.x.array)


@pytest.mark.parametrize("smoothing", [0, 0.1])
def test_coinciding_points_give_no_nan(smoothing):
    m = body(BOXES, 1 / 4, degree=1)
    translate(m, (0, -0.75), (0, 0.75))
    images = all_pairs.sample(m.y)[1]
    assert len(np.unique(images.round(12), axis=0)) == len(images) - 16
    penalty = cn.CiarletNecas(m.y, 0.23, 1.8, smoothing=smoothing)
    assert assert_equals_all_pairs(penalty) > 0
    assert np.isfinite([penalty.gradient().norm(), penalty.hessian().norm()]).all()
    if smoothing:  # Without it, the penalty has a kink here.
        assert_derivatives_match(m, penalty, np.random.default_rng(3))


@pytest.mark.parallel
def test_two_cells_leave_the_third_rank_empty():
    m, rng = body([((0, 0.5), (1, 1.5)), ((0, -1.5), (1, -0.5))], 1), np.random.default_rng(4)
    translate(m, (0.1, -0.9), (0, 0.9))
    penalty = cn.CiarletNecas(m.y, 0.25, 1.8, smoothing=0.1)
    expected = 2 * 0.25**-3.8 * (2 - np.hypot(0.1, 0.2) / 0.25 - 0.05)
    assert assert_equals_all_pairs(penalty) == pytest.approx(expected, rel=1e-12)
    assert_derivatives_match(m, penalty, rng)


@pytest.mark.parallel
def test_one_cell_has_no_pairs():
    penalty = cn.CiarletNecas(body([((0, 0), (1, 1))], 1).y, 0.25, 1.8, smoothing=0.1)
    assert penalty.energy() == penalty.gradient().norm() == penalty.hessian().norm() == 0
