"""Contacts that close by less than a facet's bulge, or by few digits: the right force, or a warning."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType
from gmsh_models import model, occ
from models import side

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
FACETS, DIGITS = r"Near x = \(.*straight cells.*curve_mesh", r"Near x = \(.*double precision"
pytestmark = pytest.mark.filterwarnings("error:Near x")


class Solid:
    """With Hooke's law for E = 2 and no lateral contraction."""

    def __init__(self, mesh):
        self.V = fem.functionspace(mesh, ("Lagrange", 2, (mesh.geometry.dim,)))
        self.u = fem.Function(self.V)

    def hold(self, axis, where, value=0):
        return cn.dirichletbc(self.V, value, where, component=axis)

    def problem(self, bcs, obstacles=()):
        strain = ufl.sym(ufl.grad(self.u))
        contact = cn.SurfaceContact(ufl.SpatialCoordinate(self.V.mesh) + self.u, obstacles=obstacles)
        return cn.MinimizationProblem(ufl.inner(strain, strain) * ufl.dx(degree=4), self.u, penalty=contact, bcs=bcs)


def rings(interference, edges=(9, 13), cell=CellType.triangle):
    """Quarters of a sleeve on 1 < r < 2 and of a hub on 2 < r < 3, with so many edges round each."""
    dim = 2 if cell is CellType.triangle else 3
    boxes = [((0, 0, 0), (2, edges[0], 2)), ((3, 0, 0), (5, edges[1], 2))]
    mesh = cn.create_box_union(WORLD, [(low[:dim], high[:dim]) for low, high in boxes], 1.0, cell)
    x = mesh.geometry.x
    is_hub = x[:, 0] > 2.5
    r = np.where(is_hub, (x[:, 0] + 1) / 2, 1 + x[:, 0] / 2 * (1 + interference))
    angles = np.pi / 2 * x[:, 1] / np.where(is_hub, edges[1], edges[0])
    x[:] = np.column_stack([r * np.cos(angles), r * np.sin(angles), x[:, 2] / 4])
    return mesh


def fit_over_lame(mesh, interference):
    """The force across the hub's cut, which is 2 p for each unit of height."""
    solid, dim = Solid(mesh), mesh.geometry.dim
    cut = dmesh.locate_entities_boundary(mesh, dim - 1, side(1, 0))
    is_hub = dmesh.compute_midpoints(mesh, dim - 1, cut)[:, 0] > 2
    bcs = [solid.hold(1, cut[is_hub]), solid.hold(1, cut[~is_hub])]
    problem = solid.problem(bcs + [solid.hold(axis, side(axis, 0)) for axis in (0, 2)[: dim - 1]])
    problem.solve()
    pressure = interference / (13 / 5 + 5 / 3)
    return -problem.reaction(bcs[0])[1] / (2 * pressure * (1 if dim == 2 else 0.5))


@pytest.mark.parallel
@pytest.mark.parametrize("interference", [1e-2, 1e-4])
@pytest.mark.long_after(1)
def test_a_shrink_fit_warns_on_straight_cells_and_is_right_on_curved_ones(interference):
    mesh = rings(interference)
    with pytest.warns(UserWarning, match=FACETS):
        assert abs(fit_over_lame(mesh, interference) - 1) > 0.1
    assert fit_over_lame(cn.curve_mesh(mesh), interference) == pytest.approx(1, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("cell", [CellType.tetrahedron, CellType.hexahedron], ids=lambda cell: cell.name)
def test_so_does_a_solid_one(cell):
    mesh = rings(1e-3, cell=cell)
    with pytest.warns(UserWarning, match=FACETS):
        assert fit_over_lame(mesh, 1e-3) > 1.5
    assert fit_over_lame(cn.curve_mesh(mesh), 1e-3) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("interference", "edges"), [(1e-4, (9, 9)), (0.05, (24, 31))], ids=["nested", "deep"])
def test_facets_that_do_not_falsify_a_fit_get_no_warning(interference, edges):
    assert fit_over_lame(rings(interference, edges), interference) == pytest.approx(1, abs=0.04)


def test_a_pin_with_clearance_bears_the_pressure_of_a_mesh_of_order_two(tmp_path):
    def greatest_pressure(order, prepare=lambda mesh: mesh):
        with model(tmp_path / "pin.msh", order=order, MeshSizeMin=0, MeshSizeMax=0.22):
            occ.cut([(2, occ.addDisk(0, 0, 0, 1.6, 1.6))], [(2, occ.addDisk(0, 0, 0, 1, 1))])
            occ.cut([(2, pin := occ.addDisk(0, 0, 0, 0.999, 0.999))], [(2, occ.addDisk(0, 0, 0, 0.5, 0.5))])
            occ.rotate([(2, pin)], 0, 0, 0, 0, 0, 1, 0.05)
        solid = Solid(prepare(cn.read_mesh(WORLD, tmp_path / "pin.msh").mesh))
        held = [((0, 0), lambda p: np.hypot(p[0], p[1]) > 1.5), ((0.002, 0), lambda p: np.hypot(p[0], p[1]) < 0.6)]
        problem = solid.problem([cn.dirichletbc(solid.V, *each) for each in held])
        problem.solve()
        return problem.penalty.pressure().x.array.max()

    wanted = greatest_pressure(2)
    with pytest.warns(UserWarning, match=FACETS):
        assert greatest_pressure(1) > 2 * wanted
    assert greatest_pressure(1, cn.curve_mesh) == pytest.approx(wanted, rel=1e-3)


