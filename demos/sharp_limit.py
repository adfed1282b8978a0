"""Model I of Kroemer and Valdman as eps -> 0: the results of CiarletNecas tend to those of SurfaceContact."""

import math

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 8, eps=[1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64], beta=2.2)
args = common.parse(flags)
POINTS_IN_REACH = 2  # the boxes start 1 apart, so the reach is at least eps; fewer points would slip between each other

# Model I with m2 = 0.7: the top edge moves by (0.2, -0.7), and the bottom edge by (0, 0.7).
with common.plain_errors():
    mesh = cn.create_box_union(MPI.COMM_WORLD, [((0, 0.5), (2, 1.5)), ((0, -1.5), (2, -0.5))], args.h)
V = cn.bfs_space(mesh)
u = fem.Function(V)
y = ufl.SpatialCoordinate(mesh) + u
bcs = [
    cn.dirichletbc(V, (0.2, -0.7), lambda p: np.isclose(p[1], 1.5)),
    cn.dirichletbc(V, (0, 0.7), lambda p: np.isclose(p[1], -1.5)),
]
dx = ufl.dx(degree=5)
energy = cn.polyconvex_density(ufl.grad(y)) * dx + cn.second_gradient_energy(u, dx=dx)
table = common.Table(args.output / "energies.csv")


def solve(eps: float, term: cn.Term) -> None:
    """Minimise from the identity, and add a row to the table."""
    u.x.array[:] = 0
    result = cn.MinimizationProblem(energy, u, penalty=term, bcs=bcs).solve()
    table.add(
        eps=eps, energy=result.energy, penalty=result.penalty_energy, steps=result.iterations, **common.verdict(result)
    )


# The mesh stays, so both terms have the same deformations to choose from. The penalty's points get denser with 1 / eps.
with common.plain_errors():
    for (eps,) in common.sweep(args.eps):
        points = math.ceil(POINTS_IN_REACH * args.h / eps)
        solve(eps, cn.CiarletNecas(y, eps, args.beta, smoothing=0.1, quadrature=points))
    solve(0, cn.SurfaceContact(y))

with common.chart(args.output / "sharp_limit.png", 2) as panels:
    for axes, (name, label) in zip(panels, {"energy": "total energy", "min_gap": "gap"}.items(), strict=True):
        *values, limit = table.column(name)
        axes.plot(args.eps, values, "o-", markersize=4, label="CiarletNecas")
        axes.axhline(limit, color="black", linestyle="--", linewidth=0.9, label="SurfaceContact")
        axes.set(xlabel=r"$\varepsilon$", ylabel=label, xlim=0)
    panels[0].legend()
common.list_pictures(args.output)
