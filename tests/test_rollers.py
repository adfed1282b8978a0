"""Solves with facets that slide on skew and curved supports."""

import numpy as np
import pytest
import ufl
from parts import DIMS, assembly, grid, moved_by, polar, solved, taylor_hood, turn, unlike

import cn_dolfinx as cn
from verification.bodies import Body


@pytest.mark.parametrize(
    ("cell", "degree", "options"),
    [
        pytest.param("triangle", 2, {}, marks=pytest.mark.parallel),
        ("triangle", 2, {"as_residual": True}),
        ("triangle", 2, {"petsc_options": {"pc_type": "mg"}}),
        ("hexahedron", 1, {}),
    ],
)
def test_a_rotated_model_has_the_same_forces(cell, degree, options):
    dim, R = DIMS[cell], turn(DIMS[cell])
    push = np.array([0, 0, -0.1][-dim:])
    plain = Body(assembly(cell, grid(cell, (3, 3, 3), warp=unlike)), degree)
    top, walls = plain.hold(dim - 1, 1, list(push)), [plain.hold(k, 0, component=k) for k in (0, dim - 1)]
    expected = solved(plain.neo_hookean(), plain.u, [top, *walls])
    body = Body(assembly(cell, grid(cell, (3, 3, 3), warp=lambda x: unlike(x) @ R.T)), degree)
    rollers = [cn.Roller(body.V, lambda x, k=k: abs(R[:, k] @ x[:dim]) < 1e-9) for k in (0, dim - 1)]
    lid = cn.dirichletbc(body.V, R @ push, lambda x: np.isclose(R[:, -1] @ x[:dim], 1))
    problem = solved(body.neo_hookean(), body.u, [lid, *rollers], **options)
    assert problem.reaction(lid) == pytest.approx(R @ expected.reaction(top), abs=1e-9)
    assert problem.reaction(rollers[1]) == pytest.approx(R @ expected.reaction(walls[1]), abs=1e-9)


@pytest.mark.parametrize(("share", "length"), [(0.1, 1.0), (0.3, 1e-3)])
def test_a_sector_of_a_thick_ring_gives_lames_solution(share, length):
    start, nu, growth = 0.03, 0.3, 1e-3
    body = Body(
        assembly("triangle", grid("triangle", (8, 6), (start, 1), (start + share, 2), polar, 2), order=2), 2, length
    )
    turns = lambda x: np.arctan2(x[1], x[0]) / (2 * np.pi) - start  # noqa: E731
    cuts = cn.Roller(body.V, lambda x: np.isclose(turns(x), 0) | np.isclose(turns(x), share))
    bore = cn.dirichletbc(body.V, growth * body.x, lambda x: np.isclose(np.hypot(x[0], x[1]) / length, 1))
    problem = solved(body.hookean(1.0, nu), body.u, [cuts, bore])
    places, values = body.at_nodes(body.u)
    scale, squares = growth / (1 - 2 * nu + 4), (places**2).sum(axis=1, keepdims=True)
    assert abs(values / length - scale * (1 - 2 * nu + 4 / squares) * places[:, :2]).max() < 5e-4 * growth
    pressure, chord = 3 * scale / (1 + nu), 2 * np.sin(np.pi * share) * length
    assert np.linalg.norm(problem.reaction([cuts, bore])) < 1e-8 * pressure * chord
    assert np.linalg.norm(problem.reaction(bore)) == pytest.approx(pressure * chord, rel=0.05)


def test_a_ring_turns_on_a_round_support_without_strain():
    body = Body(assembly("triangle", grid("triangle", (24, 2), (0, 1), (1, 1.5), polar, 2), order=2))
    radius = lambda x: np.hypot(x[0], x[1])  # noqa: E731
    rim = cn.dirichletbc(body.V, 1e-3 * ufl.perp(body.x), lambda x: np.isclose(radius(x), 1.5))
    solved(body.hookean(1.0, 0.3), body.u, [rim, cn.Roller(body.V, lambda x: np.isclose(radius(x), 1))])
    places, values = body.at_nodes(body.u)
    assert abs(values - 1e-3 * places[:, 1::-1] * [-1, 1]).max() < 1e-9


def test_incompressible_rubber_slides_on_skew_walls():
    R = turn(2)
    w, residual = taylor_hood(assembly("triangle", grid("triangle", (3, 3), warp=lambda x: x @ R.T)))
    V, F = w.function_space.sub(0), R @ np.diag([1.25, 0.8]) @ R.T
    walls = [cn.Roller(V, lambda x, k=k: abs(R[:, k] @ x[:2]) < 1e-9) for k in (0, 1)]
    lid = moved_by(V, F - np.eye(2), lambda x: np.isclose(R[:, 1] @ x[:2], 1))
    problem = cn.NonlinearProblem(residual, w, bcs=[lid, *walls])
    problem.solve()
    assert problem.reaction(walls[1]) == pytest.approx((0.8**-3 - 0.8) * R[:, 1], rel=1e-8)


def test_a_support_that_pushes_through_a_roller_is_refused():
    body = Body(assembly("triangle", grid("triangle", (2, 2))))
    with pytest.raises(ValueError, match=r"Near x = \(0, 1\), the Roller contradicts"):
        solved(body.neo_hookean(), body.u, [body.hold(1, 1, [0.1, 0]), cn.Roller(body.V, lambda x: x[0] < 1e-9)])
