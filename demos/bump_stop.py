"""A tilted plate presses on a hollow rubber bump stop, whose upper groove closes on one side. In mm, N and MPa."""

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1.4, term=common.Term.SURFACE)
flags.add_argument("--travel", type=common.positive, default=5, help="how far the plate goes down after it touches")
args = common.parse(flags)
BORE, LOBE, GROOVE = 7.0, 5.0, 1.0  # the radii of the hole, and of the profile's half-circles
LOBES, GROOVES = (19.0, 17.5, 16.0), (14.5, 13.0)  # the distances of their centres from the axis, from the base up
PITCH, TILT = 2 * (LOBE + GROOVE), np.radians(6)
HEIGHT = len(GROOVES) * PITCH + 2 * LOBE


def bump_stop(gmsh) -> None:
    """A profile of half-circles and straight flanks, turned about the x3 axis."""
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.h)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    shapes = gmsh.model.occ
    arcs = [(k * PITCH + LOBE, r, LOBE) for k, r in enumerate(LOBES)]
    arcs += [((k + 1) * PITCH - GROOVE, r, -GROOVE) for k, r in enumerate(GROOVES)]
    first = last = shapes.addPoint(BORE, 0, 0)
    curves = []
    for z, r, bulge in sorted(arcs):
        start, end = (shapes.addPoint(r, 0, z + side * abs(bulge)) for side in (-1, 1))
        apex = shapes.addPoint(r + bulge, 0, z)
        curves += [shapes.addLine(last, start), shapes.addCircleArc(start, apex, end, center=False)]
        last = end
    top = shapes.addPoint(BORE, 0, HEIGHT)
    profile = shapes.addCurveLoop([*curves, shapes.addLine(last, top), shapes.addLine(top, first)])
    shapes.revolve([(2, shapes.addPlaneSurface([profile]))], 0, 0, 0, 0, 0, 1, 2 * np.pi)
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(3, [1])  # the profile is no part of the mesh


mesh = common.gmsh_mesh(args.output / "bump_stop.msh", bump_stop, dim=3, order=2, untangle=True)
V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
u = fem.Function(V)
y = ufl.SpatialCoordinate(mesh) + u
base = cn.dirichletbc(V, (0, 0, 0), lambda p: np.isclose(p[2], 0))

mu, lam = fem.Constant(mesh, 1.0), fem.Constant(mesh, 9.0)  # Poisson's ratio is 0.45
F = ufl.grad(y)
J = ufl.det(F)
energy = (mu / 2 * (ufl.inner(F, F) - 3) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)

# At first the plate is tangent to the upper lobe, on the side x1 > 0.
normal = -np.array([np.sin(TILT), 0, np.cos(TILT)])
touch = np.array([LOBES[-1], 0, HEIGHT - LOBE]) - LOBE * normal
travel = fem.Constant(mesh, 0.0)
plate = cn.Plane((touch[0], 0, touch[2] - travel), normal)
contact = cn.SurfaceContact(y, obstacles=[plate])
problem = cn.MinimizationProblem(energy, u, penalty=contact, bcs=[base])
with common.plain_errors():
    (result,) = cn.step_load(problem, travel, [args.travel])

common.Table(args.output / "bump_stop.csv").add(
    unknowns=3 * V.dofmap.index_map.size_global,
    plate=contact.force_on(plate)[2],
    base=problem.reaction(base)[2],
    steps=result.iterations,
    **common.verdict(result),
)
pressure = contact.pressure()
cn.plot(y, pressure, args.output / "bump_stop.png")
cn.plot(y, pressure, args.output / "bump_stop_cut.png", cut="y")
cn.TimeSeries(y, args.output / "bump_stop.pvd").write(args.travel, pressure, contact.traction())
common.list_pictures(args.output)
