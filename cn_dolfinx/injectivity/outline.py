"""The boundary as the check sees it, given the hidden facets, the seams and the periods."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.injectivity import winding
from cn_dolfinx.injectivity.boundary import Boundary
from cn_dolfinx.injectivity.nearest import Projector
from cn_dolfinx.injectivity.patches import MIDDLE
from cn_dolfinx.injectivity.seams import glued_parts, with_rims
from cn_dolfinx.injectivity.separation import Separation
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.tiling import Tiling
from cn_dolfinx.injectivity.volume import defect
from cn_dolfinx.injectivity.witness import Locate
from cn_dolfinx.spaces.joints import Joints

_CLOSING = -0.5  # neighbours whose normals have a smaller product form a wedge of under 60 degrees


class Outline:
    """Pairs are tested on the facets that are not hidden. Winding numbers and volumes need all. Collective.

    Args:
        closed: The whole boundary.
        joints: Which hide some of it, though not all.
        tiling: Its images.
        locate: In the mesh.

    Attributes:
        share: The patches that are not hidden, followed by their images near the cell.
        is_original: A mask of those that are no images.
        locate: In the mesh and its images.
    """

    def __init__(self, closed: Share, joints: Joints, tiling: Tiling, locate: Locate) -> None:
        self._closed, self._joints, self._tiling, self._comm = closed, joints, tiling, closed.comm
        self.share, self._rows = closed, np.arange(len(closed.ids))
        if len(joints.hidden) or joints.periods:
            shown = np.flatnonzero(~np.isin(closed.own.facets, joints.hidden))
            boundary, rows = tiling.around(with_rims(self._comm, closed.own, joints.glued)[shown])
            self.share, self._rows = Share(self._comm, boundary), shown[rows]
        self.is_original, self.locate = self.share.own.images == 0, partial(tiling.locate, locate)

    @cached_property
    def _surfaces(self) -> np.ndarray:
        return winding.shared_parts(self._closed)

    def parts(self) -> np.ndarray:
        """For each own patch, the name of its closed surface. Glued ones count as one."""
        if not len(self._joints.glued):
            return self._surfaces[self._rows]
        return glued_parts(self._comm, self._closed.own, self._surfaces, self._joints.glued)[self._rows]

    def folded(self) -> np.ndarray:
        """Own patches that have passed through their neighbours across a seam, as their middles show."""
        patches, pairs = self.share.near.patches, self.share.seam_pairs
        rows = np.unique(pairs[:, (patches.normals[pairs[0]] * patches.normals[pairs[1]]).sum(axis=1) < _CLOSING])
        rows = rows[rows < len(self.share.ids)]
        if not len(self._joints.glued) or not on_any_rank(self._comm, len(rows)):
            return rows
        return rows[self.locate(patches.points(rows, np.tile(MIDDLE[patches.dim], (len(rows), 1))), True).images]

    def representatives(self) -> np.ndarray:
        """Own patches, one for each connected piece of what is not hidden."""
        rows = winding.representatives(
            self.share, self._surfaces if self.share is self._closed else winding.shared_parts(self.share)
        )
        return rows[self.is_original[rows]]

    def covered_twice(self, rows: np.ndarray) -> np.ndarray:
        """Those representatives that lie in another part, if no surfaces meet."""
        if self.share is self._closed and self._comm.allreduce(len(rows)) == 1:
            # A single closed surface with det grad y > 0 inside winds once.
            return rows[:0]
        rows = winding.covered_twice(self.share, rows, self._closed.own.patches, self._tiling.shifts)
        if len(self._joints.hidden) and on_any_rank(self._comm, len(rows)):
            return rows[~np.isin(self._surfaces[self._rows[rows]], self._through_excluded())]
        return rows

    def _through_excluded(self) -> np.ndarray:
        """The names of the closed surfaces that meet an excluded facet, behind which they may lie."""
        boundary, rows = self._tiling.around(with_rims(self._comm, self._closed.own, self._joints.glued))
        is_free = ~np.isin(boundary.facets, self._joints.glued)
        share, names = Share(self._comm, boundary[is_free]), self._surfaces[rows[is_free]]
        patches, is_excluded = share.near.patches, np.isin(share.near.facets, self._joints.hidden)
        with collective(self._comm):
            projector, counts = Projector(patches), is_excluded[share.pairs].sum(axis=0)
            one, both = (
                Separation(patches, projector, share.pairs[:, counts == count], share.clearance, is_brief=True).meeting
                for count in (1, 2)
            )
        return np.concatenate(self._comm.allgather(np.unique(names[(both | (one & ~is_excluded))[: len(names)]])))

    def defect(self, inverted: np.ndarray, suspects: np.ndarray, meeting: np.ndarray) -> float:
        """The volume of the overlap, for one cell of a tiling, given own patches that may be in it and that meet."""
        hints, own = self.share.own.patches.centres[suspects], self._closed.own
        alone = total = defect(self._closed, inverted, hints)
        if len(self._tiling.shifts) == 1:
            return alone
        numbers = np.concatenate(self._comm.allgather(np.unique(self.share.own.images[meeting])))
        numbers = np.unique(numbers) if len(numbers) else np.arange(len(self._tiling.shifts))
        # Two cells share each overlap, so one of two opposite images counts.
        for number in numbers[numbers % 2 == 1]:
            both = Boundary.join([own, replace(self._tiling.image(own, number), images=own.images)])
            twice = np.concatenate([inverted, inverted + self._tiling.shifts[number]])
            total += defect(Share(self._comm, both), twice, hints) - 2 * alone
        return total
