"""Two elastic bars collide, and part again. Time is the load, and `update` moves the velocity on after each step."""

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 40, term=common.Term.SURFACE)
args = common.parse(flags)
SPEED, APART = 0.01, 0.002  # each bar has the length 1, and E = rho = 1
THETA = 0.6  # above 1/2, the theta method damps the ringing of the mesh

mesh = cn.create_box_union(common.comm, [((-1.1, 0), (-0.1, 0.1)), ((0.1, 0), (1.1, 0.1))], args.h)
mesh.geometry.x[:, 0] -= np.sign(mesh.geometry.x[:, 0]) * (0.1 - APART / 2)
V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
u, v = fem.Function(V), ufl.TestFunction(V)
old, velocity = fem.Function(V), fem.Function(V)
velocity.interpolate(lambda p: [-SPEED * np.sign(p[0]), 0 * p[0]])
time, before = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)


def update() -> None:
    dt = float(time.value - before.value)  # shorter, if the step has been cut back
    velocity.x.array[:] += ((u.x.array - old.x.array) / dt - velocity.x.array) / THETA
    old.x.array[:], before.value = u.x.array, time.value


# The stress is taken within the step, and contact at its end, where it cannot add energy.
dt, strain = time - before, ufl.sym(ufl.grad(u))
acceleration = (u - old - dt * velocity) / (THETA * dt**2)
stress = THETA * strain + (1 - THETA) * ufl.sym(ufl.grad(old))
residual = (ufl.dot(acceleration, v) + ufl.inner(stress, ufl.grad(v))) * ufl.dx

contact = cn.SurfaceContact(ufl.SpatialCoordinate(mesh) + u)
problem = cn.NonlinearProblem(residual, u, penalty=contact)
energy = fem.form((velocity**2 + ufl.inner(strain, strain)) / 2 * ufl.dx)
table = common.Table(args.output / "bars.csv")


def record(value, result) -> None:
    pressure = common.nodal_values(contact.pressure())[1].max() / SPEED
    table.add(
        time=value, pressure=pressure, energy=common.comm.allreduce(fem.assemble_scalar(energy)) / (0.1 * SPEED**2)
    )


with common.plain_errors():
    cn.step_load(problem, time, np.arange(args.h / 2, 2.6, args.h / 2), record, update=update)

with common.chart(args.output / "bars.png", 2) as (first, second):
    first.plot([0, 0.1, 0.1, 2.1, 2.1, 2.6], [0, 0, 1, 1, 0, 0], "k--", linewidth=1, label="exact")
    first.plot(table.column("time"), table.column("pressure"), label="computed")
    first.set(xlabel="time c / L", ylabel=r"pressure / $\rho c v$")
    first.legend()
    second.plot(table.column("time"), table.column("energy"))
    second.set(xlabel="time c / L", ylabel="energy / first energy", ylim=(0, 1.05))
common.list_pictures(args.output)
