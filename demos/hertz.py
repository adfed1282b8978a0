"""Hertz's line contact: a half-disc is pressed on a block, on finer and finer meshes, against the closed form."""

import math
from functools import partial

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.16, term=common.Term.SURFACE)
flags.add_argument("--levels", type=common.count, default=3, help="meshes, each with half the last one's h")
args = common.parse(flags)

RADIUS, SIDE, YOUNG, POISSON, LOAD = 8, 20, 200, 0.3, 10
HALF_WIDTH = math.sqrt(8 * RADIUS * LOAD * (1 - POISSON**2) / (math.pi * YOUNG))
PEAK = 2 * LOAD / (math.pi * HALF_WIDTH)


def bodies(h: float, gmsh) -> None:
    """The disc rests on the block, and is in halves, to have nodes on its axis. Cells grow away from the contact."""

    def size(dim, tag, x1, x2, x3, proposed) -> float:
        return min(h + 0.3 * math.hypot(max(abs(x1) - 1.2, 0), max(abs(x2) - 4 * h, 0)), 3)

    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.setSizeCallback(size)
    shapes = gmsh.model.occ
    squares = [(2, shapes.addRectangle(left, 0, 0, RADIUS, RADIUS)) for left in (-RADIUS, 0)]
    halves, _ = shapes.intersect([(2, shapes.addDisk(0, RADIUS, 0, RADIUS, RADIUS))], squares)
    shapes.fragment(halves[:1], halves[1:])
    shapes.addRectangle(-SIDE / 2, -SIDE, 0, SIDE, SIDE)


def press(h: float) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """The nodes along the block's top, the pressure at each, and figures of the solve."""
    mesh = common.gmsh_mesh(args.output / "hertz.msh", partial(bodies, h), order=2)
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(mesh)

    # The load is spread over the disc's flat side. Only the contact holds the disc up; its axis is guided.
    mu = YOUNG / (2 * (1 + POISSON))
    strain = ufl.sym(ufl.grad(u))
    energy = mu * (ufl.inner(strain, strain) + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) ** 2) * ufl.dx(degree=2)
    energy += ufl.conditional(x[1] > RADIUS - 1e-6, LOAD / (2 * RADIUS), 0) * u[1] * ufl.ds(degree=2)
    base = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[1], -SIDE))
    axis = fem.locate_dofs_geometrical(V, lambda p: (abs(p[0]) < 1e-6) & (p[1] > 1e-6))
    guide = fem.dirichletbc(0.0, 2 * axis, V.sub(0))

    contact = cn.SurfaceContact(x + u)
    result = cn.MinimizationProblem(energy, u, penalty=contact, bcs=[base, guide]).solve()

    nodes, pressure = common.nodal_values(contact.pressure())
    on_block = np.flatnonzero(abs(nodes[:, 1]) < 1e-9)
    on_block = on_block[nodes[on_block, 0].argsort()]
    # Hertz's linear theory takes the pressure per undeformed length, and the surface has shrunk by about 1%.
    x1, u1 = nodes[on_block, 0], common.values_at(u, nodes[on_block])[:, 0]
    pressure = pressure[on_block] * np.gradient(x1 + u1, x1)
    return x1, pressure, {"gap": result.injectivity.min_gap, "steps": result.iterations}


table = common.Table(args.output / "hertz.csv")
with common.chart(args.output / "hertz.png", 1) as (axes,), common.plain_errors():
    for (h,) in common.sweep([args.h / 2**level for level in range(args.levels)]):
        x1, pressure, figures = press(h)
        # Half an ellipse is two standard deviations wide on each side.
        load = np.trapezoid(pressure, x1)
        half_width = 2 * math.sqrt(np.trapezoid(pressure * x1**2, x1) / load)
        table.add(h=h, half_width=half_width, peak=pressure.max(), load=load, **figures)
        axes.plot(x1, pressure, linewidth=0.9, label=f"h = {h:g}")
    angles = np.linspace(0, np.pi, 200)
    axes.plot(HALF_WIDTH * np.cos(angles), PEAK * np.sin(angles), "k--", linewidth=0.9, label="Hertz")
    axes.set(xlabel="$x_1$", ylabel="contact pressure", xlim=(-1.4 * HALF_WIDTH, 1.4 * HALF_WIDTH))
    axes.legend(fontsize="small", loc="lower center")
common.say(f"Hertz: half_width={HALF_WIDTH:.5g}  peak={PEAK:.5g}")
common.list_pictures(args.output)
