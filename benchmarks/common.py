"""Timing, reporting, and the paper's problems."""

import logging
import resource
import time
from collections.abc import Callable
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

logging.getLogger("cn_dolfinx").setLevel(logging.WARNING)
WORLD = MPI.COMM_WORLD
BOXES = [((0, 0.5), (2, 1.5)), ((0, -1.5), (2, -0.5))]
CUBES = [((0, 0, 0.5), (1, 1, 1.5)), ((0, 0, -1.5), (1, 1, -0.5))]
PINCERS = [((-3, -1.5), (-2, 1.5)), ((-3, 0.5), (2, 1.5)), ((-3, -1.5), (2, -0.5))]


def seconds(work: Callable[[], object], repeats: int = 1, before: Callable[[], object] = lambda: None) -> float:
    """The mean time of a call, without that of `before`."""
    total = 0.0
    for _ in range(repeats):
        before()
        start = time.perf_counter()
        work()
        total += time.perf_counter() - start
    return total / repeats


def report(line: str) -> None:
    if WORLD.rank == 0:
        print(line, flush=True)


def body(boxes: list, h: float, comm: MPI.Comm = WORLD, degree: int | None = None) -> SimpleNamespace:
    """A BFS or Lagrange displacement on a union of boxes."""
    mesh = cn.create_box_union(comm, boxes, h)
    V = cn.bfs_space(mesh) if degree is None else fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(mesh)
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    return SimpleNamespace(mesh=mesh, V=V, u=u, x=x, y=x + u, h=h, cells=cells)


def prescribed_pincers(h: float, comm: MPI.Comm = WORLD) -> SimpleNamespace:
    m = body(PINCERS, h, comm)
    r, t = ufl.sqrt(ufl.dot(m.x, m.x)), ufl.atan2(-m.x[1], -m.x[0])
    cn.interpolate(m.u, -r * ufl.as_vector([ufl.cos(1.1 * t), ufl.sin(1.1 * t)]) - m.x)
    return m


def midpoints(m: SimpleNamespace) -> tuple[np.ndarray, np.ndarray]:
    """x and y `(dim, cells)` at the midpoints, on one rank."""
    dim = m.mesh.geometry.dim
    values = fem.Expression(ufl.as_vector([*m.x, *m.y]), np.full((1, dim), 0.5), comm=m.mesh.comm)
    both = values.eval(m.mesh, np.arange(m.cells, dtype=np.int32)).reshape(m.cells, 2 * dim).T
    return both[:dim].copy(), both[dim:].copy()


def evaluate(penalty: cn.CiarletNecas) -> float:
    """The energy and the gradient."""
    penalty.gradient().destroy()
    return penalty.energy()


def time_penalty(m: SimpleNamespace, penalty: cn.CiarletNecas, move: float, repeats: int = 20) -> float:
    """The mean time of `evaluate`, while u shrinks so that the body moves by up to `move` cells between calls."""
    factor = 1 - move * m.h / abs(m.u.x.array).max()
    evaluate(penalty)
    return seconds(lambda: evaluate(penalty), repeats, lambda: np.multiply(m.u.x.array, factor, out=m.u.x.array))


def model_one(h: float, eps: float, comm: MPI.Comm = WORLD, **options) -> SimpleNamespace:
    """Model I at m2 = 0.7."""
    m = body(BOXES, h, comm)
    m.bcs = [
        cn.dirichletbc(m.V, (0.2, -0.7), lambda p: np.isclose(p[1], 1.5)),
        cn.dirichletbc(m.V, (0, 0.7), lambda p: np.isclose(p[1], -1.5)),
    ]
    dx = ufl.dx(degree=5)
    m.energy = cn.polyconvex_density(ufl.grad(m.y)) * dx + cn.second_gradient_energy(m.u, dx=dx)
    m.penalty = cn.CiarletNecas(m.y, eps, 1.8, smoothing=0.1, **options)
    m.problem = cn.MinimizationProblem(m.energy, m.u, penalty=m.penalty, bcs=m.bcs)
    return m


def solve_from_coarse(fine: SimpleNamespace, coarse: SimpleNamespace):
    coarse.problem.solve(check=False)
    cn.interpolate(fine.u, coarse.u)
    return fine.problem.solve()


def peak_gigabytes() -> float:
    """The peak memory of all ranks together."""
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
