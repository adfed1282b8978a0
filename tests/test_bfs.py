"""The Bogner-Fox-Schmit space and interpolation into it."""

from mpi4py import MPI

import basix
import meshio
import numpy as np
import pytest
import scipy.sparse.linalg
import skfem
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from gmsh_models import blocks
from skfem.helpers import dd, ddot

import cn_dolfinx as cn
from cn_dolfinx.core.forms import compile_form
from cn_dolfinx.meshes.building import distribute
from cn_dolfinx.meshes.cells import connect_facets, geometry_map, local_cells
from cn_dolfinx.meshes.xdmf import import_h5py
from cn_dolfinx.spaces.nodes import identity_dofs

L_SHAPE = [((0, 0), (1.5, 0.5)), ((0, 0), (0.5, 1))]
QUADRILATERAL = dmesh.CellType.quadrilateral
import_h5py()  # for the files that meshio writes


def integrate(form, comm):
    return comm.allreduce(fem.assemble_scalar(compile_form(form, comm)))


def l_shape():
    return cn.create_box_union(MPI.COMM_WORLD, L_SHAPE, 1 / 8)


def rectangles(comm=MPI.COMM_WORLD):
    """Cells that are not squares, so that a mix-up of the axes shows."""
    return dmesh.create_rectangle(comm, [(0, 0), (1.5, 0.5)], (4, 3), QUADRILATERAL)


def sheared():
    mesh = rectangles()
    mesh.geometry.x[:, :2] = mesh.geometry.x[:, :2] @ [[0.8, 0.6], [-0.3, 0.9]]
    return mesh


def sample(function):
    """A random point ``(3, cells)`` in each local cell, and the function's values there, by DOLFINx."""
    mesh = function.function_space.mesh
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    weights = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), len(corners))
    points = np.einsum("cv,cvk->ck", weights, corners)
    values = function.eval(points, np.arange(len(points), dtype=np.int32)) if len(points) else np.empty(0)
    return points.T, values.reshape(len(points), function.function_space.dofmap.bs).T


def bicubic(x):
    return [x[0] ** 3 * x[1] ** 3 - 2 * x[0] * x[1] + 1, (x[0] - 0.3) ** 2 * (x[1] + 1) ** 3 + x[0] ** 3]


def cubic(x):
    return [x[0] ** 3 - 2 * x[0] * x[1] ** 2 + 1, x[1] ** 3 + x[0] * x[1]]


def assert_equals(function, formula):
    points, values = sample(function)
    np.testing.assert_allclose(values, formula(points), atol=1e-11)


@pytest.mark.parametrize("make", [pytest.param(l_shape, marks=pytest.mark.parallel), rectangles, sheared])
def test_random_dofs_have_no_gradient_jumps(make):
    mesh = make()
    u = fem.Function(cn.bfs_space(mesh, ()))
    u.x.array[:] = np.random.default_rng(mesh.comm.rank).normal(size=u.x.array.size)
    u.x.scatter_forward()
    other = fem.Constant(mesh, 1.0)
    difference = ufl.grad(u)("+") - other * ufl.grad(u)("-")
    form = ((u("+") - other * u("-")) ** 2 + ufl.inner(difference, difference)) * ufl.dS(degree=6)
    jump = integrate(form, mesh.comm)
    other.value = 0
    assert np.sqrt(jump) < 1e-13 * np.sqrt(integrate(form, mesh.comm))


@pytest.mark.parametrize(
    ("make", "formula"),
    [
        pytest.param(rectangles, bicubic, marks=pytest.mark.parallel),
        pytest.param(
            lambda: cn.create_box_union(MPI.COMM_WORLD, [((0, 0), (1, 1))], 1), bicubic, marks=pytest.mark.parallel
        ),
        (sheared, cubic),
    ],
    ids=["rectangles", "one cell", "sheared"],
)
def test_polynomials_are_reproduced(make, formula):
    mesh = make()
    u = fem.Function(cn.bfs_space(mesh))
    cn.interpolate(u, formula(ufl.SpatialCoordinate(mesh)))
    assert_equals(u, formula)
    cn.interpolate(u, (2, -1))
    assert_equals(u, lambda x: [2 + 0 * x[0], -1 + 0 * x[0]])
    u.x.array[:] = identity_dofs(u.function_space).ravel()
    assert_equals(u, lambda x: x[:2])


