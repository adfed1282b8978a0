"""Timing, reporting, and the paper's problems."""

import logging
import resource
import signal
import time
import traceback
from collections.abc import Callable
from types import SimpleNamespace

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

import cn_dolfinx as cn
from cn_dolfinx.core.forms import compile_form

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


def contact_share(work: Callable[[], object]) -> float:
    """The share of a call's time in the terms and the check. The stack is sampled, as a profiler would slow them."""
    spent, last = [0.0, 0.0], [time.perf_counter()]

    def sample(_, frame):
        files = [each.f_code.co_filename for each, _ in traceback.walk_stack(frame)]
        is_contact = any(f"cn_dolfinx/{part}/" in file for file in files for part in ("terms", "injectivity"))
        # A signal waits for compiled code to return, so a sample stands for all the time since the last.
        spent[is_contact] += time.perf_counter() - last[0]
        last[0] = time.perf_counter()

    signal.signal(signal.SIGVTALRM, sample)
    signal.setitimer(signal.ITIMER_VIRTUAL, 1e-3, 1e-3)
    try:
        work()
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return spent[True] / sum(spent)


def linear_solve_seconds(energy: ufl.Form, u: fem.Function, bcs: list) -> float:
    """The time of one assembly of the elastic Hessian and one factorisation by MUMPS, on one rank."""
    # The form is compiled with the solver's own flags, which make it twice as fast as DOLFINx's default.
    form = compile_form(ufl.derivative(ufl.derivative(energy, u), u), MPI.COMM_SELF)
    K = petsc.create_matrix(form)

    def assemble_and_factorise():
        K.zeroEntries()
        petsc.assemble_matrix(K, form, bcs=bcs)
        K.assemble()
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setOperators(K)
        pc.setUp()
        pc.destroy()

    assemble_and_factorise()
    return seconds(assemble_and_factorise, 3)


def on_one_rank(work: Callable[[], object]) -> None:
    """Call a function on rank 0, while the others sleep."""
    if WORLD.rank == 0:
        work()
    done = WORLD.Ibarrier()
    while not done.Test():
        time.sleep(0.1)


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


def model_one(h: float, eps: float, comm: MPI.Comm = WORLD, m2: float = 0.7, **options) -> SimpleNamespace:
    """Model I."""
    m = body(BOXES, h, comm)
    m.bcs = [
        cn.dirichletbc(m.V, (0.2, -m2), lambda p: np.isclose(p[1], 1.5)),
        cn.dirichletbc(m.V, (0, m2), lambda p: np.isclose(p[1], -1.5)),
    ]
    dx = ufl.dx(degree=5)
    m.energy = cn.polyconvex_density(ufl.grad(m.y)) * dx + cn.second_gradient_energy(m.u, dx=dx)
    m.penalty = cn.CiarletNecas(m.y, eps, 1.8, smoothing=0.1, **options)
    m.problem = cn.MinimizationProblem(m.energy, m.u, penalty=m.penalty, bcs=m.bcs)
    return m


def overlapping(h: float, eps: float, m2: float = 0.7, **options) -> SimpleNamespace:
    """Model I, with the boxes moved rigidly so that they meet the boundary data."""
    m = model_one(h, eps, m2=m2, **options)
    upper = ufl.conditional(m.x[1] > 0, 1, 0)
    cn.interpolate(m.u, (0.2 * upper, m2 * (1 - 2 * upper)))
    return m


def solve_from_coarse(fine: SimpleNamespace, coarse: SimpleNamespace):
    coarse.problem.solve(check=False)
    cn.interpolate(fine.u, coarse.u)
    return fine.problem.solve()


def peak_gigabytes() -> float:
    """The peak memory of all ranks together."""
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
