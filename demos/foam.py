"""A neo-Hookean foam with nine holes is crushed until they are shut. No surface is marked, and no parameter chosen."""

import _common as common
import numpy as np
import ufl
from _foam import SIDE, foam_mesh
from _resume import Run
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.1, resume=True, term=common.Term.SURFACE)
flags.add_argument("--compression", type=common.share, default=0.55, help="the top's way down, over the height")
flags.add_argument("--steps", type=common.count, default=11, help="load steps, and frames of the animation")
args = common.parse(flags)
COLOUR_RANGE = (0, 0.25)  # the pressure at the tip of a fold is several times higher, and would leave the rest pale

mesh = foam_mesh(args.output / "foam.msh", args.h)

# The bottom and the top are clamped, and the top goes down.
V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
u = fem.Function(V)
y = ufl.SpatialCoordinate(mesh) + u
compression = fem.Constant(mesh, 0.0)
bottom = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[1], 0))
top = cn.dirichletbc(V, (0, -SIDE * compression), lambda p: np.isclose(p[1], SIDE))

mu, lam = fem.Constant(mesh, 0.38), fem.Constant(mesh, 0.58)
F = ufl.grad(y)
J = ufl.det(F)
energy = (mu / 2 * (ufl.inner(F, F) - 2) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)

contact = cn.SurfaceContact(y)
problem = cn.MinimizationProblem(energy, u, penalty=contact, bcs=[bottom, top])
run = Run(args, u)
table = run.table
with common.plain_errors():
    series = cn.TimeSeries(y, args.output / "foam.pvd", append=run.done > 0)


def record(value, result) -> None:
    pressure = contact.pressure()
    series.write(value, pressure, contact.traction())
    run.save_frame(pressure=pressure)
    force = -problem.reaction(top)[1]
    table.add(compression=value, force=force, energy=result.energy, steps=result.iterations, **common.verdict(result))


values = np.linspace(0, args.compression, args.steps + 1)[1:]
with common.plain_errors():
    cn.step_load(problem, compression, values, record, checkpoint=run.checkpoint)

    pressure = contact.pressure()
    cn.plot(y, pressure, args.output / "foam.png", clim=COLOUR_RANGE)
    with cn.Animation(y, args.output / "foam.gif", clim=COLOUR_RANGE, fps=4) as animation:
        for row in run.replay(pressure=pressure):
            animation.add(pressure, f"compressed by {row['compression']:.0%}")

with common.chart(args.output / "force.png", 1) as (axes,):
    axes.plot([0, *100 * table.column("compression")], [0, *table.column("force")], "o-", markersize=4)
    axes.set(xlabel="compression (%)", ylabel="reaction force")
common.list_pictures(args.output)
