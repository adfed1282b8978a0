"""Meshes of several parts with unlike grids, and the relations of constraints as matrices."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from scipy.spatial.transform import Rotation

import cn_dolfinx as cn
from cn_dolfinx.meshes.building import distribute
from verification.bodies import LAMBDA, MU

DIMS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}


def grid(cell, counts, lower=0.0, upper=1.0, warp=None, order=1, keep=None):
    """The cells and points of a box. ``warp`` maps the points, and ``keep`` chooses cells by their middles."""
    dim = DIMS[cell]
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    V = fem.functionspace(create(MPI.COMM_SELF, *counts[-dim:], dmesh.CellType[cell]), ("Lagrange", order))
    lower, upper = (
        np.broadcast_to(each, 3)[-dim:] if np.size(each) != 2 else np.array(each) for each in (lower, upper)
    )
    cells, points = V.dofmap.list, lower + (upper - lower) * V.tabulate_dof_coordinates()[:, :dim].round(14) + 0.0
    if keep:
        used, cells = np.unique(cells[keep(points[cells].mean(axis=1).T)], return_inverse=True)
        points = points[used]
    return cells, warp(points) if warp else points


def assembly(cell, *grids, order=1, comm=MPI.COMM_WORLD):
    """One mesh, in which each grid has nodes of its own, unless it has the same one twice, as a closed ring has."""
    cells, points, count = [], [], 0
    for own, places in grids:
        _, firsts, numbers = np.unique((places / np.ptp(places)).round(9) + 0.0, True, True, axis=0)
        cells.append(count + numbers.ravel()[own])
        points.append(places[firsts])
        count += len(firsts)
    cells, points = (np.concatenate(each)[: None if comm.rank == 0 else 0] for each in (cells, points))
    return distribute(comm, dmesh.CellType[cell], cells, points, order)


def stack(cell, lower=(3, 2, 1), upper=(4, 5, 1), warp=None, order=1, comm=MPI.COMM_WORLD):
    """The unit square or cube, cut at half its height. In 2D the first of three numbers is left out."""
    below, above = grid(cell, lower, 0, (1, 1, 0.5), warp, order), grid(cell, upper, (0, 0, 0.5), 1, warp, order)
    return assembly(cell, below, above, order=order, comm=comm)


def polar(points):
    """From the angle, in turns, and the radius, which are the last two coordinates."""
    angles, radii = 2 * np.pi * points[:, -2], points[:, -1]
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), points[:, :-2]])


def uneven(points):
    """Distorts a grid within the unit box, and keeps its faces and heights."""
    bumps = np.sin(np.pi * points[:, :-1]) * (0.04 + 0.06 * points[:, -2::-1])
    return points + np.pad(bumps, ((0, 0), (0, 1)))


def turn(dim, angle=0.7):
    return Rotation.from_rotvec(angle * np.array([0, 0, 1] if dim == 2 else [0.6, -0.48, 0.64])).as_matrix()[:dim, :dim]


def space(mesh, degree):
    return fem.functionspace(mesh, ("Lagrange", degree, (mesh.geometry.dim,)))


def level(height, axis):
    return lambda x: np.isclose(x[axis], height)


def everywhere(x):
    return np.full(x.shape[1], True)


def on_all_ranks(V, values):
    return np.concatenate(V.mesh.comm.allgather(values[: V.dofmap.index_map.size_local]))


def node_places(V):
    return on_all_ranks(V, V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim])


def affine_misfit(constraint, V, freedoms=lambda shift, matrix: []):
    """Of the relations, for a random affine field."""
    places, random = node_places(V), np.random.default_rng(1)
    shift, matrix = random.normal(size=places.shape[1]) * np.ptp(places), random.normal(size=(places.shape[1],) * 2)
    values = np.append(shift + places @ matrix.T, freedoms(shift, matrix))
    return abs(constraint.relations.matrix @ values).max() / np.ptp(places)


def unlike(points):
    """Distorts a grid within the unit box, so that opposite faces differ."""
    return points + 0.08 * np.sin(np.pi * points) * np.roll(points, 1, axis=1)


def solved(energy, u, bcs, as_residual=False, **options):
    if as_residual:
        problem = cn.NonlinearProblem(ufl.derivative(energy, u), u, bcs=bcs, **options)
    else:
        problem = cn.MinimizationProblem(energy, u, bcs=bcs, **options)
    problem.solve()
    return problem


def piola(F):
    """Of ``Body.neo_hookean``."""
    return MU * F + (LAMBDA * np.log(np.linalg.det(F)) - MU) * np.linalg.inv(F).T


def moved_by(V, matrix, where):
    return cn.dirichletbc(V, fem.Constant(V.mesh, np.array(matrix, float)) * ufl.SpatialCoordinate(V.mesh), where)


def taylor_hood(mesh):
    """The unknown and the residual of incompressible rubber with the shear modulus 1, in 2D."""
    elements = [basix.ufl.element("Lagrange", mesh.basix_cell(), k, shape=shape) for k, shape in [(2, (2,)), (1, ())]]
    w = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(elements)))
    u, p = ufl.split(w)
    F = ufl.Identity(2) + ufl.grad(u)
    return w, ufl.derivative((ufl.inner(F, F) / 2 - (1 + p) * (ufl.det(F) - 1)) * ufl.dx(degree=4), w)
