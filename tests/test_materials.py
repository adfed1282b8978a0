"""Contact with the user's own energies and spaces, and the forces in it."""

import all_pairs
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, locate_entities_boundary, meshtags
from models import BOXES, CUBES, body, model_one, neo_hookean, position, side

import cn_dolfinx as cn


def pressed(m, energy, depth, **options):
    """Two boxes, a distance 1 apart along the last axis, with their outer faces moved inwards."""
    axis = len(m.x) - 1
    m.bcs = [cn.dirichletbc(m.V, -sign * depth * np.eye(axis + 1)[axis], side(axis, sign * 1.5)) for sign in (1, -1)]
    m.penalty = cn.CiarletNecas(m.y, **options)
    m.problem = cn.MinimizationProblem(energy, m.u, penalty=m.penalty, bcs=m.bcs)
    return m.problem.solve()


def assert_forces_balance(m):
    axis = len(m.x) - 1
    forces = all_pairs.at_midpoints(m.penalty.force()) * all_pairs.cell_volumes(m.mesh)[:, None]
    on_upper = forces[all_pairs.sample(m.y)[0][:, axis] > 0].sum(axis=0)
    assert on_upper[axis] > 0.01
    assert forces.sum(axis=0) == pytest.approx(0, abs=1e-12 * on_upper[axis])
    assert m.problem.reaction(m.bcs[0]) == pytest.approx(-on_upper, abs=1e-7 * on_upper[axis])
    assert m.problem.reaction(m.bcs) == pytest.approx(0, abs=1e-7 * on_upper[axis])


@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        ("triangle", 1),
        pytest.param("triangle", 2, marks=pytest.mark.parallel),
        ("triangle", 3),
        ("quadrilateral", 2),
        ("tetrahedron", 1),
        ("hexahedron", 1),
    ],
)
@pytest.mark.long_after(2)
def test_neo_hookean_boxes_stay_apart(cell, degree):
    flat = cell in ("triangle", "quadrilateral")
    boxes = BOXES if flat else CUBES
    m = body(boxes, 1 / 4 if flat else 1 / 2, degree=degree, cell_type=CellType[cell])
    pressed(m, neo_hookean(m), 0.6)
    upper, lower = (position(m, (0.5, 0.5, height)[-len(m.x) :])[-1] for height in (0.5, -0.5))
    assert 0 < upper - lower < 0.25
    assert_forces_balance(m)


@pytest.mark.parallel
def test_reaction_on_bfs_is_the_derivative_of_the_minimum():
    m = model_one(0.6, h=1 / 4, eps=0.5)
    m.problem.solve()
    assert_forces_balance(m)
    squeeze = m.problem.reaction(m.bcs[1])[1] - m.problem.reaction(m.bcs[0])[1]
    below, above = (result.energy for result in cn.step_load(m.problem, m.m2, [0.6 - 1e-5, 0.6 + 1e-5]))
    assert (above - below) / 2e-5 == pytest.approx(squeeze, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["tao", "snes"])
def test_a_step_to_negative_volume_is_cut_back(solver):
    """A bar of two materials under a pressure for which the first Newton step would invert it."""
    m = body([((0, 0), (1, 1))], 1 / 4, degree=1, cell_type=CellType.triangle)
    top = locate_entities_boundary(m.mesh, 1, side(1, 1))
    ds = ufl.ds(domain=m.mesh, subdomain_data=meshtags(m.mesh, 1, top, 1))
    mu, F = ufl.conditional(m.x[1] < 0.5, 1, 4), ufl.grad(m.y)
    energy = mu * (ufl.inner(F, F) / 2 - ufl.ln(ufl.det(F))) * ufl.dx(degree=1) + 10 * m.u[1] * ds(1)
    mesh_facets = np.arange(m.mesh.topology.index_map(1).size_local)  # guides against buckling
    bcs = [cn.dirichletbc(m.V, (0, 0), side(1, 0)), cn.dirichletbc(m.V, 0, mesh_facets, component=0)]
    cn.MinimizationProblem(energy, m.u, bcs=bcs, solver=solver).solve()
    # mu (s - 1/s) = -10 in each layer
    soft, stiff = (np.sqrt(25 / mu**2 + 1) - 5 / mu for mu in (1, 4))
    assert position(m, (0.5, 1)) == pytest.approx([0.5, (soft + stiff) / 2], abs=1e-9)


def test_the_unknown_may_be_the_deformation_itself():
    m = body(BOXES, 1 / 4, degree=1, cell_type=CellType.triangle)
    expected = pressed(m, neo_hookean(m), 0.6).energy
    m.y = y = fem.Function(m.V)
    y.interpolate(lambda p: p[:2])
    bcs = [cn.dirichletbc(m.V, (m.x[0], 0.6 * m.x[1]), lambda p: np.isclose(abs(p[1]), 1.5))]
    result = cn.MinimizationProblem(neo_hookean(m), y, penalty=cn.CiarletNecas(y), bcs=bcs).solve()
    assert result.energy == pytest.approx(expected, rel=1e-9)


def test_a_column_buckles_under_a_small_shortening():
    """Euler's strain for clamped ends is (pi t / L)^2 / 3, here 0.2%."""
    m = body([((0, 0), (40, 1))], 1, degree=2)
    shortening = fem.Constant(m.mesh, 0.0)
    bcs = [cn.dirichletbc(m.V, (0, 0), side(0, 0)), cn.dirichletbc(m.V, (-40 * shortening, 0), side(0, 40))]
    problem = cn.MinimizationProblem(neo_hookean(m), m.u, bcs=bcs)
    for strain in (0.0015, 0.004):
        shortening.value, m.u.x.array[:] = strain, 0
        problem.solve()
        deflection = 80 / np.pi * np.sqrt(max(strain - (np.pi / 40) ** 2 / 3, 0))
        assert abs(position(m, (20, 0.5))[1] - 0.5) == pytest.approx(deflection, rel=0.05, abs=1e-8)
