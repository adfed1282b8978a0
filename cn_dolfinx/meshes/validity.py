"""Cells that are folded, in themselves or onto a neighbour, before any deformation."""

import itertools
from weakref import WeakKeyDictionary

import basix
import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.meshes.cells import (
    CHUNK,
    SIMPLICES,
    cell_facets,
    chunks,
    determinants,
    geometry_map,
    midpoints,
    owned_cells,
    side_normals,
)
from cn_dolfinx.spaces.control_points import determinant_net

_STEPS = 4  # of the lattice along an edge, for each degree of the geometry: more than the degree of the Jacobian
_ROUNDING = 1e-9  # of a cell's largest Jacobian, so that a straight corner or a quarter-point node is no fold
_SAME_SIDE = 1.5  # the length of the sum of two unit normals, which is 0 or 2; at the boundary it is 1

_INVERTED = (
    "its Jacobian changes sign, so it folds over itself or a neighbour before any deformation. The mesh is at fault. "
    "Refine it there, untangle curved cells (in Gmsh, Mesh.HighOrderOptimize = 2), or use straight triangles or "
    "tetrahedra."
)


_turned: WeakKeyDictionary[Mesh, tuple[np.ndarray, tuple[float, ...] | None]] = WeakKeyDictionary()


def _find_turned(mesh: Mesh) -> tuple[float, ...] | None:
    dim, cells, facets, geometry = mesh.topology.dim, owned_cells(mesh), cell_facets(mesh), geometry_map(mesh)
    # The outward normals of the two cells at a facet cancel, unless both lie on one side of it.
    sums = la.vector(mesh.topology.index_map(dim - 1), dim)
    for part, side in itertools.product(chunks(cells), range(facets.shape[1])):
        outward = side_normals(geometry, mesh, part, np.full(len(part), side))
        np.add.at(sums.array.reshape(-1, dim), facets[part, side], outward)
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    counts = (np.linalg.norm(sums.array.reshape(-1, dim), axis=1) > _SAME_SIDE)[facets[cells]].sum(axis=1)
    worst = np.flatnonzero(counts == counts.max(initial=1))
    found = [(-counts[cell], tuple(at.tolist())) for cell, at in zip(worst, midpoints(mesh, worst), strict=True)]
    found = mesh.comm.allreduce(sorted(found)[:1])
    return min(found)[1] if found else None


def turned_cell(mesh: Mesh) -> tuple[float, ...] | None:
    """The middle of a cell that lies on the same side of a facet as its neighbour, or None. Collective."""
    if on_any_rank(mesh.comm, mesh not in _turned or not np.array_equal(_turned[mesh][0], mesh.geometry.x)):
        _turned[mesh] = mesh.geometry.x.copy(), _find_turned(mesh)
    return _turned[mesh][1]


def _may_fold(mesh: Mesh) -> np.ndarray:
    """The owned cells, without those whose Jacobian has Bernstein coefficients of one sign."""
    geometry, cells = geometry_map(mesh), owned_cells(mesh)
    if (net := determinant_net(mesh.basix_cell(), geometry.element.degree)) is None:
        return cells[:0]
    doubtful = []
    for part in chunks(cells):
        coefficients = determinants([geometry], net.points, part) @ net.coarse.T
        doubtful.append(part[~(coefficients * coefficients[:, :1] > 0).all(axis=1)])
    return np.concatenate(doubtful)


def inverted_cell(mesh: Mesh) -> tuple[float, ...] | None:
    """A point of a cell within which the geometry's Jacobian changes sign, or else :func:`turned_cell`.

    The Jacobian is sampled on a lattice that includes the cell's boundary. The order of a cell's nodes is free.

    Collective. All ranks get the same point, which is that of the deepest fold.
    """
    geometry = geometry_map(mesh)
    degree = geometry.element.degree
    if degree == 1 and mesh.topology.cell_type in SIMPLICES:
        return turned_cell(mesh)
    lattice = basix.create_lattice(mesh.basix_cell(), _STEPS * degree, basix.LatticeType.equispaced, True)
    folds = []
    for cells in chunks(_may_fold(mesh), CHUNK * len(geometry.element.points) // len(lattice)):
        jacobians = determinants([geometry], lattice, cells)
        jacobians *= np.where(jacobians.sum(axis=1, keepdims=True) < 0, -1, 1)
        jacobians /= np.maximum(abs(jacobians).max(axis=1, keepdims=True), np.finfo(float).tiny)
        if (depth := jacobians.min(initial=0)) < -_ROUNDING:
            cell, point = np.unravel_index(jacobians.argmin(), jacobians.shape)
            folds.append((depth, tuple(geometry.values(lattice[[point]], cells[[cell]])[0, 0].tolist())))
    folds = mesh.comm.allreduce(folds)
    return min(folds)[1] if folds else turned_cell(mesh)


def describe_inverted(place: tuple[float, ...]) -> str:
    """What messages say of an inverted cell."""
    return f"the cell at ({', '.join(f'{value:.6g}' for value in place)}) is inverted: {_INVERTED}"
