"""The order of the C0 interior-penalty form of the second gradient, on a manufactured solution."""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn

CELLS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}

flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
flags.add_argument("--cell", choices=CELLS, default="triangle", help="cell type")
flags.add_argument("--degree", type=int, default=2, help="Lagrange degree")
flags.add_argument("--s", type=common.positive, nargs="+", default=[2, 4], help="exponents")
flags.add_argument("--h", type=common.positive, nargs="+", default=[1 / 8, 1 / 16, 1 / 32], help="mean side of a cell")
flags.add_argument("--jitter", type=common.not_negative, default=0.0, help="scatter of the vertices, in units of h")
flags.add_argument("--output", type=Path, default=Path("results", "interior_penalty"), help="output folder")
flags.add_argument("--verbose", action="store_true", help="print each step of the solver")
args = common.parse(flags)
warnings.filterwarnings("ignore", "s > d fails")  # this concerns injectivity, which plays no part here


def error(s, h):
    """The L^s norm of the error in the second gradient, on a graded mesh of the unit square or cube."""
    dim = CELLS[args.cell]
    mesh = cn.create_box_union(MPI.COMM_WORLD, [((0,) * dim, (1,) * dim)], h, CellType[args.cell])
    points = mesh.geometry.x[:, :dim]
    noise = np.sin(1e4 * (points @ np.sqrt([2, 3, 5][:dim]))[:, None] * np.arange(1, dim + 1))
    points += args.jitter * h * noise * ((points > h / 2) & (points < 1 - h / 2))
    points[:] = points * (1 + points) / 2

    u, x = fem.Function(fem.functionspace(mesh, ("Lagrange", args.degree))), ufl.SpatialCoordinate(mesh)
    exact = ufl.exp(x[0]) + ufl.sin(x[0] + 2 * x[dim - 1]) / 4
    G = ufl.grad(ufl.grad(exact))

    # These loads make `exact` the minimiser among the functions with its boundary values.
    moment = s * ufl.inner(G, G) ** (s / 2 - 1) * G
    dx, ds = ufl.dx(degree=2 * args.degree + 2), ufl.ds(degree=2 * args.degree + 2)
    work = ufl.div(ufl.div(moment)) * u * dx + ufl.dot(moment * ufl.FacetNormal(mesh), ufl.grad(u)) * ds
    held = cn.dirichletbc(u.function_space, exact, lambda p: np.full(p.shape[1], True))
    cn.interpolate(u, exact)
    cn.MinimizationProblem(cn.second_gradient_energy(u, s=s) - work, u, bcs=[held]).solve()

    difference = ufl.grad(ufl.grad(u)) - G
    integral = fem.assemble_scalar(fem.form(ufl.inner(difference, difference) ** (s / 2) * dx))
    return mesh.comm.allreduce(integral) ** (1 / s)


table = common.Table(args.output / f"orders_{args.cell}_{args.degree}.csv")
for s, h in common.sweep(args.s, sorted(set(args.h), reverse=True)):
    with common.plain_errors():
        value = error(s, h)
    last = next((row for row in reversed(table.rows) if row["s"] == s), None)
    order = np.log(last["error"] / value) / np.log(last["h"] / h) if last else np.nan
    table.add(s=s, h=h, error=value, order=order)
common.list_pictures(args.output)
