"""The lengths that decide how finely contact must be resolved: cell sizes, thickness, and gaps between parts."""

import itertools
import math
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from cn_dolfinx.core.parallel import global_quantiles, on_any_rank
from cn_dolfinx.meshes.cells import (
    BOXES,
    boundary_sides,
    cell_volumes,
    chunks,
    determinant,
    diameter,
    geometry_map,
    owned_cells,
    side_normals,
)
from cn_dolfinx.search.exchange import Route
from cn_dolfinx.search.regions import SharedTree

_CANDIDATES = 6  # facets round a probe: as many as meet at a vertex of a surface of triangles


@dataclass(frozen=True)
class Survey:
    """Measures of the undeformed body. Scalars are the same on all ranks.

    Attributes:
        sizes: For each owned cell, the distance from its midpoint to the next in its coarsest direction.
        at_surface: For each owned cell, whether it touches the boundary.
        cells: For each owned boundary facet, its cell.
        gaps: For each of those facets, the distance to a surface that faces it, or inf.
        fine_size: The size that a tenth of the boundary's cells do not exceed.
        thickness: Twice the volume over the surface, which for a sheet is its thickness.
    """

    sizes: np.ndarray
    at_surface: np.ndarray
    cells: np.ndarray
    gaps: np.ndarray
    fine_size: float
    thickness: float
    diameter: float


def _cell_sizes(mesh: Mesh) -> np.ndarray:
    cell, dim, geometry = mesh.basix_cell(), mesh.topology.dim, geometry_map(mesh)
    midpoint, sizes = basix.geometry(cell).mean(axis=0, keepdims=True), []
    for part in chunks(owned_cells(mesh)):
        axes = geometry.derivatives(midpoint, part)[:, 0]
        longest = np.linalg.norm(axes, axis=1).max(axis=1)
        if mesh.topology.cell_type not in BOXES:
            for a, b in itertools.combinations(range(dim), 2):
                longest = np.maximum(longest, np.linalg.norm(axes[:, :, a] - axes[:, :, b], axis=1))
            longest = np.maximum(longest / math.sqrt(dim), abs(determinant(axes)) ** (1 / dim))
        sizes.append(longest)
    return np.concatenate(sizes)


def _facets(mesh: Mesh, cells: np.ndarray, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The middles, outward normals and areas of boundary facets."""
    cell, dim, geometry = mesh.basix_cell(), mesh.topology.dim, geometry_map(mesh)
    vertices = np.array(basix.topology(cell)[dim - 1])
    corners = np.take_along_axis(geometry.values(basix.geometry(cell), cells), vertices[sides, :, None], 1)
    if dim == 2:
        areas = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    else:
        # Half the cross product of the diagonals; a triangle counts as having its last corner twice.
        areas = np.linalg.norm(np.cross(corners[:, -1] - corners[:, 0], corners[:, 2] - corners[:, 1]), axis=1) / 2
    return corners.mean(axis=1), side_normals(geometry, mesh, cells, sides), areas


def _facing_gaps(comm: MPI.Comm, mine: np.ndarray, dim: int, farthest: float) -> np.ndarray:
    """Rows hold a facet's middle, normal and size. Probes move out along the normals, and look for opposite ones."""
    tree, gaps = SharedTree(comm, mine[:, :dim]), np.full(len(mine), np.inf)
    middles, normals, sizes = mine[:, :dim], mine[:, dim:-1], mine[:, -1]
    distance, open_ = 0.37 * sizes, np.arange(len(mine))
    while on_any_rank(comm, len(open_)):
        ids = tree.nearest(middles[open_] + distance[open_, None] * normals[open_], _CANDIDATES)
        route = Route(comm, np.where(ids < 0, ids[:, :1], ids).ravel())
        other, normal = route.fetch(mine[route.rows]).reshape(*ids.shape, mine.shape[1]), normals[open_, None]
        offset, size = other[..., :dim] - middles[open_, None], np.maximum(other[..., -1], sizes[open_, None])
        ahead = (offset * normal).sum(axis=2)
        aside = np.linalg.norm(offset - ahead[..., None] * normal, axis=2)
        facing = ((other[..., dim:-1] * normal).sum(axis=2) < -0.83) & (ahead > -1e-3 * size)
        gaps[open_] = np.where(facing & (aside < 0.9 * size + 0.4 * ahead), abs(ahead), np.inf).min(axis=1)
        distance *= 2
        open_ = open_[np.isinf(gaps[open_]) & (distance[open_] < farthest)]
    return gaps


def _at_surface(mesh: Mesh, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    topology, marks = basix.topology(mesh.basix_cell()), la.vector(mesh.geometry.index_map())
    corners = mesh.geometry.dofmaps[0][owned_cells(mesh), : len(topology[0])]
    marks.array[corners[cells[:, None], np.array(topology[-2])[sides]]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array[corners].any(axis=1)


def survey(mesh: Mesh) -> Survey:
    """Measure a mesh. Collective."""
    comm, dim = mesh.comm, mesh.topology.dim
    sizes, (cells, sides) = _cell_sizes(mesh), boundary_sides(mesh)
    middles, normals, areas = _facets(mesh, cells, sides)
    mine = np.column_stack([middles, normals, sizes[cells]])
    volume, area = comm.allreduce(np.array([cell_volumes(mesh, owned_cells(mesh)).sum(), areas.sum()]))

    length = diameter(mesh)
    fine_size = global_quantiles(comm, sizes[cells], np.array([0.1])).item()
    gaps = _facing_gaps(comm, mine, dim, length / 2)
    return Survey(sizes, _at_surface(mesh, cells, sides), cells, gaps, fine_size, 2 * volume / area, length)
