"""The deformed boundary as polynomial segments or triangles."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np
from dolfinx.geometry import compute_distance_gjk

from cn_dolfinx.injectivity.bernstein import Simplex, simplex
from cn_dolfinx.meshes.cells import boundary_sides, determinant
from cn_dolfinx.spaces.deformation import Deformation

MOST_SPLITS = 20


def unit(vectors: np.ndarray) -> np.ndarray:
    """Vectors along the last axis, scaled to length 1; zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Normals of straight segments or triangles ``(n, dim, dim)``, outward for counter-clockwise ones."""
    edges = corners[:, 1:] - corners[:, :1]
    return edges[:, 0, ::-1] * [1, -1] if corners.shape[2] == 2 else np.cross(edges[:, 0], edges[:, 1])


def hull_offsets(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The shortest vectors from the convex hulls of ``first`` ``(n, points, dim)`` to those of ``second``."""
    # DOLFINx's GJK has absolute tolerances, and works in 3D.
    both = np.concatenate([first, second], axis=1) - first[:, :1]
    scale = np.maximum(abs(both).max(axis=(1, 2), initial=0), 1e-300)
    both = np.pad(both / scale[:, None, None], ((0, 0), (0, 0), (0, 3 - first.shape[2])))
    offsets = np.zeros((len(both), 3))
    for k, points in enumerate(both):
        try:
            offsets[k] = compute_distance_gjk(points[first.shape[1] :], points[: first.shape[1]])
        except RuntimeError:  # it did not converge, and the hulls count as touching
            continue
    return np.nan_to_num(offsets[:, : first.shape[2]]) * scale[:, None]


@dataclass(frozen=True)
class Patches:
    """Pieces of the boundary.

    Attributes:
        net: Bernstein coefficients ``(patches, n, dim)``. Each patch lies in the convex hull of its own.
        labels: Names ``(patches, dim)`` of the corners, equal where patches are joined.
        origins: The reference position of the facet that each comes from.
        sizes: The deformed size of that facet.
    """

    basis: Simplex
    net: np.ndarray
    labels: np.ndarray
    origins: np.ndarray
    sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.net)

    def __getitem__(self, rows: np.ndarray) -> "Patches":
        return Patches(self.basis, self.net[rows], self.labels[rows], self.origins[rows], self.sizes[rows])

    @cached_property
    def corners(self) -> np.ndarray:
        """``(patches, dim, dim)``."""
        return self.net[:, self.basis.corners]

    @cached_property
    def centres(self) -> np.ndarray:
        """The mean of the corners."""
        return self.corners.mean(axis=1)

    @cached_property
    def radii(self) -> np.ndarray:
        """Of balls about the centres that hold the patches."""
        return np.linalg.norm(self.net - self.centres[:, None], axis=2).max(axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        """Outward, where det grad y > 0."""
        return unit(area_vectors(self.corners))

    @cached_property
    def bulges(self) -> np.ndarray:
        """A bound on the distance between each patch and the straight one with its corners."""
        return np.linalg.norm(self.net - self.basis.lattice @ self.corners, axis=2).max(axis=1)

    def split(self) -> "Patches":
        """The halves or quarters, those of one patch together."""
        children, dim = len(self.basis.split), self.net.shape[2]
        net = (self.basis.split.reshape(-1, self.net.shape[1]) @ self.net).reshape(-1, *self.net.shape[1:])
        labels = self.labels @ (2 * self.basis.children).astype(np.int64).reshape(-1, dim).T // 2
        parents = np.repeat(np.arange(len(self)), children)
        return Patches(self.basis, net, labels.reshape(-1, dim), self.origins[parents], self.sizes[parents])

    def just_inside(self, weights: np.ndarray, depth: float) -> np.ndarray:
        """Points ``(patches, weights, dim)`` below barycentric points, by a share of the facet's size."""
        return self.basis.basis(weights) @ self.net - (depth * self.sizes[:, None] * self.normals)[:, None]


def _labels(nodes: np.ndarray) -> np.ndarray:
    """Scattered numbers for nodes, such that the means of two are new names for some levels of midpoints."""
    mixed = (nodes.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return (mixed >> np.uint64(3 + MOST_SPLITS)).astype(np.int64) << MOST_SPLITS


def boundary_patches(y: Deformation) -> Patches | None:
    """The whole boundary, in an order that does not depend on the ranks. Collective; None except on rank 0."""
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
            net = basis.from_values @ y.values(basis.lattice @ vertices[corners], chosen)
            nodes = mesh.geometry.input_global_indices[y.geometry.nodes[chosen][:, corners]]
            parts.append((net, nodes, y.geometry.values(vertices[corners], chosen).mean(axis=1)))
    gathered = y.comm.gather(parts)
    if gathered is None:
        return None
    net, nodes, origins = map(np.concatenate, zip(*(part for rank in gathered for part in rank), strict=True))
    sizes = np.linalg.norm(np.ptp(net, axis=1), axis=1)
    return Patches(basis, net, _labels(nodes), origins, sizes)[np.lexsort(nodes.T)]
