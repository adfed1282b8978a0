"""Problems with a residual, a mixed space or a history, like those of ``cases``."""

import math

import basix.ufl
import numpy as np
import shapes
import ufl
from bodies import Body
from cases import WORLD
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle

import cn_dolfinx as cn


def rubber_blocks(
    strain=0.4,
    cell=CellType.triangle,
    counts=(2, 3),
    blocked=False,
    sign=1.0,
    steps=8,
    bulk=0.0,
    gap=None,
    friction=0.0,
    comm=WORLD,
    **options,
):
    """Two incompressible blocks on Taylor-Hood elements.

    ``sign`` is the factor on the constraint's equation, and ``bulk`` that on mu (J - 1)^2 in the energy.
    """
    dim, apart = 2 if cell in (CellType.triangle, CellType.quadrilateral) else 3, 0.05
    parts = [
        ((0,) * (dim - 1) + (base,), (1,) * (dim - 1) + (base + 0.5,), (n,) * (dim - 1) + (math.ceil(n / 2),))
        for base, n in zip((0, 0.5 + apart), counts, strict=True)
    ]
    body = Body(shapes.grids(parts, cell, comm), **options)
    elements = [body.V.ufl_element(), basix.ufl.element("Lagrange", body.mesh.basix_cell(), 1)]
    if blocked:
        unknown = [p, u] = [fem.Function(fem.functionspace(body.mesh, elements[1])), body.u]
        q, v = (ufl.TestFunction(each.function_space) for each in unknown)
    else:
        unknown = fem.Function(W := fem.functionspace(body.mesh, basix.ufl.mixed_element(elements)))
        (u, p), (v, q), body.V = ufl.split(unknown), ufl.TestFunctions(W), W.sub(0)
    body.y, body.unknown = body.x + u, unknown
    F, mu = ufl.grad(body.y), fem.Constant(body.mesh, float(body.modulus))
    pressure = p + mu - fem.Constant(body.mesh, 2.0 * bulk) * mu * (ufl.det(F) - 1)
    forces = ufl.inner(mu * F - pressure * ufl.cofac(F), ufl.grad(v)) * body.dx
    constraint = fem.Constant(body.mesh, -sign) * (ufl.det(F) - 1) * q * body.dx
    top = body.hold(dim - 1, 1 + apart, -body.load, dim - 1)
    bcs = [*(body.hold(axis, 0, 0, axis) for axis in range(dim)), top]
    body.touch(gap=gap, friction=friction)
    residual = [constraint, forces] if blocked else forces + constraint
    body.problem = cn.NonlinearProblem(residual, unknown, penalty=body.contact, bcs=bcs)
    body.results = cn.step_load(body.problem, body.load, apart + np.linspace(0, strain, steps + 1)[1:], progress=False)
    body.error = body.force(top)[-1] / (1 - strain - (1 - strain) ** (-3 if dim == 2 else -2)) - 1
    return body


def ring(n=24, thickness=0.02, most=3.0, steps=8, comm=WORLD, **options):
    """A quarter of a ring under a follower pressure, between its planes of symmetry. The load is p R^3 / D."""
    mesh = create_rectangle(
        comm, [(1 - thickness / 2, 0), (1 + thickness / 2, np.pi / 2)], (1, n), CellType.quadrilateral
    )
    radii, angles = mesh.geometry.x[:, :2].T.copy()
    mesh.geometry.x[:, :2] = (radii * [np.cos(angles), np.sin(angles)]).T
    body = Body(mesh, **{"degree": 3} | options)
    planes = [cn.Plane((0, 0), normal) for normal in np.eye(2)]
    body.touch(obstacles=planes)
    v, normal, F = ufl.TestFunction(body.V), ufl.FacetNormal(mesh), ufl.grad(body.y)
    strain, young = (F.T * F - ufl.Identity(2)) / 2, fem.Constant(mesh, float(body.modulus))
    is_outer = ufl.dot(normal, body.x) > 0.5 * body.length
    pressure = ufl.conditional(is_outer, body.load * young * thickness**3 / 12, 0)
    residual = ufl.inner(young * F * strain, ufl.grad(v)) * body.dx
    residual += pressure * ufl.dot(ufl.cofac(F) * normal, v) * ufl.ds(degree=6)
    bcs = [body.hold(axis, 0, 0, axis) for axis in range(2)]
    body.problem, body.results = cn.NonlinearProblem(residual, body.u, penalty=body.contact, bcs=bcs), []

    def force():
        return sum(abs(body.force_on(plane)).sum() for plane in planes)

    # The force grows in proportion to the excess of the pressure.
    loads, forces = np.linspace(4.5, 5.5, 11), []
    body.solve(*loads, callback=lambda: forces.append(force()))
    first = np.flatnonzero(forces)[0]
    body.error = (loads[first] - 0.1 * forces[first] / (forces[first + 1] - forces[first])) / 5.247 - 1
    body.results += cn.step_load(body.problem, body.load, np.linspace(5.5, most * 5.247, steps)[1:], progress=False)
    return body


