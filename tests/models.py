"""The paper's problems, as the tests share them."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry

import cn_dolfinx as cn

BOXES = [((0, 0.5), (2, 1.5)), ((0, -1.5), (2, -0.5))]
CUBES = [((0, 0, 0.5), (1, 1, 1.5)), ((0, 0, -1.5), (1, 1, -0.5))]
PINCERS = [((-3, -1.5), (-2, 1.5)), ((-3, 0.5), (2, 1.5)), ((-3, -1.5), (2, -0.5))]


def body(boxes, h, comm=MPI.COMM_WORLD, degree=None, cell_type=None):
    """A BFS or Lagrange displacement on a union of boxes."""
    mesh = cn.create_box_union(comm, boxes, h, cell_type)
    V = cn.bfs_space(mesh) if degree is None else fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(mesh)
    return SimpleNamespace(mesh=mesh, V=V, u=u, x=x, y=x + u)


def paper_energy(m, load=0.0, dx=None):
    dx = dx or ufl.dx(degree=5)
    m.load = fem.Constant(m.mesh, float(load))
    force = ufl.conditional(m.x[0] > 0, -m.load * ufl.sign(m.x[1]), 0)
    return (cn.polyconvex_density(ufl.grad(m.y)) - force * m.y[1]) * dx + cn.second_gradient_energy(m.u, dx=dx)


def model_one(m2, h=1 / 8, eps=0.25, beta=1.8, comm=MPI.COMM_WORLD, dx=None, degree=None, cell_type=None, **options):
    m = body(BOXES, h, comm, degree, cell_type)
    m.m2 = fem.Constant(m.mesh, float(m2))
    m.bcs = [
        cn.dirichletbc(m.V, (0.2, -m.m2), lambda p: np.isclose(p[1], 1.5)),
        cn.dirichletbc(m.V, (0, m.m2), lambda p: np.isclose(p[1], -1.5)),
    ]
    m.energy = paper_energy(m, dx=dx)
    m.penalty = cn.CiarletNecas(m.y, eps, beta, smoothing=0.1)
    m.problem = cn.MinimizationProblem(m.energy, m.u, penalty=m.penalty, bcs=m.bcs, **options)
    return m


def model_two(weight, eps, h=1 / 8, load=0.2, comm=MPI.COMM_WORLD, **options):
    m = body(PINCERS, h, comm)
    m.bcs = [cn.dirichletbc(m.V, (0, 0), lambda p: np.isclose(p[0], -2) & (abs(p[1]) <= 0.5))]
    m.energy = paper_energy(m, load)
    m.penalty = cn.CiarletNecas(m.y, eps, 1.8, weight, smoothing=0.1)
    m.problem = cn.MinimizationProblem(m.energy, m.u, penalty=m.penalty, bcs=m.bcs, **options)
    return m


def overlap_boxes(m, m2):
    """Move Model I's boxes rigidly."""
    upper = ufl.conditional(m.x[1] > 0, 1, 0)
    cn.interpolate(m.u, (0.2 * upper, m2 * (1 - 2 * upper)))


def position(m, point):
    """y at a point of the body, on all ranks."""
    points = np.zeros((1, 3))
    points[0, : len(point)] = point
    candidates = geometry.compute_collisions_points(geometry.bb_tree(m.mesh, len(point), padding=1e-9), points)
    cells = geometry.compute_colliding_cells(m.mesh, candidates, points).links(0)
    found = m.mesh.comm.allgather(m.u.eval(points, cells[:1]) if len(cells) else None)
    return point + next(value for value in found if value is not None).ravel()


def side(axis, value):
    return lambda p: np.isclose(p[axis], value)


def neo_hookean(m, mu=5 / 14, lam=5 / 3):
    m.mu, m.lam = fem.Constant(m.mesh, float(mu)), fem.Constant(m.mesh, float(lam))
    F = ufl.grad(m.y)
    J = ufl.det(F)
    return (m.mu / 2 * (ufl.inner(F, F) - len(m.x)) - m.mu * ufl.ln(J) + m.lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)


def c_shape(h=0.1, length=1.0, modulus=1.0, **options):
    """The C-shape of Bluhm, Sigmund and Poulios, in any units."""
    boxes = length * np.array([((0, 0), (0.1, 0.5)), ((0, 0), (1, 0.1)), ((0, 0.4), (1, 0.5))])
    m = body(boxes, h * length, degree=2)
    corner = fem.locate_dofs_geometrical(m.V, lambda p: p[0] + p[1] > 1.4999 * length)
    push = fem.dirichletbc(-0.62 * length, 2 * corner + 1, m.V.sub(1))
    clamp = cn.dirichletbc(m.V, (0, 0), lambda p: p[0] < 1e-6 * length)
    m.penalty = cn.CiarletNecas(m.y)
    energy = neo_hookean(m, 5 / 14 * modulus, 5 / 3 * modulus)
    m.problem = cn.MinimizationProblem(energy, m.u, penalty=m.penalty, bcs=[clamp, push], **options)
    return m
