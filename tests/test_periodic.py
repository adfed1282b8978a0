"""Solves on periodic cells, without contact."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from parts import DIMS, assembly, grid, level, piola, solved, stack, taylor_hood, turn, unlike

import cn_dolfinx as cn
from verification.bodies import Body

H = np.array([[0.1, 0.05, 0.02], [-0.04, -0.08, 0.03], [0.06, 0.01, -0.1]])


def mean_stress(body, periods, gradient, *others, **options):
    cell = cn.Periodic(body.V, body.length * np.array(periods), gradient)
    return solved(body.neo_hookean(), body.u, [cell, *others], **options).reaction(cell), cell.gradient


@pytest.mark.parametrize(
    ("cell", "degree", "length", "offset", "options"),
    [
        ("triangle", 2, 1.0, 0, {}),
        ("triangle", 2, 1e-3, 0.4, {"as_residual": True}),
        ("triangle", 2, 1.0, 0, {"petsc_options": {"pc_type": "mg"}}),
        ("quadrilateral", 1, 1e3, 0, {}),
        ("hexahedron", 1, 1.0, 0, {}),
        pytest.param("tetrahedron", 2, 1.0, 0, {}, marks=pytest.mark.long),
    ],
)
@pytest.mark.long_after(2)
def test_a_homogeneous_skew_cell_has_the_exact_stress(cell, degree, length, offset, options):
    dim = DIMS[cell]
    skew, periods, matrix = (np.eye(dim) + 0.3 * np.eye(dim, k=-1)) @ turn(dim), np.eye(dim), H[:dim, :dim]
    periods[-1, 0] = offset
    body = Body(assembly(cell, grid(cell, (3, 5, 3), warp=lambda x: unlike(x) @ skew)), degree, length)
    stress, _ = mean_stress(body, periods @ skew, matrix, **options)
    places, values = body.at_nodes(body.u)
    assert stress == pytest.approx(piola(np.eye(dim) + matrix), abs=1e-9)
    assert np.ptp(values / length - places[:, :dim] @ matrix.T, axis=0).max() < 1e-8


def foam(size=1, offset=0.0, comm=MPI.COMM_WORLD):
    """A window on a square array of square holes."""
    solid = lambda x: (abs((x + offset) % 1 - 0.5) > 0.25).any(axis=0)  # noqa: E731
    return Body(assembly("triangle", grid("triangle", (8 * size,) * 2, 0, size, keep=solid), comm=comm))


@pytest.mark.parallel
@pytest.mark.parametrize(("size", "offset"), [(2, 0), (1, 0.5), (1, 0.375)])
def test_every_window_on_a_foam_has_the_same_stress(size, offset):
    gradient = [[None, 0.02], [0, -0.02]]
    expected, found = mean_stress(foam(comm=MPI.COMM_SELF), np.eye(2), gradient)
    stress, other = mean_stress(foam(size, offset), size * np.eye(2), gradient)
    assert stress == pytest.approx(expected, abs=1e-9)
    assert other == pytest.approx(found, abs=1e-8)
    assert abs(stress[0, 0]) < 1e-7 * abs(stress[1, 1])


@pytest.mark.long
def test_free_entries_have_no_stress_and_make_no_rotation():
    body = Body(assembly("hexahedron", grid("hexahedron", (2, 3, 2), warp=unlike)), 1)
    strain = fem.Constant(body.mesh, 0.0)
    cell = cn.Periodic(body.V, np.eye(3), [[None] * 3, [None] * 3, [None, None, strain]])
    problem = solved(body.neo_hookean(), body.u, [cell])
    for strain.value in (0.1, -0.2):
        problem.solve()
        stress = piola(np.eye(3) + cell.gradient)
        assert cell.gradient == pytest.approx(np.diag([cell.gradient[0, 0]] * 2 + [float(strain)]), abs=1e-8)
        assert problem.reaction(cell) == pytest.approx(np.diag([0, 0, stress[2, 2]]), abs=1e-8)
        assert abs(stress[0, 0]) < 1e-8


def test_a_strip_of_tied_layers_is_periodic_along_its_supports():
    body = Body(stack("triangle", (3, 2), (5, 3), unlike_across))
    top, F = body.hold(1, 1, [0.1, -0.05]), np.array([[1, 0.1], [0, 0.95]])
    cell = cn.Periodic(body.V, [(1, 0)], np.zeros((2, 2)))
    problem = solved(body.neo_hookean(), body.u, [cell, cn.Tie(body.V, level(0.5, 1)), top, body.hold(1, 0)])
    assert problem.reaction(top) == pytest.approx(piola(F)[:, 1], abs=1e-9)
    assert problem.reaction(cell) == pytest.approx(piola(F), abs=1e-9)


def unlike_across(points):
    return points + 0.05 * np.sin(2 * np.pi * points[:, 1:]) * points[:, :1] * [0, 1]


def test_an_incompressible_cell_keeps_its_volume():
    w, residual = taylor_hood(assembly("triangle", grid("triangle", (3, 3), warp=unlike)))
    cell = cn.Periodic(w.function_space.sub(0), np.eye(2), [[None, 0], [0, -0.2]])
    problem = cn.NonlinearProblem(residual, w, bcs=[cell])
    problem.solve()
    assert cell.gradient[0, 0] == pytest.approx(0.25)
    assert problem.reaction(cell) == pytest.approx(np.diag([0, 0.8 - 0.8**-3]), abs=1e-8)


def test_supports_that_oppose_the_gradient_are_refused():
    body = Body(assembly("triangle", grid("triangle", (2, 2))))
    with pytest.raises(ValueError, match="the Periodic contradicts"):
        mean_stress(body, [(1, 0)], [[0.1, 0], [0, 0]], body.hold(1, 0))


def test_a_hexagonal_window_has_the_exact_stress():
    spokes = [np.array([np.cos(angle), np.sin(angle)]) for angle in 2 * np.pi / 3 * np.arange(3)]
    rhombs = [grid("triangle", (2 + k,) * 2, warp=lambda x, k=k: x @ [spokes[k - 1], spokes[k]]) for k in range(3)]
    body = Body(assembly("triangle", *rhombs))
    ties = [cn.Tie(body.V, lambda x, a=a: np.isclose(a @ x[:2], np.hypot(x[0], x[1]))) for a in spokes]
    stress, _ = mean_stress(body, [spokes[0] - spokes[1], spokes[0] - spokes[2]], H[:2, :2], *ties)
    assert stress == pytest.approx(piola(np.eye(2) + H[:2, :2]), abs=1e-9)
