"""The first example of Kroemer and Valdman: the penalty's density on pincers whose jaws are bent into each other."""

from mpi4py import MPI

import _common as common
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 16, eps=[1 / 2, 1 / 4], beta=0.5)
flags.add_argument("--angle-factor", type=common.positive, default=1.1, help="factor a on the polar angle")
flags.add_argument("--smoothing", type=common.not_negative, default=0, help="width of the penalty's ramp")
args = common.parse(flags)

# The body is (-3, 2) x (-1.5, 1.5) less the slot (-2, 2) x (-0.5, 0.5).
boxes = [((-3, -1.5), (-2, 1.5)), ((-3, 0.5), (2, 1.5)), ((-3, -1.5), (2, -0.5))]
with common.plain_errors():
    mesh = cn.create_box_union(MPI.COMM_WORLD, boxes, args.h)

# y = -r (cos at, sin at), in polar coordinates whose angle t jumps inside the slot. Nothing is solved.
x = ufl.SpatialCoordinate(mesh)
r, t = ufl.sqrt(x[0] ** 2 + x[1] ** 2), ufl.atan2(-x[1], -x[0])
a = fem.Constant(mesh, float(args.angle_factor))
y = fem.Function(cn.bfs_space(mesh))
cn.interpolate(y, (-r * ufl.cos(a * t), -r * ufl.sin(a * t)))

# The density is positive at x if some x' has |y(x) - y(x')| < eps |x - x'|. Its integral is the penalty.
table = common.Table(args.output / "energies.csv")
for (eps,) in common.sweep(args.eps):
    penalty = cn.CiarletNecas(y, eps, args.beta, smoothing=args.smoothing)
    table.add(eps=eps, penalty=penalty.energy())
    title = rf"$\varepsilon$ = {eps:g},  $\beta$ = {args.beta:g},  $a$ = {args.angle_factor:g}"
    cn.plot(y, penalty.density(), args.output / f"density_eps{eps:g}.png", title=title)

common.list_pictures(args.output)
