"""A balanced tree over points, with boxes in both configurations, and walks of two such trees.

A *cloud* has one row a point: the reference position, the deformed position, a step by which that is about to move,
and a margin. Node k has the children 2k and 2k + 1, and a range of rows. A *rule* is ``(eps, max_distance,
maximum norm)``: two points are in reach if |y - y'| < eps min(|x - x'|, max_distance) + both margins.
"""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.core.native import compiled, inline

X, Y, STEP, MARGIN, COLUMNS = 0, 3, 6, 9, 10
LEAF = 16
Rule = tuple[float, float, bool]


class Tree(NamedTuple):
    """The cloud, each node's least and greatest columns ``(nodes, 2, COLUMNS)``, and its rows ``(nodes, 2)``."""

    cloud: np.ndarray
    boxes: np.ndarray
    ranges: np.ndarray


@compiled
def _node_ranges(size: int) -> np.ndarray:
    leaves = 1
    while leaves * LEAF < size:
        leaves *= 2
    ranges = np.zeros((2 * leaves, 2), dtype=np.int64)
    ranges[1, 1] = size
    for node in range(1, leaves):
        start, stop = ranges[node, 0], ranges[node, 1]
        ranges[2 * node, 0], ranges[2 * node + 1, 1] = start, stop
        ranges[2 * node, 1] = ranges[2 * node + 1, 0] = (start + stop) // 2
    return ranges


@inline
def _partition(keys: np.ndarray, order: np.ndarray, low: int, high: int, middle: int) -> None:
    """Quickselect on rows low..high, so that no key before ``middle`` exceeds one after it."""
    while low < high:
        pivot, i, j = keys[middle], low, high
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j] = keys[j], keys[i]
                order[i], order[j] = order[j], order[i]
                i, j = i + 1, j - 1
        low, high = (i if j < middle else low), (j if middle < i else high)


