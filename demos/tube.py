"""A rubber tube is crushed flat between two plates. It touches both, and then itself. Only contact holds it."""

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.25, term=common.Term.SURFACE)
flags.add_argument("--height", type=common.positive, default=0.46, help="the last distance between the plates")
flags.add_argument("--steps", type=common.count, default=8, help="load steps, and frames of the animation")
args = common.parse(flags)
RADIUS, WALL, LENGTH = 1.0, 0.25, 1.0


def tube(gmsh) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.h)
    shapes = gmsh.model.occ
    shapes.cut(*([(3, shapes.addCylinder(0, 0, 0, 0, LENGTH, 0, radius))] for radius in (RADIUS, RADIUS - WALL)))


mesh = common.gmsh_mesh(args.output / "tube.msh", tube, dim=3, order=2)
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (3,))))
y = ufl.SpatialCoordinate(mesh) + u

mu, lam = fem.Constant(mesh, 0.38), fem.Constant(mesh, 0.58)
F = ufl.grad(y)
J = ufl.det(F)
energy = (mu / 2 * (ufl.inner(F, F) - 3) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)

height = fem.Constant(mesh, 2 * RADIUS)
plates = [cn.Plane((0, 0, side * height / 2), (0, 0, -side)) for side in (1, -1)]
contact = cn.SurfaceContact(y, obstacles=plates, friction=dict.fromkeys(plates, 0.2))
problem = cn.MinimizationProblem(energy, u, penalty=contact)
table = common.Table(args.output / "tube.csv")

with common.plain_errors(), cn.Animation(y, args.output / "tube.gif", fps=3) as animation:

    def record(value, result) -> None:
        animation.add(contact.pressure(), f"height {value:.2f}")
        upper, lower = (contact.force_on(plate)[2] for plate in plates)
        table.add(height=value, upper=upper, lower=lower, steps=result.iterations, **common.verdict(result))

    cn.step_load(problem, height, np.linspace(2 * RADIUS, args.height, args.steps + 1)[1:], record)

cn.plot(y, contact.pressure(), args.output / "tube.png", cut=((0, 0, 0.01), (0, 0, 1)))
common.list_pictures(args.output)
