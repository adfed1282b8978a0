"""Which nodes the contact pairs couple."""

from typing import NamedTuple

import numpy as np
from scipy import sparse


class Pattern(NamedTuple):
    """A *couple* is two facets with pairs between them. Nodes are counted by their place in ``numbers``.

    Attributes:
        order: The pairs; those of couple k are ``order[firsts[k] : firsts[k + 1]]``.
        nodes: Of each couple, those of the own facet first.
        numbers: The global ones of all nodes that occur, in ascending order.
        columns: The coupled nodes; those of node i are ``columns[starts[i] : starts[i + 1]]``, in ascending order.
    """

    order: np.ndarray
    firsts: np.ndarray
    nodes: np.ndarray
    numbers: np.ndarray
    starts: np.ndarray
    columns: np.ndarray


def find_pattern(own: np.ndarray, other: np.ndarray, facet_nodes: np.ndarray) -> Pattern:
    """From the two facets of each pair, and the global nodes of each facet."""
    order = np.argsort(keys := own << 32 | other, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    leaders = order[firsts[:-1]]
    both = np.concatenate([facet_nodes[own[leaders]], facet_nodes[other[leaders]]], axis=1)
    numbers, nodes = np.unique(both.ravel(), return_inverse=True)
    incidence = sparse.csr_array(
        (np.ones(both.size, dtype=bool), nodes, both.shape[1] * np.arange(len(both) + 1)), (len(both), len(numbers))
    )
    # The product is symmetric, and the change from columns to rows sorts it in linear time.
    coupled = (incidence.T @ incidence).tocsr()
    coupled.sort_indices()
    starts, columns = coupled.indptr.astype(np.int64), coupled.indices.astype(np.int64)
    return Pattern(order, firsts, nodes.reshape(both.shape), numbers, starts, columns)
