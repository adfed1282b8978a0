"""Many convex polygons ``(n, vertices, 2)``, or intervals ``(n, 2, 1)``. A polygon may repeat a vertex."""

import numpy as np


def _cross(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def simplices(polygons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The edges ``(n, pieces, d, d)`` from the first vertex, and the determinants, of simplices that tile each."""
    edges = polygons[:, 1:] - polygons[:, :1]
    if polygons.shape[2] == 1:
        return edges[:, None], edges[:, :, 0]
    return np.stack([edges[:, :-1], edges[:, 1:]], axis=2), _cross(edges[:, :-1], edges[:, 1:])


def areas(polygons: np.ndarray) -> np.ndarray:
    """Or lengths."""
    return abs(simplices(polygons)[1].sum(axis=1)) / polygons.shape[2]


def _depths(windows: np.ndarray, edge: int, points: np.ndarray) -> np.ndarray:
    """A multiple of how far points ``(n, points, 2)`` lie on the inner side of one edge."""
    start, end = windows[:, edge - 1, None], windows[:, edge, None]
    return _cross(end - start, points - start) * np.sign(simplices(windows)[1].sum(axis=1, keepdims=True))


def contain(windows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each holds its point."""
    if windows.shape[2] == 1:
        return (windows - points[:, None]).prod(axis=(1, 2)) <= 0
    return np.all([_depths(windows, edge, points[:, None])[:, 0] >= 0 for edge in range(windows.shape[1])], axis=0)


def outline_distances(polygons: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From the outline of each to its point ``(n, 1, d)``."""
    edges, ways = np.roll(polygons, -1, axis=1) - polygons, points - polygons
    shares = np.vecdot(ways, edges) / np.maximum(np.vecdot(edges, edges), np.finfo(float).tiny)
    return np.linalg.norm(ways - shares.clip(0, 1)[..., None] * edges, axis=2).min(axis=1)


def clip(polygons: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """The part of each polygon in its window, by Sutherland and Hodgman's method."""
    if polygons.shape[2] == 1:
        return polygons.clip(windows.min(axis=1, keepdims=True), windows.max(axis=1, keepdims=True))
    for edge in range(windows.shape[1]):
        depths, shape = _depths(windows, edge, polygons), (len(polygons), 2 * polygons.shape[1])
        ahead, next_depths = np.roll(polygons, -1, axis=1), np.roll(depths, -1, axis=1)
        crosses = np.sign(depths) * np.sign(next_depths) < 0
        shares = depths / np.where(crosses, depths - next_depths, np.inf)
        points = np.stack([polygons, polygons + shares[..., None] * (ahead - polygons)], axis=2).reshape(*shape, 2)
        is_kept = np.stack([(depths >= 0) & (ahead != polygons).any(axis=2), crosses], axis=2).reshape(shape)
        counts, order = is_kept.sum(axis=1, keepdims=True), np.argsort(~is_kept, axis=1, kind="stable")
        slots = np.minimum(np.arange(counts.max(initial=3)), counts - 1)
        polygons = np.take_along_axis(points, np.take_along_axis(order, slots, axis=1)[..., None], axis=1)
    return polygons
