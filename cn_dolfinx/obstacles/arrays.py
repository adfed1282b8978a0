"""From points and polygons to triangles or segments.

Polygons come in blocks ``(polygons, corners)`` of indices. Those with two corners are segments.
"""

from itertools import groupby
from typing import Any

import numpy as np
import shapely

from cn_dolfinx.core.parallel import warn

_SOURCES = "the path of an STL, OBJ or PLY file, (points, facets), or in 2D the points (n, 2) of a polyline"


def _numbers(name: str, rows: Any) -> np.ndarray:
    try:
        array = np.asarray(rows)
    except ValueError:
        raise ValueError(f"the rows of its {name} differ in length.") from None
    if array.dtype.kind not in "iuf":
        raise ValueError(f"its {name} are not all real numbers. Pass {_SOURCES}.")
    return array


def _blocks(facets: Any) -> list[np.ndarray]:
    if isinstance(facets, list | tuple):
        blocks = [_numbers("facets", list(rows)) for _, rows in groupby(facets, np.shape)]
    else:
        blocks = [_numbers("facets", facets)]
    blocks = [block for block in blocks if block.size]
    for block in blocks:
        if block.ndim != 2 or block.shape[1] < 2:
            raise ValueError(f"its facets have the shape {block.shape}. Give a row of two or more indices for each.")
        if not (np.isfinite(block) & (block == np.rint(block))).all():
            raise ValueError("its facets must hold whole numbers, the indices of points. Pass (points, facets).")
    if len({block.shape[1] == 2 for block in blocks}) > 1:
        raise ValueError("some of its facets are segments, and others polygons. Give only one kind.")
    return blocks


def as_polygons(source: Any) -> tuple[np.ndarray, list[np.ndarray]]:
    """The points and blocks of ``(points, facets)``, or of the points of a polyline."""
    if not isinstance(source, list | tuple | np.ndarray):
        raise TypeError(f"The source of a RigidSurface must be {_SOURCES}, not {type(source).__name__}.")
    is_pair = not isinstance(source, np.ndarray) and len(source) == 2 and _numbers("points", source[0]).ndim != 1
    points = _numbers("points", source[0] if is_pair else source)
    if points.ndim != 2 or points.shape[1] not in ((2, 3) if is_pair else (2,)):
        raise ValueError(f"its points have the shape {points.shape}. Pass {_SOURCES}.")
    if not is_pair:
        return points, [np.arange(len(points) - 1)[:, None] + [0, 1]]
    blocks = _blocks(source[1])
    if points.shape[1] == 2 and any(block.shape[1] > 2 for block in blocks):
        raise ValueError("its points are in 2D, where a facet is a segment, but its facets have over two vertices.")
    return points, blocks


def _cut(points: np.ndarray, polygon: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The triangles of a polygon that need not be convex, and may reach its holes by bridges."""
    flat = np.vecdot((points[polygon] - points[polygon[0]])[:, None], np.linalg.svd(normal[None])[2][1:])
    numbers = dict(zip(map(tuple, flat), polygon, strict=True))
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.Polygon(flat))))
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(parts[shapely.area(parts) > 0]))
    corners = [numbers.get(tuple(place), -1) for place in shapely.get_coordinates(triangles)]
    if -1 in corners:
        raise ValueError(f"its polygon through {points[polygon[0]].tolist()} crosses itself. Export it as triangles.")
    return np.array(corners, dtype=np.int64).reshape(-1, 4)[:, :3]


def _triangles(points: np.ndarray, polygons: np.ndarray) -> np.ndarray:
    """Polygons become fans, unless those would fold by more than round-off."""
    count = polygons.shape[1]
    if count == 3:
        return polygons
    # Starting at the least corner, and towards the lesser neighbour, a warped polygon is cut alike in any order.
    ranks = np.unique(points[polygons.ravel()], axis=0, return_inverse=True)[1].reshape(polygons.shape)
    rows, first = np.arange(len(polygons))[:, None], ranks.argmin(axis=1)[:, None]
    sense = np.where(ranks[rows, (first + 1) % count] <= ranks[rows, first - 1], 1, -1)
    polygons = polygons[rows, (first + sense * np.arange(count)) % count]
    fans = polygons[:, [(0, corner, corner + 1) for corner in range(1, count - 1)]]
    normals = np.cross(points[fans[..., 1]] - points[fans[..., 0]], points[fans[..., 2]] - points[fans[..., 0]])
    means, sizes = normals.sum(axis=1), np.ptp(points[polygons], axis=1).max(axis=1)
    slack = np.finfo(np.float32).eps * sizes**2 * np.linalg.norm(means, axis=1)
    folds = np.vecdot(normals, means[:, None]).min(axis=1) < -slack
    cuts = [_cut(points, polygon, normal) for polygon, normal in zip(polygons[folds], means[folds], strict=True)]
    return np.concatenate([fans[~folds].reshape(-1, 3), *cuts])


def simplices(points: np.ndarray, blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Points ``(n, 3)``, and the triangles of the polygons; or, if there are none, the segments."""
    blocks = [block for block in blocks if len(block)]
    if not blocks:
        raise ValueError("it has points, but no facets between them." if len(points) else "it has no facets.")
    points = np.pad(np.asarray(points, dtype=float), ((0, 0), (0, 3 - points.shape[1])))
    if not (is_finite := np.isfinite(points).all(axis=1)).all():
        raise ValueError(f"it has a point with a NaN or infinite coordinate, {points[~is_finite][0].tolist()}.")
    widths = sorted({block.shape[1] for block in blocks})
    blocks = [np.concatenate([block for block in blocks if block.shape[1] == width]) for width in widths]
    for block in blocks:
        if len(wrong := block[(block < 0) | (block >= len(points))]):
            raise ValueError(f"a facet has the index {int(wrong[0])}, but its {len(points)} points are counted from 0.")
    if widths != [2]:
        if widths[0] == 2:
            warn(f"The {len(blocks[0])} segments beside the faces of a RigidSurface are left out.")
        polygons = [block.astype(np.int64) for block in blocks if block.shape[1] > 2]
        return points, np.concatenate([_triangles(points, block) for block in polygons])
    segments = blocks[0].astype(np.int64)
    if abs(points[segments, 2]).max() > np.finfo(np.float32).eps * np.ptp(points[segments.ravel()], axis=0).max():
        raise ValueError("it has only segments, and they leave the plane z = 0. In 3D, a surface needs faces.")
    return points * [1, 1, 0], segments
