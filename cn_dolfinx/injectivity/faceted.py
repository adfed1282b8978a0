"""The body against a polyhedron. If their surfaces do not meet, one point tells on which side a connected piece is."""

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.parallel import global_min
from cn_dolfinx.injectivity.approach import SURE, Approach
from cn_dolfinx.injectivity.boundary import Boundary
from cn_dolfinx.injectivity.clash import Clash, touching_depths
from cn_dolfinx.injectivity.climb import climb
from cn_dolfinx.injectivity.intrusion import Intrusion
from cn_dolfinx.injectivity.nearest import Projector
from cn_dolfinx.injectivity.patches import ROUND_OFF, Patches
from cn_dolfinx.injectivity.rigid import Rigid
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.winding import covered
from cn_dolfinx.injectivity.witness import Locate
from cn_dolfinx.obstacles.solids import Faceted

_SCOUTS = 32  # corners whose distance bounds the search of all others
_BEST = 8  # patches on which the least gap is searched closely
_ACCURACY = 1e-3  # of that search


def _first_gaps(patches: Patches, rigid: Rigid) -> np.ndarray:
    """For each patch, the distance of its nearest corner if that is among the least, and else inf."""
    corners, rows = np.unique(patches.labels, return_index=True, return_inverse=True)[1:]
    points = patches.corners.reshape(-1, patches.dim)[corners]
    limit = rigid.distances(points[:: len(points) // _SCOUTS + 1]).min() + patches.radii.max()
    distances = rigid.distances(points, limit)
    return np.where(distances < (1 - _ACCURACY) * limit, distances, np.inf)[rows.reshape(-1, patches.dim)].min(axis=1)


def _least_gap(patches: Patches, rigid: Rigid, gaps: np.ndarray) -> float:
    def closeness(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return -rigid.distances(patches.points(rows, weights))

    def wanted(found: np.ndarray) -> np.ndarray:
        return np.full(len(found), (1 - _ACCURACY) * max(found.max(), -gaps.min()))

    rows = np.argsort(gaps, kind="stable")[:_BEST]
    return float(min(gaps.min(), -climb(closeness, rows, patches.dim, wanted)[0].max()))


def _approach(patches: Patches, projector: Projector, rigid: Rigid) -> tuple[Approach, np.ndarray, float]:
    """The test of the surfaces, a mask of the patches that lie wholly in the solid, and the round-off."""
    clearance = ROUND_OFF * max(float(abs(patches.net).max()), rigid.extent)
    gaps = _first_gaps(patches, rigid)
    shards = rigid.near(patches.centres, patches.radii + SURE * gaps.min() + clearance)
    approach = Approach(patches, projector, shards, gaps, clearance)
    return approach, ~approach.meeting & rigid.holds(patches.corners[:, 0]), clearance


def faceted_gap(share: Share, solid: Faceted) -> float:
    """The distance of the body from a solid, or 0 unless they are proved apart. Collective."""
    patches, rigid, gap = share.own.patches, Rigid(solid), np.inf
    if len(patches):
        approach, buried, _ = _approach(patches, Projector(patches), rigid)
        gap = 0.0 if (approach.meeting | buried).any() else _least_gap(patches, rigid, approach.gaps)
    return 0.0 if covered(share.comm, patches, rigid.vertices).any() else global_min(share.comm, np.array(gap))


def faceted_clash(boundary: Boundary, projector: Projector, solid: Faceted, locate: Locate) -> Clash:
    """The whole body against a solid."""
    patches, rigid, rows = boundary.patches, Rigid(solid), np.arange(len(boundary.patches))
    approach, buried, clearance = _approach(patches, projector, rigid)
    meeting = approach.meeting.copy()
    for vertex in rigid.vertices[covered(MPI.COMM_SELF, patches, rigid.vertices)]:
        meeting[abs(projector.onto(np.tile(vertex, (len(rows), 1)), rows).distances).argmin()] = True
    if not (meeting | buried).any():
        return Clash(meeting, np.zeros(len(patches)), _least_gap(patches, rigid, approach.gaps))

    intrusion = Intrusion(boundary, projector, rigid, touching_depths(patches, clearance), locate)
    if rigid.has_solid:
        intrusion.of_boundary(meeting, buried)
    if meeting.any():
        intrusion.of_surface(approach.suspects)
    if intrusion.witness is None:
        intrusion.under_boundary(meeting)
    meeting |= buried | (intrusion.depths > 0)
    return Clash(meeting, intrusion.depths, 0.0, intrusion.witness, approach.hidden)
