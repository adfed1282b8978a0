"""The least gap between parts of the boundary that face each other."""

import numpy as np

from cn_dolfinx.core.parallel import global_box, global_min, on_any_rank
from cn_dolfinx.injectivity.boundary import Boundary
from cn_dolfinx.injectivity.climb import climb
from cn_dolfinx.injectivity.nearest import Partners, Projector
from cn_dolfinx.injectivity.patches import MIDDLE, Patches
from cn_dolfinx.injectivity.seams import considered
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.search.regions import SharedTree

_ROUGH = 0.01  # the accuracy to which all patches are searched
_FINE = 1e-7  # and that for the best few
_BEST = 8
_OPPOSED = -0.9  # the product of the normals of curved patches that lie against each other is below this


def _are_facing(boundary: Boundary, pairs: np.ndarray, are_separate: np.ndarray) -> np.ndarray:
    """Whether pairs look straight at each other, have come closer, or are of separate parts.

    The two sides of an inner corner do none of this, and are no gap.
    """
    patches, origins, (first, second) = boundary.patches, boundary.reference.centres, pairs
    offsets = patches.centres[second] - patches.centres[first]
    distances = np.linalg.norm(offsets, axis=1)
    ahead = np.array([(offsets * patches.normals[first]).sum(axis=1), -(offsets * patches.normals[second]).sum(axis=1)])
    straight = ahead.min(axis=0) > 0.85 * distances
    closer = distances < 0.5 * np.linalg.norm(origins[second] - origins[first], axis=1)
    opposite = (patches.normals[first] * patches.normals[second]).sum(axis=1) < -0.99
    joined = patches.joined(first, second)
    in_front = ahead.max(axis=0) > 0.01 * distances
    near = opposite & (distances < patches.radii[pairs].sum(axis=0)) & (ahead.min(axis=0) > 0)
    return ~joined & (straight | near | (closer & in_front) | are_separate)


def _facing(share: Share, part: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, float]:
    """Those pairs of ids that face each other, and the least distance of their centres on any rank."""
    view, rows = share.view(pairs)
    names = part[pairs] if share.comm.size == 1 else share.fetch(part[:, None], pairs.ravel()).reshape(2, -1)
    kept = _are_facing(view, rows, names[0] != names[1])
    kept[kept] = considered(view, rows[:, kept], share.clearance)
    lengths = np.linalg.norm(np.diff(view.patches.centres[rows[:, kept]], axis=0)[0], axis=1)
    return pairs[:, kept], global_min(share.comm, lengths)


def _candidates(share: Share, part: np.ndarray) -> np.ndarray:
    """Pairs of ids. Probes move out along the normals, and look for the patches nearest to them."""
    comm, patches, count = share.comm, share.own.patches, 2 * share.own.patches.dim
    limit = np.linalg.norm(np.ptp(global_box(comm, patches.centres), axis=0)).item()
    rows, distances = np.flatnonzero(share.own.images == 0), patches.radii.copy()
    found, pairs, centres = [], share.near_ids[share.pairs], SharedTree(comm, patches.centres)
    while True:
        pairs, least = _facing(share, part, pairs)
        found.append(pairs)
        limit = min(limit, least)
        rows = rows[distances[rows] < 2 * limit]
        if not on_any_rank(comm, len(rows)):
            return np.concatenate(found, axis=1)
        nearest = centres.nearest(patches.centres[rows] + distances[rows, None] * patches.normals[rows], count).ravel()
        pairs = np.array([share.ids[rows].repeat(count), nearest])[:, nearest >= 0]
        distances = 2 * distances + 1e-6 * limit


def _conforming(patches: Patches, projector: Projector, nearby: np.ndarray) -> np.ndarray:
    """The pairs that lie against each other. If they are curved, their corners do not tell which is in front."""
    pairs = nearby[:, (patches.normals[nearby[0]] * patches.normals[nearby[1]]).sum(axis=1) < _OPPOSED]
    pairs = pairs[:, ~patches.joined(*pairs)]
    middles = patches.basis.basis(MIDDLE[patches.dim][None])[0] @ patches.net
    return pairs[:, projector.onto(middles[pairs[1]], pairs[0]).distances > 0]


def least_gap(share: Share, projector: Projector, part: np.ndarray) -> float:
    """The least distance between facing patches, or inf if none do. The projector is on the near ones. Collective."""
    conforming = share.near_ids[_conforming(share.near.patches, projector, share.pairs)]
    view, pairs = share.view(np.concatenate([_candidates(share, part), conforming], axis=1))
    patches = view.patches
    distances = np.linalg.norm(patches.centres[pairs[0]] - patches.centres[pairs[1]], axis=1)
    radii = patches.radii[pairs].sum(axis=0)
    pairs = pairs[:, distances - radii <= global_min(share.comm, distances + radii)]
    projector = projector if view is share.near else Projector(patches)
    return global_min(share.comm, _least_between(patches, projector, pairs) if pairs.size else np.empty(0))


def _least_between(patches: Patches, projector: Projector, pairs: np.ndarray) -> np.ndarray:
    partners = Partners(pairs, len(patches))

    def closeness(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return -abs(projector.onto_partners(rows, weights, partners).distances)

    def search(rows: np.ndarray, accuracy: float) -> np.ndarray:
        return -climb(closeness, rows, patches.dim, lambda found: np.full(len(found), (1 - accuracy) * found.max()))[0]

    rows = np.unique(pairs)
    return search(rows[np.argsort(search(rows, _ROUGH))[:_BEST]], _FINE)
