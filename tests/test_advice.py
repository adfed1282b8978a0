"""The volume penalty follows its body, and its messages name the true cause or none."""

import logging
import re
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from models import BOXES, CUBES, body, neo_hookean, side

import cn_dolfinx as cn

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.parallel]


def blocks(push=0.55):
    """Two blocks, 1 apart, whose far sides are moved towards each other."""
    m = body(BOXES, 1 / 2, degree=1, cell_type=CellType.triangle)
    m.energy, m.push = neo_hookean(m), fem.Constant(m.mesh, float(push))
    m.bcs = [cn.dirichletbc(m.V, (0, -sign * m.push), side(1, 1.5 * sign)) for sign in (1, -1)]
    return m


def problem(m, petsc_options=None, **given):
    penalty = cn.CiarletNecas(m.y, **given)
    return cn.MinimizationProblem(m.energy, m.u, penalty=penalty, bcs=m.bcs, petsc_options=petsc_options)


def solve(m, problem, ensure_injective=True):
    m.u.x.array[:] = 0
    return problem.solve(ensure_injective=ensure_injective)


def scale_moduli(m, factor):
    m.mu.value, m.lam.value = factor * m.mu.value, factor * m.lam.value


def stretch_mesh(m):
    m.mesh.geometry.x[:, 0] *= 1 + 0.2 * m.mesh.geometry.x[:, 0]


def assert_same(result, wanted):
    assert result.parameters == pytest.approx(wanted.parameters, rel=1e-10)
    assert result.energy == pytest.approx(wanted.energy, rel=1e-9)
    assert wanted.penalty_energy > 0


@pytest.mark.parametrize("given", [{}, {"eps": 0.25, "quadrature": 4, "weight": 2.0}])
@pytest.mark.long
def test_a_used_problem_gives_what_a_new_one_gives(given):
    m = blocks()
    old = problem(m, **given)
    solve(m, old)
    for change in (lambda m: scale_moduli(m, 1e3), lambda m: scale_moduli(m, 1e-4), stretch_mesh):
        change(m)
        assert_same(solve(m, old), solve(m, problem(m, **given)))


def test_assigned_values_outlast_a_change_of_the_mesh():
    m = blocks()
    old = problem(m)
    old.penalty.weight, old.penalty.beta = 7, 2.5
    m.mesh.geometry.x[:, 0] *= 1.5
    new = problem(m, weight=7, beta=2.5)
    assert_same(solve(m, old, False), solve(m, new, False))
    assert old.penalty.parameters() == new.penalty.parameters()


def test_a_tuned_penalty_follows_the_modulus_in_a_plain_solve():
    m = blocks(0.1)
    old = problem(m)
    weight = solve(m, old).parameters["weight"]
    scale_moduli(m, 1e6)
    solve(m, old, False)
    assert old.penalty.weight == pytest.approx(1e6 * weight)


def test_a_failed_solve_on_a_changed_body_is_rolled_back():
    m = blocks(0)
    old = problem(m, {"tao_max_it": 1})
    solve(m, old)
    before = old.penalty.parameters()
    m.push.value = 0.6
    scale_moduli(m, 10)
    stretch_mesh(m)
    with pytest.raises(cn.ConvergenceError):
        solve(m, old)
    assert old.penalty.parameters() == before
    m.push.value = 0
    assert solve(m, old).parameters == solve(m, problem(m)).parameters != before


def test_a_checkpoint_that_holds_no_moduli_resumes_with_its_weight(shared_path):
    m, checkpoint = blocks(0), cn.Checkpoint(shared_path / "state")
    options = {"ensure_injective": True, "checkpoint": checkpoint, "progress": False}
    cn.step_load(problem(m), m.push, [0.1], **options)
    run = checkpoint.load(m.u)["step_load"]
    known = ("eps", "beta", "weight", "order", "reach", "tuned", "smoothing", "max_distance", "g", "norm")
    for key in ("initial_penalties", "penalties"):
        run[key] = [{name: run[key][0][name] for name in known}]
    run["penalties"][0]["weight"] = 123.0
    checkpoint.save(m.u, step_load=run)
    resumed = problem(m)
    assert cn.step_load(resumed, m.push, [0.1, 0.2], **options)[1].parameters["weight"] == 123
    scale_moduli(m, 2)
    assert solve(m, resumed).parameters == solve(m, problem(m)).parameters


