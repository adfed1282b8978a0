"""Hertz's line contact: a half-disc is pressed on a block, on finer and finer meshes, against the closed form."""

import math
from functools import partial
from pathlib import Path

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.16, eps=0.25)
flags.add_argument("--levels", type=common.count, default=3, help="meshes, each with half the last one's h")
args = common.parse(flags)

RADIUS, SIDE, YOUNG, POISSON, LOAD = 8, 20, 200, 0.3, 10
HALF_WIDTH = math.sqrt(8 * RADIUS * LOAD * (1 - POISSON**2) / (math.pi * YOUNG))
PEAK = 2 * LOAD / (math.pi * HALF_WIDTH)


def write_bodies(h: float, apart: float, edge: float, path: Path) -> None:
    """Mesh the block with columns of width h for |x1| < edge, and the disc in halves, to have nodes on its axis."""
    import gmsh

    def size(dim, tag, x1, x2, x3, proposed) -> float:
        away = math.hypot(max(abs(x1) - edge, 0), x2 - apart / 2) - apart - 4 * h
        # Coarse cells at the surface would need many of the penalty's points.
        return min(h + 0.4 * max(away, 0), 6 * h if dim == 1 else 3)

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        shapes, mesher = gmsh.model.occ, gmsh.model.mesh
        squares = [(2, shapes.addRectangle(left, apart, 0, RADIUS, RADIUS)) for left in (-RADIUS, 0)]
        halves, _ = shapes.intersect([(2, shapes.addDisk(0, RADIUS + apart, 0, RADIUS, RADIUS))], squares)
        strip = (2, shapes.addRectangle(-edge, -4 * h, 0, 2 * edge, 4 * h))
        _, pieces = shapes.fragment([strip, (2, shapes.addRectangle(-SIDE / 2, -SIDE, 0, SIDE, SIDE))], halves)
        shapes.synchronize()
        for _, curve in gmsh.model.getBoundary(pieces[0], oriented=False):
            mesher.setTransfiniteCurve(curve, round(shapes.getMass(1, curve) / h) + 1)
        mesher.setTransfiniteSurface(pieces[0][0][1])
        mesher.setSizeCallback(size)
        mesher.generate(2)
        mesher.setOrder(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def press(h: float) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
    """The middles of the block's columns, the pressure on each, and figures of the solve."""
    apart, columns = 4 * h, math.ceil(1.2 / h) + 1
    common.save(args.output / "hertz.msh", partial(write_bodies, h, apart, columns * h))
    mesh = cn.read_mesh(MPI.COMM_WORLD, args.output / "hertz.msh").mesh
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(mesh)

    mu = YOUNG / (2 * (1 + POISSON))
    strain = ufl.sym(ufl.grad(u))
    energy = mu * (ufl.inner(strain, strain) + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) ** 2) * ufl.dx(degree=2)
    on_top = x[1] > fem.Constant(mesh, RADIUS + apart - 1e-6)
    energy += ufl.conditional(on_top, LOAD / (2 * RADIUS), 0) * u[1] * ufl.ds(degree=2)
    base = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[1], -SIDE))
    axis = fem.locate_dofs_geometrical(V, lambda p: (abs(p[0]) < 1e-6) & (p[1] > apart / 2))
    guide = fem.dirichletbc(0.0, 2 * axis, V.sub(0))

    # On fine meshes the default eps grows, to save points, and the reach would stop shrinking with h.
    penalty = cn.CiarletNecas(x + u, beta=args.beta)
    penalty.eps = args.eps
    reach = penalty.eps * penalty.max_distance
    # Only contact holds the disc up, so it starts within the reach.
    u.interpolate(lambda p: np.outer([0, 0.7 * reach - apart], p[1] > apart / 2))
    result = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=[base, guide]).solve(ensure_injective=True)

    force, owned = penalty.force(), mesh.topology.index_map(2).size_local
    x1, x2, _ = force.function_space.tabulate_dof_coordinates()[:owned].T
    edges = h * np.arange(-columns, columns + 1)
    downward = -force.x.array[1::2][:owned] * (x2 < 0) * h**2 / 2
    pressure = mesh.comm.allreduce(np.histogram(x1, edges, weights=downward)[0]) / h
    return edges[1:] - h / 2, pressure, {"reach": reach, "gap": result.injectivity.min_gap, "steps": result.iterations}


table = common.Table(args.output / "hertz.csv")
with common.chart(args.output / "hertz.png", 1) as (axes,), common.plain_errors():
    for (h,) in common.sweep([args.h / 2**level for level in range(args.levels)]):
        x1, pressure, figures = press(h)
        # Half an ellipse is two standard deviations wide on each side. The parabola averages out the points' ripple.
        half_width = 2 * math.sqrt(np.average(x1**2, weights=pressure))
        middle = abs(x1) < half_width / 2
        table.add(
            h=h,
            half_width=half_width,
            peak=np.polyfit(x1[middle] ** 2, pressure[middle], 1)[1],
            extent=h * (np.ptp(np.flatnonzero(pressure)) + 1) / 2,
            highest=pressure.max(),
            load=h * pressure.sum(),
            **figures,
        )
        axes.plot(x1, pressure, linewidth=0.9, label=f"h = {h:g}")
    angles = np.linspace(0, np.pi, 200)
    axes.plot(HALF_WIDTH * np.cos(angles), PEAK * np.sin(angles), "k--", linewidth=0.9, label="Hertz")
    axes.set(xlabel="$x_1$", ylabel="contact pressure")
    axes.legend(fontsize="small", loc="lower center")
common.say(f"Hertz: half_width={HALF_WIDTH:.5g}  peak={PEAK:.5g}. The results are in {args.output}")
