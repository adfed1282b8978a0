"""Finds, across ranks, the moving balls that meet each of a rank's own."""

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.native import compiled
from cn_dolfinx.search.halo import halo
from cn_dolfinx.search.tree import COLUMNS, LEAF, MARGIN, STEP, Tree, Y, apart, build_tree, descend, tree_order

_TOUCHING = (0.0, np.inf, False)  # the rule in which only the margins count


@compiled
def _meeting(first: Tree, second: Tree, pairs: np.ndarray) -> int:
    """Fill in the pairs of rows, as far as there is room, and count them all."""
    stack, top, found = np.ones((256, 2), dtype=np.int64), 1, 0
    P, Q = first.cloud, second.cloud
    while top:
        top -= 1
        a, b = stack[top, 0], stack[top, 1]
        if apart(first.boxes, a, second.boxes, b, _TOUCHING, 1.0):
            continue
        below, top = top, descend(first, a, second, b, False, LEAF, stack, top)
        if top > below:
            continue
        for i in range(first.ranges[a, 0], first.ranges[a, 1]):
            for j in range(second.ranges[b, 0], second.ranges[b, 1]):
                distance = closing = speed = 0.0
                for k in range(3):
                    offset, motion = P[i, Y + k] - Q[j, Y + k], P[i, STEP + k] - Q[j, STEP + k]
                    distance, closing, speed = distance + offset**2, closing - offset * motion, speed + motion**2
                time = min(closing / speed, 1.0) if closing > 0 else 0.0
                if distance - time * (2 * closing - time * speed) <= (P[i, MARGIN] + Q[j, MARGIN]) ** 2:
                    if found < len(pairs):
                        pairs[found, 0], pairs[found, 1] = i, j
                    found += 1
    return found


def _pairs(first: Tree, second: Tree) -> np.ndarray:
    pairs = np.empty((0, 2), dtype=np.int64)
    room = 4 * LEAF * len(first.cloud)
    while room > len(pairs):
        pairs = np.empty((room, 2), dtype=np.int64)
        room = _meeting(first, second, pairs)
    return pairs[:room]


def meeting_balls(
    comm: MPI.Comm, centres: np.ndarray, radii: np.ndarray, steps: np.ndarray | float = 0.0, seekers: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs ``(n, 2)`` of an own ball and any other that meet on their straight steps. Collective.

    Other ranks' balls are numbered after the own ones, in the order of the second result, their ids for a ``Route``.
    If ``seekers`` is given, only so many of the own balls come first in a pair.
    """
    cloud = np.zeros((len(centres), COLUMNS))
    cloud[:, Y : Y + 3], cloud[:, STEP : STEP + 3], cloud[:, MARGIN] = centres, steps, radii
    order = tree_order(np.ascontiguousarray(centres))
    tree = build_tree(cloud[order])
    firsts, first = order, tree
    if seekers is not None and seekers < len(order):
        firsts = tree_order(np.ascontiguousarray(centres[:seekers]))
        first = build_tree(cloud[firsts])
    found = _pairs(first, tree)
    own = np.column_stack([firsts[found[:, 0]], order[found[:, 1]]])
    pairs, ids = [own[own[:, 0] != own[:, 1]]], [np.empty(0, dtype=np.int64)]
    for other_ids, other in halo(comm, tree, _TOUCHING, both_ways=True, names=order):
        found = _pairs(first, other)
        used, places = np.unique(found[:, 1], return_inverse=True)
        pairs.append(np.column_stack([firsts[found[:, 0]], places + len(cloud) + sum(map(len, ids))]))
        ids.append(other_ids[used])
    return np.concatenate(pairs), np.concatenate(ids)
