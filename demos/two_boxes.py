"""Model I of Kroemer and Valdman: two boxes are pressed together, and the penalty keeps them apart."""

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from _resume import Run
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 16, eps=[1 / 4, 1 / 8], beta=1.8, resume=True)
flags.add_argument(
    "--m2", type=common.finite, nargs="+", default=[0.4, 0.5, 0.6, 0.7], help="inward shift of each box's outer edge"
)
args = common.parse(flags)

# The body is two boxes, a distance 1 apart.
boxes = [((0, 0.5), (2, 1.5)), ((0, -1.5), (2, -0.5))]
with common.plain_errors():
    mesh = cn.create_box_union(MPI.COMM_WORLD, boxes, args.h)

# The deformation y = x + u is C1. The top edge moves by (0.2, -m2) and the bottom edge by (0, m2).
V = cn.bfs_space(mesh)
u = fem.Function(V)
x = ufl.SpatialCoordinate(mesh)
y = x + u
shift = fem.Constant(mesh, 0.0)
bcs = [
    cn.dirichletbc(V, (0.2, -shift), lambda p: np.isclose(p[1], 1.5)),
    cn.dirichletbc(V, (0, shift), lambda p: np.isclose(p[1], -1.5)),
]

# E(y) = integral of W(grad y) - f y2 + |D^2 y|^4, the energy of the pincers. Model I has no load: f = 0.
dx = ufl.dx(degree=5)
load = fem.Constant(mesh, 0.0)
force = ufl.conditional(x[0] > 0, -load * ufl.sign(x[1]), 0)
energy = (cn.polyconvex_density(ufl.grad(y)) - force * y[1]) * dx + cn.second_gradient_energy(u, dx=dx)

# Minimise E(y) + E_CN(y). Each case starts from the identity.
penalty = cn.CiarletNecas(y, args.eps[0], args.beta, smoothing=0.1)
problem = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=bcs)

run = Run(args, u)
table = run.table
for eps, m2 in run.sweep(args.eps, args.m2):
    penalty.eps, shift.value = eps, m2
    u.x.array[:] = 0
    with common.plain_errors():
        result = problem.solve()

    table.add(
        eps=eps,
        m2=m2,
        energy=result.energy,
        penalty=result.penalty_energy,
        steps=result.iterations,
        **common.verdict(result),
    )
    title = rf"$\varepsilon$ = {eps:g},  $\beta$ = {args.beta:g},  $m_2$ = {m2:g}"
    cn.plot(y, penalty.density(), args.output / f"density_eps{eps:g}_m{m2:g}.png", title=title)

table.chart("energies.png", "m2", "shift $m_2$", {"energy": "total energy", "penalty": "penalty energy"})
common.list_pictures(args.output)
