"""Finds overlaps in which no boundaries cross, as of one body inside another.

Where det grad y > 0, a point has as many preimages as the boundary winds about it. If the boundary does not meet
itself, that number is greatest just inside one of its connected parts.
"""

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cn_dolfinx.core.parallel import global_box, on_any_rank
from cn_dolfinx.injectivity.patches import MIDDLE, MOST_SPLITS, Patches
from cn_dolfinx.injectivity.share import Share


def parts(patches: Patches, owned: int | None = None) -> np.ndarray:
    """For each patch, its connected part of the boundary. Parts that share only a corner in 3D, or a pinch, differ.

    If only the first ``owned`` patches have all their neighbours here, only their joints count.
    """
    dim = patches.labels.shape[1]
    joints = (patches.labels.sum(axis=1, keepdims=True) - patches.labels).ravel()
    _, joints, counts = np.unique(joints, return_inverse=True, return_counts=True)
    rows = np.flatnonzero((counts[joints] == 2) & np.isin(joints, joints[: None if owned is None else owned * dim]))
    size = len(patches) + len(counts)
    graph = coo_array((np.ones(len(rows)), (rows // dim, len(patches) + joints[rows])), shape=(size, size))
    return connected_components(graph, directed=False)[1][: len(patches)]


def shared_parts(share: Share) -> np.ndarray:
    """For each own patch, a name of its part that is the same on all ranks. Collective."""
    owned = len(share.ids)
    local, names = parts(share.near.patches, owned), share.ids
    while True:
        least = np.full(len(local), np.iinfo(np.int64).max)
        np.minimum.at(least, local, np.append(names, share.fetch(names[:, None], share.near_ids[owned:])))
        names, before = least[local[:owned]], names
        if share.comm.size == 1 or not on_any_rank(share.comm, (names != before).any()):
            return names


def _turns(corners: np.ndarray) -> float:
    """The share of the full angle that straight patches fill, seen from the origin."""
    a, b = corners[:, 0], corners[:, 1]
    if corners.shape[2] == 2:
        return np.arctan2(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0], (a * b).sum(axis=1)).sum() / (2 * np.pi)
    lengths = np.linalg.norm(corners, axis=2)
    cosines = (np.roll(corners, 1, axis=1) * np.roll(corners, 2, axis=1)).sum(axis=2)
    below = lengths.prod(axis=1) + (cosines * lengths).sum(axis=1)
    return np.arctan2((np.cross(a, b) * corners[:, 2]).sum(axis=1), below).sum() / (2 * np.pi)


def _winding(patches: Patches, point: np.ndarray) -> float:
    total = 0.0
    for level in range(MOST_SPLITS + 1):
        offsets = point - patches.centres
        beside = np.maximum(
            abs((offsets * patches.normals).sum(axis=1)), np.linalg.norm(offsets, axis=1) - patches.radii
        )
        close = (beside < 8 * patches.bulges) & (level < MOST_SPLITS)
        total += _turns(patches.corners[~close] - point)
        if not close.any():
            break
        patches = patches[close].split()
    return total


def covered(comm: MPI.Comm, patches: Patches, points: np.ndarray) -> np.ndarray:
    """Whether the body, whose patches the ranks share, covers points that are not on its boundary. Collective."""
    low, high = global_box(comm, patches.net)
    is_in_box = ((low <= points) & (points <= high)).all(axis=1)
    is_in_box[is_in_box] = abs(_windings(comm, patches, points[is_in_box])) > 0.5
    return is_in_box


def _windings(comm: MPI.Comm, patches: Patches, points: np.ndarray) -> np.ndarray:
    return comm.allreduce(np.array([_winding(patches, point) for point in points]))


def representatives(share: Share, part: np.ndarray) -> np.ndarray:
    """The own patches that are the largest of their parts, and if possible not at a seam. Collective."""

    def largest(part: np.ndarray, sizes: np.ndarray, labels: np.ndarray) -> np.ndarray:
        order = np.lexsort((*labels.T, -sizes, part))
        return order[np.unique(part[order], return_index=True)[1]]

    columns = part, share.own.patches.sizes * (share.own.rims == 0), share.own.patches.labels, share.ids
    rows = largest(*columns[:3])
    *offers, ids = map(np.concatenate, zip(*share.comm.allgather([each[rows] for each in columns]), strict=True))
    return rows[np.isin(share.ids[rows], ids[largest(*offers)])]


def covered_twice(share: Share, rows: np.ndarray, closed: Patches, shifts: np.ndarray) -> np.ndarray:
    """Those representatives whose inner side is not covered exactly once, if no surfaces meet. Collective.

    ``closed`` are the own patches of the whole boundary, and ``shifts`` those of its images, with zero first.
    """
    comm, chosen = share.comm, share.own.patches[rows]
    children = len(chosen.basis.split) ** 2
    middle = chosen.split().split()[np.arange(len(rows)) * children + children - 1]
    points = comm.allgather(middle.just_inside(MIDDLE[chosen.dim][None], share.clearance / 4 / middle.sizes)[:, 0])
    moved, (low, high) = np.concatenate(points)[:, None] - shifts, global_box(comm, closed.net)
    is_in_box, windings = ((low <= moved) & (moved <= high)).all(axis=2), np.zeros(moved.shape[:2])
    is_in_box[:, 0] = True
    windings[is_in_box] = _windings(comm, closed, moved[is_in_box])
    own = windings.sum(axis=1)[sum(map(len, points[: comm.rank])) :]
    return rows[abs(own[: len(rows)] - 1) > 0.4]
