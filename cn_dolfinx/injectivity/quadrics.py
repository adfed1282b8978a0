"""Curved surfaces between patches.

A plane parts two curved pieces of size s only if their gap exceeds s². Here a function q of degree two is fitted to
vanish on one piece. On either piece it is a polynomial, which its Bernstein coefficients bound, and if the two ranges
do not meet then neither do the pieces. That holds for any q, and succeeds for gaps of s³.
"""

import numpy as np

from cn_dolfinx.core.native import compiled, inline
from cn_dolfinx.injectivity.bernstein import simplex
from cn_dolfinx.injectivity.least import least_quadratic
from cn_dolfinx.injectivity.patches import Patches, unit
from cn_dolfinx.injectivity.vectors import at, dot, in_space, minus

# In a patch's own frame and units, q = z + c . (1, x, y, xx, xy, yy, xz, yz, zz).
_TERMS = 9
_DAMPING = 1e-9  # keeps the terms in z small on a flat patch, where nothing determines them


@inline
def _localise(net: np.ndarray, patch: int, frames: np.ndarray, owner: int, local: np.ndarray) -> float:
    """Write a patch's coefficients in the frame of another, and return their greatest distance from its origin."""
    farthest = 0.0
    for i in range(net.shape[1]):
        offset = minus(at(net, patch, i), at(frames, owner, 3))
        for axis in range(3):
            local[i, axis] = dot(offset, at(frames, owner, axis))
        farthest = max(farthest, local[i, 0] ** 2 + local[i, 1] ** 2 + local[i, 2] ** 2)
    return np.sqrt(farthest)


@compiled
def _fit(
    net: np.ndarray,
    frames: np.ndarray,
    targets: np.ndarray,
    factors: np.ndarray,
    local: np.ndarray,
    terms: np.ndarray,
    system: np.ndarray,
    fits: np.ndarray,
) -> None:
    """For each patch, the c that is best in least squares, and then the least and the greatest coefficient of q."""
    for patch in range(len(net)):
        _localise(net, patch, frames, patch, local)
        for m in range(len(terms)):
            for k in range(_TERMS + 1):
                terms[m, k] = 0.0
        for i in range(len(local)):
            x, y, z = local[i, 0], local[i, 1], local[i, 2]
            for j in range(len(local)):
                u, v, w, m = local[j, 0], local[j, 1], local[j, 2], targets[i, j]
                products = (1.0, x, y, x * u, x * v, y * v, x * w, y * w, z * w, z)
                for k in range(_TERMS + 1):
                    terms[m, k] += factors[i, j] * products[k]
        for k in range(_TERMS):
            for j in range(k, _TERMS + 1):
                total = _DAMPING if j == k else 0.0
                for m in range(len(terms)):
                    total += terms[m, k] * terms[m, j]
                system[k, j] = total
        for k in range(_TERMS):
            for i in range(k + 1, _TERMS):
                ratio = system[k, i] / system[k, k]
                for j in range(i, _TERMS + 1):
                    system[i, j] -= ratio * system[k, j]
        for k in range(_TERMS - 1, -1, -1):
            total = system[k, _TERMS]
            for j in range(k + 1, _TERMS):
                total += system[k, j] * fits[patch, j]
            fits[patch, k] = -total / system[k, k]
        low, high = np.inf, -np.inf
        for m in range(len(terms)):
            total = terms[m, _TERMS]
            for k in range(_TERMS):
                total += terms[m, k] * fits[patch, k]
            low, high = min(low, total), max(high, total)
        fits[patch, _TERMS], fits[patch, _TERMS + 1] = low, high


