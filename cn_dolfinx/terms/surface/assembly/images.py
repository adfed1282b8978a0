"""What the periods add to the matrix of pairs whose other side is a periodic image.

There the offset is r = (own place) - (place on the source facet) - sum over k of n_k a_k, and the periods a_k are
linear in a few nodes.
"""

import numpy as np

from cn_dolfinx.search.exchange import add_rows
from cn_dolfinx.terms.surface.assembly import kernels
from cn_dolfinx.terms.surface.detection.neighbours import Neighbours
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, OTHER, Contacts

Blocks = tuple[np.ndarray, np.ndarray, np.ndarray]  # the global nodes of the rows and the columns, and (n, dim, dim)


def _merged(parts: list[Blocks]) -> Blocks:
    """The sum, with one block for each entry, in ascending order."""
    rows, columns, given = map(np.concatenate, zip(*parts, strict=True))
    keys, places = np.unique(rows << 32 | columns, return_inverse=True)
    blocks = np.zeros((len(keys), *given.shape[1:]))
    add_rows(places, given.reshape(len(given), -1), blocks.reshape(len(keys), -1))
    return keys >> 32, keys & 0xFFFFFFFF, blocks


def with_periods(
    blocks: Blocks, boundary: Boundary, near: Neighbours, contacts: Contacts, matrices: np.ndarray
) -> Blocks:
    """The blocks of these matrices between the facets' nodes, with those in the periods' nodes added. Local."""
    lattice, dim, counts = boundary.lattice, boundary.dim, near.counts[contacts.names[:, OTHER]]
    if lattice is None or not len(rows := np.flatnonzero(counts.any(axis=1))):
        return blocks
    contacts, matrices, factors = contacts.chosen(rows), matrices[rows], -1.0 * counts[rows]
    facets, (k, count) = np.unique(contacts.names[:, [FACET, OTHER]]), lattice.weights.shape
    nodes = near.nodes[facets].ravel().astype(np.int64)

    def coupling(matrices: np.ndarray) -> np.ndarray:
        """Between each node of those facets and each node of the periods."""
        values = (matrices[:, :, None, :dim] * factors[:, None, :, None]).reshape(len(rows), -1, dim * k * dim)
        sums = kernels.nodal_sums(boundary.shape, contacts, values, boundary.tables, near.sides)[facets]
        return np.einsum("nikj,kp->npij", sums.reshape(-1, dim, k, dim), lattice.weights).reshape(-1, dim, dim)

    own, other = nodes.repeat(count), np.tile(lattice.nodes, len(nodes))
    of_periods = np.einsum("nk,nl,nij->klij", factors, factors, matrices[:, :dim, :dim])
    between = np.einsum("kp,klij,lq->pqij", lattice.weights, of_periods, lattice.weights, optimize=True)
    return _merged(
        [
            blocks,
            (own, other, coupling(matrices)),
            (other, own, coupling(matrices.swapaxes(1, 2)).swapaxes(1, 2)),
            (lattice.nodes.repeat(count), np.tile(lattice.nodes, count), between.reshape(-1, dim, dim)),
        ]
    )
