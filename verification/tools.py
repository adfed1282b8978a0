"""Problems with obstacles, friction and axisymmetry, like those of ``cases``."""

import math

import numpy as np
import shapes
import ufl
from bodies import Body
from cases import WORLD
from dolfinx import fem
from dolfinx.mesh import CellType
from scipy.integrate import quad

import cn_dolfinx as cn


def block(cell, n, comm, **options):
    """A block of width 1 and height 1/4 on the plane of the other axes."""
    dim = 2 if cell in (CellType.triangle, CellType.quadrilateral) else 3
    part = (0,) * dim, (1,) * (dim - 1) + (0.25,), (n,) * (dim - 1) + (math.ceil(n / 4),)
    return Body(shapes.grids([part], cell, comm), **options)


def floor(body, below=0.0):
    return cn.Plane(-below * body.length * np.eye(body.dim)[-1], np.eye(body.dim)[-1])


def incline(share, mu=0.3, weight=0.01, below=0.0, holds=0, cell=CellType.quadrilateral, n=8, comm=WORLD, **options):
    """A block that only friction holds, where the tangent of the slope is a share of mu. ``holds`` solves follow."""
    body = block(cell, n, comm, **options)
    body.plane = floor(body, below)
    body.touch(obstacles=[body.plane], friction=mu)
    down = np.array([share * mu, -1] if body.dim == 2 else [0.8 * share * mu, 0.6 * share * mu, -1]) * weight
    body.gravity = fem.Constant(body.mesh, down * body.modulus / body.length)
    body.set_up(body.neo_hookean() - ufl.dot(body.gravity, body.u) * body.dx, [])
    body.solve(0)
    body.error, first = np.linalg.norm(body.force_on(body.plane) / 0.25 - down) / weight, body.u.x.array.copy()
    body.solve(*[0] * (holds + 1))
    body.creep = max(comm.allgather(abs(body.u.x.array - first).max(initial=0))) * n / body.length
    return body


def drag(path, mu=0.3, press=0.005, by_plane=False, cell=CellType.quadrilateral, n=8, comm=WORLD, **options):
    """A block whose top, or else the plane, goes along a path. The ratios of the forces to mu, and their angles."""
    body = block(cell, n, comm, **options)
    shift = fem.Constant(body.mesh, np.zeros(body.dim))
    plane = cn.Plane(-body.length * shift, np.eye(body.dim)[-1]) if by_plane else floor(body)
    body.touch(obstacles=[plane], friction=mu)
    body.top = body.hold(body.dim - 1, 0.25, 0 if by_plane else list(shift))
    body.set_up(body.neo_hookean(), [body.top])
    places, forces = np.array([[0] * (body.dim - 1), *path], float), []
    for place in places:
        shift.value = [*place, -press]
        body.solve(0)
        forces.append(body.force_on(plane))
    forces, moves = np.array(forces[1:]), np.diff(places, axis=0)
    sizes = np.linalg.norm(forces[:, :-1], axis=1)
    body.ratios, body.imbalance = sizes / -forces[:, -1] / mu, abs(forces[-1] - body.force(body.top)).max() / sizes[-1]
    body.cosines = np.vecdot(forces[:, :-1], moves) / sizes / np.linalg.norm(moves, axis=1)
    return body


def sliding_wedge(mu, h=0.35, steps=1, comm=WORLD, mesh=None, **options):
    """NAFEMS's steel wedge of weight 3058, which a force of 1500 pushes up a ramp by 1 against a spring."""
    body = Body(shapes.wedge(h, comm, **mesh or {}), **options)
    body.touch(friction=mu)
    is_wedge = body.by_part(lambda x: x[1] > 0.7 + 0.1 * x[0], 1.0, 0.0)
    spring = fem.Constant(body.mesh, {0: 1194, 0.1: 882, 0.2: 563.9}[mu] / body.length)
    per_area = is_wedge * fem.Constant(body.mesh, body.modulus / body.length / 4)
    u, v = body.u
    loads = per_area * (3058 * v + spring * u**2 / 2 - (305.8 + 1194.2 * body.load) * u) * body.dx
    body.set_up(body.hookean(206e9, 0.3) + loads, [body.hold(1, 0)])
    body.results = cn.step_load(body.problem, body.load, np.linspace(0, 1, steps + 1), progress=False)
    body.error = body.displacement_at((1, 2))[0] - 1
    return body


