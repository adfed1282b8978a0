"""SurfaceContact at a given deformation: its derivatives, invariances and input."""

from mpi4py import MPI

import numpy as np
import pytest
import shapes
import ufl
from differences import differences
from dolfinx import fem
from dolfinx.mesh import CellType
from models import body
from scipy.spatial.transform import Rotation

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
SPACES = [
    (CellType.triangle, 1),
    (CellType.triangle, 3),
    (CellType.quadrilateral, 2),
    (CellType.quadrilateral, None),
    (CellType.tetrahedron, 2),
    (CellType.hexahedron, 1),
    (CellType.hexahedron, None),
]


def two_blocks(cell, degree, comm=WORLD, length=1.0):
    dim = 2 if cell in (CellType.triangle, CellType.quadrilateral) else 3
    boxes = [((0,) * (dim - 1) + (base,), (1,) * (dim - 1) + (base + 0.5,)) for base in (0, 1)]
    m = body(length * np.array(boxes), length / 2, comm, degree, cell)
    m.dim, m.length, m.contact = dim, length, cn.SurfaceContact(m.y)
    m.upper = ufl.conditional(m.x[dim - 1] > 0.75 * length, 1, 0)
    return m


def wavy(m, turn=None, shift=0.0):
    """Both surfaces are curved and askew, and cross each other, so that points are inside, near and beside."""
    x, up, last = m.x / m.length, m.upper, m.dim - 1
    along = [up * (0.13 + 0.05 * x[(k + 1) % last] + 0.17 * k) for k in range(last)]
    y = m.x + m.length * ufl.as_vector([*along, -0.5 * up + 0.02 * ufl.sin(4 * x[0] + up + 2 * x[last - 1])])
    turn = fem.Constant(m.mesh, np.eye(m.dim) if turn is None else turn)
    cn.interpolate(m.u, turn * y - m.x + fem.Constant(m.mesh, np.full(m.dim, shift)))
    return m


def owned(m):
    return m.V.dofmap.index_map.size_local * m.dim


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "degree"), SPACES)
def test_derivatives_agree_with_differences(cell, degree):
    m = wavy(two_blocks(cell, degree))
    of_gradient, of_hessian, product_norm = differences(m)
    assert of_gradient < 1e-6
    assert of_hessian < 1e-6
    assert product_norm > 1


@pytest.mark.parametrize("overlap", [-0.0005, 0.02])
def test_derivatives_of_crossing_ridges(overlap):
    m = two_blocks(CellType.tetrahedron, 2)
    # The lowest edge of the upper block passes askew over the highest of the lower one.
    lower = ufl.as_matrix(Rotation.from_euler("x", 45, degrees=True).as_matrix()) * (
        m.x - ufl.as_vector([0.31, 1, 0.5])
    )
    upper = ufl.as_matrix(Rotation.from_euler("yz", [45, 20], degrees=True).as_matrix()) * (
        m.x - ufl.as_vector([1, 0.19, 1])
    )
    bend = ufl.as_vector([0, 0, 0.1 * m.upper * (m.x[1] - 0.19) ** 2 - overlap * m.upper])
    cn.interpolate(m.u, m.upper * upper + (1 - m.upper) * lower + bend - m.x)
    assert m.contact.energy() > 0
    of_gradient, of_hessian, _ = differences(m, step=1e-9)
    assert of_gradient < 1e-4
    assert of_hessian < 1e-4


@pytest.mark.parametrize(("cell", "degree"), [SPACES[2], SPACES[4]])
def test_rigid_motions_and_units_change_nothing(cell, degree):
    m = wavy(two_blocks(cell, degree))
    energy, size = m.contact.energy(), m.contact.gradient().norm()
    assert abs(m.contact.gradient().array.reshape(-1, m.dim).sum(axis=0)).max() < 1e-12 * size
    turn = Rotation.from_rotvec([0.7 * (m.dim == 3), -1.1 * (m.dim == 3), 2.0]).as_matrix()[: m.dim, : m.dim]
    wavy(m, turn.copy(), 31.0)
    assert (m.contact.energy(), m.contact.gradient().norm()) == pytest.approx((energy, size), rel=1e-9)
    small = wavy(two_blocks(cell, degree, length=1e-5))
    small.contact.modulus = 8e10
    assert small.contact.energy() == pytest.approx(8e10 * 1e-5**m.dim * energy, rel=1e-9)


@pytest.mark.parametrize(("cell", "degree"), [SPACES[0], SPACES[3], SPACES[4]])
@pytest.mark.parametrize("gap", [0.002, -0.01])
def test_a_flat_surface_counts_once_wherever_a_point_is(cell, degree, gap):
    """Otherwise the energy would have bumps over edges and vertices, and those would be friction."""
    dim = 3 if cell == CellType.tetrahedron else 2
    boxes = [
        ((-1,) * (dim - 1) + (0,), (2,) * (dim - 1) + (0.5,)),
        ((0,) * (dim - 1) + (1,), (0.5,) * (dim - 1) + (1.5,)),
    ]
    m = body(boxes, 0.5, degree=degree, cell_type=cell)
    contact, shift, upper = cn.SurfaceContact(m.y), fem.Constant(m.mesh, np.zeros(dim)), m.x[dim - 1] > 0.75
    energies = []
    # No point of the lower block passes the upper one's rim on these shifts.
    for along in (0.0, 1e-5, 3e-4):
        shift.value = [along, 0.4 * along][: dim - 1] + [gap - 0.5]
        cn.interpolate(m.u, ufl.conditional(upper, 1, 0) * shift)
        forces = contact.gradient().array.reshape(-1, dim)
        energies.append(contact.energy())
        if gap > 0 and degree:
            assert abs(forces[:, :-1]).max() < 1e-9 * abs(forces).max()
    assert energies[0] > 0
    if gap > 0:
        assert energies == pytest.approx([energies[0]] * 3, rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "degree"), [SPACES[1], SPACES[3], SPACES[4]])