def pressed(top, plane, depths):
    """The warnings as a plane presses on a block whose upper side has the height ``top(x)``."""
    mesh = cn.create_box_union(WORLD, [((-1, 0), (1, 1))], 0.25, CellType.triangle)
    solid, depth = Solid(mesh), fem.Constant(mesh, 0.0)
    bcs = [solid.hold(1, side(1, 0)), solid.hold(0, side(0, -1))]
    mesh.geometry.x[:, 1] *= top(mesh.geometry.x[:, 0])
    obstacle = cn.Plane(ufl.as_vector(plane) * (1 - depth), -np.array(plane, dtype=float))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cn.step_load(problem := solid.problem(bcs, [obstacle]), depth, depths, progress=False)
    assert np.linalg.norm(problem.penalty.force_on(obstacle)) > 0
    return [str(each.message) for each in caught]


def dome(x):
    return np.sqrt(4 - x**2) - 1


@pytest.mark.parallel
def test_load_steps_warn_once_of_a_vertex_that_stands_for_a_curve():
    (message,) = pressed(dome, (0, 1), [1e-3, 2e-3, 3e-3])
    assert "curve_mesh" in message


def test_a_true_polygon_gets_no_warning():
    assert pressed(lambda x: 1 - 0.1 * abs(x), (0, 1), [1e-3]) == []


def test_a_flat_side_of_a_round_body_gets_no_warning():
    assert pressed(dome, (1, 0), [1e-4]) == []


def closed_over_exact(origin, closure, has_plane=False):
    """Squares of side 1 close a gap, and then by a little more."""
    mesh = cn.create_box_union(WORLD, [((0, 0), (1, 1)), ((0, 2), (1, 3))][: 2 - has_plane], 0.25, CellType.triangle)
    solid, x = Solid(mesh), mesh.geometry.x
    bcs = [solid.hold(1, side(1, 0), 0.125 + closure), solid.hold(0, side(0, 0))]
    bcs += [] if has_plane else [solid.hold(1, side(1, 3))]
    is_upper = x[:, 1] > 1.5
    x[is_upper, 0] += 0.2 * x[is_upper, 0] * (1 - x[is_upper, 0])
    x[is_upper, 1] -= 0.875
    x[:, :2] += origin
    problem = solid.problem(bcs, [cn.Plane((origin, origin + 1.125), (0, -1))] * has_plane)
    problem.solve()
    return problem.reaction(bcs[0])[1] / ((1 + has_plane) * closure or 1)


@pytest.mark.parametrize("has_plane", [False, True])
@pytest.mark.parametrize(("origin", "closure"), [(0, 3e-9), (100, 1e-7), (1e4, 2e-7), (1e6, 2e-5), (1e7, 2e-4)])
def test_a_tiny_closure_has_its_force_far_from_the_origin(origin, closure, has_plane):
    assert closed_over_exact(origin, closure, has_plane) == pytest.approx(1, abs=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize(("origin", "closure"), [(1e4, 1e-9), (1e6, 1e-10)])
def test_a_closure_among_the_last_digits_gets_a_warning(origin, closure):
    with pytest.warns(UserWarning, match=DIGITS):
        closed_over_exact(origin, closure)


def test_parts_that_just_touch_get_no_warning():
    assert abs(closed_over_exact(0, 0)) < 1e-10


@pytest.mark.parallel
def test_a_load_keeps_its_force_whatever_the_least_gap():
    mesh = cn.create_box_union(WORLD, [((0, 0), (1, 1))], 0.25, CellType.triangle)
    solid, weight, floor = Solid(mesh), 4e-10, cn.Plane((0, 0), (0, 1))
    strain = ufl.sym(ufl.grad(solid.u))
    energy = (ufl.inner(strain, strain) + weight * solid.u[1]) * ufl.dx
    contact = cn.SurfaceContact(ufl.SpatialCoordinate(mesh) + solid.u, obstacles=[floor])
    cn.MinimizationProblem(energy, solid.u, penalty=contact, bcs=[solid.hold(0, side(0, 0))]).solve()
    assert contact.force_on(floor)[1] == pytest.approx(-weight, rel=0.01, abs=0)
