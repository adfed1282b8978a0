"""Contact problems with known answers, solved with defaults only.

Each returns the solved ``Body`` with its figures as attributes. Further keywords choose the degree, the units and the
solver; ``mesh`` holds options for Gmsh.
"""

import math

from mpi4py import MPI

import numpy as np
import shapes
import ufl
from bodies import LAMBDA, MU, Body
from dolfinx import fem
from dolfinx.mesh import CellType
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD


def _squeezed(body, energy, axis, low, high):
    """Clamp two opposite ends, and let the load move the upper one inwards."""
    moved = body.hold(axis, high, [-body.load if k == axis else 0 for k in range(body.dim)])
    body.set_up(energy, [body.hold(axis, low), moved])
    return moved


def foam(h=0.1, steps=9, comm=WORLD, mesh=None, **options):
    """The forces at 45% and 55% of compression."""
    body = Body(shapes.foam(h, comm, **mesh or {}), **options)
    top = _squeezed(body, body.neo_hookean(), 1, 0, 3)
    body.forces = []
    for start, end, count in ((0, 1.35, steps), (1.35, 1.65, max(1, steps // 4))):
        body.results += cn.step_load(body.problem, body.load, np.linspace(start, end, count + 1)[1:], progress=False)
        body.forces.append(body.force(top)[1])
    return body


def notch(h=0.08, loads=(0.3,), comm=WORLD, mesh=None, **options):
    body = Body(shapes.notch(h, comm, **mesh or {}), **options)
    body.end = _squeezed(body, body.neo_hookean(), 0, 0, 2)
    body.solve(*loads)
    body.reaction = body.force(body.end)[0]
    return body


def crack(n=12, push=0.2, cell=CellType.triangle, comm=WORLD, **options):
    """The error of the force against that of the block without the crack."""
    dim = 2 if cell in (CellType.triangle, CellType.quadrilateral) else 3
    halves = [((x, 0, 0)[:dim], (x + 1, 1, 0.5)[:dim], (n, n, n // 2)[:dim]) for x in (0, 1)]
    forces = []
    for tip in (1, 0.5):
        body = Body(shapes.grids(halves, cell, comm, welded=lambda p, tip=tip: p[1] < tip + 1e-9), **options)
        end = _squeezed(body, body.neo_hookean(), 0, 0, 2)
        body.solve(0, push)
        forces.append(body.force(end)[0])
    body.error = forces[1] / forces[0] - 1
    return body


def crease(h=0.01, steps=9, shrink=0.45, comm=WORLD, mesh=None, **options):
    body = Body(shapes.crease(h, comm, **mesh or {}), **options)
    right = body.hold(0, 2, -body.load, 0)
    body.set_up(body.neo_hookean(1, 50), [body.hold(0, 0, 0, 0), body.hold(1, 0, 0, 1), right])
    body.results += cn.step_load(body.problem, body.load, np.linspace(0, 2 * shrink, steps + 1)[1:], progress=False)
    body.reaction = body.force(right)[0]
    return body


def stack(cell, counts, apart, comm=WORLD, **options):
    """Two blocks of height 1/2 and width 1, on rollers at their base and at one side along each axis."""
    dim = 2 if cell in (CellType.triangle, CellType.quadrilateral) else 3
    parts = [
        ((0,) * (dim - 1) + (base,), (1,) * (dim - 1) + (base + 0.5,), (n,) * (dim - 1) + (math.ceil(n / 2),))
        for base, n in zip((0, 0.5 + apart), counts, strict=True)
    ]
    body = Body(shapes.grids(parts, cell, comm), **options)
    body.top = body.hold(dim - 1, 1 + apart, -body.load, dim - 1)
    return body, [*(body.hold(axis, 0, 0, axis) for axis in range(dim)), body.top]


def blocks(strains, apart, counts=(4, 6), cell=CellType.triangle, lam=LAMBDA, confined=False, comm=WORLD, **options):
    """For each strain the error of the force, against uniaxial stress or, if confined, uniaxial strain."""
    body, bcs = stack(cell, counts, apart, comm, **options)
    sides = body.dim - 1
    body.set_up(body.neo_hookean(MU, lam), bcs + [body.hold(axis, 1, 0, axis) for axis in range(sides * confined)])
    body.errors = []
    for strain in strains:
        body.solve(apart + strain)
        stretch = 1 - strain
        wide = brentq(lambda w, s=stretch: MU * (w**2 - 1) + lam * math.log(s * w**sides), 0.5, 9, xtol=1e-15)
        exact = MU * (stretch - 1 / stretch) + lam * math.log(stretch * (1 if confined else wide**sides)) / stretch
        body.errors.append(body.force(body.top)[-1] / exact - 1)
    return body


def patch(counts=(5, 7), strain=0.01, apart=0.0, cell=CellType.quadrilateral, comm=WORLD, **options):
    """The greatest error of any stress at the corners of any cell, and of the pressure."""
    body, bcs = stack(cell, counts, apart, comm, **options)
    body.set_up(body.hookean(1, 0), bcs)
    body.solve(apart + strain)
    stress = fem.Function(fem.functionspace(body.mesh, ("DG", 1, (body.dim, body.dim))))
    stress.interpolate(fem.Expression(body.stress(1, 0), stress.function_space.element.interpolation_points))
    errors = stress.x.array.reshape(-1, body.dim**2) / (body.modulus * strain) + np.eye(body.dim**2)[-1]
    body.error = comm.allreduce(abs(errors).max(initial=0), op=MPI.MAX)
    points, pressures = body.nodal_pressures()
    body.pressure_error = abs(pressures[abs(points[:, body.dim - 1] - 0.5) < 1e-9] / strain - 1).max()
    return body


def hertz(h=0.04, push=0.19, apart=0.0, comm=WORLD, mesh=None, **options):
    """The errors of the half-width, and of the nodal pressures in the inner 80% over the peak."""
    body = Body(shapes.hertz(h, comm, apart, **mesh or {}), **options)
    top = _squeezed(body, body.hookean(200, 0.3), 1, -20, 8 + apart)
    body.solve(apart + push)
    load = body.line_load = -body.force(top)[1]
    half_width = math.sqrt(8 * 8 * load * (1 - 0.3**2) / (math.pi * 200))
    # Half an ellipse is two standard deviations wide on each side.
    pressure, ds = body.contact.pressure(), ufl.ds(degree=4)
    variance = body.integral(pressure * body.x[0] ** 2 * ds) / body.integral(pressure * ds)
    body.width_error = 2 * math.sqrt(variance) / body.length / half_width - 1
    points, pressures = body.nodal_pressures()
    inner, peak = (abs(points[:, 0]) < 0.8 * half_width) & (pressures > 0), 2 * load / (math.pi * half_width)
    body.pressure_error = abs(pressures[inner] / peak - np.sqrt(1 - (points[inner, 0] / half_width) ** 2)).max()
    return body


def ironing(h=0.1, ratio=10, lam=LAMBDA, steps=(4, 24), slide=1.2, mu=0.0, comm=WORLD, mesh=None, **options):
    """The last force, the range of F1 / F2 over the second half of the slide, and the most Newton steps."""
    body = Body(shapes.iron(h, comm, **mesh or {}), **options)
    body.touch(friction=mu)
    moduli = [body.by_part(lambda p: p[1] > 0, ratio * iron, slab) for iron, slab in ((MU, MU), (LAMBDA, lam))]
    shift = [slide * ufl.max_value(body.load - 1, 0), -0.2 * ufl.min_value(body.load, 1)]
    top, forces = body.hold(1, 0.501, shift), []
    body.set_up(body.neo_hookean(*moduli), [body.hold(1, -1), top])
    loads = np.concatenate([start + np.linspace(0, 1, count + 1)[1:] for start, count in enumerate(steps)])
    body.solve(*loads, callback=lambda: forces.append(body.force(top)))
    body.reaction, body.most_steps = forces[-1], max(result.iterations for result in body.results)
    ratios = np.divide(*np.transpose(forces[-steps[1] // 2 :]))
    places = np.arange(len(ratios))
    body.ripple, body.ripple_about_trend = (
        np.ptp(ratios),
        np.ptp(ratios - np.polyval(np.polyfit(places, ratios, 1), places)),
    )
    return body


def rings(h=0.08, pressure=1e-3, interference=0.0, comm=WORLD, mesh=None, **options):
    """The greatest error of a nodal pressure between two rings, under an outer pressure or in a shrink fit."""
    body = Body(shapes.rings(h, comm, interference, **mesh or {}), **options)
    x, young, poisson = body.x, 1.0, 0.2
    is_outer = ufl.dot(x, x) > fem.Constant(body.mesh, (0.99 * body.length) ** 2)
    work = ufl.conditional(is_outer, body.load, 0) * ufl.dot(body.u, ufl.FacetNormal(body.mesh)) * ufl.ds(degree=4)
    body.set_up(body.hookean(young, poisson) + work, [body.hold(axis, 0, 0, axis) for axis in range(2)])
    body.solve(pressure * body.modulus)

    # Lame's radial displacement at r of a ring from a to b, for a unit force per angle at the radius c.
    def give(a, b, r, c):
        inner, outer = (1 / a, 0) if c == a else (0, 1 / b)
        uniform, decaying = inner * a**2 - outer * b**2, (inner - outer) * a**2 * b**2
        return (1 + poisson) / young * ((1 - 2 * poisson) * uniform * r + decaying / r) / (b**2 - a**2)

    rim = 0.6 + interference
    force = (interference - pressure * give(0.6, 1, 0.6, 1)) / (give(0.6, 1, 0.6, 0.6) - give(0.2, rim, rim, rim))
    radius = rim + force * give(0.2, rim, rim, rim)
    points, pressures = body.nodal_pressures()
    on_rims = (abs(np.linalg.norm(points, axis=1)[:, None] - [0.6, rim]) < 1e-7).any(axis=1)
    body.error = abs(pressures[on_rims & (pressures > 0)] * radius / force - 1).max()
    return body


def c_shape(h=0.025, steps=1, cell=CellType.quadrilateral, comm=WORLD, **options):
    """The displacement of the point (1, 0.1)."""
    boxes = [((0, 0), (0.1, 0.5)), ((0, 0), (1, 0.1)), ((0, 0.4), (1, 0.5))]
    body = Body(cn.create_box_union(comm, boxes, h, cell), **options)
    corner = fem.locate_dofs_geometrical(body.V, lambda p: p[0] + p[1] > 1.4999 * body.length)
    push = fem.dirichletbc(body.load, 2 * corner + 1, body.V.sub(1))
    body.set_up(body.neo_hookean(5 / 14, 5 / 3), [body.hold(0, 0), push])
    body.solve(*np.linspace(0, -0.62 * body.length, steps + 1)[1:])
    body.tip = body.displacement_at((1, 0.1))
    return body


def cylinders(h=0.35, steps=1, comm=WORLD, mesh=None, **options):
    body = Body(shapes.cylinders(h, comm, **mesh or {}), **options)
    upper = [body.hold(1, at, [0, 0, -body.load]) for at in (-2, 2)]
    body.set_up(body.neo_hookean(), [*(body.hold(0, at) for at in (-2, 2)), *upper])
    body.solve(*np.linspace(0, 0.6, steps + 1)[1:])
    body.reaction = body.force(upper)[2]
    return body


def ball(h=0.03, push=0.02, apart=0.0, dim=3, comm=WORLD, mesh=None, **options):
    """The force of a whole ball on a cylinder, both with E = 1 and nu = 0.3. In 2D the model is axisymmetric."""
    body = Body(shapes.ball(h, comm, dim, apart, **mesh or {}), **options)
    body.touch(axisymmetric=dim == 2)
    energy = body.hookean(1, 0.3)
    top = body.hold(dim - 1, 1 + apart, -body.load, dim - 1)
    body.set_up(
        energy, [*(body.hold(axis, 0, 0, axis) for axis in range(dim - 1)), body.hold(dim - 1, -1, 0, dim - 1), top]
    )
    body.solve(apart + push)
    body.reaction = (4 if dim == 3 else 1) * body.force(top)[-1]
    return body


def pointed(kind, cell=CellType.triangle, n=4, push=0.1, offset=0.13, steps=1, comm=WORLD, **options):
    """Two unit blocks, 0.05 apart, that meet with a corner or a ridge. The far half of each is held.

    ``kind`` is "corner on face", "corner on corner" or, in 3D, "ridge across ridge".
    """
    dim = 2 if cell in (CellType.triangle, CellType.quadrilateral) else 3
    parts = [((start,) * dim, (start + 1,) * dim, (count,) * dim) for start, count in ((0, n), (2, n + 1))]
    mesh = shapes.grids(parts, cell, comm)
    on_corner = (
        Rotation.from_euler("z", 45, degrees=True) if dim == 2 else Rotation.align_vectors((0, 0, 1), (1, 1, 1))[0]
    )
    turns = {
        "corner on face": (Rotation.identity(), on_corner),
        "corner on corner": (on_corner, on_corner),
        "ridge across ridge": (
            Rotation.from_euler("x", 45, degrees=True),
            Rotation.from_euler("yz", (45, 10), degrees=True),
        ),
    }[kind]
    x, is_upper = mesh.geometry.x, mesh.geometry.x[:, 0] > 1.5
    for turn, chosen, centre, side in zip(turns, (~is_upper, is_upper), (0.5, 2.5), (-1, 1), strict=True):
        matrix = turn.as_matrix()[:dim, :dim]
        x[chosen, :dim] = (x[chosen, :dim] - centre) @ matrix.T
        x[chosen, dim - 1] += side * (abs(matrix[-1]).sum() / 2 + 0.025)
    x[is_upper, : dim - 1] += offset * np.array([1, 0.6])[: dim - 1]
    body = Body(mesh, **options)

    def far(side):
        return lambda p: side * p[dim - 1] > 0.6 * body.length

    moved = cn.dirichletbc(body.V, [0] * (dim - 1) + [-body.load * body.length], far(1))
    held = cn.dirichletbc(body.V, [0] * dim, far(-1))
    body.set_up(body.neo_hookean(), [held, moved])
    body.solve(*0.05 + np.linspace(0, push, steps + 1)[1:])
    body.reaction, body.opposite = body.force(moved), body.force(held)
    return body


def sheets(count=3, thickness=0.02, n=10, cell=CellType.quadrilateral, push=0.5, comm=WORLD, **options):
    """Cantilevers one cell thick, a thickness apart. The end of the top one goes down past all the others."""
    dim = 2 if cell in (CellType.triangle, CellType.quadrilateral) else 3
    parts = [
        (
            (0, 0, 2 * k * thickness)[3 - dim :],
            ((1, 0.2)[: dim - 1] + ((2 * k + 1) * thickness,)),
            (n + k, 2)[: dim - 1] + (1,),
        )
        for k in range(count)
    ]
    body = Body(shapes.grids(parts, cell, comm), **options)
    top = (2 * count - 2) * thickness * body.length
    end = cn.dirichletbc(
        body.V, -body.load * body.length, lambda p: (p[0] > 0.999 * body.length) & (p[dim - 1] > top * 0.999), dim - 1
    )
    body.set_up(body.neo_hookean(), [body.hold(0, 0), end])
    body.solve(push)
    body.tip = body.displacement_at((1, 0.1)[: dim - 1] + (0,))
    return body
