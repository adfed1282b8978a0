"""Finds, on one rank, the fixed boxes that balls meet."""

import numpy as np

from cn_dolfinx.search.tree import tree_order


class Boxes:
    """A binary tree of the boxes round sets of corners ``(n, corners, 3)``."""

    def __init__(self, corners: np.ndarray) -> None:
        self._order = tree_order(np.ascontiguousarray(corners.mean(axis=1)))
        leaves = np.full((1 << max(len(corners) - 1, 0).bit_length(), 2, 3), np.inf)
        leaves[: len(corners)] = np.stack([corners.min(axis=1), -corners.max(axis=1)], axis=1)[self._order]
        self._levels = [leaves]
        while len(self._levels[0]) > 1:
            self._levels.insert(0, np.minimum(self._levels[0][::2], self._levels[0][1::2]))

    def meeting(self, centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a ball and a box, sorted by ball."""
        balls, nodes = np.arange(len(centres)), np.zeros(len(centres), dtype=np.int64)
        for depth, boxes in enumerate(self._levels):
            if depth:
                balls, nodes = balls.repeat(2), (2 * nodes[:, None] + np.arange(2)).ravel()
            outside = np.maximum(boxes[nodes, 0] - centres[balls], boxes[nodes, 1] + centres[balls]).clip(min=0)
            meet = np.vecdot(outside, outside) < radii[balls] ** 2
            balls, nodes = balls[meet], nodes[meet]
        return balls, self._order[nodes]