@compiled
def _split_at_medians(x: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    order, keys = np.arange(len(x)), np.empty(len(x))
    for node in range(1, len(ranges) // 2):
        start, stop = ranges[node, 0], ranges[node, 1]
        axis, widest = 0, -1.0
        for k in range(3):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, x[order[i], k]), max(high, x[order[i], k])
            if high - low > widest:
                axis, widest = k, high - low
        for i in range(start, stop):
            # The slight tilt cuts a row of a grid in one place, where ties would scatter it over both halves.
            keys[i] = x[order[i], axis] + 1e-6 * x[order[i], axis - 1] + 1e-9 * x[order[i], axis - 2]
        _partition(keys, order, start, stop - 1, (start + stop) // 2)
    return order


def tree_order(x: np.ndarray) -> np.ndarray:
    """The order of points ``(n, 3)`` in which each node's range is compact in space."""
    return _split_at_medians(x, _node_ranges(len(x)))


@compiled
def _fit_boxes(cloud: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    boxes = np.empty((len(ranges), 2, COLUMNS))
    for node in range(len(ranges) - 1, 0, -1):
        for k in range(COLUMNS):
            low, high = np.inf, -np.inf
            if 2 * node < len(ranges):
                low = min(boxes[2 * node, 0, k], boxes[2 * node + 1, 0, k])
                high = max(boxes[2 * node, 1, k], boxes[2 * node + 1, 1, k])
            else:
                for i in range(np.uint64(ranges[node, 0]), np.uint64(ranges[node, 1])):
                    low, high = min(low, cloud[i, k]), max(high, cloud[i, k])
            boxes[node, 0, k], boxes[node, 1, k] = low, high
    return boxes


def build_tree(cloud: np.ndarray) -> Tree:
    """The tree of a cloud. Any order of rows gives right answers, and :func:`tree_order` gives them fast."""
    ranges = _node_ranges(len(cloud))
    return Tree(cloud, _fit_boxes(cloud, ranges), ranges)


@inline
def squared_norm(a: float, b: float, c: float, maximum: bool) -> float:
    """The square of the Euclidean or the maximum norm."""
    return max(a * a, b * b, c * c) if maximum else a * a + b * b + c * c


@inline
def _gap(A: np.ndarray, a: int, B: np.ndarray, b: int, k: int, time: float) -> float:
    """Least deformed distance along axis k, up to the given fraction of the step."""
    low = A[a, 0, Y + k] - B[b, 1, Y + k] + time * min(0.0, A[a, 0, STEP + k] - B[b, 1, STEP + k])
    high = A[a, 1, Y + k] - B[b, 0, Y + k] + time * max(0.0, A[a, 1, STEP + k] - B[b, 0, STEP + k])
    return max(0.0, low, -high)


@inline
def span(A: np.ndarray, a: int, B: np.ndarray, b: int, k: int) -> float:
    """Greatest difference in column k between a point of box A[a] and one of box B[b]."""
    return max(A[a, 1, k] - B[b, 0, k], B[b, 1, k] - A[a, 0, k])


@inline
def apart(A: np.ndarray, a: int, B: np.ndarray, b: int, rule: Rule, time: float) -> bool:
    """Whether no point of box A[a] comes in reach of one of box B[b]."""
    eps, cap, maximum = rule
    gap = squared_norm(_gap(A, a, B, b, 0, time), _gap(A, a, B, b, 1, time), _gap(A, a, B, b, 2, time), maximum)
    extent = squared_norm(span(A, a, B, b, X), span(A, a, B, b, X + 1), span(A, a, B, b, X + 2), maximum)
    return gap > (eps * min(np.sqrt(extent), cap) + A[a, 1, MARGIN] + B[b, 1, MARGIN]) ** 2


@inline
def descend(first: Tree, a: int, second: Tree, b: int, same: bool, size: int, stack: np.ndarray, top: int) -> int:
    """Push the child pairs of two nodes, unless both have at most ``size`` points. Returns the new top."""
    rows_a, rows_b = first.ranges[a, 1] - first.ranges[a, 0], second.ranges[b, 1] - second.ranges[b, 0]
    if max(rows_a, rows_b) <= size:
        return top
    if same and a == b:
        for child in range(3):
            stack[top + child, 0], stack[top + child, 1] = 2 * a + child // 2, 2 * a + (child + 1) // 2
        return top + 3
    for child in range(2):
        stack[top + child, 0] = 2 * a + child if rows_a >= rows_b else a
        stack[top + child, 1] = b if rows_a >= rows_b else 2 * b + child
    return top + 2


@inline
def _any_in_reach(first: Tree, a: int, second: Tree, b: int, diagonal: bool, rule: Rule, lanes: np.ndarray) -> bool:
    eps, cap, maximum = rule
    P, Q = first.cloud, second.cloud
    for start in range(second.ranges[b, 0], second.ranges[b, 1], LEAF):
        # A fixed number of lanes, padded with the last point, makes the inner loop a few vector instructions.
        last = min(LEAF, second.ranges[b, 1] - start) - 1
        for j in range(LEAF):
            row = np.uint64(start + min(j, last))
            for k in range(6):
                lanes[k, j] = Q[row, k]
            lanes[6, j] = Q[row, MARGIN]
        for i in range(np.uint64(first.ranges[a, 0]), np.uint64(first.ranges[a, 1])):
            x0, x1, x2, y0, y1, y2, margin = P[i, 0], P[i, 1], P[i, 2], P[i, 3], P[i, 4], P[i, 5], P[i, MARGIN]
            skip = np.int64(i) - start if diagonal else -1
            hits = 0
            for j in range(lanes.shape[1]):
                r = squared_norm(x0 - lanes[0, j], x1 - lanes[1, j], x2 - lanes[2, j], maximum)
                d = squared_norm(y0 - lanes[3, j], y1 - lanes[4, j], y2 - lanes[5, j], maximum)
                hits += (d <= (eps * min(np.sqrt(r), cap) + margin + lanes[6, j]) ** 2) & (j > skip) & (j <= last)
            if hits:
                return True
    return False


@compiled
def _collect(first: Tree, second: Tree, same: bool, rule: Rule, size: int, blocks: np.ndarray) -> int:
    stack, lanes = np.ones((256, 2), dtype=np.int64), np.empty((7, LEAF))
    top, found = 1, 0
    while top:
        top -= 1
        a, b = stack[top, 0], stack[top, 1]
        if apart(first.boxes, a, second.boxes, b, rule, 0.0):
            continue
        below, top = top, descend(first, a, second, b, same, size, stack, top)
        if top == below and _any_in_reach(first, a, second, b, same and a == b, rule, lanes):
            if found == len(blocks):
                return -1
            for k in range(2):
                blocks[found, k], blocks[found, 2 + k] = first.ranges[a, k], second.ranges[b, k]
            found += 1
    return found


def blocks_in_reach(first: Tree, second: Tree, rule: Rule) -> np.ndarray:
    """Pairs of row ranges ``(start, stop, start, stop)`` that hold every pair in reach once.

    There are at most about as many blocks as points: where contact is dense, the blocks grow instead.
    """
    blocks = np.empty((len(first.cloud) + len(second.cloud) + 1024, 4), dtype=np.int64)
    size = LEAF
    while (found := _collect(first, second, first is second, rule, size, blocks)) < 0:
        size *= 2
    return blocks[:found].copy()


@compiled
def boxes_in_reach(boxes: np.ndarray, own: int, rule: Rule) -> np.ndarray:
    """Mask of the boxes that may come in reach of one of them during their step."""
    mask = np.zeros(len(boxes), dtype=np.bool_)
    for b in range(len(boxes)):
        mask[b] = not apart(boxes, own, boxes, b, rule, 1.0)
    return mask


@compiled
def rows_in_reach(tree: Tree, boxes: np.ndarray, rule: Rule) -> np.ndarray:
    """Mask of the rows that may come in reach of one of the boxes during their step."""
    mask = np.zeros(len(tree.cloud), dtype=np.bool_)
    stack, point = np.ones(128, dtype=np.int64), np.empty((1, 2, COLUMNS))
    for b in range(len(boxes)):
        stack[0], top = 1, 1
        while top:
            top -= 1
            a = stack[top]
            if apart(tree.boxes, a, boxes, b, rule, 1.0):
                continue
            if 2 * a < len(tree.ranges):
                stack[top], stack[top + 1] = 2 * a, 2 * a + 1
                top += 2
                continue
            for i in range(tree.ranges[a, 0], tree.ranges[a, 1]):
                if not mask[i]:
                    for k in range(COLUMNS):
                        point[0, 0, k] = point[0, 1, k] = tree.cloud[i, k]
                    mask[i] = not apart(point, 0, boxes, b, rule, 1.0)
    return mask
