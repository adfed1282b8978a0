"""The Ciarlet-Necas defect: the integral of det grad y, less the volume of the image.

Shapely cuts the plane along the boundary into faces, each covered as often as the boundary winds about it. A solid is
cut into plane slices first. Each rank does that in one slab of space.
"""

import heapq
import itertools
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
import shapely
from scipy.spatial import cKDTree

from cn_dolfinx.core.parallel import collective, global_box, global_quantiles, on_any_rank
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.slabs import Slabs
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


def _weld(pieces: np.ndarray, round_off: float) -> np.ndarray:
    """Make the common corners of pieces equal to the last bit."""
    points = pieces.reshape(-1, pieces.shape[2])
    same = cKDTree(points).query_pairs(round_off, output_type="ndarray")
    first = np.arange(len(points))
    np.minimum.at(first, same[:, 1], same[:, 0])
    return points[first].reshape(pieces.shape)


def _plane_defect(segments: np.ndarray, inverted: np.ndarray, strip: shapely.Polygon | None = None) -> float:
    """For a closed chain of segments ``(n, 2, 2)``, and polygons that the image covers whatever the winding.

    If only a level strip counts, those that reach into it are enough.
    """
    inverted = inverted if strip is None else shapely.intersection(inverted, strip)
    if not len(segments):
        return -shapely.union_all(inverted).area
    lines = shapely.linestrings(segments)
    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(np.append(lines, shapely.boundary(strip)))]))
    faces = faces if strip is None else faces[shapely.contains(strip, shapely.point_on_surface(faces))]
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


def _solid_defect(comm: MPI.Comm, area: Callable[[float], float], knots: np.ndarray) -> float:
    """Simpson's rule over the slices, which halves the interval with the greatest error. The ranks' areas add up."""
    known: dict[float, float] = {}

    def intervals(knots: Sequence[float]) -> list[tuple[float, float, float, float]]:
        heights = np.linspace(knots[:-1], knots[1:], 5, axis=1)
        new = sorted(set(heights.flat) - known.keys())
        with collective(comm):
            areas = np.array([area(z) for z in new])
        known.update(zip(new, comm.allreduce(areas), strict=True))
        areas = np.vectorize(known.get)(heights) * np.diff(knots)[:, None] / 12
        return list(zip(-abs(areas @ [1, -4, 6, -4, 1]), knots[:-1], knots[1:], areas @ [1, 4, 2, 4, 1], strict=True))

    heap = sorted(intervals(knots.tolist()))
    while len(known) < _MOST_SLICES and -heap[0][0] > 1e-6 * abs(sum(item[3] for item in heap)):
        _, low, high, _ = heapq.heappop(heap)
        for half in intervals([low, (low + high) / 2, high]):
            heapq.heappush(heap, half)
    return float(sum(item[3] for item in heap))


def _turn(comm: MPI.Comm, pieces: np.ndarray) -> np.ndarray:
    """A rotation after which slabs part the pieces well. In the plane it is exact."""
    if pieces.shape[2] == 3:
        return _TILT * np.sign(np.linalg.det(_TILT))
    width, height = np.ptp(global_box(comm, pieces), axis=0)
    return np.eye(2) if width <= height else np.array([[0.0, 1.0], [-1.0, 0.0]])


def defect(share: Share, inverted: np.ndarray, hints: np.ndarray) -> float:
    """The defect, given each rank's inverted simplices, and its points at which the body may overlap. Collective."""
    comm, (pieces, thin) = share.comm, straighten(share)
    turn = _turn(comm, pieces)
    pieces, inverted, thin, hints = ((z[..., None] * turn).sum(axis=-2) for z in (pieces, inverted, thin, hints))
    low, high = global_box(comm, np.concatenate([*pieces.swapaxes(0, 1), *inverted.swapaxes(0, 1)]))
    slabs = Slabs(comm, pieces, low[-1], high[-1])
    pieces, inverted = _weld(slabs.deal(pieces), share.clearance / 2), slabs.deal(inverted)
    if len(turn) == 2:
        strip = shapely.box(2 * low[0] - high[0], slabs.low, 2 * high[0] - low[0], slabs.high)
        with collective(comm):
            own = _plane_defect(pieces, shapely.polygons(inverted), strip) if strip.area else 0.0
        return comm.allreduce(own)

    def area(height: float) -> float:
        return _slice_defect(pieces, inverted, height) if slabs.low <= height < slabs.high else 0.0

    knots = [np.linspace(low[2], high[2], 9)]
    knots += [global_quantiles(comm, z[:, 2], np.linspace(0, 1, 4)) for z in (thin, hints) if on_any_rank(comm, len(z))]
    return _solid_defect(comm, area, np.unique(np.concatenate(knots)))
