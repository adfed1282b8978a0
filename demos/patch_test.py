"""The contact patch test: two blocks with non-matching meshes are pressed together, for a uniform stress."""

from functools import partial
from pathlib import Path

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.1)
flags.add_argument("--levels", type=common.count, default=3, help="meshes, each with half the last one's h")
flags.add_argument("--ratio", type=common.positive, default=1.4, help="upper cells for each lower one")
flags.add_argument("--free-sides", action="store_true", help="guide the top edge, and not the sides")
args = common.parse(flags)

PRESSURE = 0.01  # Young's modulus is 1, and Poisson's ratio 0


def write_blocks(h: float, path: Path) -> None:
    """Mesh two blocks of 1 x 0.5 with rectangles: one below x2 = 0, and a finer one above x2 = h."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        shapes, mesher = gmsh.model.occ, gmsh.model.mesh
        for bottom, size in ((-0.5, h), (h, h / args.ratio)):
            block = shapes.addRectangle(0, bottom, 0, 1, 0.5)
            shapes.synchronize()
            for _, curve in gmsh.model.getBoundary([(2, block)], oriented=False):
                mesher.setTransfiniteCurve(curve, max(round(shapes.getMass(1, curve) / size), 1) + 1)
            mesher.setTransfiniteSurface(block)
            mesher.setRecombine(2, block)
        mesher.generate(2)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


def press(h: float) -> dict[str, float]:
    """The greatest error of a stress component over the pressure, in three regions, and figures of the solve."""
    common.save(args.output / "blocks.msh", partial(write_blocks, h))
    mesh = cn.read_mesh(MPI.COMM_WORLD, args.output / "blocks.msh").mesh
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(mesh)

    stress = ufl.sym(ufl.grad(u))
    on_top = x[1] > fem.Constant(mesh, 0.5 + h - 1e-6)
    energy = ufl.inner(stress, stress) / 2 * ufl.dx(degree=4)
    energy += ufl.conditional(on_top, PRESSURE, 0) * u[1] * ufl.ds(degree=2)
    base = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[1], -0.5))
    if args.free_sides:
        guide = cn.dirichletbc(V, 0, lambda p: np.isclose(p[1], 0.5 + h), component=0)
    else:
        guide = cn.dirichletbc(V, 0, lambda p: np.isclose(abs(p[0] - 0.5), 0.5), component=0)

    penalty = cn.CiarletNecas(x + u, args.eps, args.beta)
    reach = penalty.eps * min(penalty.max_distance, h)
    # Only contact holds the upper block up, so it starts within the reach.
    u.interpolate(lambda p: np.outer([0, reach / 2 - h], p[1] > h / 2))
    result = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=[base, guide]).solve(ensure_injective=True)

    # On rectangles this space holds the stress exactly. It is read at nine nodes a cell.
    S = fem.functionspace(mesh, ("DG", 2, (2, 2)))
    field = fem.Function(S)
    field.interpolate(fem.Expression(stress, S.element.interpolation_points))
    errors = abs(field.x.array.reshape(-1, 4) / PRESSURE - [0, 0, 0, -1]).max(axis=1)
    depths = abs(S.tabulate_dof_coordinates()[:, 1] - h / 2) - h / 2

    def error(depth: float) -> float:
        return mesh.comm.allreduce(errors[depths > depth - 1e-9].max(initial=0), MPI.MAX)

    found = {"error": error(0.2), "error_two_cells": error(2 * h), "error_anywhere": error(0)}
    return found | {"reach": reach, "gap": result.injectivity.min_gap, "steps": result.iterations}


table = common.Table(args.output / "patch_test.csv")
with common.plain_errors():
    for (h,) in common.sweep([args.h / 2**level for level in range(args.levels)]):
        table.add(h=h, **press(h))
common.say(f"The results are in {args.output}")
