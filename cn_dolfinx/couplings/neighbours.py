"""How facets meet at their nodes."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from cn_dolfinx.couplings.facets import Facets

_SHARP = np.radians(30 + 1e-6)  # as in curve_mesh; round-off must not decide for a regular polygon of twelve sides
_COARSEST = np.radians(50)  # the greatest kink that may stand for a curve: a circle of eight facets has 45 degrees


def components(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """A label for each of so many things, equal for those that the pairs link."""
    return connected_components(coo_array((np.ones(len(first)), (first, second)), (size, size)), directed=False)[1]


def sharing(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rows that have a label in common, both ways round, and each row with itself."""
    columns = np.unique(labels.ravel(), return_inverse=True)[1]
    rows, shape = np.arange(len(labels)).repeat(labels.shape[1]), (len(labels), labels.size)
    incidence = csr_array((np.ones(labels.size), (rows, columns)), shape)
    return (incidence @ incidence.T).tocoo().coords


def greatest(groups: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The greatest of the values in each of so many groups, and at least 0."""
    result = np.zeros(size)
    np.maximum.at(result, groups, values)
    return result


def fans(facets: Facets) -> np.ndarray:
    """A label for each node of each facet, shared by the facets that meet there without a sharp edge."""
    first, second = sharing(facets.nodes.reshape(-1, 1))
    normals = facets.node_normals.reshape(-1, facets.dim)
    is_smooth = np.vecdot(normals[first], normals[second]) > np.cos(_SHARP)
    return components(first[is_smooth], second[is_smooth], len(normals)).reshape(facets.nodes.shape)


def bends(facets: Facets) -> np.ndarray:
    """The angle by which the surface that a facet stands for may turn across it."""
    first, second = sharing(facets.nodes)
    kinks = np.arccos(np.vecdot(facets.normals[first], facets.normals[second]).clip(-1, 1))
    own = np.arccos(np.vecdot(facets.node_normals, facets.normals[:, None]).clip(-1, 1)).max(axis=1)
    return np.maximum(greatest(first, kinks * (kinks < _COARSEST), len(facets)), 2 * own)
