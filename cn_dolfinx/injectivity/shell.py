"""Many straight segments or triangles: the one that is nearest to a point, and how often they wind about it."""

import numpy as np

from cn_dolfinx.core.native import compiled, inline
from cn_dolfinx.injectivity.nearest import on_triangle
from cn_dolfinx.injectivity.vectors import Vector, at, cross, dot, in_space, minus
from cn_dolfinx.search.tree import build_tree, tree_order

# No edge of a drawn part lies along these.
_RAYS = {2: (0.8191725134, 0.5735471316, 0.0), 3: (0.7412093651, 0.5497004779, 0.3852741987)}
_STACK = 64  # more than the levels of any tree


def upright(corners: np.ndarray) -> np.ndarray:
    """Corners ``(n, dim, dim)`` as triangles in space. A segment gets a third corner, above its first."""
    triangles = in_space(corners[:, np.arange(3) % corners.shape[1]])
    if corners.shape[1] == 2:
        triangles[:, 2, 2] = np.linalg.norm(corners[:, 1] - corners[:, 0], axis=1)
    return triangles


@inline
def _from_box(boxes: np.ndarray, node: int, point: Vector) -> float:
    squared = 0.0
    for k in range(3):
        squared += max(boxes[node, 0, k] - point[k], point[k] - boxes[node, 1, k], 0.0) ** 2
    return squared


@compiled
def _nearest(
    triangles: np.ndarray,
    boxes: np.ndarray,
    ranges: np.ndarray,
    points: np.ndarray,
    stack: np.ndarray,
    squares: np.ndarray,
    found: np.ndarray,
) -> None:
    """Lower ``squares`` to the squared distances, and set ``found`` where that happens."""
    for row in range(len(points)):
        point, top = (points[row, 0], points[row, 1], points[row, 2]), 1
        stack[0] = 1
        while top:
            top -= 1
            node = stack[top]
            if _from_box(boxes, node, point) >= squares[row]:
                continue
            if 2 * node < len(ranges):
                nearer = 2 * node + (_from_box(boxes, 2 * node + 1, point) < _from_box(boxes, 2 * node, point))
                stack[top], stack[top + 1], top = nearer ^ 1, nearer, top + 2
                continue
            for k in range(ranges[node, 0], ranges[node, 1]):
                a = at(triangles, k, 0)
                squared = on_triangle(minus(point, a), minus(at(triangles, k, 1), a), minus(at(triangles, k, 2), a))[2]
                if squared < squares[row]:
                    squares[row], found[row] = squared, k


@inline
def _crossing(triangles: np.ndarray, k: int, point: Vector, ray: Vector) -> int:
    """1 if a ray leaves through a facet, -1 if it enters, and else 0."""
    a, b = minus(at(triangles, k, 0), point), minus(at(triangles, k, 1), point)
    if ray[2] == 0:
        first, second, volume = cross(a, ray)[2], cross(ray, b)[2], cross(a, b)[2]
        third = second
    else:
        c = minus(at(triangles, k, 2), point)
        first, second, third = dot(ray, cross(a, b)), dot(ray, cross(b, c)), dot(ray, cross(c, a))
        volume = dot(a, cross(minus(b, a), minus(c, a)))
    return int(min(first, second, third, volume) > 0) - int(max(first, second, third, volume) < 0)


@compiled
def _windings(
    triangles: np.ndarray,
    boxes: np.ndarray,
    ranges: np.ndarray,
    counted: np.ndarray,
    points: np.ndarray,
    ray: Vector,
    stack: np.ndarray,
    turns: np.ndarray,
) -> None:
    for row in range(len(points)):
        point, top = (points[row, 0], points[row, 1], points[row, 2]), 1
        stack[0] = 1
        while top:
            top -= 1
            node, enters, leaves = stack[top], 0.0, np.inf
            for k in range(3):
                if ray[k] > 0:
                    enters = max(enters, (boxes[node, 0, k] - point[k]) / ray[k])
                    leaves = min(leaves, (boxes[node, 1, k] - point[k]) / ray[k])
            if enters > leaves:
                continue
            if 2 * node < len(ranges):
                stack[top], stack[top + 1], top = 2 * node, 2 * node + 1, top + 2
                continue
            for k in range(ranges[node, 0], ranges[node, 1]):
                if counted[k]:
                    turns[row] += _crossing(triangles, k, point, ray)


class Shell:
    """A tree of facets with the corners ``(n, dim, dim)``."""

    def __init__(self, corners: np.ndarray) -> None:
        triangles, self._ray = upright(corners), _RAYS[corners.shape[1]]
        self._order = tree_order(in_space(corners.mean(axis=1)))
        self._triangles = triangles[self._order]
        # The three vectors of a cloud's row are the corners.
        tree = build_tree(np.column_stack([self._triangles.reshape(-1, 9), np.zeros(len(corners))]))
        boxes = tree.boxes[:, :, :9].reshape(-1, 2, 3, 3)
        self._boxes, self._ranges = np.stack([boxes[:, 0].min(axis=1), boxes[:, 1].max(axis=1)], axis=1), tree.ranges

    def nearest(self, points: np.ndarray, limits: np.ndarray | float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The distances of points ``(n, dim)``, cut off at some limits, and within those the nearest facets."""
        squares, found = np.zeros(len(points)) + np.square(limits), np.zeros(len(points), dtype=np.int64)
        stack = np.empty(_STACK, dtype=np.int64)
        _nearest(self._triangles, self._boxes, self._ranges, in_space(points), stack, squares, found)
        return np.sqrt(squares), self._order[found]

    def windings(self, points: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """How often the facets of a mask, which form closed surfaces, wind about points that are not on them."""
        turns, stack = np.zeros(len(points), dtype=np.int64), np.empty(_STACK, dtype=np.int64)
        tree = self._triangles, self._boxes, self._ranges
        _windings(*tree, counted[self._order], in_space(points), self._ray, stack, turns)
        return turns
