"""Finds, across ranks, the blocks of points that hold all pairs in reach."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from cn_dolfinx.penalty.exchange import Route, deliver, point_ids
from cn_dolfinx.penalty.tree import Rule, Tree, blocks_in_reach, build_tree, rows_in_reach

_COARSE_BOXES = 64


@dataclass(frozen=True)
class Candidates:
    """Blocks of pairs, as ranges of the points that ``route`` brings, with their positions and weights."""

    blocks: np.ndarray
    route: Route
    x: np.ndarray
    weights: np.ndarray


def halo(comm: MPI.Comm, tree: Tree, rule: Rule) -> list[tuple[np.ndarray, Tree]]:
    """The ids and trees of other ranks' points that may reach ours. Of two ranks, one receives. Collective."""
    if comm.size == 1:
        return []
    level = min(_COARSE_BOXES, len(tree.boxes) // 2)
    coarse = comm.allgather(tree.boxes[level : 2 * level] if len(tree.cloud) else tree.boxes[:0])
    parcels = {}
    for rank, boxes in enumerate(coarse):
        # Alternating who sends spreads the work evenly.
        if rank != comm.rank and len(tree.cloud) and (rank < comm.rank) == bool((rank + comm.rank) % 2):
            rows = np.flatnonzero(rows_in_reach(tree, np.array(boxes), rule))
            if len(rows):
                parcels[rank] = (point_ids(comm.rank, rows), tree.cloud[rows])
    return [(ids, build_tree(np.array(cloud))) for ids, cloud in deliver(comm, parcels).values()]


def _compress(ids: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the points that no block covers."""
    opened = np.bincount(blocks[:, ::2].ravel(), minlength=len(ids) + 1)
    closed = np.bincount(blocks[:, 1::2].ravel(), minlength=len(ids) + 1)
    covered = np.flatnonzero(np.cumsum(opened - closed))
    return ids[covered], np.searchsorted(covered, blocks)


def find_candidates(comm: MPI.Comm, cloud: np.ndarray, weights: np.ndarray, rule: Rule) -> Candidates:
    """Search all ranks' clouds. Each pair in reach lies in one block of one rank. Collective."""
    tree = build_tree(cloud)
    ids = [point_ids(comm.rank, np.arange(len(cloud)))]
    blocks = [blocks_in_reach(tree, tree, rule) if len(cloud) else np.empty((0, 4), dtype=np.int64)]
    for other_ids, other in halo(comm, tree, rule):
        blocks.append(blocks_in_reach(tree, other, rule) + sum(map(len, ids)) * np.array([0, 0, 1, 1]))
        ids.append(other_ids)
    work_ids, work_blocks = _compress(np.concatenate(ids), np.concatenate(blocks))
    route = Route(comm, work_ids)
    fixed = route.fetch(np.column_stack([cloud[route.rows, :3], weights[route.rows]])).T
    return Candidates(work_blocks, route, fixed[:3].copy(), fixed[3].copy())
