"""The body against a plane, a sphere or a cylinder, by branch and bound on the signed distance of its patches.

The height over a plane is a polynomial on each patch, and so is the square of the distance from a point or a line.
"""

import numpy as np

from cn_dolfinx.core.parallel import at_greatest, collective, global_max, global_min
from cn_dolfinx.injectivity.bernstein import simplex
from cn_dolfinx.injectivity.clash import Clash, touching_depths
from cn_dolfinx.injectivity.least import least
from cn_dolfinx.injectivity.patches import MOST_SPLITS, Patches, round_off
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.vectors import in_space
from cn_dolfinx.injectivity.winding import covered
from cn_dolfinx.injectivity.witness import Locate
from cn_dolfinx.obstacles.solids import HalfSpace, Round

_ACCURACY = 1e-3  # of the least gap, and of the depth of each patch
_MOST_NUMBERS = 2**24  # products of coefficients at a time, which take 130 MB


def _distances(solid: HalfSpace | Round, points: np.ndarray) -> np.ndarray:
    """Negative in the solid."""
    if isinstance(solid, HalfSpace):
        return (in_space(points) - solid.origin) @ solid.normal
    distances = solid.radial(in_space(points))[0] - solid.radius
    return -distances if solid.inside else distances


def _bounds(solid: HalfSpace | Round, pieces: Patches) -> tuple[np.ndarray, np.ndarray]:
    """Lower bounds on the signed distance, and barycentric points at which they are nearly attained."""
    basis, offsets = pieces.basis, in_space(pieces.net) - solid.origin
    if isinstance(solid, HalfSpace):
        return least(basis, offsets @ solid.normal)
    offsets -= (offsets @ solid.axis)[:, :, None] * solid.axis
    squares = (offsets @ offsets.swapaxes(1, 2)).reshape(-1, len(basis.multiplication)) @ basis.multiplication
    sign = -1 if solid.inside else 1
    lower, weights = least(simplex(pieces.dim, 2 * basis.degree), sign * squares)
    return sign * (np.sqrt(np.maximum(sign * lower, 0)) - solid.radius), weights


def _search(solid: HalfSpace | Round, patches: Patches, clearance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each patch a lower bound on the signed distance, the least that was found, and its barycentric point."""
    dim, touching = patches.dim, touching_depths(patches, clearance)
    lower, found, where = np.full(len(patches), np.inf), np.full(len(patches), np.inf), np.zeros((len(patches), dim))
    pieces, corners = patches, np.tile(np.eye(dim), (len(patches), 1, 1))
    room = _MOST_NUMBERS // (len(patches.basis.split) * patches.net.shape[1] ** 2)
    for level in range(MOST_SPLITS + 1):
        bounds, weights = _bounds(solid, pieces)
        values = _distances(solid, pieces.points(np.arange(len(pieces)), weights))
        np.minimum.at(found, pieces.roots, values)
        best = values == found[pieces.roots]
        where[pieces.roots[best]] = (weights[best, None] @ corners[best])[:, 0]
        # No bound could part from the solid a patch that comes as near as the clearance.
        enough = np.where(
            found > 2 * clearance,
            max(clearance, (1 - _ACCURACY) * found.min(initial=np.inf)),
            np.minimum(-touching, (1 + _ACCURACY) * found),
        )
        rows = np.flatnonzero(bounds <= enough[pieces.roots])
        rows = rows[np.argsort(bounds[rows], kind="stable")[: room * (level < MOST_SPLITS)]]
        np.minimum.at(lower, np.delete(pieces.roots, rows), np.delete(bounds, rows))
        if not len(rows):
            break
        pieces, corners = pieces[rows].split(), (patches.basis.children @ corners[rows, None]).reshape(-1, dim, dim)
    return lower, found, where


def _holds_ball(share: Share, solid: Round, closed: Patches) -> bool:
    # Every other solid is endless, and cannot be in the body without holding some of its boundary.
    is_ball = not solid.inside and not solid.axis.any()
    return is_ball and bool(covered(share.comm, closed, solid.origin[None, : closed.dim])[0])


def smooth_clash(share: Share, solid: HalfSpace | Round, locate: Locate, closed: Patches) -> Clash:
    """Some patches against a solid, which may also lie wholly within the ``closed`` ones. Collective."""
    comm, patches, radius = share.comm, share.own.patches, solid.radius if isinstance(solid, Round) else 0.0
    clearance = max(share.clearance, round_off(patches.basis, max(float(abs(solid.origin).max()), radius), radius))
    with collective(comm):
        lower, found, where = _search(solid, patches, clearance)
    meeting, depths = ~(lower > clearance), np.where(-found > touching_depths(patches, clearance), -found, 0.0)
    rows = np.flatnonzero(depths)
    witness = at_greatest(comm, depths[rows], share.own.reference.points(rows, where[rows]))[1]
    if isinstance(solid, Round) and _holds_ball(share, solid, closed):
        nearest = share.leading(np.arange(len(patches)), -found, 1)
        meeting[nearest] = True
        if len(positions := locate(solid.origin[None, : patches.dim], True).positions):
            depths[nearest], witness = 2 * radius + found[nearest], positions[0]
    gap, hidden = global_min(comm, np.where(meeting, 0, found)), -lower.min(initial=0, where=depths == 0)
    return Clash(meeting, depths, gap, global_max(comm, depths), witness, global_max(comm, hidden))