def test_dofs_are_the_exact_derivatives_at_the_vertices():
    mesh = rectangles(MPI.COMM_SELF)
    u, x = fem.Function(cn.bfs_space(mesh, ())), ufl.SpatialCoordinate(mesh)
    cn.interpolate(u, ufl.exp(2 * x[0] - 3 * x[1]))
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
    a, b = (corners[0, 1:3] - corners[0, 0]) @ [2, -3, 0]
    assert sorted([a, b]) == pytest.approx([-3 * 0.5 / 3, 2 * 1.5 / 4])
    expected = np.exp(corners @ [2, -3, 0])[:, :, None] * [1, a, b, a * b]
    np.testing.assert_allclose(u.x.array[u.function_space.dofmap.list], expected.reshape(-1, 16), rtol=1e-13)


def test_native_interpolation_into_and_out_of_the_space():
    mesh = rectangles()
    V, Q = cn.bfs_space(mesh), fem.functionspace(mesh, ("Lagrange", 3, (2,)))
    u, lagrange, back, from_expression = fem.Function(V), fem.Function(Q), fem.Function(V), fem.Function(V)
    u.interpolate(lambda x: np.array(bicubic(x)))
    lagrange.interpolate(u)
    back.interpolate(lagrange)
    expression = ufl.as_vector(bicubic(ufl.SpatialCoordinate(mesh)))
    from_expression.interpolate(fem.Expression(expression, V.element.interpolation_points))
    for function in (u, lagrange, back, from_expression):
        assert_equals(function, bicubic)


def test_native_interpolation_has_order_four():
    errors = []
    for h in (1 / 8, 1 / 16):
        u = fem.Function(cn.bfs_space(cn.create_box_union(MPI.COMM_SELF, L_SHAPE, h), ()))
        u.interpolate(lambda x: np.sin(3 * x[0] + 2 * x[1]))
        x, values = sample(u)
        errors.append(np.sqrt(np.mean((values - np.sin(3 * x[0] + 2 * x[1])) ** 2)))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.3)


def test_tricubics_are_reproduced():
    def tricubic(x):
        return [(x[0] * x[1] * x[2]) ** 3 + x[0] ** 2 * x[2] - x[1]]

    u = fem.Function(cn.bfs_space(cn.create_box_union(MPI.COMM_SELF, [((0, 0, 0), (1, 1, 1.5))], 0.5), ()))
    u.interpolate(lambda x: tricubic(x)[0])
    assert_equals(u, tricubic)


def gradient_jump(mesh):
    """The greatest jump of a random function's gradient at a point of each inner facet, relative to the gradient."""
    V, dim = cn.bfs_space(mesh, ()), mesh.topology.dim
    u = fem.Function(V)
    u.x.array[:] = np.random.default_rng(mesh.comm.rank).normal(size=u.x.array.size)
    u.x.scatter_forward()
    connect_facets(mesh)
    geometry, neighbours = geometry_map(mesh), mesh.topology.connectivity(dim - 1, dim)
    corners = geometry.values(basix.geometry(mesh.basix_cell()), local_cells(mesh))
    gradients = []
    for facet in np.flatnonzero(np.diff(neighbours.offsets) == 2):
        pair = neighbours.links(facet)
        shared = np.intersect1d(*geometry.nodes[pair, : 2**dim])
        point = np.random.default_rng(facet).dirichlet(np.ones(len(shared))) @ geometry.coefficients[shared]
        for cell in pair:
            inverse = np.linalg.inv(corners[cell, 2 ** np.arange(dim)] - corners[cell, 0])
            table = V.element.basix_element.tabulate(1, (point - corners[cell, :1]) @ inverse)[1:, 0, :, 0]
            gradients.append(inverse @ table @ u.x.array[V.dofmap.list[cell]])
    gradients = np.concatenate(mesh.comm.allgather(np.reshape(gradients, (-1, 2, dim))))
    return abs(gradients[:, 0] - gradients[:, 1]).max() / abs(gradients).max()


def test_random_dofs_have_no_gradient_jumps_in_3d():
    assert gradient_jump(dmesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 4, dmesh.CellType.hexahedron)) < 1e-13


