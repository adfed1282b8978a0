"""The nearest point of the whole boundary, on whichever rank it lies. This is a measure, and no proof rests on it."""

import numpy as np

from cn_dolfinx.injectivity.nearest import Partners, Projector
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.shell import Shell
from cn_dolfinx.search.regions import Regions


class Footing:
    """Finds the nearest of the patches' straight facets, and projects on the patches round it. Collective."""

    def __init__(self, share: Share) -> None:
        corners, self._ids = share.own.patches.corners, share.near_ids
        self._shell = Shell(corners) if len(corners) else None
        self._projector, self._partners = Projector(share.near.patches), Partners(share.pairs, len(self._ids))
        self._regions = Regions(share.comm, corners.reshape(-1, corners.shape[2]))

    def _own(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distances from the straight facets, and the results of :meth:`feet` for the own patches."""
        if self._shell is None:
            return np.full(len(points), np.inf), np.full(len(points), np.inf), np.full(len(points), -1)
        straight, rows = self._shell.nearest(points)
        feet = self._projector.onto_partners_of(points, rows, self._partners)
        return straight, feet.distances, self._ids[feet.patches]

    def feet(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances of points, negative behind the boundary, and the ids of the nearest patches. Collective."""
        found = self._own(points)
        for rows, answer in self._regions.ask(points, found[0], self._own):
            is_nearer = answer[0] < found[0][rows]
            for ours, theirs in zip(found, answer, strict=True):
                ours[rows[is_nearer]] = theirs[is_nearer]
        return found[1:]
