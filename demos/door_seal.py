"""A hollow door seal of incompressible rubber is pressed and sheared by a door, and folds onto itself with friction."""

import _common as common
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.5, term=common.Term.SURFACE)
flags.add_argument("--travel", type=common.positive, default=8.2, help="of the door, in mm")
flags.add_argument("--friction", type=common.not_negative, default=0.3, help="Coulomb's coefficient")
flags.add_argument("--steps", type=common.count, default=12, help="load steps, and frames of the animation")
args = common.parse(flags)
RADIUS, WALL, FOOT = 5.0, 1.0, 1.0  # mm


def section(gmsh) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.h)
    shapes, centre = gmsh.model.occ, (0, RADIUS + FOOT / 2, 0)
    whole, _ = shapes.fuse(
        [(2, shapes.addDisk(*centre, RADIUS, RADIUS))], [(2, shapes.addRectangle(-2, 0, 0, 4, 1.4 * FOOT))]
    )
    shapes.cut(whole, [(2, shapes.addDisk(*centre, RADIUS - WALL, RADIUS - WALL))])


mesh = common.gmsh_mesh(args.output / "door_seal.msh", section, order=2)
elements = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
W = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
w = fem.Function(W)
u, p = ufl.split(w)
y = ufl.SpatialCoordinate(mesh) + u

mu, F = fem.Constant(mesh, 1.0), ufl.grad(y)  # MPa
J = ufl.det(F)
# The last term is zero where J = 1, and keeps the elements stable in the folds.
lagrangian = (mu / 2 * (ufl.inner(F, F) - 2) - mu * ufl.ln(J) - p * (J - 1) + 5 * mu * (J - 1) ** 2) * ufl.dx(degree=4)
foot = cn.dirichletbc(W.sub(0), (0, 0), lambda x: np.isclose(x[1], 0))

travel = fem.Constant(mesh, 0.0)
door, frame = cn.Plane((travel / 4, 2 * RADIUS + FOOT / 2 + 0.01 - travel), (0, -1)), cn.Plane((0, -0.01), (0, 1))
contact = cn.SurfaceContact(y, obstacles=[door, frame], friction=args.friction)
problem = cn.NonlinearProblem(ufl.derivative(lagrangian, w), w, penalty=contact, bcs=[foot])
table = common.Table(args.output / "door_seal.csv")

with common.plain_errors(), cn.Animation(y, args.output / "door_seal.gif", fps=4) as animation:

    def record(value, result) -> None:
        animation.add(contact.pressure(), f"travel {value:.1f} mm")
        shear, force = contact.force_on(door)
        table.add(travel=value, force=force, shear=shear, steps=result.iterations, **common.verdict(result))

    cn.step_load(problem, travel, np.linspace(0, args.travel, args.steps + 1)[1:], record)

cn.plot(y, contact.pressure(), args.output / "door_seal.png")
common.list_pictures(args.output)
