"""The face of an elastic punch is shaped so that, under the same force, its peak pressure on a rigid plate falls."""

import _common as common
import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import Legendre
from scipy.optimize import minimize

import cn_dolfinx as cn

args = common.parse(common.parser(__doc__, h=0.1, term=common.Term.SURFACE))

HEIGHT, TOP, YOUNG, POISSON, FORCE = 1.0, 0.8, 100.0, 0.3, 1.0  # the face spans -1 < x < 1, and the top -TOP < x < TOP
POWER = 8  # of the norm that stands for the peak, which has no derivative
SETTLED = 1e-3  # the relative change of that norm at which the search ends
MEAN = FORCE / 2  # the pressure if it is even over the whole face, and so the lowest peak
UNIT = MEAN * HEIGHT / YOUNG  # a change of the face by this much changes the pressure by about its mean
# Even polynomials that are zero on the axis. A shorter wave changes the pressure more, and so is made lower.
MODES = [UNIT * 2 / degree * (Legendre.basis(degree) - Legendre.basis(degree)(0)) for degree in (2, 4, 6, 8)]
START = np.array([1.5, 0, 0, 0])  # a parabola, which lifts the corners off the plate
BOUNDS = [(-2, 2)] * len(MODES)  # within these, the face starts above the plate


def face(amounts: np.ndarray) -> Legendre:
    """The height of the face, as a function of x."""
    return sum(amount * mode for amount, mode in zip(amounts, MODES, strict=True))


def punch(amounts: np.ndarray, h: float):
    """A new mesh, whose cells grow from the side h at the face."""

    def build(gmsh) -> None:
        shapes = gmsh.model.occ
        points = [shapes.addPoint(x, face(amounts)(x), 0) for x in np.linspace(-1, 1, 81)]
        corners = [points[-1], shapes.addPoint(TOP, HEIGHT, 0), shapes.addPoint(-TOP, HEIGHT, 0), points[0]]
        sides = [shapes.addSpline(points), *map(shapes.addLine, corners, corners[1:])]
        shapes.addPlaneSurface([shapes.addCurveLoop(sides)])
        gmsh.model.mesh.setSizeCallback(lambda dim, tag, x1, x2, x3, proposed: h * (1 + x2 / HEIGHT))

    return common.gmsh_mesh(args.output / "design.msh", build, order=2)


def press(mesh) -> tuple[cn.MinimizationProblem, ufl.Form, np.ndarray]:
    """The solved problem, the integral of (pressure / MEAN)^POWER, and rows of a node and its pressure."""
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, x, n = fem.Function(V), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    strain = ufl.sym(ufl.grad(u))
    stress = YOUNG / (1 + POISSON) * (strain + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) * ufl.Identity(2))
    top = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[1], HEIGHT))

    # The plate starts below the face, and rises until it carries the force.
    plate = cn.RigidBody(cn.Plane((0, -10 * UNIT), (0, 1)), force=(None, FORCE))
    contact = cn.SurfaceContact(x + u, obstacles=[plate])
    problem = cn.MinimizationProblem(ufl.inner(stress, strain) / 2 * ufl.dx(degree=2), u, penalty=contact, bcs=[top])
    problem.solve()

    on_face = ufl.conditional(n[1] < -0.5, 1, 0)
    form = on_face * (ufl.dot(stress * n, n) / MEAN) ** POWER * ufl.ds(degree=8)
    nodes, pressure = common.nodal_values(contact.pressure())
    return problem, form, np.column_stack([nodes, pressure])


mesh = punch(START, args.h)
first = mesh.geometry.x.copy()
# How far each mode lifts each node: fully at the face, and not at all at the top.
lifts = np.array([mode(first[:, 0]) for mode in MODES]) * (HEIGHT - first[:, 1]) / (HEIGHT - face(START)(first[:, 0]))


def objective(amounts: np.ndarray) -> tuple[float, np.ndarray]:
    """The logarithm of the pressure's norm, and its gradient by the amounts of the modes."""
    mesh.geometry.x[:, 1] = first[:, 1] + (amounts - START) @ lifts
    problem, form, rows = press(mesh)
    value = common.comm.allreduce(fem.assemble_scalar(fem.form(form)))
    history.add(run=len(history.rows) + 1, norm=MEAN * (value / 2) ** (1 / POWER), peak=rows[:, -1].max())

    # The derivative is a Function, whose dofs are numbered otherwise than the mesh's nodes.
    by_dofs, by_nodes = problem.derivative(form, mesh), np.zeros((len(first), 2))
    by_nodes[mesh.geometry.dofmaps[0]] = by_dofs.x.array.reshape(-1, 2)[by_dofs.function_space.dofmap.list]
    owned = mesh.geometry.index_map().size_local
    gradient = common.comm.allreduce(lifts[:, :owned] @ by_nodes[:owned, 1])
    return np.log(value) / POWER, gradient / (POWER * value)


with common.plain_errors():
    # All ranks get the same values and gradients, and so take the same steps.
    history = common.Table(args.output / "history.csv")
    best = minimize(objective, START, jac=True, method="SLSQP", bounds=BOUNDS, options={"ftol": SETTLED})

# New and finer meshes show that the gain belongs to the shape, and not to the moved cells.
table = common.Table(args.output / "design.csv")
with common.chart(args.output / "design.png", 2) as (shapes, pressures), common.plain_errors():
    for name, amounts in (("start", START), ("optimised", best.x)):
        *_, rows = press(punch(amounts, args.h / 2))
        rows = rows[abs(rows[:, 1] - face(amounts)(rows[:, 0])) < UNIT / 10]
        x1, _, pressure = rows[rows[:, 0].argsort()].T
        table.add(shape=name, peak=pressure.max(), force=np.trapezoid(pressure, x1))
        shapes.plot(x1, face(amounts)(x1), label=name)
        pressures.plot(x1, pressure)
    pressures.axhline(MEAN, color="k", linestyle="--", linewidth=0.9, label="force / width")
    shapes.set(xlabel="$x_1$", ylabel="height of the unloaded face")
    pressures.set(xlabel="$x_1$", ylabel="contact pressure")
    shapes.legend(fontsize="small")
    pressures.legend(fontsize="small")
before, after = table.column("peak")
common.say(f"On new meshes, the peak pressure falls by {1 - after / before:.1%}.")
common.list_pictures(args.output)
