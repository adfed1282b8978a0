"""The mortar projection, with a local dual basis.

Each slave facet takes the L2 projection of the master's field onto its own polynomials. A node takes the mean of its
facets' values, weighted by the integrals of its basis function, which passes a uniform traction on exactly.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from cn_dolfinx.core.log import written
from cn_dolfinx.couplings.facets import Facets
from cn_dolfinx.couplings.integrals import overlap_integrals, reference_masses
from cn_dolfinx.couplings.neighbours import fans
from cn_dolfinx.couplings.overlaps import Overlaps

_SLIVER = 1e-5  # the least share of a polynomial's square on the covered part; less would magnify it 300 times
_VANISHING = 1e-3  # of the covered area; the corners of quadratic triangles have no integral
_CANCELLING = 0.2  # of the sum of the magnitudes; integrals of both signs that leave less make no mean
_ROUND_OFF = 1e-11  # of a weight


class Projection(NamedTuple):
    """``u[nodes] = weights @ u``. A node on a sharp edge has a row for each face.

    Attributes:
        places: Of the nodes.
        facets: One that each row belongs to.
    """

    nodes: np.ndarray
    weights: csr_array
    places: np.ndarray
    facets: np.ndarray


def _sparse(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    values, rows, columns = (each.ravel() for each in np.broadcast_arrays(values, rows, columns))
    return csr_array((values, (rows, columns)), shape)


def _shares(masses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The weight of each facet in the mean at each of its nodes."""
    integrals = masses.sum(axis=2)
    areas = np.broadcast_to(integrals.sum(axis=1, keepdims=True), rows.shape)
    total, magnitude, area = (np.bincount(rows.ravel(), each.ravel()) for each in (integrals, abs(integrals), areas))
    has_integral = abs(total) > np.maximum(_VANISHING * area, _CANCELLING * magnitude)
    return np.where(has_integral[rows], integrals, areas) / np.where(has_integral, total, area)[rows]


def _moment_balance(masses: np.ndarray, rows: np.ndarray, places: np.ndarray) -> csr_array:
    """For linear segments, the change of the means, from each facet's deviations from them, that keeps the moment.

    With it a traction that grows linearly is passed on exactly, as a uniform one does in an axisymmetric model.
    Segments of a higher degree do so by themselves.
    """
    integrals = np.bincount(rows.ravel(), masses.sum(axis=2).ravel())
    moments = np.zeros((len(integrals), 2))
    np.add.at(moments, rows, masses @ places)
    lengths, levers = (
        np.linalg.norm(x[:, 1] - x[:, 0], axis=1) for x in (places, (moments / integrals[:, None])[rows])
    )
    transfers = (masses[:, 0, 1] * lengths / levers)[:, None, None] * [[-1, 1], [1, -1]] / integrals[rows, None]
    return _sparse(transfers, rows[..., None], np.arange(rows.size).reshape(-1, 1, 2), (len(integrals), rows.size))


def project(facets: Facets, found: Overlaps) -> Projection:
    """Of the second facets' field onto the first. Those of which only a sliver is covered stay free."""
    own, mixed = overlap_integrals(facets, found)
    masses = np.zeros((len(facets), *own.shape[1:]))
    np.add.at(masses, found.first, own)
    slaves = np.unique(found.first)
    scales = np.linalg.inv(np.linalg.cholesky(reference_masses(facets[slaves]) * facets.areas[slaves, None, None]))
    slaves = slaves[np.linalg.eigvalsh(scales @ masses[slaves] @ scales.mT)[:, 0] > _SLIVER]
    if not len(slaves):
        raise ValueError(
            f"Near x = {written(facets.centers[found.first[0]])}, the faces that are to be joined share only a sliver "
            "of a facet. Refine the mesh there."
        )
    is_kept, masses, side = np.isin(found.first, slaves), masses[slaves], facets[slaves]
    owners, rows = np.searchsorted(slaves, found.first[is_kept]), fans(side)
    entries, firsts = np.arange(rows.size).reshape(rows.shape), np.unique(rows, return_index=True)[1]
    blocks, masters = np.linalg.solve(masses[owners], mixed[is_kept]), facets.cell_nodes[found.second[is_kept]]
    values = _sparse(blocks, entries[owners, :, None], masters[:, None], (rows.size, facets.total))
    weights = _sparse(_shares(masses, rows), rows, entries, (len(firsts), rows.size)) @ values
    if rows.shape[1] == 2:
        weights += _moment_balance(masses, rows, side.places) @ (values - weights[rows.ravel()])
    weights.data[abs(weights.data) < _ROUND_OFF] = 0
    weights.eliminate_zeros()
    weights = csr_array(diags_array(1 / weights.sum(axis=1)) @ weights)
    places = side.places.reshape(-1, facets.dim)[firsts]
    return Projection(side.nodes.ravel()[firsts], weights, places, slaves[firsts // rows.shape[1]])
