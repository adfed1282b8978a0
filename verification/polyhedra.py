"""Polyhedra that meet in degenerate ways, after Erleben's pairs, and an independent distance between convex ones."""

import itertools
import math

import numpy as np
from bodies import Body
from cases import WORLD
from dolfinx.mesh import CellType
from scipy.optimize import nnls

import cn_dolfinx as cn
from cn_dolfinx.meshes.building import distribute

CLEARANCE = 1e-4
_SLOPE = 0.5  # of the sides of a hole and a crack


def _lattice(counts):
    """The points of the unit cube, and the six tetrahedra in each of its boxes."""
    shape = tuple(count + 1 for count in counts)
    numbers, corners = np.arange(math.prod(shape)).reshape(shape), np.indices(counts).reshape(3, -1).T
    paths = np.array([np.cumsum([(0, 0, 0), *order], axis=0) for order in itertools.permutations(np.eye(3, dtype=int))])
    cells = numbers[tuple((corners[:, None, None] + paths).reshape(-1, 3).T)].reshape(-1, 4)
    return np.indices(shape).reshape(3, -1).T / counts, cells


def solid(kind, n=2):
    """Points and tetrahedra between z = -1.5 and a spike, wedge, hole, crack, cliff or plane at the origin."""
    points, cells = _lattice((2 * math.ceil(n / 2),) * 2 + (n,))
    x, y, up = 2 * points[:, 0] - 1, 2 * points[:, 1] - 1, points[:, 2]
    top = _SLOPE * {"hole": np.maximum(abs(x), abs(y)), "crack": abs(x)}.get(kind, 0)
    x = {"spike": x * (1 - up) / 3, "wedge": x * (1 - up) / 3, "cliff": x - 1}.get(kind, x)
    y = y * (1 - up) / 3 if kind == "spike" else y
    points, numbers = np.unique(
        np.column_stack([x, y, up * (1.5 + top) - 1.5]).round(12) + 0.0, axis=0, return_inverse=True
    )
    cells = numbers[cells]
    return points, cells[abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12]


def skin(points, cells):
    """The points and the outer triangles."""
    sides = np.sort(cells[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3), axis=1)
    sides, counts = np.unique(sides, axis=0, return_counts=True)
    return points, sides[counts == 1]


def mesh_of(parts, comm):
    """From the points and tetrahedra of separate parts."""
    starts = np.cumsum([0] + [len(points) for points, _ in parts])
    cells = np.concatenate([cells + start for (_, cells), start in zip(parts, starts, strict=False)])
    arrays = cells, np.concatenate([points for points, _ in parts])
    return distribute(comm, CellType.tetrahedron, *(each[: len(each) * (comm.rank == 0)] for each in arrays))


def press(
    upper, lower, turn=0.0, aside=(0, 0), pushes=(0.025, 0.05), n=2, rigid=False, friction=0.0, comm=WORLD, **options
):
    """Hang one solid upside down, turned about z, over another, and push its base down. ``forces`` are on that base."""
    (points, cells), below, (cos, sin) = solid(upper, n), solid(lower, n), (math.cos(turn), math.sin(turn))
    points = points @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, -1]]) + [*aside, CLEARANCE]
    body = Body(mesh_of([(points, cells)] + [below] * (not rigid), comm), **{"degree": 1} | options)
    body.touch(obstacles=[cn.RigidSurface(skin(body.length * below[0], below[1]))] * rigid, friction=friction)
    body.top = body.hold(2, 1.5 + CLEARANCE, [0, 0, -body.load])
    body.set_up(body.neo_hookean(), [body.top] + ([] if rigid else [body.hold(2, -1.5)]))
    forces = []
    body.results = cn.step_load(
        body.problem, body.load, pushes, lambda *_: forces.append(body.force(body.top)), progress=False
    )
    body.forces = np.array(forces)
    return body


def distance(first, second):
    """Between the convex hulls of two sets of points: that of the origin from the hull of their differences."""
    differences = (first[:, None] - second).reshape(-1, 3)
    weights = nnls(np.vstack([differences.T, np.ones(len(differences))]), [0, 0, 0, 1])[0]
    return np.linalg.norm(weights @ differences) / weights.sum()
