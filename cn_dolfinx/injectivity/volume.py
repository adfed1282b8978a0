"""The Ciarlet-Necas defect: the integral of det grad y, less the volume of the image.

Shapely cuts the plane along the boundary into faces, each covered as often as the boundary winds about it. A solid is
cut into plane slices first.
"""

import heapq
import itertools

import numpy as np
import shapely

from cn_dolfinx.injectivity.patches import Patches
from cn_dolfinx.injectivity.straighten import straighten
from cn_dolfinx.meshes.cells import determinant
from cn_dolfinx.meshes.pieces import reference_pieces
from cn_dolfinx.spaces.deformation import Deformation

_MOST_SLICES = 250
# No face of a mesh is likely to lie in these planes.
_TILT = np.linalg.qr(np.array([[0.83, 0.21, 0.47], [-0.31, 0.77, 0.59], [-0.43, -0.53, 0.67]]))[0]


def inverted_simplices(y: Deformation, cells: np.ndarray) -> np.ndarray:
    """The images ``(n, dim + 1, dim)`` of small simplices of the cells that y turns inside out."""
    steps = int(np.clip((2e4 / max(len(cells), 1)) ** (1 / y.dim), 1, 4 * y.degree))
    points, pieces = reference_pieces(y.mesh.basix_cell(), steps)
    if pieces.shape[1] > y.dim + 1:
        cuts = [[0, *itertools.accumulate(1 << k for k in axes)] for axes in itertools.permutations(range(y.dim))]
        pieces = pieces[:, cuts].reshape(-1, y.dim + 1)
    before, after = (each.values(points, cells)[:, pieces].reshape(-1, y.dim + 1, y.dim) for each in (y.geometry, y))
    return after[determinant(np.diff(before, axis=1)) * determinant(np.diff(after, axis=1)) < 0]


def _plane_defect(segments: np.ndarray, inverted: np.ndarray) -> float:
    """For a closed chain of segments ``(n, 2, 2)``, and polygons that the image covers whatever the winding."""
    if not len(segments):
        return -shapely.union_all(inverted).area
    lines = shapely.linestrings(segments)
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(lines)]))
    points = shapely.get_coordinates(shapely.point_on_surface(faces))
    # Count the segments that cross a ray from each face to the right.
    rays = shapely.linestrings(np.stack([points, np.maximum(points, [segments[..., 0].max(), -np.inf])], axis=1))
    face, line = shapely.STRtree(lines).query(rays)
    start, end = segments[line, 0] - points[face], segments[line, 1] - points[face]
    upwards = (end[:, 1] > 0).astype(int) - (start[:, 1] > 0)
    to_the_right = upwards * (start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]) > 0
    winding = np.bincount(face, upwards * to_the_right, len(faces))
    defect = (shapely.area(faces) * (winding - (winding != 0))).sum()
    if len(inverted):
        defect -= shapely.difference(shapely.union_all(inverted), shapely.union_all(faces[winding != 0])).area
    return float(defect)


def _crossings(start: np.ndarray, end: np.ndarray, height: float) -> np.ndarray:
    """Where edges, each from below to above, pass a height."""
    return (start + (height - start[:, 2:]) / (end - start)[:, 2:] * (end - start))[:, :2]


def _slice_defect(triangles: np.ndarray, tetrahedra: np.ndarray, height: float) -> float:
    above = triangles[:, :, 2] > height
    cut = above.any(axis=1) & ~above.all(axis=1)
    start, above = triangles[cut], above[cut]
    end, next_above = np.roll(start, -1, axis=1), np.roll(above, -1, axis=1)
    up, down = ~above & next_above, above & ~next_above
    segments = np.stack([_crossings(end[down], start[down], height), _crossings(start[up], end[up], height)], axis=1)

    above = tetrahedra[:, :, 2] > height
    which, low, high = np.nonzero(~above[:, :, None] & above[:, None])
    corners = _crossings(tetrahedra[which, low], tetrahedra[which, high], height)
    polygons = shapely.multipoints(corners, indices=np.unique(which, return_inverse=True)[1]) if len(which) else []
    return _plane_defect(segments, shapely.convex_hull(polygons))


def _solid_defect(triangles: np.ndarray, tetrahedra: np.ndarray, hints: list[np.ndarray]) -> float:
    """Simpson's rule over the slices, which halves the interval with the greatest error."""
    turn = _TILT * np.sign(np.linalg.det(_TILT))
    triangles, tetrahedra = ((z[..., None] * turn).sum(axis=-2) for z in (triangles, tetrahedra))
    heights = np.append(triangles[..., 2], tetrahedra[..., 2])
    hinted = [np.quantile(points @ turn[:, 2], np.linspace(0, 1, 4)) for points in hints if len(points)]
    knots = np.unique(np.append(np.linspace(heights.min(), heights.max(), 9), hinted))
    known: dict[float, float] = {}

    def interval(low: float, high: float) -> tuple[float, float, float, float]:
        middle = (low + high) / 2
        wanted = [low, (low + middle) / 2, middle, (middle + high) / 2, high]
        known.update({z: _slice_defect(triangles, tetrahedra, z) for z in wanted if z not in known})
        areas = np.array([known[z] for z in wanted]) * (high - low) / 12
        return -abs(areas @ [1, -4, 6, -4, 1]), low, high, areas @ [1, 4, 2, 4, 1]

    heap = sorted(itertools.starmap(interval, itertools.pairwise(knots)))
    while len(known) < _MOST_SLICES and -heap[0][0] > 1e-6 * abs(sum(item[3] for item in heap)):
        _, low, high, _ = heapq.heappop(heap)
        heapq.heappush(heap, interval(low, (low + high) / 2))
        heapq.heappush(heap, interval((low + high) / 2, high))
    return float(sum(item[3] for item in heap))


def defect(patches: Patches, inverted: np.ndarray, hints: np.ndarray) -> float:
    """The defect, given the boundary, the inverted simplices, and points at which the body may overlap."""
    pieces, thin = straighten(patches)
    if pieces.shape[2] == 2:
        return _plane_defect(pieces, shapely.polygons(inverted))
    return _solid_defect(pieces, inverted, [thin, hints])
