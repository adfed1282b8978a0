"""Seeded random combs and C-shapes under random loads: does ensure_injective=True succeed without tuning?"""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn


def random_problem(seed: int, comm: MPI.Comm = MPI.COMM_WORLD) -> SimpleNamespace:
    """A back with two (a C) to five teeth of random lengths, widths and gaps, in random units.

    Each tooth has its own body force, towards the middle, that alone would move its tip by 1 to 3 times all gaps.
    """
    rng = np.random.default_rng(seed)
    h, modulus = 10 ** rng.uniform(-3, 1), 10 ** rng.uniform(-2, 9)
    count = 2 if seed % 2 else rng.integers(3, 6)
    widths, gaps, lengths = rng.integers(2, 5, count), rng.integers(1, 5, count), rng.integers(14, 30, count)
    starts = np.cumsum(widths + gaps) - widths - gaps
    boxes = [((-3, 0), (0, starts[-1] + widths[-1]))]
    boxes += [
        ((0, start), (length, start + width)) for start, width, length in zip(starts, widths, lengths, strict=True)
    ]
    cell, degree = [(CellType.triangle, 2), (CellType.quadrilateral, 2), (CellType.triangle, 1)][seed % 3]
    mesh = cn.create_box_union(comm, h * np.array(boxes), h, cell)

    V = fem.functionspace(mesh, ("Lagrange", degree, (2,)))
    u, force = fem.Function(V), fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))))
    y = ufl.SpatialCoordinate(mesh) + u
    mu, lam = fem.Constant(mesh, modulus), fem.Constant(mesh, modulus * rng.uniform(0.5, 5))
    F = ufl.grad(y)
    J = ufl.det(F)
    density = mu / 2 * (ufl.inner(F, F) - 2) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2
    energy = (density - ufl.dot(force, u)) * ufl.dx(degree=4)

    # A cantilever's tip moves by 1.5 f L^4 / (E t^2), and E is about 3 mu.
    sags = rng.uniform(1, 3, count) * gaps[:-1].sum() * np.sign((count - 1.1) / 2 - np.arange(count))
    loads = 2 * modulus / h * sags * widths**2 / lengths**4
    vectors = loads * np.array([rng.uniform(-0.5, 0.5, count), np.ones(count)])
    force.interpolate(lambda p: vectors[:, np.searchsorted(h * starts, p[1]) - 1] * (p[0] > 0))
    clamp = cn.dirichletbc(V, (0, 0), lambda p: p[0] < -2.9 * h)
    penalty = cn.CiarletNecas(y)
    problem = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=[clamp])
    return SimpleNamespace(mesh=mesh, u=u, y=y, h=h, penalty=penalty, problem=problem)


if __name__ == "__main__":
    from common import report

    results = []
    for seed in range(50):
        try:
            results.append(random_problem(seed).problem.solve(ensure_injective=True))
        except cn.ConvergenceError as error:
            report(f"seed {seed}: {error}")
    steps = [result.iterations for result in results]
    touching = sum(result.penalty_energy > 0 for result in results)
    report(f"{len(results)} of 50 injective, {touching} of them in contact")
    report(f"steps: median {np.median(steps):.0f}, at most {max(steps)}")
    raise SystemExit(len(results) < 50)
