"""No overlap in silence, no jumping through, and injective results on request."""

import logging

import numpy as np
import pytest
import shapely
import ufl
from combs import random_problem
from dolfinx import fem
from dolfinx.mesh import CellType
from models import body, c_shape, model_one, model_two, neo_hookean, overlap_boxes, position, side

import cn_dolfinx as cn

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def leaking_boxes():
    with pytest.warns(UserWarning, match="cannot resolve"):
        m = model_one(0.7, eps=1 / 32)
    overlap_boxes(m, 0.7)
    return m


def test_an_overlap_that_the_penalty_misses_is_reported():
    m = leaking_boxes()
    with pytest.warns(UserWarning, match="overlaps itself.*ensure_injective=True"):
        result = m.problem.solve()
    assert result.penalty_energy == 0
    assert result.injectivity.injective is False
    assert result.injectivity.overlap == pytest.approx(1.8 * 0.4)
    assert m.problem.solve(check=False).injectivity is None


@pytest.mark.long
def test_the_leak_is_closed_on_request():
    m = leaking_boxes()
    result = m.problem.solve(ensure_injective=True)
    assert result.injectivity.injective
    assert 0 < position(m, (0.9, 0.5))[1] - position(m, (1.1, -0.5))[1] < 0.02
    assert result.parameters["quadrature"] == m.penalty.quadrature > 1


@pytest.mark.parametrize("load", [pytest.param(0.2, marks=pytest.mark.parallel), 2])
def test_pincers_from_a_tiny_weight(load, caplog):
    m = model_two(1e-6, 0.5, h=1 / 4, load=load)
    with caplog.at_level(logging.INFO, "cn_dolfinx"):
        result = m.problem.solve(ensure_injective=True)
    assert result.injectivity.injective
    assert position(m, (2, 0.5))[1] > position(m, (2, -0.5))[1]
    assert result.parameters["weight"] == m.penalty.weight > 0.1
    assert m.mesh.comm.rank > 0 or f"weight = {m.penalty.weight:.4g}" in caplog.text


def test_c_shape():
    result = c_shape().problem.solve(ensure_injective=True)
    assert 0 < result.injectivity.min_gap < 0.03


@pytest.mark.parametrize("seed", [1, 2, 3, 8, 12, 25])
@pytest.mark.long
def test_random_combs(seed):
    m = random_problem(seed)
    result = m.problem.solve(ensure_injective=True)
    assert result.injectivity.injective
    assert result.penalty_energy > 0
    V = m.u.function_space
    corners = [0, 1, 3, 2] if m.mesh.topology.cell_type == CellType.quadrilateral else [0, 1, 2]
    y = V.tabulate_dof_coordinates()[:, :2] + m.u.x.array.reshape(-1, 2)
    cells = shapely.polygons(y[V.dofmap.list[:, corners]])
    assert shapely.union_all(cells).area == pytest.approx(shapely.area(cells).sum(), rel=1e-10)


def strips(load, weight=None, **options):
    """A thin cantilever, above another that is held at both ends. Alone, it would sag by 5 gaps for a load of 1."""
    m = body([((0, 0.3), (2, 0.4)), ((-0.5, -0.1), (3, 0))], 0.1, degree=2)
    m.force = fem.Function(fem.functionspace(m.mesh, ("DG", 0, (2,))))
    m.force.interpolate(lambda p: [0 * p[0], -8e-4 * load * (p[1] > 0.1)])
    energy = neo_hookean(m) - ufl.dot(m.force, m.u) * ufl.dx(degree=4)
    bcs = [cn.dirichletbc(m.V, (0, 0), where) for where in (side(0, 0), side(1, -0.1))]
    m.penalty = None if weight is None else cn.CiarletNecas(m.y, weight=weight)
    m.problem = cn.MinimizationProblem(energy, m.u, penalty=m.penalty, bcs=bcs, **options)
    return m


