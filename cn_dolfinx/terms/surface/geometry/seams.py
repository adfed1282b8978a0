"""Where the surface of contact ends at hidden facets.

At a *seam* it runs on in another part or in a periodic image, whose mesh may be unlike. At an *open* rim it stops.
"""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cn_dolfinx.core.parallel import global_max
from cn_dolfinx.terms.surface.geometry.shape import Shape

NO_RIM, SEAM_RIM, OPEN_RIM = range(3)
EDGES, CORNERS = range(2)
NO_RIMS = np.empty((0, 0, 0), dtype=np.int64)


class Rims(NamedTuple):
    """Of each facet.

    Attributes:
        kinds: Of its EDGES and its CORNERS ``(facets, 2, corners)``. With no rows, no facet is hidden.
        valences: The inverse of its share in the vertex at each corner.
    """

    kinds: np.ndarray
    valences: np.ndarray


def rim_kinds(
    comm: MPI.Comm, shape: Shape, labels: np.ndarray, is_hidden: np.ndarray, is_glued: np.ndarray
) -> np.ndarray:
    """See :class:`Rims`. Collective."""
    ends = labels[:, shape.edges]
    names = np.stack([ends.min(axis=2) << 32 | ends.max(axis=2), labels << 32 | labels], axis=1)
    kinds = np.full(names.shape, NO_RIM)
    for kind, rows in ((SEAM_RIM, is_glued), (OPEN_RIM, is_hidden & ~is_glued)):
        kinds[np.isin(names, np.concatenate(comm.allgather(np.unique(names[rows]))))] = kind
    return kinds


def glued_bodies(comm: MPI.Comm, keys: np.ndarray, parts: np.ndarray, glued: np.ndarray) -> np.ndarray:
    """The body of each own facet, from its connected part and the pairs of keys that are glued. Collective."""
    if not len(glued):
        return parts
    known = np.concatenate(comm.allgather(np.column_stack([keys, parts])[np.isin(keys, glued)]))
    known, count = known[np.argsort(known[:, 0])], int(global_max(comm, parts)) + 1
    links = known[np.searchsorted(known[:, 0], glued.T), 1]
    graph = coo_array((np.ones(len(glued)), tuple(links)), shape=(count, count))
    return connected_components(graph, directed=False)[1][parts].astype(parts.dtype)