@pytest.mark.parallel
def test_grids_that_gmsh_has_turned_are_c1_once_read(shared_path):
    for dim, turn, order in [(2, 0, 1), (2, np.pi / 4, 2), (3, 0, 2), (3, 0.7, 1)]:
        path = shared_path / f"{dim} {order}.msh"
        if MPI.COMM_WORLD.rank == 0:
            blocks(path, dim, grid=3, clockwise=True, turn=turn, order=order)
        assert gradient_jump(cn.read_mesh(MPI.COMM_WORLD, path).mesh) < 1e-12


@pytest.mark.parametrize("dim", [2, 3])
def test_reading_aligns_any_numbering_of_each_body(tmp_path, dim):
    """Two grids of different size and direction, with noise in the nodes, and each cell numbered at random."""
    rng = np.random.default_rng(0)
    grid = cn.create_box_union(MPI.COMM_SELF, [((0,) * dim, (1,) * dim)], 1 / 4)
    cells = grid.geometry.dofmaps[0].reshape(-1, *[2] * dim)
    cells = np.array([np.flip(c.transpose(rng.permutation(dim)), np.flatnonzero(rng.random(dim) < 0.5)) for c in cells])
    cells = cells.reshape(len(cells), -1)[:, [0, 1, 3, 2, 4, 5, 7, 6][: 2**dim]]
    x = grid.geometry.x[:, :dim]
    x = x + 1e-9 * rng.normal(size=x.shape) * (x % 1 > 0)
    other = 5 + (x * [1, 2, 3][:dim]) @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    both = {"quad" if dim == 2 else "hexahedron": np.r_[cells, cells + len(x)]}
    meshio.xdmf.write(tmp_path / "a.xdmf", meshio.Mesh(np.r_[x, other], both), data_format="XML")
    assert gradient_jump(cn.read_mesh(MPI.COMM_SELF, tmp_path / "a.xdmf").mesh) < 1e-12

    meshio.xdmf.write(tmp_path / "graded.xdmf", meshio.Mesh(np.r_[x**2, other], both), data_format="XML")
    with pytest.raises(ValueError, match="would not be C1.*read_mesh.*interior-penalty"):
        cn.bfs_space(cn.read_mesh(MPI.COMM_SELF, tmp_path / "graded.xdmf").mesh)


@pytest.mark.parametrize(("normal_derivative", "kinds"), [(False, [0, 2, 4, 6]), (True, range(8))])
def test_a_face_in_3d_fixes_its_tangential_dofs(normal_derivative, kinds):
    mesh = cn.create_box_union(MPI.COMM_SELF, [((0, 0, 0), (1, 1, 1.5))], 0.5)
    V = cn.bfs_space(mesh, ())
    condition = cn.dirichletbc(V, 0, lambda x: np.isclose(x[0], 0), normal_derivative=normal_derivative)
    on_face = mesh.geometry.x[mesh.geometry.dofmaps[0], 0] == 0
    expected = np.unique(V.dofmap.list.reshape(-1, 8, 8)[on_face][:, kinds])
    assert len(expected) == 3 * 4 * len(kinds)
    np.testing.assert_array_equal(condition.dof_indices()[0], expected)


def clamped_plate(n):
    """Solve the biharmonic equation whose solution is (sin(pi x) sin(pi y))^2, and measure the L2 and H2 errors."""
    mesh = cn.create_box_union(MPI.COMM_SELF, [((0, 0), (1, 1))], 1 / n)
    V, x, dx = cn.bfs_space(mesh, ()), ufl.SpatialCoordinate(mesh), ufl.dx(degree=10)
    u, trial, test = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = (ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])) ** 2

    def hessian(f):
        return ufl.grad(ufl.grad(f))

    clamp = cn.dirichletbc(V, 0, lambda p: np.full(p.shape[1], True), normal_derivative=True)
    A = fem.assemble_matrix(compile_form(ufl.inner(hessian(trial), hessian(test)) * dx, mesh.comm), bcs=[clamp])
    b = fem.assemble_vector(compile_form(load(x, ufl.cos) * test * dx, mesh.comm))
    clamp.set(b.array)
    u.x.array[:] = scipy.sparse.linalg.spsolve(A.to_scipy().tocsc(), b.array)
    error, weights = u - exact, fem.Constant(mesh, (0.0, 0.0))
    form = (weights[0] * error**2 + weights[1] * ufl.inner(hessian(error), hessian(error))) * dx
    errors = []
    for weights.value in np.eye(2):
        errors.append(np.sqrt(integrate(form, mesh.comm)))
    return u, np.array(errors)


