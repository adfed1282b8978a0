"""The deformed boundary as polynomial segments or triangles."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cn_dolfinx.injectivity.bernstein import Simplex
from cn_dolfinx.injectivity.vectors import in_space

MOST_SPLITS = 20
ROUND_OFF = 2e-12  # of a body's size: 1e4 units in the last place, of which degree 6 loses about 1e2
_VALUE_PLACES = 8  # units in the last place by which a value of y may be off
_CHUNK = 4096  # points at a time; each takes a copy of its patch, and all at once would set a solve's peak of memory
TOLERANCE = 1e-6  # of a facet's size: an overlap this shallow counts as touching
# Barycentric points near the middle. Uneven weights keep them off the faces between cells.
MIDDLE = {2: np.array([0.41, 0.59]), 3: np.array([0.29, 0.34, 0.37])}


def round_off(basis: Simplex, coordinate: float, size: float) -> float:
    """For patches of a body of some size, with this greatest coordinate.

    The distance from the origin costs only the last places that the change to Bernstein's basis and the splits lose.
    """
    places = _VALUE_PLACES * abs(basis.from_values).sum(axis=1).max() + 2 * MOST_SPLITS
    return min(ROUND_OFF * coordinate, ROUND_OFF * size + places * float(np.finfo(float).eps) * coordinate)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Vectors along the last axis, scaled to length 1; zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)


def area_vectors(corners: np.ndarray) -> np.ndarray:
    """Normals of straight segments or triangles ``(n, dim, dim)``, outward for counter-clockwise ones."""
    edges = corners[:, 1:] - corners[:, :1]
    return edges[:, 0, ::-1] * [1, -1] if corners.shape[2] == 2 else np.cross(edges[:, 0], edges[:, 1])


def _longest(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("pik,pik->pi", vectors, vectors).max(axis=1))


def width_between(first: np.ndarray, second: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The width of the empty slab between two sets of points ``(n, points, dim)``, or a negative number."""
    along = unit(directions)[:, :, None]
    return (second @ along).min(axis=(1, 2)) - (first @ along).max(axis=(1, 2))


@dataclass(frozen=True)
class Patches:
    """Pieces of the boundary.

    Attributes:
        net: Bernstein coefficients ``(patches, n, dim)``. Each patch lies in the convex hull of its own.
        labels: Names ``(patches, dim)`` of the corners, equal where patches are joined.
        roots: The patch of the whole boundary that each is a piece of.
        sizes: The size of that patch.
    """

    basis: Simplex
    net: np.ndarray
    labels: np.ndarray
    roots: np.ndarray
    sizes: np.ndarray

    def __len__(self) -> int:
        return len(self.net)

    def __getitem__(self, rows: np.ndarray) -> "Patches":
        return Patches(self.basis, self.net[rows], self.labels[rows], self.roots[rows], self.sizes[rows])

    @property
    def dim(self) -> int:
        """Of the space, and the number of corners."""
        return self.net.shape[2]

    @cached_property
    def corners(self) -> np.ndarray:
        """``(patches, dim, dim)``."""
        return self.net[:, self.basis.corners]

    @cached_property
    def triangles(self) -> np.ndarray:
        """The corners ``(patches, 3, 3)`` in space. A segment gets a third, above its first, which keeps its normal."""
        triangles = in_space(self.corners[:, np.arange(3) % self.dim])
        if self.dim == 2:
            triangles[:, 2, 2] = self.radii
        return triangles

    @cached_property
    def centres(self) -> np.ndarray:
        """The mean of the corners."""
        return self.corners.mean(axis=1)

    @cached_property
    def radii(self) -> np.ndarray:
        """Of balls about the centres that hold the patches."""
        return _longest(self.net - self.centres[:, None])

    @cached_property
    def normals(self) -> np.ndarray:
        """Outward, where det grad y > 0."""
        return unit(area_vectors(self.corners))

    @cached_property
    def bulges(self) -> np.ndarray:
        """A bound on the distance between each patch and the straight one with its corners."""
        return _longest(self.net - self.basis.lattice @ self.corners)

    @property
    def are_curved(self) -> np.ndarray:
        """Whether each bulges by enough to matter to the volume of an overlap."""
        return self.bulges > TOLERANCE / 10 * self.sizes

    def split(self) -> "Patches":
        """The halves or quarters, those of one patch together."""
        children, dim = len(self.basis.split), self.net.shape[2]
        net = (self.basis.split.reshape(-1, self.net.shape[1]) @ self.net).reshape(-1, *self.net.shape[1:])
        labels = self.labels @ (2 * self.basis.children).astype(np.int64).reshape(-1, dim).T // 2
        parents = np.repeat(np.arange(len(self)), children)
        return Patches(self.basis, net, labels.reshape(-1, dim), self.roots[parents], self.sizes[parents])

    def fins(self, corner: int) -> "Patches":
        """Triangles that stand upright on the edges opposite one corner, and are curved as those edges are."""
        height, along = self.basis.lattice[:, 2], self.basis.lattice[:, 1] + self.basis.lattice[:, 2] / 2
        on_edge = np.roll(np.column_stack([0 * along, 1 - along, along]), corner, axis=1)
        rise = height[:, None] * (self.radii[:, None] * self.normals)[:, None]
        net = self.basis.from_values @ self.basis.basis(on_edge) @ self.net + rise
        return Patches(self.basis, net, self.labels, self.roots, self.sizes)

    def joined(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether the patches of each pair have a corner in common."""
        a, b = self.labels[first].T, self.labels[second].T
        return np.logical_or.reduce([p == q for p in a for q in b])

    def points(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """One barycentric point of each of the patches ``rows``."""
        points = np.empty((len(rows), self.dim))
        for start in range(0, len(rows), _CHUNK):
            part = slice(start, start + _CHUNK)
            points[part] = (self.basis.basis(weights[part])[:, None] @ self.net[rows[part]])[:, 0]
        return points

    def just_inside(self, weights: np.ndarray, depth: float | np.ndarray) -> np.ndarray:
        """Points ``(patches, weights, dim)`` below barycentric points, by a share of the facet's size."""
        return self.basis.basis(weights) @ self.net - ((depth * self.sizes)[:, None] * self.normals)[:, None]
