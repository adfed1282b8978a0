"""A neo-Hookean C-shape on Gmsh triangles: its upper arm is pushed down until it takes the lower arm along."""

from pathlib import Path

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from _resume import Run, wants_volume_penalty
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=0.04, resume=True, term=common.Term.EITHER)
flags.add_argument("--mesh", type=Path, help="your own plane mesh, as .msh or .xdmf, in place of the C-shape")
flags.add_argument("--push", type=common.positive, default=0.62, help="how far the top right corner goes down")
flags.add_argument("--steps", type=common.count, default=20, help="load steps")
flags.add_argument("--probe", type=common.finite, nargs=2, default=[1, 0.1], help="a point to follow")
args = common.parse(flags)


def c_shape(gmsh) -> None:
    """(0, 1) x (0, 0.5) less (0.1, 1) x (0.1, 0.4)."""
    gmsh.option.setNumber("Mesh.MeshSizeMax", args.h)
    shapes = gmsh.model.occ
    shapes.cut([(2, shapes.addRectangle(0, 0, 0, 1, 0.5))], [(2, shapes.addRectangle(0.1, 0.1, 0, 0.9, 0.3))])


with common.plain_errors():
    if args.mesh is None:
        mesh = common.gmsh_mesh(args.output / "c_shape.msh", c_shape)
    else:
        mesh = cn.read_mesh(MPI.COMM_WORLD, args.mesh).mesh
    if mesh.topology.dim != 2:
        raise ValueError(f"{args.mesh} is a 3D mesh. This demo needs a plane one.")

# The left edge is clamped. The top right corner, the vertex with the greatest x1 + x2, slides freely along x1.
V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
u = fem.Function(V)
y = ufl.SpatialCoordinate(mesh) + u
vertices = np.vstack(mesh.comm.allgather(mesh.geometry.x))
left, corner = vertices[:, 0].min(), vertices[vertices.sum(axis=1).argmax()]
tolerance = 1e-8 * np.ptp(vertices[:, 0])
down = fem.Constant(mesh, 0.0)
nodes = fem.locate_dofs_geometrical(V, lambda p: np.linalg.norm(p.T - corner, axis=1) < tolerance)
push = fem.dirichletbc(down, 2 * nodes + 1, V.sub(1))
with common.plain_errors():
    clamp = cn.dirichletbc(V, (0, 0), lambda p: p[0] < left + tolerance)

mu, lam = fem.Constant(mesh, 5 / 14), fem.Constant(mesh, 5 / 3)
F = ufl.grad(y)
J = ufl.det(F)
energy = (mu / 2 * (ufl.inner(F, F) - 2) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)

if wants_volume_penalty(args):
    contact = cn.CiarletNecas(y, args.eps, args.beta)
    field, forces = contact.density, contact.force
else:
    contact = cn.SurfaceContact(y)
    field, forces = contact.pressure, contact.traction
problem = cn.MinimizationProblem(energy, u, penalty=contact, bcs=[clamp, push])
run = Run(args, u)
table = run.table
with common.plain_errors():
    series = cn.TimeSeries(y, args.output / "c_shape.pvd", append=run.done > 0)


def record(value, result) -> None:
    u1, u2 = common.value_at(u, args.probe)
    force = -problem.reaction(push)[1]
    table.add(
        push=-value,
        force=force,
        probe_u1=u1,
        probe_u2=u2,
        energy=result.energy,
        steps=result.iterations,
        **common.verdict(result),
    )
    series.write(-value, field(), forces())


pushes = np.linspace(0, -args.push, args.steps + 1)[1:]
with common.plain_errors():
    cn.step_load(problem, down, pushes, record, ensure_injective=args.volume_penalty, checkpoint=run.checkpoint)

cn.plot(y, field(), args.output / "c_shape.png", title=f"corner pushed down by {args.push:g}")
with common.chart(args.output / "force.png", 1) as (axes,):
    axes.plot([0, *table.column("push")], [0, *table.column("force")], "o-", markersize=4)
    axes.set(xlabel="displacement of the corner", ylabel="reaction force")
common.list_pictures(args.output)
