"""A cell of an endless foam is crushed until its holes are shut. They also close across the border of the cell."""

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.1, term=common.Term.SURFACE)
flags.add_argument("--compression", type=common.share, default=0.65, help="as a share of the height")
flags.add_argument("--steps", type=common.count, default=13, help="load steps, and frames of the animation")
flags.add_argument(
    "--window", type=common.finite, default=0.0, help="shifts the cell over the foam, along its diagonal"
)
args = common.parse(flags)
SIDE = 2  # holes, since neighbours buckle in opposite ways


def cell(gmsh) -> None:
    """The holes are ellipses, a little unlike, which decides how the walls buckle. Opposite sides need not match."""
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.h)
    shapes, shift, rows = gmsh.model.occ, args.window % SIDE, range(2 * SIDE + 1)
    holes = [
        (2, shapes.addDisk(i - shift, j - shift, 0, 0.44 + 0.005 * (-1) ** (i + j), 0.43)) for i in rows for j in rows
    ]
    shapes.cut([(2, shapes.addRectangle(0, 0, 0, SIDE, SIDE))], holes)


mesh = common.gmsh_mesh(args.output / "cell.msh", cell, order=2)
V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
u = fem.Function(V)
y = ufl.SpatialCoordinate(mesh) + u

mu, lam = fem.Constant(mesh, 0.38), fem.Constant(mesh, 0.58)
F = ufl.grad(y)
J = ufl.det(F)
energy = (mu / 2 * (ufl.inner(F, F) - 2) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)

# The mean displacement gradient. Its entry None is free, so the foam bears no mean stress sideways.
compression = fem.Constant(mesh, 0.0)
periodic = cn.Periodic(V, [(SIDE, 0), (0, SIDE)], [[None, 0], [0, -compression]])
contact = cn.SurfaceContact(y)
problem = cn.MinimizationProblem(energy, u, penalty=contact, bcs=[periodic])
table = common.Table(args.output / "periodic_foam.csv")

with common.plain_errors(), cn.Animation(y, args.output / "periodic_foam.gif", clim=(0, 0.25), fps=4) as animation:

    def record(value, result) -> None:
        animation.add(contact.pressure(), f"compressed by {value:.0%}")
        stress = -problem.reaction(periodic)
        table.add(
            compression=value, stress=stress[1, 1], lateral=stress[0, 0], energy=result.energy, **common.verdict(result)
        )

    cn.step_load(problem, compression, np.linspace(0, args.compression, args.steps + 1)[1:], record)

with common.chart(args.output / "periodic_foam_stress.png", 1) as (axes,):
    axes.plot([0, *100 * table.column("compression")], [0, *table.column("stress")], "o-", markersize=4)
    axes.set(xlabel="compression (%)", ylabel="mean nominal stress")
common.list_pictures(args.output)
