"""Sorts facets that face each other into the sides of seams, and chooses the side that follows the other."""

import numpy as np

from cn_dolfinx.couplings.facets import Facets
from cn_dolfinx.couplings.neighbours import components, fans, greatest, sharing
from cn_dolfinx.couplings.overlaps import Overlaps

_WHOLLY = 0.9  # of a facet; unlike meshes of a curved seam do not quite cover each other at its rim
_TOUCH = 1e-4  # of the smaller facet; such an overlap comes from the few digits of a mesh file
_ALIKE = 6  # digits in which two numbers must differ, so that round-off makes no choice


class Seams:
    """A seam ends at sharp edges. Its slave side is the one that is wholly covered, or else the finer.

    Attributes:
        facets: The given ones.
        followed: The overlaps whose first facet is on a slave side.
        glued: The pairs of keys.
    """

    def __init__(self, facets: Facets, found: Overlaps) -> None:
        count, cover = len(facets), found.cover(facets)
        self.facets, self._covered, is_used = facets, cover * facets.areas, cover > 0
        own, other = np.flatnonzero(is_used)[np.array(sharing(fans(facets[is_used])))]
        # Each facet stands once for its own side, and once for the opposite one.
        first = np.concatenate([own, own + count, found.first, found.first + count])
        second = np.concatenate([other, other + count, found.second + count, found.second])
        self._sides = sides = components(first, second, 2 * count)[:count]
        is_whole = greatest(sides, is_used * (1 - cover), 2 * count) < 1 - _WHOLLY
        fineness = np.bincount(sides, cover, 2 * count).round(_ALIKE)
        ranks = np.argsort(np.lexsort((sides, fineness[sides], is_whole[sides])))
        self.followed = found.chosen(ranks[found.first] > ranks[found.second])
        pairs = np.column_stack([self.followed.first, self.followed.second])
        self.glued = facets.keys[pairs[self.followed.areas > _TOUCH * facets.areas[pairs].min(axis=1)]]

    def is_upper(self) -> np.ndarray:
        """Whether each facet's body lies further along the greatest component of its seam's normal, or round it."""
        facets, sides = self.facets, self._sides
        shares = self._covered / np.maximum(np.bincount(sides, self._covered)[sides], np.finfo(float).tiny)
        normals = np.column_stack([np.bincount(sides, shares * each) for each in facets.normals.T[::-1]]).round(_ALIKE)
        along = np.take_along_axis(normals, abs(normals).argmax(axis=1)[:, None], axis=1)[:, 0]
        enclosed = np.bincount(sides, shares * np.vecdot(facets.normals, facets.centers - facets.centers.mean(axis=0)))
        return np.where(abs(along) > 1 - _WHOLLY, along, enclosed)[sides] < 0
