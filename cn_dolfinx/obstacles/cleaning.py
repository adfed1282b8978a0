"""Joins loose triangles or segments into a surface, in an order that depends only on where they are."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

_LONGEST_CHAIN = 100  # tolerances; vertices that are merged over more than this are a fine detail, and no round-off


def components(count: int, pairs: np.ndarray) -> np.ndarray:
    """The connected part of each node of a graph with the links ``(n, 2)``, numbered by their first nodes."""
    graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), shape=(count, count))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def sides(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of each facet's sides, which are edges or in 2D ends, and a key that equal sides share.

    The side k of the facet f is row ``dim * f + k``, and lies opposite to its vertex k.
    """
    vertices = facets[:, [[1], [0]] if facets.shape[1] == 2 else [[1, 2], [2, 0], [0, 1]]]
    vertices = vertices.reshape(facets.size, -1)
    first, last = vertices[:, 0], vertices[:, -1]
    return vertices, np.minimum(first, last) * (facets.max() + 1) + np.maximum(first, last)


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.unique(rows, axis=0, return_inverse=True)``, which takes several times as long."""
    order = np.lexsort(rows.T[::-1])
    rows, is_new, numbers = rows[order], np.ones(len(rows), dtype=bool), np.empty(len(rows), dtype=np.int64)
    is_new[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    numbers[order] = np.cumsum(is_new) - 1
    return rows[is_new], numbers


def _merged(points: np.ndarray, facets: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    used, numbers = np.unique(facets, return_inverse=True)
    points, distinct = _distinct_rows(points[used] + 0.0)  # the sum turns -0.0 into 0.0
    groups = components(len(points), KDTree(points).query_pairs(tolerance, output_type="ndarray"))
    merged = points[np.unique(groups, return_index=True)[1]]
    if (shifts := abs(points - merged[groups]).max(axis=1)).max() > _LONGEST_CHAIN * tolerance:
        raise ValueError(
            f"near {points[shifts.argmax(), : facets.shape[1]].tolist()} its vertices are under {tolerance:.2g} apart, "
            "which counts as round-off in a surface of this size. Coarsen it there, or cut off its far parts."
        )
    return merged, groups[distinct[numbers]].reshape(facets.shape)


def _proper(points: np.ndarray, facets: np.ndarray, tolerance: float) -> np.ndarray:
    """Each facet with an area once, with ascending vertices."""
    facets = _distinct_rows(np.sort(facets, axis=1))[0]
    if facets.shape[1] == 2:
        return facets[facets[:, 0] != facets[:, 1]]
    edges = points[facets] - points[np.roll(facets, 1, axis=1)]
    longest = np.sqrt(np.vecdot(edges, edges).max(axis=1))
    return facets[np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) > tolerance * longest]


def _hanging(points: np.ndarray, facets: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Sides on the rim, at most one of a triangle, and for each a vertex of the rim that lies within it."""
    vertices, keys = sides(facets)
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    rim = first[counts == 1]
    if not len(rim):
        return rim, rim
    ends, candidates = points[vertices[rim]], np.unique(vertices[rim])
    middles, halves = ends.mean(axis=1), (ends[:, 1] - ends[:, 0]) / 2
    lengths = np.linalg.norm(halves, axis=1)
    near = KDTree(points[candidates]).query_ball_point(middles, np.maximum(lengths - tolerance / 2, 0))
    edge, vertex = np.repeat(np.arange(len(rim)), list(map(len, near))), candidates[np.concatenate(near).astype(int)]
    offsets = points[vertex] - middles[edge]
    is_on = np.linalg.norm(np.cross(offsets, halves[edge]), axis=1) <= tolerance * lengths[edge]
    is_on &= (facets[rim[edge] // 3] != vertex[:, None]).all(axis=1)
    order = np.flatnonzero(is_on)[np.argsort(np.vecdot(offsets, offsets)[is_on], kind="stable")]
    chosen = order[np.unique(rim[edge[order]] // 3, return_index=True)[1]]
    return rim[edge[chosen]], vertex[chosen]


def _stitched(points: np.ndarray, facets: np.ndarray, tolerance: float) -> np.ndarray:
    """Split the triangles on whose edge their neighbours have a vertex, as is left where one without area was."""
    while True:
        split, vertices = _hanging(points, facets, tolerance)
        if not len(split):
            return facets
        rows, opposite = np.divmod(split, 3)
        halves = [np.column_stack([facets[rows, opposite], facets[rows, opposite - k], vertices]) for k in (1, 2)]
        facets = _distinct_rows(np.sort(np.concatenate([np.delete(facets, rows, axis=0), *halves]), axis=1))[0]


def clean(points: np.ndarray, facets: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Merge vertices within the tolerance, and drop doubled facets and those that are no wider than it."""
    points, facets = _merged(points, facets, tolerance)
    if not len(facets := _proper(points, facets, tolerance)):
        raise ValueError(f"none of its facets has {'a length' if facets.shape[1] == 2 else 'an area'}.")
    return points, facets if facets.shape[1] == 2 else _stitched(points, facets, tolerance)
