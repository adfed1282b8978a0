"""Neo-Hookean pincers in 3D: a body force closes the jaws, and the narrow upper one presses into the wide lower one."""

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from _resume import Run
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 4, resume=True)
flags.add_argument("--degree", type=int, choices=[1, 2, 3], default=1, help="degree of the Lagrange space")
flags.add_argument("--load", type=common.positive, default=0.01, help="body force on the jaws")
flags.add_argument("--steps", type=common.count, default=4, help="load steps")
args = common.parse(flags)

# A back, an upper jaw and a lower jaw, with a slot of height 1 between the jaws.
boxes = [((-3, -1.5, -1), (-2, 1.5, 1)), ((-3, 0.5, -0.5), (2, 1.5, 0.5)), ((-3, -1.5, -1), (2, -0.5, 1))]
with common.plain_errors():
    mesh = cn.create_box_union(MPI.COMM_WORLD, boxes, args.h)

V = fem.functionspace(mesh, ("Lagrange", args.degree, (3,)))
u = fem.Function(V)
x = ufl.SpatialCoordinate(mesh)
y = x + u
clamp = cn.dirichletbc(V, (0, 0, 0), lambda p: np.isclose(p[0], -3))

# The force pushes both jaws towards the plane x2 = 0, for x1 > 0.
mu, lam, load = fem.Constant(mesh, 5 / 14), fem.Constant(mesh, 5 / 3), fem.Constant(mesh, 0.0)
F = ufl.grad(y)
J = ufl.det(F)
force = ufl.conditional(x[0] > 0, -load * ufl.sign(x[1]), 0)
energy = (mu / 2 * (ufl.inner(F, F) - 3) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2 - force * u[1]) * ufl.dx(degree=4)

penalty = cn.CiarletNecas(y, args.eps, args.beta)
problem = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=[clamp])
run = Run(args, u)
table = run.table


def record(value, result) -> None:
    table.add(
        load=value,
        energy=result.energy,
        penalty=result.penalty_energy,
        reaction=problem.reaction(clamp)[1],
        steps=result.iterations,
        **common.verdict(result),
    )


loads = np.linspace(0, args.load, args.steps + 1)[1:]
with common.plain_errors():
    cn.step_load(problem, load, loads, record, ensure_injective=True, checkpoint=run.checkpoint)

cn.plot(
    y, penalty.density(), args.output / "pincers_3d.png", title=f"load {args.load:g}, cut through the middle", cut="z"
)
common.list_pictures(args.output)
