"""A steel ring is crushed by a plate under a given force. Plastic hinges form, as DeRuntz and Hodge assume."""

import _common as common
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.35, term=common.Term.SURFACE)
flags.add_argument("--force", type=common.positive, default=1.25, help="in units of the collapse load")
flags.add_argument("--steps", type=common.count, default=11, help="load steps from the collapse load on")
args = common.parse(flags)
RADIUS, THICKNESS = 10.0, 1.0  # mm, of the middle surface and of the wall
YOUNG, POISSON, YIELD, HARDENING = 200e3, 0.3, 250.0, 200.0  # MPa
COLLAPSE, OUTER = 2 / np.sqrt(3) * YIELD * THICKNESS**2 / RADIUS, RADIUS + THICKNESS / 2


def quarter(gmsh) -> None:
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.h)
    shapes = gmsh.model.occ
    ring, _ = shapes.cut(*([(2, shapes.addDisk(0, 0, 0, r, r))] for r in (OUTER, OUTER - THICKNESS)))
    shapes.intersect(ring, [(2, shapes.addRectangle(0, 0, 0, 2 * OUTER, 2 * OUTER))])


mesh = common.gmsh_mesh(args.output / "plastic_ring.msh", quarter, order=2)
V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
u = fem.Function(V)
y = ufl.SpatialCoordinate(mesh) + u

# Von Mises plasticity in plane strain, as the energy of one increment. E is close to the logarithmic strain.
# The state is the plastic strain's entries 11, 22 and 12, and its cumulated size.
states = fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", value_shape=(4,), degree=2))
state, new_state, F, dx = fem.Function(states), fem.Function(states), ufl.grad(y), ufl.dx(degree=2)
E = (F.T * F - ufl.inv(F.T * F)) / 4
e11, e22, e12 = E[0, 0] - state[0], E[1, 1] - state[1], E[0, 1] - state[2]
mu, bulk = YOUNG / (2 + 2 * POISSON), YOUNG / (3 - 6 * POISSON)
trial = 2 * mu * ufl.dev(ufl.as_tensor([[e11, e12, 0], [e12, e22, 0], [0, 0, state[0] + state[1]]]))
equivalent = ufl.sqrt(1.5 * ufl.inner(trial, trial) + 1e-10)
increment = ufl.max_value(equivalent - YIELD - HARDENING * state[3], 0) / (3 * mu + HARDENING)
energy = (bulk / 2 * ufl.tr(E) ** 2 + equivalent**2 / (6 * mu) - (3 * mu + HARDENING) / 2 * increment**2) * dx
flow = 1.5 * trial / equivalent
change = increment * ufl.as_vector([flow[0, 0], flow[1, 1], flow[0, 1], 1])
next_state = fem.Expression(state + change, states.element.interpolation_points)


def update() -> None:
    new_state.interpolate(next_state)
    state.x.array[:] = new_state.x.array


# The plate starts a little above the ring, and is free to move up and down. A quarter bears half of the force.
load, GAP = fem.Constant(mesh, 0.0), 0.01
plate = cn.RigidBody(cn.Plane((0, OUTER + GAP), (0, -1)), force=(None, -COLLAPSE / 2 * load))
symmetry = [cn.dirichletbc(V, 0, lambda p, k=k: np.isclose(p[k], 0), component=k) for k in (0, 1)]
problem = cn.MinimizationProblem(energy, u, penalty=cn.SurfaceContact(y, obstacles=plate), bcs=symmetry)
table = common.Table(args.output / "plastic_ring.csv")


def record(value, result) -> None:
    closure, reaction = -(plate.translation[1] + GAP) / RADIUS, 2 * problem.reaction(symmetry[1])[1] / COLLAPSE
    table.add(force=value, reaction=reaction, closure=closure, steps=result.iterations, **common.verdict(result))


with common.plain_errors():
    cn.step_load(problem, load, [0.4, 0.8, *np.linspace(1, args.force, args.steps)], record, update=update)
    mean = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="plastic strain")
    mean.x.array[:] = state.x.array[3::4][states.dofmap.list].mean(axis=1)
    cn.plot(y, mean, args.output / "plastic_ring.png", obstacles=plate)

with common.chart(args.output / "plastic_ring_force.png", 1) as (axes,):
    closures = np.linspace(0, table.column("closure")[-1])
    axes.plot(closures, 1 / np.sqrt(1 - closures**2), "k--", label="DeRuntz and Hodge")
    axes.plot([0, *table.column("closure")], [0, *table.column("force")], "o-", markersize=3, label="computed")
    axes.set(xlabel="closure / diameter", ylabel="force / collapse load")
    axes.legend()
common.list_pictures(args.output)
