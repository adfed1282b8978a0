"""The penalty in 2D without the tree: compiled, with each unordered pair visited once."""

import numba
import numpy as np

compiled = numba.njit(cache=True, fastmath=True, error_model="numpy")
_TILE = 512


@compiled
def _ramp(t, width):
    return (t - width / 2, 1.0) if t >= width else (t * t / (2 * width), t / width)


@compiled
def _add_pair(x, y, i, j, eps, width, gradient):
    a, b = y[0, i] - y[0, j], y[1, i] - y[1, j]
    d, r = np.sqrt(a * a + b * b), np.sqrt((x[0, i] - x[0, j]) ** 2 + (x[1, i] - x[1, j]) ** 2)
    near, near_slope = _ramp(d / eps, width)
    value, slope = _ramp(max(_ramp(r, width)[0] - near, 0.0), width)
    force = -2 * slope * near_slope / (eps * d) if d > 0 else 0.0
    gradient[0, i] += force * a
    gradient[1, i] += force * b
    gradient[0, j] -= force * a
    gradient[1, j] -= force * b
    return 2 * value


@compiled
def _close(x, y, i, j, eps):
    before = (x[0, i] - x[0, j]) ** 2 + (x[1, i] - x[1, j]) ** 2
    return (y[0, i] - y[0, j]) ** 2 + (y[1, i] - y[1, j]) ** 2 < eps * eps * before


@compiled
def all_pairs(x, y, eps, width):
    """The sum over ordered pairs, and its gradient in y, for unit weights."""
    total, gradient, size = 0.0, np.zeros_like(y), x.shape[1]
    # Tiles stay in the cache, and the loop that only counts is vectorised.
    for start in range(0, size, _TILE):
        stop = np.uint64(min(start + _TILE, size))
        for i in range(stop):
            first, hits = np.uint64(max(np.int64(i) + 1, start)), 0
            for j in range(first, stop):
                hits += _close(x, y, i, j, eps)
            if hits:
                for j in range(first, stop):
                    if _close(x, y, i, j, eps):
                        total += _add_pair(x, y, i, j, eps, width, gradient)
    return total, gradient


@compiled
def listed_pairs(pairs, x, y, eps, width):
    """The same over a list of unordered pairs."""
    total, gradient = 0.0, np.zeros_like(y)
    for i, j in pairs:
        if _close(x, y, i, j, eps):
            total += _add_pair(x, y, i, j, eps, width, gradient)
    return total, gradient
