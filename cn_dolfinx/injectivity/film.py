"""The volume of an overlap that is wide and thin, as the integral of its thickness."""

import numpy as np

from cn_dolfinx.injectivity.bernstein import simplex
from cn_dolfinx.injectivity.climb import Height
from cn_dolfinx.injectivity.patches import MOST_SPLITS, Patches

_THIN = 0.02  # of a facet: the rim of a thinner film holds little of its volume
_FEW = 1000  # flat patches in the whole boundary, which can be sliced quickly and exactly
_MOST_PIECES = 4000  # enough for a few percent, even if each facet of the film has its own rim


def is_film(patches: Patches, depths: np.ndarray) -> bool:
    """Whether a solid overlaps thinly, and has so many or such curved patches that slices would be slow."""
    is_thin = depths.any() and (depths <= _THIN * patches.sizes).all()
    is_simple = len(patches) <= _FEW and (patches.bulges <= 1e-7 * patches.sizes).all()
    return bool(patches.dim == 3 and is_thin and not is_simple)


def film_volume(patches: Patches, depths: np.ndarray, thickness: Height) -> float:
    """Half of the integral of the thickness, where it is positive, over both faces of the film."""
    basis, rows = simplex(3, 2), np.flatnonzero(depths)
    middles = basis.lattice.max(axis=1) < 1
    corners = np.tile(np.eye(3), (len(rows), 1, 1))
    for level in range(MOST_SPLITS + 1):
        weights, owners = (basis.lattice @ corners).reshape(-1, 3), rows.repeat(len(basis.lattice))
        values = thickness(owners, weights).reshape(len(rows), -1)
        # Anything much deeper than the patch's own depth is the far face of a wall.
        values = np.where(values > 2 * depths[rows, None], -values, values)
        kept = 2 * values.max(axis=1) > np.minimum(values.min(axis=1), 0)
        if level == MOST_SPLITS or not 0 < kept.sum() * len(basis.children) <= max(
            _MOST_PIECES, 4 * len(rows) * (level == 0)
        ):
            break
        corners, rows = (basis.children @ corners[kept, None]).reshape(-1, 3, 3), rows[kept].repeat(len(basis.children))
    points = patches.points(rows.repeat(3), corners.reshape(-1, 3)).reshape(-1, 3, 3)
    areas = np.linalg.norm(np.cross(points[:, 1] - points[:, 0], points[:, 2] - points[:, 0]), axis=1) / 2
    return float(areas @ np.maximum(values[:, middles], 0).mean(axis=1)) / 2
