"""Planes between the convex hulls of two sets of points, tried in the directions that would part two triangles."""

import numpy as np

from cn_dolfinx.core.native import compiled, inline
from cn_dolfinx.injectivity.vectors import Vector, at, cross, dot, minus

_DIRECTIONS = 18  # 2 normals, the line of centres, 6 normals of edges in their planes, and 9 pairs of edges


@inline
def _edge(triangles: np.ndarray, row: int, k: int) -> Vector:
    return minus(at(triangles, row, (k + 1) % 3), at(triangles, row, k))


@compiled
def _widths(points: np.ndarray, triangles: np.ndarray, pairs: np.ndarray, enough: float, widths: np.ndarray) -> None:
    for row in range(pairs.shape[1]):
        a, b = pairs[0, row], pairs[1, row]
        origin = at(points, a, 0)
        for k in range(_DIRECTIONS):
            if widths[row] > enough:
                break
            own = a if k % 2 == 0 else b
            if k < 8:
                direction = cross(_edge(triangles, own, 0), _edge(triangles, own, 1))
                if k >= 2:
                    direction = cross(direction, _edge(triangles, own, k // 2 - 1))
            elif k < 17:
                direction = cross(_edge(triangles, a, (k - 8) // 3), _edge(triangles, b, (k - 8) % 3))
            else:
                direction = minus(at(points, b, points.shape[1] // 2), at(points, a, points.shape[1] // 2))
            length = np.sqrt(dot(direction, direction))
            if not length > 0:
                continue
            low_a, high_a, low_b, high_b = np.inf, -np.inf, np.inf, -np.inf
            for i in range(points.shape[1]):
                p, q = dot(minus(at(points, a, i), origin), direction), dot(minus(at(points, b, i), origin), direction)
                low_a, high_a, low_b, high_b = min(low_a, p), max(high_a, p), min(low_b, q), max(high_b, q)
            widths[row] = max(widths[row], max(low_b - high_a, low_a - high_b) / length)


def widen(points: np.ndarray, triangles: np.ndarray, pairs: np.ndarray, enough: float, widths: np.ndarray) -> None:
    """Raise ``widths`` to that of an empty slab between each pair of hulls, or to minus the shift that would part them.

    Args:
        points: ``(sets, n, 3)``.
        triangles: ``(sets, 3, 3)``, each close to the hull of its set.
        pairs: ``(2, pairs)``.
        enough: No further direction is tried for a pair that is further apart.
        widths: ``(pairs,)``, changed in place.
    """
    _widths(points, triangles, np.ascontiguousarray(pairs), enough, widths)
