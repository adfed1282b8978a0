"""The points of curved patches that are nearest to given points. These are measures, and no proof rests on them."""

from dataclasses import dataclass

import numpy as np

from cn_dolfinx.core.native import compiled, inline
from cn_dolfinx.injectivity.patches import Patches
from cn_dolfinx.injectivity.vectors import Vector, at, cross, dot, in_space, minus, scale_add

_MOST_STEPS = 30  # a point near the patch needs three or four
_CONVERGED = 1e-12  # a step in barycentric coordinates that is round-off
_SQUARE_ENOUGH = 1e-4  # of the distance: a step along the patch this short changes it by 1e-8 of itself
_TIE = 1e-4  # of two patches as near as this, the one that faces the point more squarely knows its side


@inline
def on_triangle(target: Vector, first: Vector, second: Vector) -> tuple[float, float, float]:
    """The u, v >= 0 with u + v <= 1 for which u first + v second is nearest to the target, and the squared distance."""
    a, b, c = dot(first, first), dot(first, second), dot(second, second)
    p, q = dot(first, target), dot(second, target)
    u, v = (c * p - b * q) / (a * c - b * b), (a * q - b * p) / (a * c - b * b)
    if not (u >= 0 and v >= 0 and u + v <= 1):
        s, t = min(1.0, max(0.0, p / a)), min(1.0, max(0.0, q / c))
        w = min(1.0, max(0.0, (p - q + c - b) / (a - 2 * b + c)))
        on_first, on_second = s * (a * s - 2 * p), t * (c * t - 2 * q)
        on_third = w * (a * w - 2 * p) + (1 - w) * (c * (1 - w) - 2 * q + 2 * b * w)
        u, v = (s, 0.0) if on_first <= on_second else (0.0, t)
        if on_third < min(on_first, on_second):
            u, v = w, 1 - w
    offset = scale_add(-u, first, scale_add(-v, second, target))
    return u, v, dot(offset, offset)


@compiled
def _squared_distances(points: np.ndarray, triangles: np.ndarray, squares: np.ndarray) -> None:
    for row in range(len(points)):
        a, point = at(triangles, row, 0), (points[row, 0], points[row, 1], points[row, 2])
        first, second = minus(at(triangles, row, 1), a), minus(at(triangles, row, 2), a)
        squares[row] = on_triangle(minus(point, a), first, second)[2]