def cattaneo(h=0.02, mu=0.3, push=0.12, steps=2, cycles=True, comm=WORLD, mesh=None, **options):
    """Like half-discs under a line load, sheared to Q = mu P / 2, to -Q, and back."""
    body = Body(shapes.discs(h, comm, **mesh or {}), **options)
    body.touch(friction=mu)
    shift = fem.Constant(body.mesh, np.zeros(2))
    top = body.hold(1, 8, list(shift))
    body.set_up(body.hookean(200, 0.3), [body.hold(1, -8), top])

    def go(place):
        shift.value = place, -push
        body.solve(0)
        return body.force(top)

    load, places, shears = -go(0)[1], [0.0], [0.0]
    compliance = 0.01 * mu * push / go(0.01 * mu * push)[0]
    for target in [*np.linspace(0, mu * load / 2, steps + 1)[1:], mu * load / 2]:
        places.append(places[-1] + compliance * (target - shears[-1]))
        shears.append(go(places[-1])[0])
        compliance = (places[-1] - places[-2]) / (shears[-1] - shears[-2])
    a = math.sqrt(8 * 4 * load * (1 - 0.3**2) / (math.pi * 200))
    c, slope = a * math.sqrt(1 - shears[-1] / (mu * load)), mu * 2 * load / (math.pi * a**2)
    (points, tractions), pressures = body.at_nodes(body.contact.traction()), body.nodal_pressures()[1]
    lower = (tractions[:, 1] < 0) & (abs(points[:, 0]) < 0.95 * a)
    x, shear = abs(points[lower, 0]), tractions[lower, 0] / body.modulus
    exact = slope * (np.sqrt(a**2 - x**2) - np.sqrt((c**2 - x**2).clip(min=0)))
    body.shear_error = abs(shear - exact).max() / (slope * math.sqrt(a**2 - c**2))
    body.stick_error = (x[shear > 0.95 * mu * pressures[lower]].min() - c) / h
    if cycles:
        places = places[-1] * (abs(np.linspace(-2, 2, 41)) - 1)
        area = np.trapezoid([shears[-1], *(go(place)[0] for place in places[1:])], places)

        # In a cycle, a point outside of the stick zone goes four times as far as in the first shearing.
        def work(x):
            return slope * math.sqrt(a**2 - x**2) * mu / 8 * (x * math.sqrt(x**2 - c**2) - c**2 * math.acosh(x / c))

        body.loop_error = area / (4 * 2 * quad(work, c, a)[0]) - 1
    return body


def indenter(h=0.02, radius=10.0, dim=2, make=None, comm=WORLD, mesh=None, **options):
    """A rigid ball on a block of radius and height 20, to a contact radius of 0.08. In 2D the model is axisymmetric."""
    body, push = Body(shapes.half_space(h, comm, dim, **mesh or {}), **options), 0.08**2 / radius
    centre = [0] * (dim - 1) + [body.length * (radius - body.load)]
    ball = make(body) if make else cn.Sphere(centre, body.length * radius)
    body.touch(obstacles=[ball], axisymmetric=dim == 2)
    base = body.hold(dim - 1, -20)
    body.set_up(body.hookean(1, 0.3), [*(body.hold(axis, 0, 0, axis) for axis in range(dim - 1)), base])
    body.solve(push)
    force = body.force_on(ball)[-1]
    body.imbalance = force / body.force(base)[-1] - 1
    body.error = force * (4 if dim == 3 else 1) / (4 / 3 / (1 - 0.3**2) * math.sqrt(radius) * push**1.5) - 1
    return body


def punch(h=2.0, mu=0.0, steps=1, comm=WORLD, mesh=None, **options):
    """The rounded punch of NAFEMS, which only contact holds. The axial displacement of the foundation's centre."""
    body = Body(shapes.punch(h, comm, **mesh or {}), **options)
    body.touch(friction=mu, axisymmetric=True)
    young, on_top = body.by_part(lambda p: p[1] > 0, 210000, 70000), body.x[1] > 99.999 * body.length
    work = ufl.conditional(on_top, body.load, 0) * body.u[1] * cn.Axisymmetry(body.y).ds(degree=4)
    body.set_up(body.hookean(young, 0.3) + work, [body.hold(0, 0, 0, 0), body.hold(1, -200)])
    body.solve(*np.linspace(0, 100 * body.modulus, steps + 1)[1:])
    body.sinking = body.displacement_at((0, -1e-6))[1]
    return body
