"""Which nodes the contact pairs couple."""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.core.native import compiled_bare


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


@compiled_bare
def _list_columns(
    nodes: np.ndarray, by_node: np.ndarray, last: np.ndarray, ends: np.ndarray, columns: np.ndarray
) -> None:
    """Append each node, in ascending order, to the rows that it is coupled to. With no ``columns``, only count."""
    for place in by_node:
        couple = place // nodes.shape[1]
        column = nodes[couple, place % nodes.shape[1]]
        for k in range(nodes.shape[1]):
            row = nodes[couple, k]
            if last[row] != column:
                if len(columns):
                    columns[ends[row]] = column
                last[row], ends[row] = column, ends[row] + 1


def find_pattern(own: np.ndarray, other: np.ndarray, facet_nodes: np.ndarray) -> Pattern:
    """From the two facets of each pair, and the global nodes of each facet."""
    order = np.argsort(keys := own << 32 | other, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
    leaders = order[firsts[:-1]]
    both = np.concatenate([facet_nodes[own[leaders]], facet_nodes[other[leaders]]], axis=1)
    numbers, nodes = np.unique(both.ravel(), return_inverse=True)
    by_node, nodes, starts = np.argsort(nodes), nodes.reshape(both.shape), np.zeros(len(numbers) + 1, dtype=np.int64)
    _list_columns(nodes, by_node, np.full(len(numbers), -1), starts[1:], starts[:0])
    starts = starts.cumsum()
    _list_columns(nodes, by_node, np.full(len(numbers), -1), starts.copy(), columns := np.empty(starts[-1], np.int64))
    return Pattern(order, firsts, nodes, numbers, starts, columns)
