"""The foam is pressed between two rough plates, and released. Friction on them and in its holes takes up work."""

import _common as common
import numpy as np
import ufl
from _foam import SIDE, foam_mesh
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.1, term=common.Term.SURFACE)
flags.add_argument("--compression", type=common.share, default=0.4, help="as a share of the height")
flags.add_argument("--friction", type=common.not_negative, default=0.3, help="Coulomb's coefficient")
flags.add_argument("--steps", type=common.count, default=8, help="load steps each way")
args = common.parse(flags)

mesh = foam_mesh(args.output / "foam.msh", args.h)
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))))
y = ufl.SpatialCoordinate(mesh) + u

mu, lam = fem.Constant(mesh, 0.38), fem.Constant(mesh, 0.58)
F = ufl.grad(y)
J = ufl.det(F)
energy = (mu / 2 * (ufl.inner(F, F) - 2) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)

compression = fem.Constant(mesh, 0.0)
floor, plate = cn.Plane((0, 0), (0, 1)), cn.Plane((0, SIDE * (1 - compression)), (0, -1))
contact = cn.SurfaceContact(y, obstacles=[floor, plate], friction=args.friction)
problem = cn.MinimizationProblem(energy, u, penalty=contact)
table = common.Table(args.output / "foam_hysteresis.csv")

with common.plain_errors(), cn.Animation(y, args.output / "foam_hysteresis.gif", clim=(0, 0.25), fps=6) as animation:

    def record(value, result) -> None:
        animation.add(contact.pressure(), f"compressed by {value:.0%}")
        table.add(
            compression=value, force=contact.force_on(plate)[1], steps=result.iterations, **common.verdict(result)
        )

    loading = np.linspace(0, args.compression, args.steps + 1)[1:]
    cn.step_load(problem, compression, [*loading, *loading[-2::-1]], record)

with common.chart(args.output / "foam_hysteresis.png", 1) as (axes,):
    shares, forces = 100 * table.column("compression"), table.column("force")
    axes.plot(shares[: args.steps], forces[: args.steps], "o-", markersize=3, label="loading")
    axes.plot(shares[args.steps - 1 :], forces[args.steps - 1 :], "s--", markersize=3, label="unloading")
    axes.set(xlabel="compression (%)", ylabel="force on the plate")
    axes.legend()
common.list_pictures(args.output)
