"""Finds, across ranks, the blocks of points that hold all pairs in reach."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from cn_dolfinx.search.exchange import Route, deliver, point_ids
from cn_dolfinx.search.halo import halo
from cn_dolfinx.search.tree import Rule, blocks_in_reach, build_tree

_EVEN_ENOUGH, _SMALL_WORK = 1.25, 5000


@dataclass(frozen=True)
class Candidates:
    """Blocks of pairs, as ranges of the points that ``route`` brings, with their positions and weights."""

    blocks: np.ndarray
    route: Route
    x: np.ndarray
    weights: np.ndarray


def _compress(ids: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the points that no block covers."""
    opened = np.bincount(blocks[:, ::2].ravel(), minlength=len(ids) + 1)
    closed = np.bincount(blocks[:, 1::2].ravel(), minlength=len(ids) + 1)
    covered = np.flatnonzero(np.cumsum(opened - closed))
    return ids[covered], np.searchsorted(covered, blocks)


def _shared_out(comm: MPI.Comm, ids: np.ndarray, blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Hand blocks from the ranks with more than the mean of the pairs to those with less."""
    if comm.size == 1:
        return ids, blocks
    work = (blocks[:, 1] - blocks[:, 0]) * (blocks[:, 3] - blocks[:, 2])
    totals = np.array(comm.allgather(work.sum()))
    if totals.max() <= _EVEN_ENOUGH * totals.mean() + _SMALL_WORK:
        return ids, blocks
    # The surpluses, laid end to end, are cut into the deficits.
    surplus = totals - totals.mean()
    beyond = np.cumsum(work) - work / 2 - totals.mean()
    places = beyond + surplus[: comm.rank].clip(min=0).sum()
    takers = np.searchsorted(np.cumsum(-surplus.clip(max=0)), places).clip(max=comm.size - 1)
    ranks = np.where(beyond > 0, takers, comm.rank)
    parcels = deliver(comm, {int(rank): _compress(ids, blocks[ranks == rank]) for rank in np.unique(ranks)})
    parts = [(ids[:0], blocks[:0]), *parcels.values()]
    offsets = np.cumsum([0, *(len(part) for part, _ in parts)])
    shifted = [part + offset for (_, part), offset in zip(parts, offsets, strict=False)]
    return np.concatenate([part for part, _ in parts]), np.concatenate(shifted)


def find_candidates(comm: MPI.Comm, cloud: np.ndarray, weights: np.ndarray, rule: Rule) -> Candidates:
    """Search all ranks' clouds. Each pair in reach lies in one block of one rank. Collective."""
    tree = build_tree(cloud)
    ids = [point_ids(comm.rank, np.arange(len(cloud)))]
    blocks = [blocks_in_reach(tree, tree, rule) if len(cloud) else np.empty((0, 4), dtype=np.int64)]
    for other_ids, other in halo(comm, tree, rule):
        blocks.append(blocks_in_reach(tree, other, rule) + sum(map(len, ids)) * np.array([0, 0, 1, 1]))
        ids.append(other_ids)
    work_ids, work_blocks = _shared_out(comm, *_compress(np.concatenate(ids), np.concatenate(blocks)))
    route = Route(comm, work_ids)
    fixed = route.fetch(np.column_stack([cloud[route.rows, :3], weights[route.rows]])).T
    return Candidates(work_blocks, route, fixed[:3].copy(), fixed[3].copy())