def load(x, cos):
    a, b = cos(2 * np.pi * x[0]), cos(2 * np.pi * x[1])
    return 4 * np.pi**4 * (4 * a * b - a - b)


def test_clamped_plate_has_order_four_in_l2_and_two_in_h2():
    orders = np.log2(clamped_plate(8)[1] / clamped_plate(16)[1])
    np.testing.assert_allclose(orders, [4, 2], atol=0.05)


def test_clamped_plate_agrees_with_scikit_fem():
    grid = np.linspace(0, 1, 5)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(grid, grid), skfem.ElementQuadBFS(), intorder=10)
    A = skfem.BilinearForm(lambda u, v, _: ddot(dd(u), dd(v))).assemble(basis)
    b = skfem.LinearForm(lambda v, w: load(w.x, np.cos) * v).assemble(basis)
    theirs = skfem.solve(*skfem.condense(A, b, D=basis.get_dofs()))
    points, ours = sample(clamped_plate(4)[0])
    assert ours.max() > 0.5
    np.testing.assert_allclose(ours[0], basis.probes(points[:2]) @ theirs, atol=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("move", "message"),
    [
        (lambda x: x[0] ** 2, "graded"),
        (lambda x: x[0] + 1e-6 * (x[0] > 1.4), "graded"),
        (lambda x: x[0] * (1 + x[1]), "distorted"),
    ],
)
def test_uneven_grids_are_refused(move, message):
    mesh = rectangles()
    mesh.geometry.x[:, 0] = move(mesh.geometry.x.T)
    with pytest.raises(ValueError, match=f"would not be C1.*{message}.*Lagrange"):
        cn.bfs_space(mesh)


@pytest.mark.parallel
@pytest.mark.parametrize("second", [[2, 5, 1, 4], [2, 1, 5, 4]], ids=["turned", "mirrored"])
def test_cells_with_other_axes_are_refused(second):
    count = None if MPI.COMM_WORLD.rank == 0 else 0
    points = np.array([(i, j) for j in range(2) for i in range(3)], dtype=float)
    mesh = distribute(MPI.COMM_WORLD, QUADRILATERAL, np.array([[0, 1, 3, 4], second])[:count], points[:count])
    with pytest.raises(ValueError, match="would not be C1.*local axes.*read_mesh"):
        cn.bfs_space(mesh)


def test_triangles_and_curved_cells_are_refused():
    with pytest.raises(ValueError, match="no C1 BFS space on cells of type triangle"):
        cn.bfs_space(dmesh.create_unit_square(MPI.COMM_SELF, 2, 2))
    points = basix.create_element(basix.ElementFamily.P, basix.CellType.quadrilateral, 2).points.copy()
    points[4, 1] -= 0.1
    with pytest.raises(ValueError, match="curved"):
        cn.bfs_space(distribute(MPI.COMM_SELF, QUADRILATERAL, np.arange(9)[None], points, degree=2))


@pytest.mark.parametrize(("size", "offset"), [(1e-9, 0), (1e6, 0), (1, 1e6)])
def test_units_and_position_do_not_get_a_good_grid_refused(size, offset):
    mesh = cn.create_box_union(MPI.COMM_SELF, [((offset, offset), (offset + size, offset + size))], size / 10)
    assert cn.bfs_space(mesh).dofmap.index_map.size_global == 4 * 11**2


@pytest.mark.parallel
def test_bad_interpolation_leaves_the_function_alone():
    mesh = rectangles()
    u, x = fem.Function(cn.bfs_space(mesh, ())), ufl.SpatialCoordinate(mesh)
    u.x.array[:] = 7
    for value, error, message in [
        (x, ValueError, r"shape \(2,\)"),
        (lambda p: p[0], TypeError, "ufl.SpatialCoordinate"),
        (ufl.SpatialCoordinate(rectangles())[0], ValueError, "another mesh"),
        (ufl.sqrt(x[0]), ValueError, "derivative of it, is NaN or infinite"),
    ]:
        with pytest.raises(error, match=message):
            cn.interpolate(u, value)
    assert (u.x.array == 7).all()