@compiled
def _compose(
    net: np.ndarray,
    frames: np.ndarray,
    fits: np.ndarray,
    pairs: np.ndarray,
    targets: np.ndarray,
    factors: np.ndarray,
    local: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """The coefficients of the first patch's q on the second, in ``values`` if that has a row for each pair.

    ``out`` gets the gap between the two ranges of q over a bound on its slope, and that bound.
    """
    for row in range(pairs.shape[1]):
        a, kept = pairs[0, row], min(row, len(values) - 1)
        farthest = _localise(net, pairs[1, row], frames, a, local)
        for m in range(values.shape[1]):
            values[kept, m] = 0.0
        for i in range(len(local)):
            x, y, z = local[i, 0], local[i, 1], local[i, 2]
            linear = z + fits[a, 0] + fits[a, 1] * x + fits[a, 2] * y
            by = (fits[a, 3] * x, fits[a, 4] * x + fits[a, 5] * y, fits[a, 6] * x + fits[a, 7] * y + fits[a, 8] * z)
            for j in range(len(local)):
                values[kept, targets[i, j]] += factors[i, j] * (
                    linear + dot(by, (local[j, 0], local[j, 1], local[j, 2]))
                )
        low, high, total, bend = np.inf, -np.inf, 0.0, 0.0
        for m in range(values.shape[1]):
            low, high, total = min(low, values[kept, m]), max(high, values[kept, m]), total + values[kept, m]
        for k in range(3, _TERMS):
            bend += fits[a, k] ** 2
        slope = 1 + abs(fits[a, 1]) + abs(fits[a, 2]) + 2 * np.sqrt(bend) * max(farthest, 1.0)
        gap = max(low - fits[a, _TERMS + 1], fits[a, _TERMS] - high)
        out[row, 0] = -np.inf if not np.isfinite(total) else gap / slope if gap > 0 else gap
        out[row, 1] = slope


class Quadrics:
    """One function q for each patch, which nearly vanishes on it and has a slope of about 1."""

    def __init__(self, patches: Patches) -> None:
        self._patches, self._net = patches, in_space(patches.net)
        self._doubled = simplex(patches.dim, 2 * patches.basis.degree)
        self._product = patches.basis.product
        along, normals = unit(patches.triangles[:, 1] - patches.triangles[:, 0]), in_space(patches.normals)
        self._axes = np.stack([along, np.cross(normals, along), normals], axis=1)
        self._frames = np.empty((len(patches), 4, 3))
        with np.errstate(divide="ignore", invalid="ignore"):
            self._frames[:, :3], self._frames[:, 3] = (
                self._axes / patches.radii[:, None, None],
                in_space(patches.centres),
            )
        self._fits, self._local = np.empty((len(patches), _TERMS + 2)), np.empty(self._net.shape[1:])
        terms, system = np.empty((len(self._doubled.lattice), _TERMS + 1)), np.empty((_TERMS, _TERMS + 1))
        _fit(self._net, self._frames, *self._product, self._local, terms, system, self._fits)

    def _composed(self, net: np.ndarray, pairs: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
        values, gaps = np.empty((rows, len(self._doubled.lattice))), np.empty((pairs.shape[1], 2))
        pairs = np.ascontiguousarray(pairs)
        _compose(net, self._frames, self._fits, pairs, *self._product, self._local, values, gaps)
        return values, gaps[:, 0]

    def widths(self, pairs: np.ndarray) -> np.ndarray:
        """By the first patch's q: a lower bound on the distance, or minus the depth by which the two may cross."""
        gaps = self._composed(self._net, pairs, 1)[1] * self._patches.radii[pairs[0]]
        return np.where(np.isnan(gaps), -np.inf, gaps)

    def widths_to_straight(self, rows: np.ndarray, nets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Like :meth:`widths`, from the patches ``rows`` to straight ones, on which the range of q is exact.

        The second result is the barycentric point of each straight patch at which q is nearest to its other sign.
        """
        dim, pairs = self._patches.dim, np.array([rows, np.arange(len(rows))])
        values, out = np.empty((len(rows), len(simplex(dim, 2).lattice))), np.empty((len(rows), 2))
        product, local = simplex(dim, 1).product, np.empty((dim, 3))
        _compose(in_space(nets), self._frames, self._fits, pairs, *product, local, values, out)
        is_above, (low, high) = values.sum(axis=1) > 0, self._fits[rows, _TERMS:].T
        lowest, weights = least_quadratic(np.where(is_above[:, None], values, -values), dim)
        gaps = lowest - np.where(is_above, high, -low)
        return np.where(gaps > 0, gaps / out[:, 1], gaps) * self._patches.radii[rows], weights

    def flatten(self, patches: Patches, pairs: np.ndarray, owners: np.ndarray) -> Patches:
        """The images of pairs of ``patches`` under the map that replaces the height over an owner by its q.

        Those of the first patches come first. Where the images do not meet, the patches do not.
        """
        owners, rows, dim = np.tile(owners, 2), pairs.ravel(), patches.dim
        heights = self._composed(in_space(patches.net[rows]), np.array([owners, np.arange(len(rows))]), len(rows))[0]
        offsets = patches.basis.doubling @ (patches.net[rows] - self._patches.centres[owners, None])
        along = offsets @ self._axes[owners, : dim - 1, :dim].swapaxes(1, 2)
        net = np.concatenate([along, (heights * self._patches.radii[owners, None])[:, :, None]], axis=2)
        return Patches(self._doubled, net, patches.labels[rows], patches.roots[rows], patches.sizes[rows])
