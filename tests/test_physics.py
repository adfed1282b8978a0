"""`CiarletNecas` on published contact cases: Hertz's closed form, the patch test, and FElupe's C-shape.

Run as a script, this prints the figures of the first two on finer meshes as well.
"""

import logging
import math
import tempfile
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem

import cn_dolfinx as cn

RADIUS, SIDE, YOUNG, POISSON, LOAD = 8, 20, 200, 0.3, 10
HALF_WIDTH, PEAK = 0.96277, 6.6124
PATCH_PRESSURE = 0.01  # Young's modulus is 1, and Poisson's ratio 0


def meshed(build, order=1):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        build(gmsh.model.occ, gmsh.model.mesh)
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(order)
        with tempfile.TemporaryDirectory() as folder:
            gmsh.write(str(Path(folder, "body.msh")))
            return cn.read_mesh(MPI.COMM_SELF, Path(folder, "body.msh")).mesh
    finally:
        gmsh.finalize()


def hertz_mesh(h, apart, edge):
    """The block has columns of width h for |x1| < edge. The disc is in halves, to have nodes on its axis."""

    def size(dim, tag, x1, x2, x3, proposed) -> float:
        away = math.hypot(max(abs(x1) - edge, 0), x2 - apart / 2) - apart - 4 * h
        # Coarse cells at the surface would need many of the penalty's points.
        return min(h + 0.4 * max(away, 0), 6 * h if dim == 1 else 3)

    def build(shapes, mesher):
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        squares = [(2, shapes.addRectangle(left, apart, 0, RADIUS, RADIUS)) for left in (-RADIUS, 0)]
        halves, _ = shapes.intersect([(2, shapes.addDisk(0, RADIUS + apart, 0, RADIUS, RADIUS))], squares)
        strip = (2, shapes.addRectangle(-edge, -4 * h, 0, 2 * edge, 4 * h))
        _, pieces = shapes.fragment([strip, (2, shapes.addRectangle(-SIDE / 2, -SIDE, 0, SIDE, SIDE))], halves)
        shapes.synchronize()
        for _, curve in gmsh.model.getBoundary(pieces[0], oriented=False):
            mesher.setTransfiniteCurve(curve, round(shapes.getMass(1, curve) / h) + 1)
        mesher.setTransfiniteSurface(pieces[0][0][1])
        mesher.setSizeCallback(size)

    return meshed(build, order=2)


def hertz(h):
    """Figures of the pressure, which is summed over the block's columns."""
    apart, columns = 4 * h, math.ceil(1.2 / h) + 1
    mesh = hertz_mesh(h, apart, columns * h)
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(mesh)

    mu = YOUNG / (2 * (1 + POISSON))
    strain = ufl.sym(ufl.grad(u))
    energy = mu * (ufl.inner(strain, strain) + POISSON / (1 - 2 * POISSON) * ufl.tr(strain) ** 2) * ufl.dx(degree=2)
    on_top = x[1] > fem.Constant(mesh, RADIUS + apart - 1e-6)
    energy += ufl.conditional(on_top, LOAD / (2 * RADIUS), 0) * u[1] * ufl.ds(degree=2)
    base = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[1], -SIDE))
    axis = fem.locate_dofs_geometrical(V, lambda p: (abs(p[0]) < 1e-6) & (p[1] > apart / 2))
    guide = fem.dirichletbc(0.0, 2 * axis, V.sub(0))

    # On fine meshes the default eps grows, to save points, and the reach would stop shrinking with h.
    penalty = cn.CiarletNecas(x + u)
    penalty.eps = 0.25
    reach = penalty.eps * penalty.max_distance
    # Only contact holds the disc up, so it starts within the reach.
    u.interpolate(lambda p: np.outer([0, 0.7 * reach - apart], p[1] > apart / 2))
    result = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=[base, guide]).solve(ensure_injective=True)

    force, owned = penalty.force(), mesh.topology.index_map(2).size_local
    x1, x2, _ = force.function_space.tabulate_dof_coordinates()[:owned].T
    edges = h * np.arange(-columns, columns + 1)
    downward = -force.x.array[1::2][:owned] * (x2 < 0) * h**2 / 2
    pressure = np.histogram(x1, edges, weights=downward)[0] / h
    # Half an ellipse is two standard deviations wide on each side. The parabola averages out the points' ripple.
    x1 = edges[1:] - h / 2
    half_width = 2 * math.sqrt(np.average(x1**2, weights=pressure))
    middle = abs(x1) < half_width / 2
    return {
        "half_width": half_width,
        "peak": np.polyfit(x1[middle] ** 2, pressure[middle], 1)[1],
        "extent": h * (np.ptp(np.flatnonzero(pressure)) + 1) / 2,
        "highest": pressure.max(),
        "load": h * pressure.sum(),
        "reach": reach,
        "gap": result.injectivity.min_gap,
    }


