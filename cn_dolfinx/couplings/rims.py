"""The rim of a seam, where supports, periods and other seams meet it.

A node of the rim takes the master's value at its own place. That involves only the master's rim, so a second
condition there locks no inner node. Its mortar equation is added to those of its inner neighbours, which therefore
pass a uniform traction on by themselves.
"""

import basix
import numpy as np
from scipy.sparse import csr_array

from cn_dolfinx.couplings import polygons
from cn_dolfinx.couplings.facets import Facets
from cn_dolfinx.couplings.maps import tabulated
from cn_dolfinx.couplings.overlaps import Overlaps
from cn_dolfinx.couplings.rows import sparse

_COVERED = 0.1  # of a facet's size; a node further from every partner lies beyond the seam
_HEIRS = 0.5  # of a node's integral; neighbours that have less together would get equations that are mostly its own


def on_rim(side: Facets, rows: np.ndarray) -> np.ndarray:
    """Whether each row's node lies on an edge, or in 2D an end, that only one facet has."""
    ridges = np.array(basix.topology(side.linear.cell_type)[side.dim - 2])
    hats = tabulated(side.linear, side.own_points)
    ends = np.sort(np.take_along_axis(rows, hats.argmax(axis=1), axis=1)[:, ridges], axis=2).astype(np.int64)
    _, names, counts = np.unique(ends[..., 0] * rows.size + ends[..., -1], return_inverse=True, return_counts=True)
    is_outer = np.isclose(hats[..., ridges].sum(axis=3), 1) & (counts[names] == 1)[:, None]
    return np.bincount(rows.ravel(), is_outer.any(axis=2).ravel()) > 0


def partners(facets: Facets, found: Overlaps, rows: np.ndarray, is_rim: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the rim that are covered, and the facet opposite each, given the rows of each overlap's first."""
    pairs, nodes = np.nonzero(is_rim[rows])
    own, rows = found.first[pairs], rows[pairs, nodes]
    points = (facets.places[own, nodes] - facets.centers[own])[:, None] @ facets.tangents[own]
    distances = polygons.outline_distances(found.polygons[pairs], points) / facets.sizes[own]
    order = np.argsort(distances, kind="stable")
    nearest = order[np.unique(rows[order], return_index=True)[1]]
    nearest = nearest[distances[nearest] < _COVERED]
    return rows[nearest], found.second[pairs[nearest]]


def bequests(
    rows: np.ndarray, givers: np.ndarray, is_heir: np.ndarray, integrals: np.ndarray, centroids: np.ndarray
) -> csr_array:
    """The multiple of each giver's equation that each row gets; none from a giver that lacks heirs.

    In 2D they also keep its moment, for which it needs two heirs.

    Args:
        rows: Of each facet's nodes.
        givers: Rows of the rim.
        is_heir: Whether each row may get any.
        integrals: Of each row's basis function.
        centroids: Likewise.
    """
    count, dim = centroids.shape
    incidence = sparse(np.ones(1), np.arange(len(rows))[:, None], rows, (len(rows), count))
    neighbours = csr_array(incidence.T @ incidence)
    near = neighbours[givers]
    is_lonely = (near > 0) @ is_heir.astype(int) < 4 - dim
    own, heirs = (near + csr_array(near * is_lonely[:, None]) @ neighbours).nonzero()
    own, heirs = own[is_heir[heirs]], heirs[is_heir[heirs]]
    counts, totals = np.bincount(own, minlength=len(givers)), np.bincount(own, integrals[heirs], len(givers))
    has_heirs = ((counts >= 4 - dim) & (totals > _HEIRS * abs(integrals[givers])))[own]
    own, heirs = own[has_heirs], heirs[has_heirs]
    shares = 1 / totals[own]
    if dim == 2:
        ways = np.linalg.norm(centroids[heirs] - centroids[givers[own]], axis=1)
        means = np.bincount(own, shares * integrals[heirs] * ways)[own]
        shares -= means * (ways - means) / np.bincount(own, integrals[heirs] * (ways - means) ** 2)[own]
    return sparse(shares * integrals[givers[own]], heirs, own, (count, len(givers)))
