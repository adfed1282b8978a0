"""How far a step may go before it could carry one point past another.

Two points that approach each other may travel for half of their reach once they are in reach. They then still lie
on their own sides, and the penalty has seen them.
"""

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.native import compiled, inline
from cn_dolfinx.search.halo import halo
from cn_dolfinx.search.tree import LEAF, STEP, Rule, Tree, X, Y, apart, build_tree, descend, span, squared_norm

_TRAVEL = 0.5


@inline
def _too_slow(A: np.ndarray, a: int, B: np.ndarray, b: int, rule: Rule, time: float) -> bool:
    """Whether no pair of two boxes travels far enough to matter."""
    speed = distance = 0.0
    for k in range(3):
        speed += span(A, a, B, b, STEP + k) ** 2
        distance += max(0.0, A[a, 0, X + k] - B[b, 1, X + k], B[b, 0, X + k] - A[a, 1, X + k]) ** 2
    return time * time * speed <= (_TRAVEL * rule[0]) ** 2 * min(distance, rule[1] ** 2)


@inline
def _pair_limit(P: np.ndarray, i: int, Q: np.ndarray, j: int, rule: Rule) -> float:
    zz = zs = ss = 0.0
    for k in range(3):
        z, s = P[i, Y + k] - Q[j, Y + k], P[i, STEP + k] - Q[j, STEP + k]
        zz, zs, ss = zz + z * z, zs + z * s, ss + s * s
    # A ball of this radius lies within reach in either norm.
    r = squared_norm(P[i, X] - Q[j, X], P[i, X + 1] - Q[j, X + 1], P[i, X + 2] - Q[j, X + 2], rule[2])
    reach = rule[0] ** 2 * min(r, rule[1] ** 2)
    discriminant = zs * zs - ss * (zz - reach)
    if zs >= 0 or discriminant <= 0:
        return np.inf
    return max(0.0, (-zs - np.sqrt(discriminant)) / ss) + _TRAVEL * np.sqrt(reach / ss)


@compiled
def _least_limit(first: Tree, second: Tree, same: bool, rule: Rule, time: float) -> float:
    stack = np.ones((256, 2), dtype=np.int64)
    top = 1
    while top:
        top -= 1
        a, b = stack[top, 0], stack[top, 1]
        if apart(first.boxes, a, second.boxes, b, rule, time) or _too_slow(first.boxes, a, second.boxes, b, rule, time):
            continue
        below, top = top, descend(first, a, second, b, same, LEAF, stack, top)
        if top == below:
            for i in range(first.ranges[a, 0], first.ranges[a, 1]):
                for j in range(i + 1 if same and a == b else second.ranges[b, 0], second.ranges[b, 1]):
                    time = min(time, _pair_limit(first.cloud, i, second.cloud, j, rule))
    return time


def safe_fraction(comm: MPI.Comm, cloud: np.ndarray, rule: Rule) -> float:
    """The fraction, up to 1, of the cloud's step that all pairs on all ranks allow. Collective."""
    tree = build_tree(cloud)
    time = _least_limit(tree, tree, True, rule, 1.0) if len(cloud) else 1.0
    for _, other in halo(comm, tree, rule):
        time = _least_limit(tree, other, False, rule, time)
    return comm.allreduce(time, op=MPI.MIN)