def patch(h, free_sides=False):
    """The greatest error of a stress component over the pressure, in three regions. The blocks are meshed h apart."""

    def build(shapes, mesher):
        for bottom, size in ((-0.5, h), (h, h / 1.4)):
            block = shapes.addRectangle(0, bottom, 0, 1, 0.5)
            shapes.synchronize()
            for _, curve in gmsh.model.getBoundary([(2, block)], oriented=False):
                mesher.setTransfiniteCurve(curve, max(round(shapes.getMass(1, curve) / size), 1) + 1)
            mesher.setTransfiniteSurface(block)
            mesher.setRecombine(2, block)

    mesh = meshed(build)
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u, x = fem.Function(V), ufl.SpatialCoordinate(mesh)

    stress = ufl.sym(ufl.grad(u))
    on_top = x[1] > fem.Constant(mesh, 0.5 + h - 1e-6)
    energy = ufl.inner(stress, stress) / 2 * ufl.dx(degree=4)
    energy += ufl.conditional(on_top, PATCH_PRESSURE, 0) * u[1] * ufl.ds(degree=2)
    base = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[1], -0.5))
    if free_sides:
        guide = cn.dirichletbc(V, 0, lambda p: np.isclose(p[1], 0.5 + h), component=0)
    else:
        guide = cn.dirichletbc(V, 0, lambda p: np.isclose(abs(p[0] - 0.5), 0.5), component=0)

    penalty = cn.CiarletNecas(x + u)
    reach = penalty.eps * min(penalty.max_distance, h)
    # Only contact holds the upper block up, so it starts within the reach.
    u.interpolate(lambda p: np.outer([0, reach / 2 - h], p[1] > h / 2))
    result = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=[base, guide]).solve(ensure_injective=True)

    # On rectangles this space holds the stress exactly. It is read at nine nodes a cell.
    S = fem.functionspace(mesh, ("DG", 2, (2, 2)))
    field = fem.Function(S)
    field.interpolate(fem.Expression(stress, S.element.interpolation_points))
    errors = abs(field.x.array.reshape(-1, 4) / PATCH_PRESSURE - [0, 0, 0, -1]).max(axis=1)
    depths = abs(S.tabulate_dof_coordinates()[:, 1] - h / 2) - h / 2

    def error(depth):
        return errors[depths > depth - 1e-9].max()

    found = {"error": error(0.2), "error_two_cells": error(2 * h), "error_anywhere": error(0)}
    return found | {"reach": reach, "gap": result.injectivity.min_gap}


@pytest.mark.long
def test_hertz():
    coarse, fine = hertz(0.16), hertz(0.08)
    assert [coarse["load"], fine["load"]] == pytest.approx([10, 10], rel=1e-6)
    for name, exact in (("half_width", HALF_WIDTH), ("peak", PEAK)):
        assert abs(fine[name] / exact - 1) < min(abs(coarse[name] / exact - 1), 0.05)
    assert HALF_WIDTH < fine["extent"] < coarse["extent"]
    assert 0 < fine["gap"] < fine["reach"] < coarse["gap"]


def test_patch_test():
    found = patch(0.1)
    assert found["error"] < 0.02
    # The estimate in docs/parameters.md, for a pressure of 0.02 shear moduli and two points in a reach.
    assert found["gap"] / found["reach"] == pytest.approx(1 - (0.02 / 5.6) ** (2 / 7) - 1 / 4, abs=0.15)


def test_patch_test_with_free_sides():
    assert patch(0.025, free_sides=True)["error"] < 0.02


@pytest.mark.parametrize("h", [0.1, 0.025])
def test_c_shape(h):
    mesh = cn.create_box_union(MPI.COMM_SELF, [((0, 0), (1, 0.1)), ((0, 0), (0.1, 0.5)), ((0, 0.4), (1, 0.5))], h)
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u = fem.Function(V)
    y = ufl.SpatialCoordinate(mesh) + u
    mu, lam = fem.Constant(mesh, 5 / 14), fem.Constant(mesh, 5 / 3)
    F = ufl.grad(y)
    J = ufl.det(F)
    energy = (mu / 2 * (ufl.inner(F, F) - 2) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)

    def node(x1, x2):
        return fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], x1) & np.isclose(p[1], x2))

    push = fem.dirichletbc(-0.62, 2 * node(1, 0.5) + 1, V.sub(1))
    clamp = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[0], 0))
    penalty = cn.CiarletNecas(y)
    result = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=[clamp, push]).solve(ensure_injective=True)

    (moved,), published = u.x.array.reshape(-1, 2)[node(1, 0.1)], np.array([-0.084, -0.420])
    error, gap = np.linalg.norm(moved - published), result.injectivity.min_gap
    print(f"h={h}  moved={moved}  error={error:.4f}  gap={gap:.4f}")
    assert 0 < gap < penalty.eps * penalty.max_distance < 0.05
    assert error < 0.05 * np.linalg.norm(published) + gap


def show(case, h, figures):
    print(f"{case}  h={h}  " + "  ".join(f"{name}={value:.5g}" for name, value in figures.items()), flush=True)


if __name__ == "__main__":
    logging.getLogger("cn_dolfinx").setLevel(logging.WARNING)
    for h in (0.16, 0.08, 0.04, 0.02):
        show("Hertz", h, hertz(h))
    for free_sides in (False, True):
        for h in (0.1, 0.05, 0.025):
            show(f"patch test, sides {'free' if free_sides else 'on rollers'}", h, patch(h, free_sides))