def test_ranks_change_nothing(cell, degree):
    figures = []
    for comm in (WORLD, MPI.COMM_SELF):
        m = wavy(two_blocks(cell, degree, comm))
        step = m.contact.gradient()
        step.scale(1 / step.norm())
        pressure = m.contact.pressure()
        total = comm.allreduce(fem.assemble_scalar(fem.form(pressure**2 * ufl.ds)))
        figures.append(
            [
                m.contact.energy(),
                m.contact.gradient().norm(),
                m.contact.hessian().norm(),
                total,
                m.contact.safe_step(step),
            ]
        )
    assert figures[0] == pytest.approx(figures[1], rel=1e-10)
    assert 0 < figures[0][-1] < 1


@pytest.mark.parallel
def test_a_rank_may_be_empty():
    m = body([((0, 0), (1, 1)), ((0, 2), (1, 3))], 1, degree=1)
    contact = cn.SurfaceContact(m.y)
    energy = ufl.inner(ufl.sym(ufl.grad(m.u)), ufl.grad(m.u)) / 2 * ufl.dx
    bcs = [cn.dirichletbc(m.V, (0, -1.01 * end / 3), lambda p, end=end: np.isclose(p[1], end)) for end in (0, 3)]
    problem = cn.MinimizationProblem(energy, m.u, penalty=contact, bcs=bcs)
    assert problem.solve().injectivity
    assert problem.reaction(bcs[0])[1] == pytest.approx(0.005, rel=0.01)
    assert WORLD.allreduce(contact.pressure().x.array.max(initial=0), op=MPI.MAX) == pytest.approx(0.005, rel=0.01)


AT_REST = {
    "foam": lambda: shapes.foam(0.2, WORLD),
    "notch": lambda: shapes.notch(0.1, WORLD, quadrilaterals=True),
    "rings": lambda: shapes.rings(0.1, WORLD),
    "graded": lambda: shapes.ball(0.08, WORLD),
    "thin walls": lambda: cn.create_box_union(WORLD, [((0, 0, 0), (1, 1, 0.25)), ((0, 0, 0), (0.25, 0.5, 1))], 0.25),
    "flat cells": lambda: shapes.grids([((0, z), (1, z + 0.01), (3, 1)) for z in (0, 0.01)], CellType.triangle, WORLD),
    "crack": lambda: shapes.grids(
        [((x, 0, 0), (x + 1, 1, 1), (2, 2, 2)) for x in (0, 1)], CellType.tetrahedron, WORLD, lambda p: p[1] < 0.6
    ),
}


@pytest.mark.parametrize("name", AT_REST)
def test_there_is_no_force_at_rest(name):
    mesh = AT_REST[name]()
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (mesh.geometry.dim,))))
    contact = cn.SurfaceContact(ufl.SpatialCoordinate(mesh) + u)
    assert contact.gradient().norm() < 1e-11
    assert contact.pressure().x.array.max() < 1e-9


@pytest.mark.parametrize(("cell", "degree"), [SPACES[0], SPACES[5]])
def test_a_step_cannot_carry_one_part_through_another(cell, degree):
    m = two_blocks(cell, degree)
    step, down = fem.Function(m.V), np.eye(m.dim)[-1]
    cn.interpolate(step, -20 * m.upper * ufl.as_vector(down))
    assert 0.5 < 20 * m.contact.safe_step(step.x.petsc_vec) < 0.5 + 0.5 / 4
    cn.interpolate(m.u, -0.5 * m.upper * ufl.as_vector(down))
    for free in (down, np.eye(m.dim)[0]):
        cn.interpolate(step, 20 * m.upper * ufl.as_vector(free))
        assert m.contact.safe_step(step.x.petsc_vec) == 1


@pytest.mark.parametrize("sunk", [0.051, 0.06, 0.0649])
def test_safe_steps_do_not_dwindle_beside_an_edge(sunk):
    """The corner is deeper behind the top of the lower block than in it, as the side is only 0.04 away."""
    m = two_blocks(*SPACES[2])
    step = fem.Function(m.V)
    cn.interpolate(step, m.upper * ufl.as_vector([0, -1]))
    cn.interpolate(m.u, m.upper * fem.Constant(m.mesh, (0.96, -0.5 - sunk)))
    assert m.contact.safe_step(step.x.petsc_vec) > 0.02


@pytest.mark.parallel
def test_bad_input_is_named():
    m = two_blocks(*SPACES[0])
    for gap in (0, -1.0, np.nan):
        with pytest.raises(ValueError, match="gap must be finite and positive"):
            cn.SurfaceContact(m.y, gap=gap)
    with pytest.raises(ValueError, match="pass `x \\+ u`"):
        cn.SurfaceContact(m.u)
    with pytest.raises(ValueError, match="modulus must be"):
        m.contact.modulus = 0
    with pytest.raises(ValueError, match="add_to must be"):
        m.contact.gradient(add_to=np.zeros(3))
    m.u.x.array[:] = np.nan if WORLD.rank == 0 else 0
    with pytest.raises(ValueError, match="NaN"):
        m.contact.energy()
