"""A soft strip on a shrinking elastic bed buckles, and folds onto itself in places that nobody has marked."""

from mpi4py import MPI

import _common as common
import numpy as np
import shapely
import ufl
from _resume import Run, wants_volume_penalty
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 8, resume=True, term=common.Term.EITHER)
flags.add_argument("--length", type=common.positive, default=16, help="length of the strip, whose thickness is 1/4")
flags.add_argument("--bed", type=common.positive, default=0.02, help="stiffness of the bed; more gives more folds")
flags.add_argument(
    "--shortening",
    type=common.number("a number between 0 and 1", lambda value: 0 < value < 1),
    default=0.78,
    help="how far the ends approach, as a share of the length",
)
flags.add_argument("--steps", type=common.count, default=26, help="load steps, and frames of the animation")
args = common.parse(flags)

lower, upper = (0, -1 / 8), (args.length, 1 / 8)
with common.plain_errors():
    mesh = cn.create_box_union(MPI.COMM_WORLD, [(lower, upper)], args.h)

# Both ends are clamped, and move towards the middle.
V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
u = fem.Function(V)
x = ufl.SpatialCoordinate(mesh)
y = x + u
shift = fem.Constant(mesh, 0.0)
bcs = [
    cn.dirichletbc(V, (shift, 0), lambda p: np.isclose(p[0], 0)),
    cn.dirichletbc(V, (-shift, 0), lambda p: np.isclose(p[0], args.length)),
]

# Springs tie each point to a bed that shrinks evenly. A slight, uneven weight decides which way the strip buckles.
mu, lam = fem.Constant(mesh, 5 / 14), fem.Constant(mesh, 5 / 3)
stiffness, length = fem.Constant(mesh, float(args.bed)), fem.Constant(mesh, float(args.length))
F = ufl.grad(y)
J = ufl.det(F)
elastic = mu / 2 * (ufl.inner(F, F) - 2) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2
slip = u - ufl.as_vector([shift * (1 - 2 * x[0] / length), 0])
energy = (elastic + stiffness / 2 * ufl.dot(slip, slip) + 1e-5 * x[0] * u[1]) * ufl.dx(degree=4)

if wants_volume_penalty(args):
    contact = cn.CiarletNecas(y, args.eps, args.beta)
    field, forces = contact.density, contact.force
else:
    contact = cn.SurfaceContact(y)
    field, forces = contact.pressure, contact.traction
problem = cn.MinimizationProblem(energy, u, penalty=contact, bcs=bcs)
run = Run(args, u)
table = run.table
ROUND_OFF = 1e-12  # of the greatest value; a node with less bears no load


def record(value, result) -> None:
    # A place of contact is a cluster of deformed nodes at which the contact acts.
    shown = field()
    nodes, values = common.nodal_values(shown)
    touching = (nodes + common.values_at(u, nodes))[values > ROUND_OFF * values.max()]
    places = shapely.get_parts(shapely.union_all(shapely.buffer(shapely.points(touching), args.h)))
    run.save_frame(density=shown)
    table.add(
        shortening=2 * value / args.length,
        energy=result.energy,
        penalty=result.penalty_energy,
        contacts=len(places),
        steps=result.iterations,
        **common.verdict(result),
    )


shifts = np.linspace(0, args.shortening * args.length / 2, args.steps + 1)[1:]
with common.plain_errors(), cn.Animation(y, args.output / "folding.gif") as animation:
    cn.step_load(problem, shift, shifts, record, ensure_injective=args.volume_penalty, checkpoint=run.checkpoint)
    shown = field()
    for row in run.replay(density=shown):
        animation.add(shown, f"shortened by {row['shortening']:.0%}")

cn.plot(y, field(), args.output / "folding.png")
cn.TimeSeries(y, args.output / "folding.pvd").write(args.shortening, field(), forces())
common.list_pictures(args.output)
