"""SurfaceContact at the rims of its surfaces: beside rollers, and in the tips of wedges."""

from mpi4py import MPI

import cases
import numpy as np
import pytest
import ufl
from differences import differences
from dolfinx import fem
from dolfinx.mesh import CellType
from models import body
from sampling.worker import outcome

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell", "counts", "degree"),
    [(CellType.triangle, (4, 6), 2), (CellType.tetrahedron, (2, 3), 2), (CellType.hexahedron, (2, 3), 1)],
)
@pytest.mark.long
def test_what_has_sunk_in_between_rollers_is_pushed_straight_back(cell, counts, degree):
    """The force is that of springs, so it is linear in the depth, at the rim as elsewhere."""
    m = cases.blocks([0.01], 0.25, counts, cell, confined=True, degree=degree)
    depth, forces = fem.Constant(m.mesh, 0.0), []
    sunk = ufl.conditional(m.x[m.dim - 1] > 0.6, -0.25 - depth, 0) * ufl.unit_vector(m.dim - 1, m.dim)
    for depth.value in (0.0002, 0.0004, 0.0006):
        cn.interpolate(m.u, sunk)
        forces.append(np.concatenate(WORLD.allgather(m.contact.gradient().array.reshape(-1, m.dim))))
    largest = abs(forces[1]).max()
    assert largest > 0
    assert abs(np.array(forces)[:, :, :-1]).max() < 1e-9 * largest
    assert abs(forces[0] + forces[2] - 2 * forces[1]).max() < 1e-9 * largest


def folded_corner():
    """An L, whose inner corner along z is folded by y until its faces are ``angle`` apart at the tip."""
    boxes = [((-1, -1, 0), (1, 0, 1)), ((-1, -1, 0), (0, 1, 1))]
    m = body(np.array(boxes, float), 1.0, WORLD, 2, CellType.tetrahedron)
    m.contact, energy = cn.SurfaceContact(m.y), ufl.inner(ufl.grad(m.u), ufl.grad(m.u)) * ufl.dx
    base = cn.dirichletbc(m.V, (0, 0, 0), lambda p: np.isclose(p[1], -1))
    cn.MinimizationProblem(energy, m.u, penalty=m.contact, bcs=[base]).solve()
    m.angle, up = fem.Constant(m.mesh, 0.0), ufl.max_value(m.x[1], 0)
    # The face x = 0 lies down on the face y = 0, and curves away from it before the first Gauss point.
    m.fold = ufl.as_vector([up, (m.angle - 1) * up + up**2, 0.1 * up * (0.5 - m.x[2])])
    return m


@pytest.mark.parallel
def test_a_wedge_feels_that_its_angle_is_negative():
    m, energies = folded_corner(), []
    for m.angle.value in (0.002, -0.0013, -0.0023):
        cn.interpolate(m.u, m.fold)
        energies.append(m.contact.energy())
    assert energies[0] == 0
    # The guards see the angle plus 0.0003, from the curvature.
    assert energies[2] / energies[1] == pytest.approx(4, rel=0.05)
    assert WORLD.allreduce(m.contact.pressure().x.array.max(initial=0), op=MPI.MAX) < 1


@pytest.mark.parallel
def test_derivatives_in_a_wedge_agree_with_differences():
    m = folded_corner()
    m.angle.value = -0.002
    cn.interpolate(m.u, m.fold)
    of_gradient, of_hessian, product_norm = differences(m, step=1e-6)
    assert of_gradient < 1e-4
    assert of_hessian < 1e-4
    assert product_norm > 1


@pytest.mark.long
@pytest.mark.parametrize("seed", [200013, 200036, 200037, 200074])
def test_the_voids_of_a_coarse_solid_fold_shut(seed):
    """The bound is on Newton's method, so it holds where no increments are added for the accuracy of friction."""
    for tolerance in (None, 0.9):
        record = outcome(3, seed, WORLD, "plain", tolerance=tolerance)
        assert (record["end"], record["why"]) == ("finished", "")
    assert record["steps"] < 100


def test_a_surface_that_folds_back_meets_its_own_clamped_part():
    energies = []
    for height in (0, 0.25):
        m = body(np.array([((0, 0), (1.25, 0.25))]), 0.25, WORLD, 2, CellType.triangle)
        contact, energy = cn.SurfaceContact(m.y), ufl.inner(ufl.grad(m.u), ufl.grad(m.u)) * ufl.dx
        clamp = cn.dirichletbc(m.V, (0, 0), lambda p, height=height: np.isclose(p[1], height) & (p[0] < 1.01))
        cn.MinimizationProblem(energy, m.u, penalty=contact, bcs=[clamp]).solve()
        beyond = ufl.max_value(m.x[0] - 1, 0)
        cn.interpolate(m.u, beyond * ufl.as_vector([-1.8, 8 * (0.25 - m.x[1]) - 0.01]))
        energies.append(contact.energy())
    assert energies[1] == pytest.approx(energies[0], rel=1e-9)
    assert energies[0] > 0
