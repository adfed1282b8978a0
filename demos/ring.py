"""A thin ring collapses under an outer pressure, which follows its surface, and goes on until its walls lie flat."""

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.04, term=common.Term.SURFACE)
flags.add_argument("--pressure", type=common.positive, default=16.0, help="in units of D / R^3; it buckles at 3")
flags.add_argument("--steps", type=common.count, default=16, help="load steps, and frames of the animation")
args = common.parse(flags)
THICKNESS, OVAL = 0.04, 0.005  # a perfect circle could flatten in any direction


def annulus(gmsh) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.h)
    shapes = gmsh.model.occ
    shapes.cut(*([(2, shapes.addDisk(0, 0, 0, r + OVAL, r - OVAL))] for r in (1 + THICKNESS / 2, 1 - THICKNESS / 2)))


mesh = common.gmsh_mesh(args.output / "ring.msh", annulus, order=2)
V = fem.functionspace(mesh, ("Lagrange", 3, (2,)))
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
y, normal = x + u, ufl.FacetNormal(mesh)

# Saint Venant-Kirchhoff with E = 1 and nu = 0, so that D = t^3 / 12.
F, load = ufl.grad(y), fem.Constant(mesh, 0.0)
residual = ufl.inner(F * (F.T * F - ufl.Identity(2)) / 2, ufl.grad(v)) * ufl.dx(degree=6)
pressure = ufl.conditional(ufl.dot(normal, x) > 0, load * THICKNESS**3 / 12, 0)
residual += pressure * ufl.dot(ufl.cofac(F) * normal, v) * ufl.ds(degree=8)
# A bed, far softer than the ring's bending, holds it in place.
residual += 1e-3 * THICKNESS**2 * ufl.dot(u, v) * ufl.dx(degree=6)

contact = cn.SurfaceContact(y)
problem = cn.NonlinearProblem(residual, u, penalty=contact)
table = common.Table(args.output / "ring.csv")

with common.plain_errors(), cn.Animation(y, args.output / "ring.gif", fps=4) as animation:

    def record(value, result) -> None:
        animation.add(contact.pressure(), f"p = {value:.2f} D/R^3")
        table.add(
            pressure=value, greatest_contact=common.nodal_values(contact.pressure())[1].max(), **common.verdict(result)
        )

    cn.step_load(problem, load, np.linspace(0, args.pressure, args.steps + 1)[1:], record)

common.list_pictures(args.output)
