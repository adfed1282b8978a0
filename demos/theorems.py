"""The theorems of Kroemer and Valdman at work on Model I's boxes, as eps and h shrink together."""

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 4, eps=1 / 2, beta=2.2)
flags.add_argument("--levels", type=common.count, default=4, help="meshes for the least energies")
flags.add_argument("--limit-levels", type=common.count, default=7, help="meshes for the closed form")
flags.add_argument("--gap-levels", type=common.count, default=3, help="meshes for the overlap")
flags.add_argument("--low-beta", type=common.positive, default=1.2, help="an exponent below d = 2, to compare with")
flags.add_argument("--soft-weight", type=common.positive, default=0.1, help="weight mu in that comparison")
args = common.parse(flags)
boxes = [((0, 0.5), (2, 1.5)), ((0, -1.5), (2, -0.5))]

# (a) A translation by R = 1.5 makes the boxes overlap in an area A = 1, and then eps^beta E_CN -> 2 A pi R^3 / 3.
# The sum over midpoints tends to the integral only if eps / h grows, so eps shrinks a little more slowly than h.
limit = common.Table(args.output / "limit.csv")
for (level,) in common.sweep(range(args.limit_levels)):
    h, eps = args.h * 0.5**level, args.eps * 0.57**level
    with common.plain_errors():
        mesh = cn.create_box_union(MPI.COMM_WORLD, boxes, h)
    y = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
    y.interpolate(lambda p: np.array([p[0], p[1] - 0.75 * np.sign(p[1])]))
    scaled = eps**args.beta * cn.CiarletNecas(y, eps, args.beta, smoothing=0).energy()
    limit.add(h=h, eps=eps, scaled_penalty=scaled, ratio=scaled / (2 * np.pi * 1.5**3 / 3))


def model_one(h: float, eps: float, beta: float, weight: float) -> dict[str, float]:
    """The least energy for m2 = 0.7, and the least vertical gap between the boxes, which is negative in an overlap."""
    mesh = cn.create_box_union(MPI.COMM_WORLD, boxes, h)
    V = cn.bfs_space(mesh)
    u = fem.Function(V)
    x = ufl.SpatialCoordinate(mesh)
    y = x + u
    shift, load = fem.Constant(mesh, 0.7), fem.Constant(mesh, 0.0)
    bcs = [
        cn.dirichletbc(V, (0.2, -shift), lambda p: np.isclose(p[1], 1.5)),
        cn.dirichletbc(V, (0, shift), lambda p: np.isclose(p[1], -1.5)),
    ]
    dx = ufl.dx(degree=5)
    force = ufl.conditional(x[0] > 0, -load * ufl.sign(x[1]), 0)
    energy = (cn.polyconvex_density(ufl.grad(y)) - force * y[1]) * dx + cn.second_gradient_energy(u, dx=dx)
    penalty = cn.CiarletNecas(y, eps, beta, weight, smoothing=0.1)
    result = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=bcs).solve()

    edges = [np.linspace((0, x2), (2, x2), 401) for x2 in (0.5, -0.5)]
    upper, lower = (edge + common.values_at(u, edge) for edge in edges)
    gap = np.nanmin(upper[:, 1] - np.interp(upper[:, 0], *lower.T, left=np.nan, right=np.nan))
    return dict(h=h, eps=eps, beta=beta, weight=weight, energy=result.energy, gap=gap, steps=result.iterations)


# (b) The least energies converge as h and eps are halved.
table = common.Table(args.output / "energies.csv")
for (level,) in common.sweep(range(args.levels)):
    with common.plain_errors():
        table.add(**model_one(args.h / 2**level, args.eps / 2**level, args.beta, 1))

# (c) With beta > d, the boxes are apart once eps is small enough, whatever the weight. Below d they need not be.
gaps = common.Table(args.output / "gaps.csv")
for beta, level in common.sweep([args.beta, args.low_beta], range(args.gap_levels)):
    with common.plain_errors():
        gaps.add(**model_one(args.h / 2**level, args.eps / 2**level, beta, args.soft_weight))

with common.chart(args.output / "theorems.png", 3) as (a, b, c):
    a.loglog(limit.column("eps"), abs(limit.column("ratio") - 1), "o-")
    a.set(title="(a) the closed form", ylabel=r"relative error of $\varepsilon^\beta E_{CN}$")
    a.set_xscale("log", base=2)
    b.plot(table.column("eps"), table.column("energy"), "o-")
    b.set(title=rf"(b) $\mu$ = 1,  $\beta$ = {args.beta:g}", ylabel="least energy", xlim=0, ylim=0)
    eps, (high, low) = gaps.column("eps")[: args.gap_levels], gaps.column("gap").reshape(2, -1)
    c.plot(eps, high, "o-", label=rf"$\beta$ = {args.beta:g}")
    c.plot(eps, low, "s--", label=rf"$\beta$ = {args.low_beta:g}")
    c.axhline(0, color="black", linewidth=0.8)
    c.set(title=rf"(c) $\mu$ = {args.soft_weight:g}", ylabel="gap (overlap if negative)", xlim=0)
    c.legend()
    for axes in (a, b, c):
        axes.set_xlabel(r"$\varepsilon$")
common.list_pictures(args.output)
