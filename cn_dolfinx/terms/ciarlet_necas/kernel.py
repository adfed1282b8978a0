"""Sums over the pairs of points in blocks. Positions come as ``(3, points)``, so that loops over points vectorise."""

from collections.abc import Iterator

import numpy as np

from cn_dolfinx.core.native import compiled, inline
from cn_dolfinx.search.tree import Rule, squared_norm
from cn_dolfinx.terms.ciarlet_necas.law import Law, Shape

_BATCH = 1 << 15


@compiled
def _next_pairs(
    blocks: np.ndarray, cursor: np.ndarray, x: np.ndarray, y: np.ndarray, rule: Rule, pairs: np.ndarray
) -> int:
    eps, cap, maximum = rule
    found = 0
    close = np.empty(len(pairs), dtype=np.bool_)
    for block in range(cursor[0], len(blocks)):
        start, stop, first, last = blocks[block, 0], blocks[block, 1], blocks[block, 2], blocks[block, 3]
        for i in range(max(start, cursor[1]), stop):
            low = np.uint64(i + 1 if start == first else first)
            width = np.uint64(last) - low
            if found + np.int64(width) > len(pairs):
                cursor[0], cursor[1] = block, i
                return found
            x0, x1, x2, y0, y1, y2 = x[0, i], x[1, i], x[2, i], y[0, i], y[1, i], y[2, i]
            for n in range(width):
                j = low + n
                r = squared_norm(x0 - x[0, j], x1 - x[1, j], x2 - x[2, j], maximum)
                d = squared_norm(y0 - y[0, j], y1 - y[1, j], y2 - y[2, j], maximum)
                close[n] = d < eps * eps * min(r, cap * cap)
            for n in range(width):
                pairs[np.uint64(found), 0], pairs[np.uint64(found), 1] = i, low + n
                found += close[n]
        cursor[1] = 0
    cursor[0] = len(blocks)
    return found


def contributing_pairs(blocks: np.ndarray, x: np.ndarray, y: np.ndarray, law: Law) -> Iterator[np.ndarray]:
    """Stream the unordered pairs with |y - y'| < eps |x - x'|, in batches ``(pairs, 2)`` of bounded size."""
    cursor = np.zeros(2, dtype=np.int64)
    capacity = _BATCH + int((blocks[:, 3] - blocks[:, 2]).max(initial=0))
    while cursor[0] < len(blocks):
        pairs = np.empty((capacity, 2), dtype=np.uint32)
        yield pairs[: _next_pairs(blocks, cursor, x, y, law.rule, pairs)]


@inline
def _ramp(t: float, width: float) -> tuple[float, float, float]:
    """The paper's C1 ramp for t >= 0, and two derivatives."""
    if t >= width:
        return t - 0.5 * width, 1.0, 0.0
    return 0.5 * t * t / width, t / width, 1.0 / width


@inline
def _pair(
    x: np.ndarray, y: np.ndarray, i: int, j: int, shape: Shape, table: np.ndarray, row: int
) -> tuple[float, float, float, float, tuple[float, float, float]]:
    """The pair function, its first two derivatives in d, then d, and the gradient of d."""
    eps, cap, maximum, width, power = shape
    a, b, c = y[0, i] - y[0, j], y[1, i] - y[1, j], y[2, i] - y[2, j]
    d = np.sqrt(squared_norm(a, b, c, maximum))
    if maximum:
        on_a = abs(a) >= max(abs(b), abs(c))
        on_b = not on_a and abs(b) >= abs(c)
        a, b, c = a * on_a, b * on_b, c * (not (on_a or on_b))
    inverse = 1 / d if d > 0 else 0.0
    r = min(np.sqrt(squared_norm(x[0, i] - x[0, j], x[1, i] - x[1, j], x[2, i] - x[2, j], maximum)), cap)
    t = d * (1 / eps)
    if power == 1:
        far, g, g1, g2 = r, t, 1.0, 0.0
    elif power == 2:
        far, g, g1, g2 = r * r, t * t, 2 * t, 2.0
    else:
        far, g, g1, g2 = table[row, 0], table[row, 1], table[row, 2], table[row, 3]
    near, near1, near2 = _ramp(g, width)
    value, outer1, outer2 = _ramp(max(_ramp(far, width)[0] - near, 0.0), width)
    slope = -outer1 * near1 * g1 * (1 / eps)
    curvature = (outer2 * (near1 * g1) ** 2 - outer1 * (near2 * g1 * g1 + near1 * g2)) * (1 / eps**2)
    return value, slope, curvature, d, (a * inverse, b * inverse, c * inverse)


