"""The penalty refuses bad input on all ranks, and keeps its last good state."""

import numpy as np
import pytest
from dolfinx import fem
from models import BOXES, body
from test_penalty_values import translate

import cn_dolfinx as cn

pytestmark = pytest.mark.parallel

GOOD = {"eps": 0.25, "beta": 1.8, "weight": 1.0, "smoothing": 0.1}


@pytest.fixture
def m():
    m = body(BOXES, 1 / 4)
    translate(m, (0.2, -0.7), (0, 0.7))
    m.last_rank = m.mesh.comm.rank == m.mesh.comm.size - 1
    return m


@pytest.mark.parametrize(
    ("name", "values", "wanted"),
    [
        ("eps", [0, -0.25, np.nan, np.inf], "positive"),
        ("beta", [0, -1, np.nan], "positive"),
        ("weight", [-1e-9, np.inf], "not negative"),
    ],
)
def test_bad_parameters_on_one_rank(m, name, values, wanted):
    penalty = cn.CiarletNecas(m.y, **GOOD)
    energy = penalty.energy()
    for value in values:
        mine, message = value if m.last_rank else 2 * GOOD[name], f"{wanted}, but {name} = {value}"
        with pytest.raises(ValueError, match=message):
            cn.CiarletNecas(m.y, **GOOD | {name: mine})
        with pytest.raises(ValueError, match=message):
            setattr(penalty, name, mine)
    with pytest.raises(TypeError, match=f"{name} must be a number"):
        setattr(penalty, name, "1")
    assert penalty.energy() == energy


def test_negative_smoothing(m):
    with pytest.raises(ValueError, match="not negative, but smoothing = -0.1"):
        cn.CiarletNecas(m.y, **GOOD | {"smoothing": -0.1})


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_y_that_is_not_finite_on_one_rank(m, value):
    penalty, good = cn.CiarletNecas(m.y, **GOOD), m.u.x.array.copy()
    energy = penalty.energy()
    if m.last_rank:
        m.u.x.array[0] = value
    methods = [penalty.energy, penalty.gradient, penalty.hessian, penalty.hessian_operator, penalty.density]
    for call in [*methods, lambda: cn.CiarletNecas(m.y, **GOOD)]:
        with pytest.raises(ValueError, match="y holds NaN or infinite values"):
            call()
    m.u.x.array[:] = good
    assert penalty.energy() == pytest.approx(energy, rel=1e-13)


def test_a_displacement_passed_as_the_deformation(m):
    zero, bending = fem.Function(m.V), fem.Function(m.V)
    bending.interpolate(lambda x: np.array([0 * x[0], 0.02 * x[0] ** 2]))
    for u in (zero, m.u, bending):
        with pytest.raises(ValueError, match=r"displacement u, pass `x \+ u`"):
            cn.CiarletNecas(u, **GOOD)


def test_y_of_the_wrong_kind(m):
    for y, error, message in [
        (m.x + 2 * m.u, TypeError, "y must be a Function"),
        (body(BOXES, 1).x + m.u, ValueError, "different meshes"),
        (fem.Function(cn.bfs_space(m.mesh, ())), ValueError, "vector with 2 components"),
    ]:
        with pytest.raises(error, match=message):
            cn.CiarletNecas(y, **GOOD)