def test_a_weight_of_one_counts_as_given():
    m = blocks(0.1)
    scale_moduli(m, 1e-6)
    assigned = problem(m)
    assigned.penalty.weight = 1
    assert assigned.penalty.parameters() == problem(m).penalty.parameters()
    assert solve(m, problem(m)).parameters["weight"] < 1e-4
    assert solve(m, problem(m, weight=1.0)).parameters["weight"] == solve(m, assigned).parameters["weight"] == 1


def test_stiff_supports_and_parts_do_not_set_the_weight():
    m = blocks(0.1)
    plain = solve(m, problem(m)).parameters["weight"]
    steel = ufl.conditional(m.x[1] > -1, 1e4, 0) * ufl.inner(ufl.grad(m.u), ufl.grad(m.u)) * ufl.dx(degree=0)
    m.energy += steel + 1e6 * m.u[0] ** 2 * ufl.ds
    assert solve(m, problem(m)).parameters["weight"] == pytest.approx(plain)


def test_an_undecided_check_is_reported_at_once(caplog):
    m = blocks()
    m.bcs = [cn.dirichletbc(m.V, (0, -0.5 * sign), lambda p, sign=sign: sign * p[1] > 0) for sign in (1, -1)]
    m.u.interpolate(lambda p: [0 * p[0], -0.5 * np.sign(p[1])])
    touching = problem(m)
    with caplog.at_level(logging.INFO, "cn_dolfinx"), pytest.raises(cn.ConvergenceError) as error:
        touching.solve(ensure_injective=True)
    assert re.search("undecided.*plain solve.*SurfaceContact", str(error.value))
    assert "Dirichlet" not in str(error.value)
    assert caplog.text.count("Penalty:") <= 2
    assert touching.solve().injectivity.injective is None


def advice_on(y, **given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cn.CiarletNecas(y, **given)
    return " ".join(str(each.message) for each in caught)


@pytest.mark.parametrize("given", [{}, {"quadrature": 1}, {"eps": 0.1}, {"eps": 0.1, "quadrature": 2}])
@pytest.mark.parametrize("gap", [0.26, 1])
def test_each_remedy_for_a_short_reach_works(gap, given):
    m = body(CUBES, 1 / 2, degree=1)
    m.mesh.geometry.x[m.mesh.geometry.x[:, 2] > 0, 2] += gap - 1
    message = advice_on(m.y, **given)
    assert "cannot resolve" in message or (gap == 1 and "eps" not in given)
    if left_out := re.search("leave (.*) out", message):
        assert left_out[1].split(" and ") == list(given)
        assert not advice_on(m.y)
    for choice in re.findall(r"\w+=[\d.]+(?: with eps=[\d.]+)?", message):
        values = {name: float(v) if name == "eps" else int(v) for name, v in re.findall(r"(\w+)=([\d.]+)", choice)}
        assert not advice_on(m.y, **given | values)


def test_a_graded_solid_is_warned_about_before_the_points_are_placed():
    m = body(CUBES, 1 / 8, degree=1)
    x = m.mesh.geometry.x
    x[:, :2] = x[:, :2] ** 6
    x[:, 2] = np.sign(x[:, 2]) * (0.01 + (abs(x[:, 2]) - 0.5) ** 3)
    with pytest.raises(UserWarning, match=r"about to place [\d,]{7,} points in 1,024 cells.*SurfaceContact"):
        cn.CiarletNecas(m.y)