def plastic(body, shear=1.0, bulk=2.0, limit=1e-3):
    """Perfect von Mises plasticity in plane strain, with the yield stress in shear: the residual, history, update."""
    mesh, dx = body.mesh, ufl.dx(degree=2)
    element = basix.ufl.quadrature_element(mesh.basix_cell(), value_shape=(3, 3), degree=2)
    old = fem.Function(fem.functionspace(mesh, element), name="plastic strain")
    shear, bulk, limit = (fem.Constant(mesh, body.modulus * each) for each in (shear, bulk, limit))

    def strain(v):
        e = ufl.sym(ufl.grad(v))
        return ufl.as_matrix([[e[0, 0], e[0, 1], 0], [e[0, 1], e[1, 1], 0], [0, 0, 0]])

    trial = 2 * shear * ufl.dev(strain(body.u) - old)
    kept = limit / ufl.sqrt(ufl.max_value(ufl.inner(trial, trial) / 2, limit**2))
    stress = kept * trial + bulk * ufl.tr(strain(body.u)) * ufl.Identity(3)
    new = fem.Expression(old + (1 - kept) * trial / (2 * shear), old.function_space.element.interpolation_points)
    return ufl.inner(stress, strain(ufl.TestFunction(body.V))) * dx, old, lambda: old.interpolate(new)


def prandtl(h=0.03, depth=0.06, steps=6, values=None, comm=WORLD, mesh=None, stepping=None, **options):
    """Half of a rigid flat punch of half-width 1 in a block. The error of the mean pressure against (2 + pi) k."""
    body = Body(shapes.footing(h, comm, **mesh or {}), **options)
    outline = body.length * np.array([(-1, 0), (1, 0), (1, 1), (-1, 1), (-1, 0)])
    punch = cn.RigidSurface(outline, translation=(0, -body.length * body.load))
    body.touch(obstacles=[punch])
    # With these moduli the block flows at a depth that is small beside the cells at the edge of the punch.
    residual, body.history, update = plastic(body, 1.0, 2.0, limit := 1e-4)
    bcs = [body.hold(0, 0, 0, 0), body.hold(0, 5), body.hold(1, -4)]
    body.problem, forces = cn.NonlinearProblem(residual, body.u, penalty=body.contact, bcs=bcs), []
    body.results = cn.step_load(
        body.problem,
        body.load,
        np.linspace(0, depth / 10, steps + 1)[1:][:values],
        lambda *_: forces.append(body.force_on(punch)[1]),
        progress=False,
        update=update,
        history=[body.history],
        **stepping or {},
    )
    body.errors = np.array(forces) / ((2 + np.pi) * limit) - 1
    body.error = body.errors[-1]
    return body


def bars(n=40, speed=1e-3, courant=0.5, comm=WORLD, **options):
    """Like bars of length 1 with E = rho = 1 meet at a speed each, in steps of Newmark's method with some damping."""
    apart = 0.2 * speed
    parts = [((start, 0), (start + 1, 1 / n), (n, 1)) for start in (-1 - apart / 2, apart / 2)]
    body = Body(shapes.grids(parts, CellType.quadrilateral, comm), **options)
    u, v, time, gamma = body.u, ufl.TestFunction(body.V), body.load, 0.7
    old, velocity, acceleration = (fem.Function(body.V) for _ in range(3))
    velocity.interpolate(lambda p: [-speed * body.length * np.sign(p[0]), 0 * p[0]])
    before, beta = fem.Constant(body.mesh, 0.0), (gamma + 0.5) ** 2 / 4
    density = fem.Constant(body.mesh, body.modulus / body.length**2)

    def new_acceleration(u, old, velocity, acceleration, dt):
        return (u - old - dt * velocity) / (beta * dt**2) - (0.5 / beta - 1) * acceleration

    inertia = density * ufl.dot(new_acceleration(u, old, velocity, acceleration, time - before), v) * body.dx
    elastic, rows = body.hookean(1, 0), []
    residual = inertia + ufl.derivative(elastic, u, v)
    body.problem = cn.NonlinearProblem(residual, u, penalty=body.contact, bcs=[body.hold(1, 0, 0, 1)])
    forms = [
        fem.form(each) for each in (elastic + density / 2 * velocity**2 * body.dx, density * velocity[0] * body.dx)
    ]

    def update():
        dt, arrays = float(time.value - before.value), [each.x.array for each in (u, old, velocity, acceleration)]
        new = new_acceleration(*arrays, dt)
        velocity.x.array[:] += dt * ((1 - gamma) * acceleration.x.array + gamma * new)
        old.x.array[:], acceleration.x.array[:], before.value = u.x.array, new, time.value

    def record(*_):
        sums = [comm.allreduce(fem.assemble_scalar(form)) for form in forms]
        rows.append([*sums, body.nodal_pressures()[1].max()])

    record()
    times = courant / n * np.arange(1, round(2.6 * n / courant))
    body.results = cn.step_load(body.problem, time, times, record, progress=False, update=update)
    energies, momenta, pressures = np.transpose(rows[1:])
    pressed = pressures[pressures > 0]
    body.time_error, body.pressure_error = len(pressed) * courant / n / 2 - 1, pressed.mean() / speed - 1
    body.drift = abs(momenta).max() * speed * body.length / rows[0][0]
    body.growth = energies.max() / rows[0][0] - 1
    return body
