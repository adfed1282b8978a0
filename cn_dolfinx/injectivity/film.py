"""The volume of an overlap that is wide and thin, as the integral of its thickness."""

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.injectivity.bernstein import simplex
from cn_dolfinx.injectivity.climb import Height
from cn_dolfinx.injectivity.patches import MOST_SPLITS, Patches

_THIN = 0.02  # of a facet: the rim of a thinner film holds little of its volume
_FEW = 1000  # flat patches in the whole boundary, which can be sliced quickly and exactly
_MOST_PIECES = 4000  # enough for a few percent, even if each facet of the film has its own rim


def is_film(comm: MPI.Comm, patches: Patches, depths: np.ndarray) -> bool:
    """Whether a solid overlaps thinly, and has so many or such curved patches that slices would be slow. Collective."""
    is_thin = on_any_rank(comm, depths.any()) and not on_any_rank(comm, (depths > _THIN * patches.sizes).any())
    is_simple = comm.allreduce(len(patches)) <= _FEW and not on_any_rank(comm, patches.are_curved.any())
    return patches.dim == 3 and is_thin and not is_simple


def film_volume(comm: MPI.Comm, patches: Patches, depths: np.ndarray, thickness: Height) -> float:
    """Half of the integral of the thickness, where it is positive, over both faces of the film. Collective."""
    basis, rows = simplex(3, 2), np.flatnonzero(depths)
    middles = basis.lattice.max(axis=1) < 1
    corners = np.tile(np.eye(3), (len(rows), 1, 1))
    for level in range(MOST_SPLITS + 1):
        weights, owners = (basis.lattice @ corners).reshape(-1, 3), rows.repeat(len(basis.lattice))
        values = thickness(owners, weights).reshape(-1, len(basis.lattice))
        # Anything much deeper than the patch's own depth is the far face of a wall.
        values = np.where(values > 2 * depths[rows, None], -values, values)
        kept = 2 * values.max(axis=1) > np.minimum(values.min(axis=1), 0)
        count = comm.allreduce(int(kept.sum())) * len(basis.children)
        if level == MOST_SPLITS or count == 0 or (level > 0 and count > _MOST_PIECES):
            break
        corners, rows = (basis.children @ corners[kept, None]).reshape(-1, 3, 3), rows[kept].repeat(len(basis.children))
    points = patches.points(rows.repeat(3), corners.reshape(-1, 3)).reshape(-1, 3, 3)
    areas = np.linalg.norm(np.cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0]), axis=1) / 2
    return comm.allreduce(float(areas @ np.maximum(values[:, middles], 0).mean(axis=1))) / 2
