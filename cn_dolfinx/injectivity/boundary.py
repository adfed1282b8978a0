"""The boundary of a rank's cells, as patches."""

from dataclasses import dataclass, replace

import basix
import numpy as np

from cn_dolfinx.injectivity.bernstein import Simplex, simplex
from cn_dolfinx.injectivity.patches import MOST_SPLITS, Patches, area_vectors
from cn_dolfinx.meshes.cells import boundary_sides, cell_names, determinant
from cn_dolfinx.spaces.deformation import Deformation

_SIDES = 8  # the power of two that holds the sides of any cell
ON_RIM, FUSED = 1, 2
_RIMS = FUSED + 1


@dataclass(frozen=True)
class Boundary:
    """One patch for each facet, or two for a quadrilateral.

    Attributes:
        patches: Deformed.
        reference: The same, undeformed.
        facets: The key of each one's facet: 8 * original cell index + side.
        places: The reference position of that facet's centre.
        images: The number of the periodic image that each belongs to; 0 for the mesh itself.
        rims: ON_RIM if one has a corner on a glued facet, FUSED if both sides of the seam share that corner; else 0.
    """

    patches: Patches
    reference: Patches
    facets: np.ndarray
    places: np.ndarray
    images: np.ndarray
    rims: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Boundary":
        patches, reference = (_numbered(each[rows]) for each in (self.patches, self.reference))
        return Boundary(patches, reference, self.facets[rows], self.places[rows], self.images[rows], self.rims[rows])

    def shifted(self, number: int, shift: np.ndarray, reference_shift: np.ndarray) -> "Boundary":
        """A periodic image, whose corners have names of their own."""
        labels = _labels(self.patches.labels + number)
        return replace(
            self,
            patches=replace(self.patches, net=self.patches.net + shift, labels=labels),
            reference=replace(self.reference, net=self.reference.net + reference_shift, labels=labels),
            images=np.full(len(labels), number),
        )

    @staticmethod
    def join(parts: list["Boundary"]) -> "Boundary":
        """One after the other."""
        return Boundary.of(parts[0].patches.basis, np.concatenate([part.table() for part in parts]))

    def table(self) -> np.ndarray:
        """A row of integers for each patch, which can be sent to other ranks."""
        points = np.concatenate([self.places[:, None], self.patches.net, self.reference.net], axis=1)
        return _table(self.facets, _RIMS * self.images + self.rims, self.patches.labels, points)

    @staticmethod
    def of(basis: Simplex, table: np.ndarray) -> "Boundary":
        """The reverse of :meth:`table`."""
        count, dim = basis.lattice.shape
        points = table[:, 2 + dim :].copy().view(float).reshape(-1, 1 + 2 * count, dim)
        deformed, reference = (
            Patches(basis, net, table[:, 2 : 2 + dim], np.arange(len(net)), np.linalg.norm(np.ptp(net, axis=1), axis=1))
            for net in map(np.ascontiguousarray, np.split(points[:, 1:], 2, axis=1))
        )
        return Boundary(deformed, reference, table[:, 0], points[:, 0], *np.divmod(table[:, 1], _RIMS))


def _numbered(patches: Patches) -> Patches:
    return replace(patches, roots=np.arange(len(patches)))


def _table(facets: np.ndarray, marks: np.ndarray, labels: np.ndarray, points: np.ndarray) -> np.ndarray:
    coordinates = points.reshape(-1, points.shape[1] * points.shape[2]).view(np.int64)
    return np.column_stack([facets, marks, labels, coordinates])


def _labels(nodes: np.ndarray) -> np.ndarray:
    """Scattered numbers for nodes, such that the means of two are new names for some levels of midpoints."""
    mixed = (nodes.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(3 + MOST_SPLITS)).astype(np.int64) << MOST_SPLITS


def own_boundary(y: Deformation) -> Boundary:
    """Of the owned cells. Collective."""
    mesh, dim, cell = y.mesh, y.dim, y.mesh.basix_cell()
    vertices, facets = basix.geometry(cell), basix.topology(cell)[dim - 1]
    pieces = [list(range(dim))] if len(facets[0]) == dim else [[0, 1, 3], [0, 3, 2]]
    basis = simplex(dim, y.degree * len(pieces))
    cells, sides = boundary_sides(mesh)
    mirrored = determinant(y.geometry.derivatives(vertices.mean(axis=0, keepdims=True), cells))[:, 0] < 0
    parts = [np.empty((0, 2 + 2 * dim * (1 + len(basis.lattice))), dtype=np.int64)]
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
            places = y.geometry.values(vertices[facet].mean(axis=0, keepdims=True), chosen)
            parts.append(_table(keys, np.zeros_like(keys), _labels(nodes), np.concatenate([places, *nets], axis=1)))
    return Boundary.of(basis, np.concatenate(parts))
