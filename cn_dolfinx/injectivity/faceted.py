"""The body against a polyhedron. If their surfaces do not meet, one point tells on which side a connected piece is."""

import numpy as np

from cn_dolfinx.core.parallel import collective, global_max, global_min, on_any_rank
from cn_dolfinx.injectivity.approach import SURE, Approach
from cn_dolfinx.injectivity.clash import Clash, touching_depths
from cn_dolfinx.injectivity.climb import climb
from cn_dolfinx.injectivity.intrusion import Intrusion
from cn_dolfinx.injectivity.nearest import Projector
from cn_dolfinx.injectivity.patches import Patches, round_off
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
    if not len(patches):
        return np.empty(0)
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
    return float(np.append(gaps, -climb(closeness, rows, patches.dim, wanted)[0]).min(initial=np.inf))


def faceted_clash(share: Share, solid: Faceted, locate: Locate, closed: Patches) -> Clash:
    """Some patches against a solid, which may also lie wholly within the ``closed`` ones. Collective."""
    comm, patches, rows = share.comm, share.own.patches, np.arange(len(share.ids))
    with collective(comm):
        rigid, projector = Rigid(solid), Projector(patches)
        own = round_off(patches.basis, rigid.extent, np.ptp(solid.polyhedron.points, axis=0).max())
        clearance, gaps = max(share.clearance, own), _first_gaps(patches, rigid)
        shards = rigid.near(patches.centres, patches.radii + SURE * gaps.min(initial=np.inf) + clearance)
        approach = Approach(patches, projector, shards, gaps, clearance)
        meeting, buried = approach.meeting.copy(), ~approach.meeting & rigid.holds(patches.corners[:, 0])
    for vertex in rigid.vertices[covered(comm, closed, rigid.vertices)]:
        distances = abs(projector.onto(np.tile(vertex, (len(rows), 1)), rows).distances)
        meeting[share.leading(rows, -distances, 1)] = True
    if not on_any_rank(comm, (meeting | buried).any()):
        gap = global_min(comm, np.array(_least_gap(patches, rigid, approach.gaps)))
        return Clash(meeting, np.zeros(len(patches)), gap)

    intrusion = Intrusion(share, rigid, touching_depths(patches, clearance), locate)
    if rigid.has_solid:
        intrusion.of_boundary(meeting, buried)
    if on_any_rank(comm, meeting.any()):
        intrusion.of_surface(approach.suspects)
    if intrusion.witness is None:
        intrusion.under_boundary(meeting)
    meeting |= buried | (intrusion.depths > 0)
    hidden = global_max(comm, np.array(approach.hidden))
    return Clash(meeting, intrusion.depths, 0.0, intrusion.depth, intrusion.witness, hidden)
