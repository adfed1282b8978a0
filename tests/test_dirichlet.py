"""Dirichlet conditions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import cn_dolfinx as cn

H = 0.25


def square(h=H, cell_type=None, dim=2):
    return cn.create_box_union(MPI.COMM_WORLD, [((0,) * dim, (1,) * dim)], h, cell_type)


def left(x):
    return np.isclose(x[0], 0)


def fixed(V, condition):
    """The number of fixed dofs on all ranks."""
    return V.mesh.comm.allreduce(condition.dof_indices()[1])


def noise_with(V, condition):
    """A random function that meets the condition. Its ghosts are set by the condition alone."""
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(V.mesh.comm.rank).uniform(1, 2, u.x.array.size)
    u.x.scatter_forward()
    condition.set(u.x.array)
    before = u.x.array.copy()
    u.x.scatter_forward()
    assert V.mesh.comm.allreduce(np.array_equal(before, u.x.array), op=MPI.LAND)
    return u


def near_left(u, depth=0.0):
    """Points ``(3, n)`` at a depth behind the left side, between the vertices, and u there, from all ranks."""
    mesh = u.function_space.mesh
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    cells = np.flatnonzero(left(corners.T).sum(axis=0) >= mesh.topology.dim).astype(np.int32)
    points = np.array([np.average(c[left(c.T)], 0, 1.0 + np.arange(left(c.T).sum())) for c in corners[cells]])
    points = points.reshape(-1, 3) + [depth, 0, 0]
    values = (u.eval(points, cells) if len(cells) else np.empty(0)).reshape(len(cells), u.function_space.dofmap.bs)
    return tuple(np.concatenate(mesh.comm.allgather(each)).T for each in (points, values))


def normal_derivative(u):
    """By a difference that is exact on cubics."""
    return sum(w * near_left(u, k * H / 3)[1] for k, w in enumerate([-5.5, 9, -4.5, 1])) / H


def data(x, c):
    return [c * x[1] ** 3 + 2 * x[0] * x[1], c - x[1] ** 2 + x[0]]


@pytest.mark.parallel
@pytest.mark.parametrize("clamped", [False, True])
def test_value_is_met_along_the_facet_and_normal_derivative_on_request(clamped):
    mesh = square()
    V, c = cn.bfs_space(mesh), fem.Constant(mesh, 1.5)
    condition = cn.dirichletbc(V, data(ufl.SpatialCoordinate(mesh), c), left, normal_derivative=clamped)
    assert fixed(V, condition) == 5 * 2 * (4 if clamped else 2)
    for value in (1.5, -4.0):
        c.value = value
        condition.update()
        u = noise_with(V, condition)
        x, values = near_left(u)
        np.testing.assert_allclose(values, data(x, value), atol=1e-12)
        error = abs(normal_derivative(u) - [2 * x[1], 1 + 0 * x[1]]).max()
        assert error < 1e-10 if clamped else error > 0.1


@pytest.mark.parallel
def test_a_corner_keeps_its_mixed_derivative_free():
    V = cn.bfs_space(square(), ())
    assert fixed(V, cn.dirichletbc(V, 0, lambda x: np.full(x.shape[1], True))) == 12 * 2 + 4 * 3


@pytest.mark.parametrize("component", [0, 1])
def test_one_component(component):
    mesh = square()
    V, c = cn.bfs_space(mesh), fem.Constant(mesh, 0.0)
    condition = cn.dirichletbc(V, c, left, component)
    c.value = -3
    condition.update()
    values = near_left(noise_with(V, condition))[1]
    assert fixed(V, condition) == 5 * 2
    np.testing.assert_allclose(values[component], -3)
    assert (values[1 - component] > 0).all()


@pytest.mark.parallel
def test_facet_indices_select_what_the_marker_does():
    mesh = square(1 / 8)
    V, facets = cn.bfs_space(mesh), dmesh.locate_entities_boundary(mesh, 1, left)
    expected = cn.dirichletbc(V, (0, 1), left).dof_indices()[0]
    for where in (facets, facets.tolist()):
        np.testing.assert_array_equal(cn.dirichletbc(V, np.array([0, 1]), where).dof_indices()[0], expected)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "dofs"), [(2, 2 * 2 * 2), (3, 4 * 4 * 3)])
def test_one_cell_leaves_other_ranks_empty(dim, dofs):
    V = cn.bfs_space(square(1, dim=dim))
    condition = cn.dirichletbc(V, (-1, -2, -3)[:dim], left)
    assert fixed(V, condition) == dofs
    np.testing.assert_allclose(near_left(noise_with(V, condition))[1].ravel(), (-1, -2, -3)[:dim])


@pytest.mark.parallel
@pytest.mark.parametrize(("cell_type", "dim"), [(dmesh.CellType.triangle, 2), (dmesh.CellType.tetrahedron, 3)])
def test_lagrange_agrees_with_dolfinx(cell_type, dim):
    mesh = square(0.5, cell_type, dim)
    V = fem.functionspace(mesh, ("Lagrange", 3, (dim,)))
    condition = cn.dirichletbc(V, ufl.SpatialCoordinate(mesh), left)
    nodes = np.flatnonzero(left(V.tabulate_dof_coordinates().T))
    np.testing.assert_array_equal(condition.dof_indices()[0], (dim * nodes[:, None] + np.arange(dim)).ravel())
    x, values = near_left(noise_with(V, condition))
    np.testing.assert_allclose(values, x[:dim], atol=1e-12)
    with pytest.raises(ValueError, match="needs a BFS space"):
        cn.dirichletbc(V, (0,) * dim, left, normal_derivative=True)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        pytest.param(((0, 0), lambda x: x[0] > 2), ValueError, "matches no facet", marks=pytest.mark.parallel),
        (((0, 0), lambda x: left(x) & np.isclose(x[1], 0)), ValueError, "matches no facet"),
        (((0, 0), []), ValueError, "matches no facet"),
        (((0, 0), lambda x: True), ValueError, "one boolean a point"),
        (((0, 0), lambda x: x[0] - 1), ValueError, "one boolean a point"),
        pytest.param(((0, 0), [10**6]), ValueError, "no facet of this rank", marks=pytest.mark.parallel),
        (((0, 0), 1), TypeError, "tags.find"),
        (((0, 0), "left"), TypeError, "marker function"),
        ((0, left), ValueError, r"shape \(2,\) is needed"),
        (((0, 0), left, 1), ValueError, r"shape \(\) is needed"),
        ((0, left, 2), ValueError, "component = 2"),
        pytest.param(((0, np.nan), left), ValueError, "NaN or infinite", marks=pytest.mark.parallel),
        ((lambda x: x, left), TypeError, "UFL expression"),
    ],
)
def test_bad_input_is_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        cn.dirichletbc(cn.bfs_space(square()), *arguments)


def test_a_failed_update_keeps_the_last_values():
    mesh = square()
    V, c = cn.bfs_space(mesh), fem.Constant(mesh, -2.0)
    condition = cn.dirichletbc(V, c, left, 0)
    c.value = np.inf
    with pytest.raises(ValueError, match="NaN or infinite"):
        condition.update()
    np.testing.assert_allclose(near_left(noise_with(V, condition))[1][0], -2)


@pytest.mark.parallel
def test_a_marker_that_fails_on_one_rank_raises_on_all():
    def marker(x):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise KeyError("side")
        return left(x)

    with pytest.raises(KeyError, match="side"):
        cn.dirichletbc(cn.bfs_space(square()), (0, 0), marker)


@pytest.mark.parametrize("cell", [dmesh.CellType.triangle, dmesh.CellType.quadrilateral, dmesh.CellType.hexahedron])
def test_a_marker_gets_the_vertices_without_round_off(cell):
    dim, seen = 3 if cell is dmesh.CellType.hexahedron else 2, set()
    mesh = cn.create_box_union(MPI.COMM_SELF, [((-0.7,) * dim, (0.5,) * dim)], 0.3, cell)
    V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    cn.dirichletbc(V, (0,) * dim, lambda p: seen.update(map(tuple, p.T)) or p[0] <= 0.5)
    assert seen
    assert seen <= set(map(tuple, mesh.geometry.x))
