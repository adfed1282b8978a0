"""A rubber O-ring is squeezed into its groove by a lid. The model is axisymmetric, and only contact holds the ring."""

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.2, term=common.Term.SURFACE)
flags.add_argument("--squeeze", type=common.positive, default=0.25, help="as a share of the cord's diameter")
flags.add_argument("--friction", type=common.not_negative, default=0.1, help="Coulomb's coefficient")
flags.add_argument("--steps", type=common.count, default=10, help="load steps, and frames of the animation")
args = common.parse(flags)
RADIUS, CORD, GROOVE = 12.0, 3.5, (10.1, 14.0, 2.4)  # mm; the groove's inner and outer radius, and its depth


def section(gmsh) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.h)
    gmsh.model.occ.addDisk(RADIUS, CORD / 2, 0, CORD / 2, CORD / 2)


mesh = common.gmsh_mesh(args.output / "o_ring.msh", section, order=2)
u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))))
y = ufl.SpatialCoordinate(mesh) + u

# The energy is written as in 3D. The moduli are in MPa.
ring = cn.Axisymmetry(y)
mu, bulk, J = fem.Constant(mesh, 2.0), fem.Constant(mesh, 200.0), ufl.det(ring.F)
energy = (mu / 2 * (ufl.inner(ring.F, ring.F) - 3) - mu * ufl.ln(J) + bulk / 2 * ufl.ln(J) ** 2) * ring.dx(degree=4)

inner, outer, depth = GROOVE
profile = [(8, -1), (16, -1), (16, depth), (outer, depth), (outer, 0), (inner, 0), (inner, depth), (8, depth), (8, -1)]
squeeze = fem.Constant(mesh, 0.0)
groove, lid = cn.RigidSurface(profile), cn.Plane((0, CORD * (1 - squeeze)), (0, -1))

contact = cn.SurfaceContact(y, obstacles=[groove, lid], friction=args.friction, axisymmetric=True)
problem = cn.MinimizationProblem(energy, u, penalty=contact)
table = common.Table(args.output / "o_ring.csv")

with common.plain_errors(), cn.Animation(y, args.output / "o_ring.gif", fps=4) as animation:

    def record(value, result) -> None:
        animation.add(contact.pressure(), f"squeezed by {value:.0%}")
        table.add(
            squeeze=value, lid=contact.force_on(lid)[1], groove=contact.force_on(groove)[1], **common.verdict(result)
        )

    cn.step_load(problem, squeeze, np.linspace(0, args.squeeze, args.steps + 1)[1:], record)

cn.plot(y, contact.pressure(), args.output / "o_ring.png")
common.list_pictures(args.output)
