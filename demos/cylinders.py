"""Two neo-Hookean cylinders that cross are pressed together, on curved tetrahedra."""

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.35, term=common.Term.SURFACE)
flags.add_argument("--push", type=common.positive, default=0.6, help="how far the upper cylinder's ends go down")
args = common.parse(flags)


def cylinders(gmsh) -> None:
    """Radius 1 and length 4, along x1 and x2, and 0.01 apart."""
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.h)
    for source in ("ExtendFromBoundary", "FromPoints"):
        gmsh.option.setNumber(f"Mesh.MeshSize{source}", 0)
    gmsh.model.occ.addCylinder(-2, 0, -1.005, 4, 0, 0, 1)
    gmsh.model.occ.addCylinder(0, -2, 1.005, 0, 4, 0, 1)


mesh = common.gmsh_mesh(args.output / "cylinders.msh", cylinders, dim=3, order=2)

# All four ends are clamped, and those of the upper cylinder go down.
V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
u = fem.Function(V)
y = ufl.SpatialCoordinate(mesh) + u
lower = cn.dirichletbc(V, (0, 0, 0), lambda p: np.isclose(abs(p[0]), 2))
upper = cn.dirichletbc(V, (0, 0, -args.push), lambda p: np.isclose(abs(p[1]), 2))

mu, lam = fem.Constant(mesh, 0.38), fem.Constant(mesh, 0.58)
F = ufl.grad(y)
J = ufl.det(F)
energy = (mu / 2 * (ufl.inner(F, F) - 3) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)

contact = cn.SurfaceContact(y)
problem = cn.MinimizationProblem(energy, u, penalty=contact, bcs=[lower, upper])
with common.plain_errors():
    result = problem.solve()

common.Table(args.output / "cylinders.csv").add(
    push=args.push, force=-problem.reaction(upper)[2], steps=result.iterations, **common.verdict(result)
)
pressure = contact.pressure()
cn.plot(y, pressure, args.output / "cylinders.png")
cn.plot(y, pressure, args.output / "cylinders_cut.png", cut="y")
cn.TimeSeries(y, args.output / "cylinders.pvd").write(args.push, pressure, contact.traction())
common.list_pictures(args.output)
