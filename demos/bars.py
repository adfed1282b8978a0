"""Two elastic bars collide, and part again. Time is the load, and `update` moves the velocity on after each step."""

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import cn_dolfinx as cn

flags = common.parser(__doc__, h=1 / 40, term=common.Term.SURFACE)
args = common.parse(flags)
SPEED, APART = 0.01, 0.002  # each bar has the length 1, and E = rho = 1
GAMMA, BETA = 0.7, 0.36  # Newmark's parameters; gamma > 1/2 damps the ringing of the mesh

mesh = cn.create_box_union(common.comm, [((-1.1, 0), (-0.1, 0.1)), ((0.1, 0), (1.1, 0.1))], args.h)
mesh.geometry.x[:, 0] -= np.sign(mesh.geometry.x[:, 0]) * (0.1 - APART / 2)
V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
u, v = fem.Function(V), ufl.TestFunction(V)
old, velocity, acceleration = (fem.Function(V) for _ in range(3))
velocity.interpolate(lambda p: [-SPEED * np.sign(p[0]), 0 * p[0]])
time, before = fem.Constant(mesh, 0.0), fem.Constant(mesh, 0.0)


def new_acceleration(u, old, velocity, acceleration, dt):
    return (u - old - dt * velocity) / (BETA * dt**2) - (0.5 / BETA - 1) * acceleration


def update() -> None:
    dt = float(time.value - before.value)  # shorter, if the step has been cut back
    new = new_acceleration(u.x.array, old.x.array, velocity.x.array, acceleration.x.array, dt)
    velocity.x.array[:] += dt * ((1 - GAMMA) * acceleration.x.array + GAMMA * new)
    old.x.array[:], acceleration.x.array[:], before.value = u.x.array, new, time.value


strain = ufl.sym(ufl.grad(u))
inertia = ufl.dot(new_acceleration(u, old, velocity, acceleration, time - before), v)
residual = (inertia + ufl.inner(strain, ufl.grad(v))) * ufl.dx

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
common.say(f"The results are in {args.output}")
