"""A contact problem with a million unknowns in 2D, or 300,000 in 3D. Each takes minutes."""

import argparse

import numpy as np
import ufl
from common import CUBES, body, model_one, peak_gigabytes, report, seconds

import cn_dolfinx as cn


def cubes(n, quadrature):
    """Two neo-Hookean cubes of degree 1, shifted sideways and compressed by 10%."""
    m = body(CUBES, 1 / n, degree=1)
    F = ufl.grad(m.y)
    J = ufl.det(F)
    energy = ((ufl.inner(F, F) - 3) / 2 - ufl.ln(J) + ufl.ln(J) ** 2) * ufl.dx(degree=2)
    bcs = [
        cn.dirichletbc(m.V, (0.1 * sign, 0, -0.6 * sign), lambda p, sign=sign: np.isclose(p[2], 1.5 * sign))
        for sign in (1, -1)
    ]
    penalty = cn.CiarletNecas(m.y, quadrature=quadrature)
    m.problem = cn.MinimizationProblem(energy, m.u, penalty=penalty, bcs=bcs)
    return m


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("dim", type=int, choices=[2, 3])
flat = parser.parse_args().dim == 2


def solve():
    # Each mesh starts from the one before, and all have the same points of the penalty.
    last = None
    for coarsening in (8, 4, 1) if flat else (3, 1):
        m = model_one(coarsening / 176, 2 / 176, quadrature=coarsening) if flat else cubes(36 // coarsening, coarsening)
        if last is not None:
            cn.interpolate(m.u, last.u)
        result, last = m.problem.solve(ensure_injective=not flat), m
        assert result.injectivity
        assert result.penalty_energy > 0
        unknowns = m.V.dofmap.index_map.size_global * m.V.dofmap.bs
        report(f"{unknowns} unknowns: {result.iterations} steps, energy {result.energy:.8f}, {result.injectivity}")


report(f"{seconds(solve):.0f} s, {peak_gigabytes():.1f} GB on all ranks")