def from_triangles(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The distance of each point from its own straight triangle ``(n, 3, 3)``."""
    squares = np.empty(len(points))
    _squared_distances(in_space(points), triangles, squares)
    return np.sqrt(squares)


@inline
def _jet(powers: np.ndarray, patch: int, degree: int, u: float, v: float) -> tuple[Vector, Vector, Vector]:
    """A patch's value and its two derivatives, by Horner's rule."""
    value = by_u = by_v = (0.0, 0.0, 0.0)
    term = 0
    for count in range(1, degree + 2):
        inner = inner_by_v = (0.0, 0.0, 0.0)
        for _ in range(count):
            inner_by_v = scale_add(v, inner_by_v, inner)
            inner = scale_add(v, inner, at(powers, patch, term))
            term += 1
        by_u = scale_add(u, by_u, value)
        by_v = scale_add(u, by_v, inner_by_v)
        value = scale_add(u, value, inner)
    return value, by_u, by_v


@compiled
def _search(
    powers: np.ndarray,
    degree: int,
    triangles: np.ndarray,
    bulges: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    candidates: np.ndarray,
    scratch: np.ndarray,
    found: np.ndarray,
) -> None:
    """Fill each row of ``found`` with the signed distance, the patch, and u and v on it."""
    for row in range(len(points)):
        point, count, likeliest = (points[row, 0], points[row, 1], points[row, 2]), ends[row] - starts[row], 0
        for k in range(count):
            patch = candidates[starts[row] + k]
            origin = at(triangles, patch, 0)
            u, v, squared = on_triangle(
                minus(point, origin), minus(at(triangles, patch, 1), origin), minus(at(triangles, patch, 2), origin)
            )
            scratch[k, 0], scratch[k, 1], scratch[k, 2] = u, v, np.sqrt(squared)
            if scratch[k, 2] < scratch[likeliest, 2]:
                likeliest = k
        best = np.inf
        for turn in range(count):
            k = (likeliest + turn) % count
            patch = candidates[starts[row] + k]
            if scratch[k, 2] - bulges[patch] > best * (1 + _TIE):
                continue
            target = minus(point, at(triangles, patch, 0))
            u, v, du, dv, least, height = scratch[k, 0], scratch[k, 1], 0.0, 0.0, np.inf, 0.0
            for _ in range(_MOST_STEPS):
                value, by_u, by_v = _jet(powers, patch, degree, u + du, v + dv)
                offset = minus(target, value)
                if dot(offset, offset) < least:
                    u, v, least = u + du, v + dv, dot(offset, offset)
                    normal = cross(by_u, by_v)
                    height = dot(offset, normal) / np.sqrt(dot(normal, normal))
                    du, dv, _squared = on_triangle(scale_add(u, by_u, scale_add(v, by_v, offset)), by_u, by_v)
                    du, dv = du - u, dv - v
                else:
                    du, dv = du / 2, dv / 2
                step = du * du * dot(by_u, by_u) + dv * dv * dot(by_v, by_v)
                if abs(du) + abs(dv) < _CONVERGED or step < _SQUARE_ENOUGH**2 * least:
                    break
            distance = np.sqrt(least)
            score = distance + _TIE * (distance - abs(height))
            if score < best:
                best = score
                found[row, 0] = -distance if height < 0 else distance
                found[row, 1], found[row, 2], found[row, 3] = patch, u, v


@dataclass(frozen=True)
class Feet:
    """For each point, the nearest point of the patches that were searched.

    Attributes:
        distances: Negative behind the patch; inf if there was none to search.
        patches: The patch that it lies on.
        weights: Its barycentric coordinates there.
    """

    distances: np.ndarray
    patches: np.ndarray
    weights: np.ndarray


class Partners:
    """For each of ``count`` patches, those that it is paired with in ``pairs`` ``(2, n)``, in either order."""

    def __init__(self, pairs: np.ndarray, count: int) -> None:
        own, self.others = np.divmod(np.unique(pairs * count + pairs[::-1]), count)
        self.offsets = np.searchsorted(own, np.arange(count + 1))


class Projector:
    """Projects points on patches."""

    def __init__(self, patches: Patches) -> None:
        self._patches, basis = patches, patches.basis
        degree, dim = basis.degree, patches.dim
        exponents = np.array([(i, j) for i in range(degree, -1, -1) for j in range(degree - i, -1, -1)])
        used = (exponents[:, 1] == 0) | (dim == 3)
        monomials = (basis.lattice[:, None, 1:] ** exponents[used, : dim - 1]).prod(axis=2)
        to_powers = np.linalg.solve(monomials, basis.basis(basis.lattice))
        self._powers = np.zeros((len(patches), len(exponents), 3))
        self._powers[:, used, :dim] = to_powers @ (patches.net - patches.corners[:, :1])
        if dim == 2:
            self._powers[:, -2, 2] = patches.triangles[:, 2, 2]

    def _feet(self, points: np.ndarray, starts: np.ndarray, ends: np.ndarray, candidates: np.ndarray) -> Feet:
        patches, found = self._patches, np.zeros((len(points), 4))
        found[:, 0] = np.inf
        shape = self._powers, patches.basis.degree, patches.triangles, patches.bulges
        scratch = np.empty(((ends - starts).max(initial=0), 3))
        _search(*shape, in_space(points), starts, ends, np.array(candidates, dtype=np.int64), scratch, found)
        weights = np.column_stack([1 - found[:, 2] - found[:, 3], found[:, 2 : 1 + patches.dim]])
        return Feet(found[:, 0], found[:, 1].astype(np.int64), weights)

    def onto(self, points: np.ndarray, rows: np.ndarray) -> Feet:
        """Project each point on the patch in its entry of ``rows``."""
        return self._feet(points, np.arange(len(rows)), np.arange(len(rows)) + 1, rows)

    def onto_partners(self, rows: np.ndarray, weights: np.ndarray, partners: Partners) -> Feet:
        """Project barycentric points of the patches ``rows`` on the partners of those patches."""
        return self.onto_partners_of(self._patches.points(rows, weights), rows, partners)

    def onto_partners_of(self, points: np.ndarray, rows: np.ndarray, partners: Partners) -> Feet:
        """Project each point on the partners of the patch in its entry of ``rows``."""
        return self._feet(points, partners.offsets[rows], partners.offsets[rows + 1], partners.others)
