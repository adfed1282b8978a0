"""The second gradient on Lagrange spaces: closed forms, stability and refusals."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.mesh import CellType
from scipy.optimize import minimize

import cn_dolfinx as cn
from cn_dolfinx.core.forms import compile_form
from cn_dolfinx.energies.trace_bound import trace_bounds


def unknown(cell="triangle", degree=2, h=0.5, comm=MPI.COMM_SELF, move=None):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    mesh = cn.create_box_union(comm, [((0,) * dim, (1,) * dim)], h, CellType[cell])
    if move:
        mesh.geometry.x[:] = move(mesh.geometry.x)
    return fem.Function(fem.functionspace(mesh, ("Lagrange", degree)))


def integrate(form, u):
    comm = u.function_space.mesh.comm
    return comm.allreduce(fem.assemble_scalar(compile_form(form, comm)))


def energy(u, **options):
    return integrate(cn.second_gradient_energy(u, **options), u)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.long_after(1)
def test_a_quadratic_on_a_graded_mesh_has_its_exact_energy(cell):
    u = unknown(cell, move=lambda x: x**2)
    u.interpolate(lambda x: x[0] ** 2 + x[0] * x[1])
    assert energy(u) == pytest.approx(36, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(("length", "factor"), [(1, 2), (1e-3, 2), (1, 5)])
def test_a_kink_costs_what_it_would_spread_over_two_layers(length, factor):
    u = unknown(h=0.25, comm=MPI.COMM_WORLD, move=lambda x: length * x)
    u.interpolate(lambda x: abs(x[0] - length / 2))
    width = 2 * (length / 4) / (2 * (2 + np.sqrt(2))) / factor  # 2 area / perimeter / factor
    assert energy(u, penalty_factor=factor) == pytest.approx(length * width * (2 / width) ** 4, rel=1e-9)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize("soft", [0.0, 1 / 8])
def test_a_beam_of_two_materials_is_in_balance_where_they_meet(soft, cell):
    """The moment M = 4 sigma u''^3 is the same in both halves. With sigma = 0 the joint is a hinge."""
    u = unknown(cell)
    mesh = u.function_space.mesh
    x, t = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, soft)
    form = cn.second_gradient_energy(u, ufl.conditional(x[0] < 0.5, 1, t))

    def kinked(angle):
        u.interpolate(lambda x: (x[0] - 0.5) ** 2 * np.where(x[0] < 0.5, np.cbrt(soft), 1) / 2)
        kink = fem.Function(u.function_space)
        kink.interpolate(lambda x: angle * np.maximum(x[0] - 0.5, 0))
        u.x.array[:] += kink.x.array
        return integrate(form, u)

    assert kinked(0) == pytest.approx((soft ** (4 / 3) + soft) / 2, abs=1e-12)
    # A kink against the moment M costs M times its angle, as the same turn would if it were smooth.
    assert (kinked(1e-7) - kinked(-1e-7)) / 2e-7 == pytest.approx(4 * soft, abs=1e-6)
    if soft == 0:
        assert kinked(1) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("cell", "shift"), [("triangle", (0, 0)), ("quadrilateral", (0.245, 0.245)), ("quadrilateral", (0, 0.48))]
)
@pytest.mark.long
def test_facet_terms_take_at_most_half_of_the_cell_term(cell, shift):
    u = unknown(cell, move=lambda x: x + np.outer((x[:, :2] == 0.5).all(axis=1), (*shift, 0)))
    total = cn.second_gradient_energy(u)
    cells = ufl.Form(total.integrals_by_type("cell"))
    forms = [compile_form(f, MPI.COMM_SELF) for f in (total, cells, ufl.derivative(total, u), ufl.derivative(cells, u))]

    def ratio(dofs):
        u.x.array[:] = dofs
        a, b = map(fem.assemble_scalar, forms[:2])
        return a / b, (fem.assemble_vector(forms[2]).array - a / b * fem.assemble_vector(forms[3]).array) / b

    start = np.random.default_rng(0).normal(size=len(u.x.array))
    assert minimize(ratio, start, jac=True, options={"maxiter": 300}).fun >= 0.5


@pytest.mark.parametrize(
    ("cell", "surface", "volume"), [("triangle", 2 + 2**0.5, 1 / 2), ("tetrahedron", 1 + 2**0.5, 1 / 6)]
)
def test_the_trace_bound_of_a_constant_second_gradient_is_surface_over_volume(cell, surface, volume):
    assert trace_bounds(unknown(cell, h=1).function_space, 4, 0, 2) == pytest.approx(surface / volume)


@pytest.mark.parallel
def test_spaces_and_meshes_without_facet_terms_are_refused():
    comm = MPI.COMM_WORLD
    u = unknown(comm=comm)
    mesh = u.function_space.mesh
    for v, options, message in [
        (unknown(degree=1, comm=comm), {}, "Use degree 2 or more"),
        (fem.Function(fem.functionspace(mesh, ("DG", 2))), {}, "continuous Lagrange"),
        (u, {"dx": ufl.dx(1)}, "a sigma that varies between cells"),
        (u, {"penalty_factor": 0}, "penalty_factor = 0"),
        (u, {"sigma": ufl.SpatialCoordinate(mesh)}, "must be a scalar"),
    ]:
        with pytest.raises(ValueError, match=message):
            cn.second_gradient_energy(v, **options)

    bare = dmesh.create_unit_square(comm, 4, 4, ghost_mode=dmesh.GhostMode.none)
    v = fem.Function(fem.functionspace(bare, ("Lagrange", 2)))
    if comm.size == 1:
        assert energy(v) == 0
    else:
        with pytest.raises(ValueError, match="GhostMode.shared_facet"):
            cn.second_gradient_energy(v)
