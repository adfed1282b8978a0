"""The parameters that the penalty chooses, and its warnings about those of users."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import CellType
from models import BOXES, PINCERS, body, c_shape, model_one, position

import cn_dolfinx as cn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("h", [1 / 2, 1 / 8, 1 / 32])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_the_reach_spans_two_spacings_across_the_slot(h, cell):
    penalty = cn.CiarletNecas(body(PINCERS, h, degree=1, cell_type=CellType[cell]).y)
    assert penalty.max_distance == pytest.approx(1)
    assert penalty.eps * penalty.max_distance == pytest.approx(2 * h / penalty.quadrature)
    assert penalty.eps <= 0.25
    assert penalty.beta > 2
    assert penalty.energy() == 0


@pytest.mark.parallel
def test_graded_cells_get_their_own_quadrature_on_any_ranks():
    def overlapping(comm):
        m = body(BOXES, 1 / 8, comm, degree=1)
        m.mesh.geometry.x[:, 0] *= 0.2 + m.mesh.geometry.x[:, 0]
        m.u.interpolate(lambda p: [0 * p[0], -0.55 * np.sign(p[1])])
        penalty = cn.CiarletNecas(m.y)
        return penalty.eps, penalty.beta, penalty.smoothing, penalty.quadrature, penalty.energy()

    alone = overlapping(MPI.COMM_SELF)
    assert alone[3] == 5
    assert overlapping(MPI.COMM_WORLD) == pytest.approx(alone, rel=1e-12)


def test_defaults_keep_the_boxes_apart():
    m = model_one(0.7)
    assert cn.MinimizationProblem(m.energy, m.u, penalty=cn.CiarletNecas(m.y), bcs=m.bcs).solve().injectivity


@pytest.mark.parametrize("solver", ["tao", "snes"])
@pytest.mark.parametrize(("length", "modulus"), [(1e-3, 1e9), (1e3, 1e-6), (1e-6, 1)])
@pytest.mark.long_after(3)
def test_units_do_not_change_the_shape(length, modulus, solver):
    shapes = []
    for scale, m in [(1, c_shape(solver=solver)), (length, c_shape(length=length, modulus=modulus, solver=solver))]:
        m.problem.solve(ensure_injective=True)
        shapes.append(m.u.x.array / scale)
    assert shapes[1] == pytest.approx(shapes[0], abs=1e-8)
    assert position(m, (length, 0.1 * length))[1] < -0.3 * length


@pytest.mark.parallel
def test_an_unresolved_eps_is_given_a_remedy_that_works():
    y = body(BOXES, 1 / 8).y
    with pytest.warns(UserWarning, match="cannot resolve eps = 0.0625.*quadrature=4 or eps=0.22"):
        cn.CiarletNecas(y, eps=1 / 16)
    cn.CiarletNecas(y, eps=1 / 16, quadrature=4)
    penalty = cn.CiarletNecas(y, eps=0.22)
    with pytest.warns(UserWarning, match="cannot resolve"):
        penalty.eps = 1 / 32


def test_a_large_eps_is_warned_about():
    with pytest.warns(UserWarning, match="plain compression.*eps <= 0.5"):
        cn.CiarletNecas(body(BOXES, 1 / 2).y, eps=0.9)


@pytest.mark.parametrize("gap", [0, 0.01])
@pytest.mark.parametrize("eps", [None, 0.25])
def test_parts_that_start_too_close_are_warned_about(gap, eps):
    m = body(BOXES, 1 / 8, degree=1)
    m.mesh.geometry.x[m.mesh.geometry.x[:, 1] > 0] += (0.03, gap - 1, 0)
    with pytest.warns(UserWarning, match="start too close.*shifted u"):
        cn.CiarletNecas(m.y, eps)
