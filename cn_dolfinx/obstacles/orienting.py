"""Finds the pieces of a surface, and turns their facets alike."""

import numpy as np
import shapely

from cn_dolfinx.obstacles.cleaning import components, sides

# Rays go along the last axis, with a slope that no model's edges share, so that they meet no edge or vertex.
_RAY_SLOPE = np.array([np.pi - 3, np.e - 2]) / 3


def _place(points: np.ndarray, dim: int) -> str:
    return "(" + ", ".join(f"{coordinate:.6g}" for coordinate in points.reshape(-1, 3).mean(axis=0)[:dim]) + ")"


def _flipped(facets: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where(chosen[:, None], facets[:, ::-1], facets)


def orient(points: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The facets, each turned like the first of its piece; their pieces; and whether each piece is closed."""
    (count, dim), (vertices, keys) = facets.shape, sides(facets)
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    if counts.max() > 2:
        raise ValueError(
            f"it is not manifold: {counts.max()} {'segments meet in the point' if dim == 2 else 'faces share the edge'}"
            f" at {_place(points[vertices[order[starts[counts.argmax()]]]], dim)}, where at most two may. "
            "Remove inner walls and branches, or make each part an obstacle of its own."
        )
    joints = order[starts[counts == 2, None] + np.arange(2)]
    pieces = components(count, joints // dim)
    # Neighbours agree if they run through their common side in opposite senses.
    senses = joints % 2 if dim == 2 else vertices[joints, 0] < vertices[joints, 1]
    # A graph of both faces of every facet falls into two parts for each piece that has two sides.
    fronts = 2 * (joints // dim) + np.outer(senses[:, 0] == senses[:, 1], [0, 1])
    front, back = components(2 * count, np.concatenate([fronts, fronts ^ 1])).reshape(-1, 2).T
    if (front == back).any():
        raise ValueError(
            f"it is not orientable: the piece through {_place(points[facets[(front == back).argmax()]], dim)} has only "
            "one side, like a Möbius strip. Look for faces that join the wrong vertices."
        )
    is_closed = np.ones(pieces.max() + 1, dtype=bool)
    is_closed[pieces[order[starts[counts == 1]] // dim]] = False
    return _flipped(facets, front > back), pieces, is_closed


def _require_no_crossing(corners: np.ndarray, pieces: np.ndarray) -> None:
    order = np.argsort(pieces, kind="stable")
    lines = shapely.multilinestrings(shapely.linestrings(corners[order, :, :2]), indices=pieces[order])
    if not (is_simple := shapely.is_simple(lines)).all():
        raise ValueError(
            f"the polyline through {_place(corners[(pieces == is_simple.argmin()).argmax(), 0], 2)} crosses or touches "
            "itself. List its points in their order along it."
        )


def _depths(points: np.ndarray, facets: np.ndarray, pieces: np.ndarray, count: int) -> np.ndarray:
    """How many of these closed pieces hold all the vertices of each. From within one, a ray crosses it oddly often."""
    dim = facets.shape[1]
    heights = points[:, dim - 1]
    shadows = points[:, : dim - 1] - heights[:, None] * _RAY_SLOPE[: dim - 1]
    plane = np.pad(shadows, ((0, 0), (0, 3 - dim)))
    probes, first = np.unique(facets, return_index=True)
    owners = pieces[first // dim]
    boxes = shapely.box(*plane[facets].min(axis=1).T, *plane[facets].max(axis=1).T)
    probe, facet = shapely.STRtree(boxes).query(shapely.points(plane[probes]))
    is_foreign = owners[probe] != pieces[facet]
    probe, facet = probe[is_foreign], facet[is_foreign]
    offsets = shadows[facets[facet]] - shadows[probes[probe], None]
    # The barycentric coordinates of the ray in the facet, but for a common factor.
    weights = np.column_stack([(-1) ** k * np.linalg.det(np.delete(offsets, k, axis=1)) for k in range(dim)])
    weights *= np.sign(weights.sum(axis=1, keepdims=True))
    rises = heights[facets[facet]] - heights[probes[probe], None]
    crosses = (weights > 0).all(axis=1) & (np.vecdot(weights, rises) > 0)
    pairs, crossings = np.unique(probe[crosses] * count + pieces[facet[crosses]], return_counts=True)
    probe, outer = np.divmod(pairs[crossings % 2 == 1], count)
    pairs, held = np.unique(owners[probe] * count + outer, return_counts=True)
    inner = pairs // count
    return np.bincount(inner[held == np.bincount(owners)[inner]], minlength=count)


def turn_outwards(
    points: np.ndarray, facets: np.ndarray, pieces: np.ndarray, is_closed: np.ndarray, tolerance: float
) -> np.ndarray:
    """The facets, with the normals of closed pieces out of the solid. A piece within another bounds a cavity."""
    dim, corners = facets.shape[1], points[facets]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0] if dim == 3 else (0, 0, 1))
    origins = corners[np.unique(pieces, return_index=True)[1], 0]
    volumes = np.bincount(pieces, np.vecdot(corners[:, 0] - origins[pieces], normals)) / dim
    if dim == 2:
        _require_no_crossing(corners, pieces)
    if (
        is_flat := is_closed & (abs(volumes) <= tolerance * np.bincount(pieces, np.linalg.norm(normals, axis=1)))
    ).any():
        raise ValueError(
            f"the piece through {_place(origins[is_flat.argmax()], dim)} is closed, but encloses no "
            f"{'area' if dim == 2 else 'volume'}. Give it a thickness, or keep only one of its sides as a wall."
        )
    is_inverted = is_closed & (volumes < 0)
    if is_closed.sum() > 1:
        closed = is_closed[pieces]
        is_inverted ^= _depths(points, facets[closed], pieces[closed], len(is_closed)) % 2 == 1
    return _flipped(facets, is_inverted[pieces])
