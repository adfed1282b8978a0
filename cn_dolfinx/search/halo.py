"""The points of other ranks that may come in reach of a rank's own."""

from mpi4py import MPI

import numpy as np

from cn_dolfinx.search.exchange import deliver, point_ids
from cn_dolfinx.search.tree import Rule, Tree, boxes_in_reach, build_tree, rows_in_reach

_COARSE_BOXES = 64  # describe a rank's points well, in one short message


def halo(
    comm: MPI.Comm, tree: Tree, rule: Rule, both_ways: bool = False, names: np.ndarray | None = None
) -> list[tuple[np.ndarray, Tree]]:
    """The ids and trees of other ranks' points that may reach ours. Collective.

    Of two ranks one receives, unless ``both_ways``. An id holds a point's row, or else its entry in ``names``.
    """
    if comm.size == 1:
        return []
    roots = np.empty((comm.size, *tree.boxes.shape[1:]))
    comm.Allgather(tree.boxes[1], roots)
    ranks, filled = np.arange(comm.size), np.isfinite(roots[:, 0, 0])
    # Alternating who sends spreads the work evenly.
    senders = (ranks != comm.rank) & (both_ways | ((ranks > comm.rank) == ((ranks + comm.rank) % 2 == 1)))
    senders &= filled & filled[comm.rank] & boxes_in_reach(roots, comm.rank, rule)
    level = min(_COARSE_BOXES, len(tree.boxes) // 2)
    parcels = {}
    for rank, boxes in deliver(comm, dict.fromkeys(ranks[senders].tolist(), tree.boxes[level : 2 * level])).items():
        rows = np.flatnonzero(rows_in_reach(tree, np.array(boxes), rule))
        if len(rows):
            parcels[rank] = (point_ids(comm.rank, rows if names is None else names[rows]), tree.cloud[rows])
    return [(ids, build_tree(np.array(cloud))) for ids, cloud in deliver(comm, parcels).values()]
