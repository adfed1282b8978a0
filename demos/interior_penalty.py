"""The C0 interior-penalty form of the second gradient on Lagrange elements, against the C1 BFS element."""

import argparse
from pathlib import Path

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from _twin import TwinPenalty
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn

CELLS = {"triangle": CellType.triangle, "quadrilateral": CellType.quadrilateral, "BFS": CellType.quadrilateral}

flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
flags.add_argument("--h", type=common.positive, nargs="+", default=[1 / 4, 1 / 8, 1 / 16, 1 / 32], help="for the strip")
flags.add_argument("--boxes-h", type=common.positive, default=1 / 8, help="side of a cell in Model I")
flags.add_argument("--m2", type=common.finite, nargs="+", default=[0.5, 0.6, 0.7], help="shifts in Model I")
flags.add_argument("--eps", type=common.positive, default=1 / 4, help="reach of the penalty")
flags.add_argument("--beta", type=common.positive, default=1.8, help="exponent of 1/eps in the penalty")
flags.add_argument("--cells", nargs="+", choices=list(CELLS)[:2], default=list(CELLS)[:2], help="of Lagrange degree 2")
flags.add_argument("--output", type=Path, default=Path("results", "interior_penalty"), help="output folder")
flags.add_argument("--verbose", action="store_true", help="print each step of the solver")
args = common.parse(flags)


def body(kind, boxes, h, sigma, load, comm):
    """The displacement, the deformation and the energy, which is written alike on all spaces."""
    mesh = cn.create_box_union(comm, boxes, h, CELLS[kind])
    u = fem.Function(cn.bfs_space(mesh) if kind == "BFS" else fem.functionspace(mesh, ("Lagrange", 2, (2,))))
    y, dx = ufl.SpatialCoordinate(mesh) + u, ufl.dx(degree=5)
    sigma, load = fem.Constant(mesh, sigma), fem.Constant(mesh, load)
    return u, y, (cn.polyconvex_density(ufl.grad(y)) + load * y[1]) * dx + cn.second_gradient_energy(u, sigma, dx=dx)


def strip(kind, h):
    """A strip that hangs from its left end, and owes much of its stiffness to the second gradient."""
    u, _, energy = body(kind, [((0, 0), (2, 0.5))], h, 100.0, 1.0, MPI.COMM_WORLD)
    held = cn.dirichletbc(u.function_space, (0, 0), lambda p: np.isclose(p[0], 0))
    return cn.MinimizationProblem(energy, u, bcs=[held]).solve().energy, common.value_at(u, (2, 0))[1]


def two_boxes(kind, m2):
    """Model I, with the penalty at the midpoints of the squares. Each rank solves the whole of it."""
    boxes = [((0, 0.5), (2, 1.5)), ((0, -1.5), (2, -0.5))]
    u, y, energy = body(kind, boxes, args.boxes_h, 1.0, 0.0, MPI.COMM_SELF)
    shift = fem.Constant(u.function_space.mesh, m2)
    bcs = [
        cn.dirichletbc(u.function_space, (0.2, -shift), lambda p: np.isclose(p[1], 1.5)),
        cn.dirichletbc(u.function_space, (0, shift), lambda p: np.isclose(p[1], -1.5)),
    ]
    law = {"eps": args.eps, "beta": args.beta, "smoothing": 0.1}
    squares = cn.create_box_union(MPI.COMM_SELF, boxes, args.boxes_h)
    penalty = TwinPenalty(u, squares, **law) if kind == "triangle" else cn.CiarletNecas(y, **law)
    return cn.MinimizationProblem(energy, u, penalty=penalty, bcs=bcs, deformation=y).solve().energy


strips, boxes = common.Table(args.output / "strip.csv"), common.Table(args.output / "two_boxes.csv")
kinds = ["BFS", *args.cells]
with common.plain_errors():
    for (h,) in common.sweep(args.h):
        row = {}
        for kind in kinds:
            row[f"{kind}_energy"], row[f"{kind}_tip"] = strip(kind, h)
        strips.add(h=h, **row)
    for (m2,) in common.sweep(args.m2):
        boxes.add(m2=m2, **{f"{kind}_energy": two_boxes(kind, m2) for kind in kinds})


def draw(path):
    from matplotlib.figure import Figure

    figure = Figure((9, 2.9), layout="constrained")
    panels = [(strips, "h", "energy", "Strip: energy"), (strips, "h", "tip", "Strip: deflection of the tip")]
    panels += [(boxes, "m2", "energy", "Model I: energy")]
    for axes, (table, x, name, title) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        rows = [row for row in sorted(table.rows, key=lambda row: row[x]) if abs(row[f"BFS_{name}"]) > 1e-12]
        for kind, style in zip(args.cells, ["^-", "s-"], strict=False):
            differences = [100 * abs(row[f"{kind}_{name}"] / row[f"BFS_{name}"] - 1) for row in rows]
            axes.semilogy([row[x] for row in rows], differences, style, label=f"{kind}s")
        axes.axhline(0.5, color="grey", linestyle="--", label="0.5%")
        if x == "h":
            axes.set_xscale("log", base=2)
        axes.set(title=title, xlabel="side $h$ of a cell" if x == "h" else "shift $m_2$")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("difference from BFS (%)")
    figure.axes[0].legend()
    figure.savefig(path, dpi=200)


common.save(args.output / "comparison.png", draw)
common.list_pictures(args.output)
