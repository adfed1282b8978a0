"""The mortar projection, with a local dual basis.

Each slave facet takes the L2 projection of the master's field onto its own polynomials. A node takes the mean of its
facets' values, weighted by the integrals of its basis function, which passes a uniform traction on exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from cn_dolfinx.core.log import written
from cn_dolfinx.couplings.facets import Facets
from cn_dolfinx.couplings.integrals import continued, overlap_integrals, reference_masses
from cn_dolfinx.couplings.neighbours import fans
from cn_dolfinx.couplings.overlaps import Overlaps
from cn_dolfinx.couplings.rims import bequests, on_rim, partners
from cn_dolfinx.couplings.rows import picking, sparse

_SLIVER = 1e-5  # the least share of a polynomial's square on the covered part; less would magnify it 300 times
_VANISHING = 1e-3  # of the covered area; the corners of quadratic triangles have no integral
_CANCELLING = 0.2  # of the sum of the magnitudes; integrals of both signs that leave less make no mean
_ROUND_OFF = 1e-11  # of a weight


class Projection(NamedTuple):
    """``matrix @ u = 0``, with a row for each slave node. One on a sharp edge has a row for each face.

    Attributes:
        shares: The sum of each row's entries on the slave side.
        places: Of the nodes.
        facets: One that each row belongs to.
    """

    matrix: csr_array
    nodes: np.ndarray
    shares: np.ndarray
    places: np.ndarray
    facets: np.ndarray


def _shares(masses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The weight of each facet in the mean at each of its nodes."""
    integrals = masses.sum(axis=2)
    areas = np.broadcast_to(integrals.sum(axis=1, keepdims=True), rows.shape)
    total, magnitude, area = (np.bincount(rows.ravel(), each.ravel()) for each in (integrals, abs(integrals), areas))
    has_integral = abs(total) > np.maximum(_VANISHING * area, _CANCELLING * magnitude)
    return np.where(has_integral[rows], integrals, areas) / np.where(has_integral, total, area)[rows]


def _moment_balance(
    masses: np.ndarray, rows: np.ndarray, places: np.ndarray, integrals: np.ndarray, centroids: np.ndarray
) -> csr_array:
    """For linear segments, the change of the means, from each facet's deviations from them, that keeps the moment.

    With it a traction that grows linearly is passed on exactly, as a uniform one does in an axisymmetric model.
    Segments of a higher degree do so by themselves.
    """
    lengths, levers = (np.linalg.norm(x[:, 1] - x[:, 0], axis=1) for x in (places, centroids[rows]))
    transfers = (masses[:, 0, 1] * lengths / levers)[:, None, None] * [[-1, 1], [1, -1]] / integrals[rows, None]
    return sparse(transfers, rows[..., None], np.arange(rows.size).reshape(-1, 1, 2), (len(integrals), rows.size))


def _cleaned(weights: csr_array) -> csr_array:
    """Without round-off, and with the sum 1 in each row."""
    weights.data[abs(weights.data) < _ROUND_OFF] = 0
    weights.eliminate_zeros()
    return csr_array(diags_array(1 / weights.sum(axis=1)) @ weights)


def _without_slivers(facets: Facets, found: Overlaps, products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first facets of which enough is covered, and the mass matrices of those parts."""
    slaves, owners = np.unique(found.first, return_inverse=True)
    masses = np.zeros((len(slaves), *products.shape[1:]))
    np.add.at(masses, owners, products)
    scales = np.linalg.inv(np.linalg.cholesky(reference_masses(facets[slaves]) * facets.areas[slaves, None, None]))
    if not (is_kept := np.linalg.eigvalsh(scales @ masses @ scales.mT)[:, 0] > _SLIVER).any():
        raise ValueError(
            f"Near x = {written(facets.centers[slaves[0]])}, the faces that are to be joined share only a sliver of a "
            "facet. Refine the mesh there."
        )
    return slaves[is_kept], masses[is_kept]


def project(facets: Facets, found: Overlaps) -> Projection:
    """Of the second facets' field onto the first. Those of which only a sliver is covered stay free."""
    products, mixed = overlap_integrals(facets, found)
    slaves, masses = _without_slivers(facets, found, products)
    found, mixed = found.chosen(is_kept := np.isin(found.first, slaves)), mixed[is_kept]
    owners, rows = np.searchsorted(slaves, found.first), fans(side := facets[slaves])
    entries, firsts = np.arange(rows.size).reshape(rows.shape), np.unique(rows, return_index=True)[1]
    nodes, places, count = side.nodes.ravel()[firsts], side.places.reshape(-1, facets.dim)[firsts], len(firsts)
    sums = sparse(np.ones(1), rows, entries, (count, rows.size))
    integrals, areas = sums @ masses.sum(axis=2).ravel(), sums @ masses.sum(axis=(1, 2)).repeat(rows.shape[1])
    centroids = sums @ (masses @ side.places).reshape(-1, facets.dim) / np.where(integrals, integrals, 1)[:, None]

    blocks, masters = np.linalg.solve(masses[owners], mixed), facets.cell_nodes[found.second]
    values = sparse(blocks, entries[owners, :, None], masters[:, None], (rows.size, facets.total))
    weights = sparse(_shares(masses, rows), rows, entries, (count, rows.size)) @ values
    if rows.shape[1] == 2:
        weights += _moment_balance(masses, rows, side.places, integrals, centroids) @ (values - weights[rows.ravel()])
    matrix, shares = picking(nodes, facets.total) - _cleaned(weights), np.ones(count)

    is_rim = on_rim(side, rows)
    givers, opposite = partners(facets, found, rows[owners], is_rim)
    if len(givers) and matrix.nnz > 2 * count:
        passed = bequests(rows, givers, ~is_rim & (integrals > _VANISHING * areas), integrals, centroids)
        basis, numbers = continued(facets[opposite], places[givers, None])[:, 0], np.arange(len(givers))[:, None]
        weights = _cleaned(sparse(basis, numbers, facets.cell_nodes[opposite], (len(givers), facets.total)))
        is_replaced = np.isin(numbers[:, 0], passed.indices)
        replaced = sparse(1.0 * is_replaced, givers, numbers[:, 0], passed.shape)
        matrix = (
            matrix + (passed - replaced) @ matrix[givers] + replaced @ (picking(nodes[givers], facets.total) - weights)
        )
        matrix.data[abs(matrix.data) < np.finfo(float).eps] = 0
        matrix.eliminate_zeros()
        shares += passed.sum(axis=1)
    return Projection(csr_array(matrix), nodes, shares, places, slaves[firsts // rows.shape[1]])