@pytest.mark.parametrize(
    "options",
    [pytest.param({}, marks=pytest.mark.parallel), {"solver": "snes"}, {"petsc_options": {"tao_type": "ntr"}}],
    ids=["tao", "snes", "ntr"],
)
def test_a_thin_strip_does_not_jump_through_another(options):
    m = strips(1, weight=1, **options)
    assert m.problem.solve().injectivity
    assert position(m, (2, 0.3))[1] > 0


def test_the_load_would_carry_the_strip_past_the_other():
    m = strips(1)
    with pytest.warns(UserWarning, match="Add penalty="):
        m.problem.solve()
    assert position(m, (2, 0.4))[1] < -0.5


def sheets(weight, depth=1.0):
    """A stiff sheet whose ends are moved to the other side of a short one."""
    m = body([((0, 0.3), (3, 0.4)), ((1, -0.1), (2, 0))], 0.1, degree=1, cell_type=CellType.triangle)
    bcs = [cn.dirichletbc(m.V, (0, 0), side(1, -0.1))]
    bcs += [cn.dirichletbc(m.V, (0, -depth), side(0, end)) for end in (0, 3)]
    m.penalty = cn.CiarletNecas(m.y, weight=weight)
    m.problem = cn.MinimizationProblem(neo_hookean(m), m.u, penalty=m.penalty, bcs=bcs)
    return m


def test_passing_through_a_weak_penalty_is_reported_and_can_be_prevented():
    m = sheets(1e-6)
    with pytest.warns(UserWarning, match="may have passed through"):
        assert m.problem.solve().injectivity
    assert position(m, (1.5, 0.4))[1] < -0.1
    m.u.x.array[:] = 0
    m.problem.solve(ensure_injective=True)
    assert position(m, (1.5, 0.3))[1] > position(m, (1.5, 0))[1]


def test_the_weight_rises_with_the_pressure():
    weights = []
    for m2 in (0.55, 0.9):
        m = model_one(m2, h=1 / 4, eps=0.5)
        problem = cn.MinimizationProblem(m.energy, m.u, penalty=cn.CiarletNecas(m.y), bcs=m.bcs)
        result = problem.solve(ensure_injective=True)
        assert result.injectivity.injective
        weights.append(result.parameters["weight"])
    assert weights[1] >= 9.9 * weights[0]


@pytest.mark.parallel
def test_data_that_force_an_overlap_are_refused_and_nothing_is_lost():
    m = body([((0, 0.5), (1, 1.5)), ((0, -1.5), (1, -0.5))], 1 / 2, degree=1, cell_type=CellType.triangle)
    bcs = [cn.dirichletbc(m.V, (0, -0.7 * sign), lambda p, sign=sign: sign * p[1] > 0) for sign in (1, -1)]
    penalty = cn.CiarletNecas(m.y)
    before = str(penalty)
    with pytest.raises(cn.ConvergenceError, match="Dirichlet data"):
        cn.MinimizationProblem(neo_hookean(m), m.u, penalty=penalty, bcs=bcs).solve(ensure_injective=True)
    assert not m.u.x.array.any()
    assert str(penalty) == before


@pytest.mark.parametrize("push", [0, 0.1])
def test_bodies_that_touch_at_rest_are_refused_with_the_way_in(push):
    m = body([((0, 0.5), (1, 1.5)), ((0, -1.5), (1, -0.5))], 1 / 2, degree=1, cell_type=CellType.triangle)
    m.mesh.geometry.x[:, 1] -= np.sign(m.mesh.geometry.x[:, 1]) / 2
    bcs = [cn.dirichletbc(m.V, (0, -push * sign), side(1, sign)) for sign in (1, -1)]
    with pytest.warns(UserWarning, match="too close"):
        problem = cn.MinimizationProblem(neo_hookean(m), m.u, penalty=cn.CiarletNecas(m.y), bcs=bcs)
    with pytest.raises(cn.ConvergenceError, match="shifted u"):
        problem.solve(ensure_injective=True)


def test_it_needs_a_penalty():
    with pytest.raises(ValueError, match="needs exactly one CiarletNecas"):
        strips(1).problem.solve(ensure_injective=True)
