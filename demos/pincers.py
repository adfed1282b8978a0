"""Model II of Kroemer and Valdman: a body force closes a pair of pincers, and a penalty of weight mu resists."""

import warnings

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from _resume import Run
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 8, eps=[1 / 2, 1 / 4], beta=1.8, resume=True)
flags.add_argument(
    "--weights", type=common.positive, nargs="+", default=[1, 0.1, 0.01, 1e-3, 1e-4, 1e-5, 1e-6], help="values of mu"
)
flags.add_argument("--load", type=common.finite, default=0.2, help="body force nu on the jaws")
flags.add_argument(
    "--slot-start",
    type=common.number("a number between -3 and 2, the ends of the body", lambda value: -3 < value < 2),
    default=-2,
    help="x1 of the slot's clamped end wall; 0 is the paper's literal reading",
)
args = common.parse(flags)

# The body is (-3, 2) x (-1.5, 1.5) less the slot (wall, 2) x (-0.5, 0.5).
wall = args.slot_start
boxes = [((-3, -1.5), (wall, 1.5)), ((-3, 0.5), (2, 1.5)), ((-3, -1.5), (2, -0.5))]
with common.plain_errors():
    mesh = cn.create_box_union(MPI.COMM_WORLD, boxes, args.h)

# The deformation y = x + u is C1, and is the identity on the slot's end wall.
V = cn.bfs_space(mesh)
u = fem.Function(V)
x = ufl.SpatialCoordinate(mesh)
y = x + u
clamp = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[0], wall) & (abs(p[1]) <= 0.5 + args.h / 2))

# E(y) = integral of W(grad y) - f y2 + |D^2 y|^4, where f pushes both jaws towards the axis for x1 > 0.
dx = ufl.dx(degree=5)
load = fem.Constant(mesh, float(args.load))
force = ufl.conditional(x[0] > 0, -load * ufl.sign(x[1]), 0)
energy = (cn.polyconvex_density(ufl.grad(y)) - force * y[1]) * dx + cn.second_gradient_energy(u, dx=dx)

# Minimise E(y) + mu E_CN(y), each time from the identity.
penalty = cn.CiarletNecas(y, args.eps[0], args.beta, smoothing=0.1)
problem = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=[clamp])

# Small weights let the jaws overlap, which the table says as its verdict.
warnings.filterwarnings("ignore", "The body overlaps itself")

run = Run(args, u)
table = run.table
for eps, weight in run.sweep(args.eps, args.weights):
    penalty.eps, penalty.weight = eps, weight
    u.x.array[:] = 0
    with common.plain_errors():
        result = problem.solve()

    # The jaws have passed each other if the gap in y2 between their inner tips is negative.
    upper, lower = (x2 + common.value_at(u, (2, x2))[1] for x2 in (0.5, -0.5))
    table.add(
        eps=eps,
        weight=weight,
        energy=result.energy,
        penalty=result.penalty_energy,
        upper_tip=upper,
        gap=upper - lower,
        steps=result.iterations,
        **common.verdict(result),
    )
    title = rf"$\varepsilon$ = {eps:g},  $\mu$ = {common.typeset(weight)}"
    cn.plot(y, penalty.density(), args.output / f"density_eps{eps:g}_mu{weight:g}.png", title=title)

panels = {"energy": "total energy", "penalty": "penalty energy", "gap": "gap between the tips"}
table.chart("energies.png", "weight", r"weight $\mu$", panels, log_x=True)
common.list_pictures(args.output)