@compiled
def add_sums(
    pairs: np.ndarray, x: np.ndarray, y: np.ndarray, w: np.ndarray, shape: Shape, table: np.ndarray, sums: np.ndarray
) -> None:
    """Add to ``sums`` ``(points, 4)`` the gradient of the sum over ordered pairs, and each point's share of it."""
    for row in range(len(pairs)):
        i, j = pairs[row, 0], pairs[row, 1]
        value, slope, _, _, normal = _pair(x, y, i, j, shape, table, row)
        weight = w[i] * w[j]
        for k in range(3):
            sums[i, k] += 2 * weight * slope * normal[k]
            sums[j, k] -= 2 * weight * slope * normal[k]
        sums[i, 3] += weight * value
        sums[j, 3] += weight * value


@compiled
def any_deep(pairs: np.ndarray, x: np.ndarray, y: np.ndarray, spacings: np.ndarray, rule: Rule) -> bool:
    """Whether two points are so close, for their spacing and their reach, that their parts are about to overlap."""
    for row in range(len(pairs)):
        i, j = pairs[row, 0], pairs[row, 1]
        d = squared_norm(y[0, i] - y[0, j], y[1, i] - y[1, j], y[2, i] - y[2, j], False)
        if d < (0.75 * min(spacings[i], spacings[j])) ** 2:
            r = squared_norm(x[0, i] - x[0, j], x[1, i] - x[1, j], x[2, i] - x[2, j], False)
            if d < (0.45 * rule[0]) ** 2 * min(r, rule[1] ** 2):
                return True
    return False


@compiled
def pair_stiffness(
    pairs: np.ndarray, x: np.ndarray, y: np.ndarray, w: np.ndarray, shape: Shape, table: np.ndarray
) -> np.ndarray:
    """Each pair's second derivative in y - y', as a direction and the stiffness along and across it: ``(pairs, 5)``."""
    stiffness = np.empty((len(pairs), 5))
    for row in range(len(pairs)):
        i, j = pairs[row, 0], pairs[row, 1]
        _, slope, curvature, d, normal = _pair(x, y, i, j, shape, table, row)
        # Where two points coincide, slope / d tends to the curvature. The maximum norm is flat across its gradient.
        across = curvature if d == 0 else 0.0 if shape[2] else slope / d
        stiffness[row, 0], stiffness[row, 1], stiffness[row, 2] = normal
        stiffness[row, 3], stiffness[row, 4] = 2 * w[i] * w[j] * curvature, 2 * w[i] * w[j] * across
    return stiffness


@compiled
def add_action(pairs: np.ndarray, stiffness: np.ndarray, least: float, v: np.ndarray, out: np.ndarray) -> None:
    """Add the Hessian times ``v`` ``(points, 3)``, with no stiffness below ``least``."""
    for row in range(len(pairs)):
        i, j = pairs[row, 0], pairs[row, 1]
        along, across = max(stiffness[row, 3], least), max(stiffness[row, 4], least)
        change = v[i, 0] - v[j, 0], v[i, 1] - v[j, 1], v[i, 2] - v[j, 2]
        stretch = stiffness[row, 0] * change[0] + stiffness[row, 1] * change[1] + stiffness[row, 2] * change[2]
        for k in range(3):
            force = (along - across) * stretch * stiffness[row, k] + across * change[k]
            out[i, k] += force
            out[j, k] -= force


@compiled
def add_diagonal(pairs: np.ndarray, stiffness: np.ndarray, out: np.ndarray) -> None:
    """Add the Hessian's diagonal blocks ``(points, 9)``."""
    for row in range(len(pairs)):
        along, across = stiffness[row, 3], stiffness[row, 4]
        for k in range(3):
            for m in range(3):
                entry = (along - across) * stiffness[row, k] * stiffness[row, m] + across * (k == m)
                out[pairs[row, 0], 3 * k + m] += entry
                out[pairs[row, 1], 3 * k + m] += entry
