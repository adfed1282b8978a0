"""The boundary of the mesh, gathered on rank 0."""

from dataclasses import dataclass

import basix
import numpy as np

from cn_dolfinx.injectivity.bernstein import simplex
from cn_dolfinx.injectivity.patches import MOST_SPLITS, Patches, area_vectors
from cn_dolfinx.meshes.cells import boundary_sides, cell_names, determinant
from cn_dolfinx.spaces.deformation import Deformation

_SIDES = 8  # the power of two that holds the sides of any cell


@dataclass(frozen=True)
class Boundary:
    """One patch for each facet, or two for a quadrilateral, in an order that does not depend on the ranks.

    Attributes:
        patches: Deformed.
        reference: The same, undeformed.
        facets: The key of each one's facet: 8 * original cell index + side.
        places: The reference position of that facet's centre.
    """

    patches: Patches
    reference: Patches
    facets: np.ndarray
    places: np.ndarray


def _labels(nodes: np.ndarray) -> np.ndarray:
    """Scattered numbers for nodes, such that the means of two are new names for some levels of midpoints."""
    mixed = (nodes.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(3 + MOST_SPLITS)).astype(np.int64) << MOST_SPLITS


def gather_boundary(y: Deformation) -> Boundary | None:
    """The whole boundary. Collective; None except on rank 0."""
    mesh, dim, cell = y.mesh, y.dim, y.mesh.basix_cell()
    vertices, facets = basix.geometry(cell), basix.topology(cell)[dim - 1]
    pieces = [list(range(dim))] if len(facets[0]) == dim else [[0, 1, 3], [0, 3, 2]]
    basis = simplex(dim, y.degree * len(pieces))
    cells, sides = boundary_sides(mesh)
    mirrored = determinant(y.geometry.derivatives(vertices.mean(axis=0, keepdims=True), cells))[:, 0] < 0
    parts = []
    for side, (facet, normal) in enumerate(zip(facets, basix.cell.facet_outward_normals(cell), strict=True)):
        for piece, flip in [(piece, flip) for piece in pieces for flip in (False, True)]:
            chosen, corners = cells[(sides == side) & (mirrored == flip)], np.array(facet)[piece]
            if not len(chosen):
                continue
            if (area_vectors(vertices[None, corners])[0] @ normal < 0) != flip:
                corners = corners[::-1]
            nets = [basis.from_values @ z.values(basis.lattice @ vertices[corners], chosen) for z in (y, y.geometry)]
            nodes = mesh.geometry.input_global_indices[y.geometry.nodes[chosen][:, corners]]
            keys = _SIDES * cell_names(mesh)[chosen] + side
            places = y.geometry.values(vertices[facet].mean(axis=0, keepdims=True), chosen)[:, 0]
            parts.append((*nets, nodes, keys, places))
    gathered = y.comm.gather(parts)
    if gathered is None:
        return None
    columns = [np.concatenate(column) for column in zip(*(part for rank in gathered for part in rank), strict=True)]
    after, before, nodes, keys, places = (column[np.lexsort(columns[2].T)] for column in columns)
    deformed, reference = (
        Patches(basis, net, _labels(nodes), np.arange(len(net)), np.linalg.norm(np.ptp(net, axis=1), axis=1))
        for net in (after, before)
    )
    return Boundary(deformed, reference, keys, places)
