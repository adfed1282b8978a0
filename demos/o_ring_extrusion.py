"""An O-ring of Ogden rubber is squeezed in its groove, and a fluid presses it into the gap under the lid."""

import _common as common
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.2, term=common.Term.SURFACE)
flags.add_argument("--pressure", type=common.positive, default=10.0, help="of the fluid, in MPa")
flags.add_argument("--friction", type=common.not_negative, default=0.05, help="Coulomb's coefficient")
flags.add_argument("--steps", type=common.count, default=5, help="values of the pressure")
args = common.parse(flags)
RADIUS, CORD = 12.0, 3.5  # mm
INNER, OUTER, DEPTH, ROUNDING = 9.4, 13.9, 2.3, 0.25  # the groove's two radii, its depth, and the radius of its edge
HEIGHT = 2.8  # of the closed lid above the floor of the groove
OGDEN = [(3.0, 1.3), (0.006, 5.0), (-0.05, -2.0)]  # moduli in MPa, and exponents; the shear modulus is 2 MPa
BULK = 2000.0


def section(gmsh) -> None:
    gmsh.model.occ.addDisk(RADIUS, CORD / 2, 0, CORD / 2, CORD / 2)
    # The cells are smallest where the rubber enters the gap.
    corner = np.array([RADIUS, CORD / 2]) + CORD / 2 * np.array([0.75, 0.66])
    gmsh.model.mesh.setSizeCallback(
        lambda dim, tag, r, z, *_: args.h * min(0.5 + np.hypot(*(corner - (r, z))) / 2, 1.5)
    )


mesh = common.gmsh_mesh(args.output / "o_ring.msh", section, order=2)
parts = [basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)), basix.ufl.element("Lagrange", "triangle", 1)]
w = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
u, p = ufl.split(w)
y = ufl.SpatialCoordinate(mesh) + u

# The rubber's own pressure p is an unknown. The term in (J - 1)^2 keeps single cells stable under a high one.
ring = cn.Axisymmetry(y)
J = ufl.det(ring.F)
rubber = sum(mu / alpha * (J ** (-alpha / 3) * cn.stretch_power_sum(ring.F, alpha) - 3) for mu, alpha in OGDEN)
energy = (rubber - p * (J - 1) - p**2 / (2 * BULK) + 20 * (J - 1) ** 2) * ring.dx(degree=4)

angles = np.linspace(np.pi / 2, np.pi, 9)
edge = [OUTER + ROUNDING, DEPTH - ROUNDING] + ROUNDING * np.column_stack([np.cos(angles), np.sin(angles)])
profile = [(8, -1), (17, -1), (17, DEPTH), *edge, (OUTER, 0), (INNER, 0), (INNER, DEPTH), (8, DEPTH), (8, -1)]
height, pressure = fem.Constant(mesh, CORD), fem.Constant(mesh, 0.0)
groove, lid = cn.RigidSurface(profile), cn.Plane((0, height), (0, -1))

contact = cn.SurfaceContact(y, obstacles=[groove, lid], friction=args.friction, axisymmetric=True)
fluid = cn.FluidPressure(contact, pressure, lambda x: x[0] < RADIUS - 0.45 * CORD)
problem = cn.NonlinearProblem(ufl.derivative(energy, w), w, penalty=[contact, fluid])
table = common.Table(args.output / "o_ring_extrusion.csv")


def record(value, result) -> None:
    displacement = w.sub(0).collapse()
    radii = displacement.function_space.tabulate_dof_coordinates()[:, 0] + displacement.x.array[::2]
    table.add(
        pressure=value,
        peak=common.nodal_values(contact.pressure())[1].max(),
        extrusion=max(common.comm.allgather(radii.max(initial=0))) - OUTER,
        leaks=int(fluid.reaches(lambda x: x[0] > RADIUS + 0.25 * CORD)),
        **common.verdict(result),
    )


with common.plain_errors():
    record(0.0, cn.step_load(problem, height, np.linspace(CORD, HEIGHT, 3)[1:])[-1])
    cn.step_load(problem, pressure, np.linspace(0, args.pressure, args.steps + 1)[1:], record)

cn.plot(y, contact.pressure(), args.output / "o_ring_extrusion.png", title=f"{args.pressure:g} MPa from the left")
common.list_pictures(args.output)
