"""The contact patch test: two blocks with non-matching meshes are pressed together, for a uniform stress."""

from functools import partial

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.1, term=common.Term.SURFACE)
flags.add_argument("--levels", type=common.count, default=3, help="meshes, each with half the last one's h")
flags.add_argument("--ratio", type=common.positive, default=1.4, help="upper cells for each lower one")
flags.add_argument("--free-sides", action="store_true", help="guide the top edge, and not the sides")
args = common.parse(flags)

PRESSURE = 0.01  # Young's modulus is 1, and Poisson's ratio 0


def blocks(h: float, gmsh) -> None:
    """Two blocks of 1 x 0.5 that touch along x2 = 0, in rectangles. The upper one is finer."""
    shapes, mesher = gmsh.model.occ, gmsh.model.mesh
    for bottom, size in ((-0.5, h), (0, h / args.ratio)):
        block = shapes.addRectangle(0, bottom, 0, 1, 0.5)
        shapes.synchronize()
        for _, curve in gmsh.model.getBoundary([(2, block)], oriented=False):
            mesher.setTransfiniteCurve(curve, max(round(shapes.getMass(1, curve) / size), 1) + 1)
        mesher.setTransfiniteSurface(block)
        mesher.setRecombine(2, block)


def press(h: float) -> dict[str, float]:
    """The greatest error of a stress component over the pressure, in three regions, and figures of the solve."""
    mesh = common.gmsh_mesh(args.output / "blocks.msh", partial(blocks, h))
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(mesh)

    # The pressure acts on the top. Only the contact holds the upper block up.
    stress = ufl.sym(ufl.grad(u))
    energy = ufl.inner(stress, stress) / 2 * ufl.dx(degree=4)
    energy += ufl.conditional(x[1] > 0.5 - 1e-6, PRESSURE, 0) * u[1] * ufl.ds(degree=2)
    base = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[1], -0.5))
    if args.free_sides:
        guide = cn.dirichletbc(V, 0, lambda p: np.isclose(p[1], 0.5), component=0)
    else:
        guide = cn.dirichletbc(V, 0, lambda p: np.isclose(abs(p[0] - 0.5), 0.5), component=0)

    contact = cn.SurfaceContact(x + u)
    result = cn.MinimizationProblem(energy, u, penalty=contact, bcs=[base, guide]).solve()

    # On rectangles this space holds the stress exactly. It is read at nine nodes a cell.
    S = fem.functionspace(mesh, ("DG", 2, (2, 2)))
    field = fem.Function(S)
    field.interpolate(fem.Expression(stress, S.element.interpolation_points))
    errors = abs(field.x.array.reshape(-1, 4) / PRESSURE - [0, 0, 0, -1]).max(axis=1)
    depths = abs(S.tabulate_dof_coordinates()[:, 1])

    def error(depth: float) -> float:
        return mesh.comm.allreduce(errors[depths > depth - 1e-9].max(initial=0), MPI.MAX)

    found = {"error": error(0.2), "error_two_cells": error(2 * h), "error_anywhere": error(0)}
    return found | {"gap": result.injectivity.min_gap, "steps": result.iterations}


table = common.Table(args.output / "patch_test.csv")
with common.plain_errors():
    for (h,) in common.sweep([args.h / 2**level for level in range(args.levels)]):
        table.add(h=h, **press(h))
common.list_pictures(args.output)
