"""Integrals of products of basis functions over the overlaps of facets."""

import basix
import numpy as np

from cn_dolfinx.core.log import written
from cn_dolfinx.couplings.facets import Facets
from cn_dolfinx.couplings.maps import evaluate, invert, tabulated
from cn_dolfinx.couplings.overlaps import Overlaps, in_planes
from cn_dolfinx.couplings.polygons import simplices
from cn_dolfinx.meshes.cells import chunks, determinant

_POINTS = 2**15  # at a time, which bounds the memory
_AFFINE = 1e-9  # of a facet's size; its nodes are no further from those of an affine map
_RATIONAL = 10  # more degrees of quadrature on other facets, whose basis functions are no polynomials in space
_EMPTY = 1e-13  # of an overlap; a piece between repeated vertices


def _is_affine(facets: Facets) -> np.ndarray:
    corners = facets.corners
    misfits = corners[:, :1] + facets.own_points @ (corners[:, 1 : facets.dim] - corners[:, :1]) - facets.places
    return abs(misfits).max(axis=(1, 2)) < _AFFINE * facets.sizes


def continued(masters: Facets, places: np.ndarray) -> np.ndarray:
    """The basis functions of each facet's cell at places, also outside it, so that affine fields are exact in a gap."""
    points = invert(masters.geometry, masters.cell_points, places, masters.reference_corners.mean(axis=1))
    if (is_lost := np.isnan(points).any(axis=(1, 2))).any():
        raise ValueError(
            f"Near x = {written(places[is_lost.argmax(), 0])}, the cells are too distorted for the gap between the "
            "faces that are to be joined. Refine the mesh there."
        )
    return tabulated(masters.element, points)


def _products(
    facets: Facets, slaves: np.ndarray, masters: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Sums over weighted points in the slaves' planes."""
    own, linear = facets[slaves], facets.linear
    corners = in_planes(facets, slaves, slaves)
    points = invert(linear, corners, points, np.tile(linear.points.mean(axis=0), (len(slaves), 1)))
    flat = evaluate(linear, corners, points)[1]
    points = own.in_cells(points)
    weights = weights / abs(flat[..., 0, 0] if facets.dim == 2 else determinant(flat))
    weights *= np.linalg.norm(own.area_vectors(points), axis=2)
    opposite = continued(facets[masters], tabulated(facets.geometry, points) @ own.cell_points)
    basis = np.take_along_axis(tabulated(facets.element, points), own.closures[:, None], axis=2)
    return (basis * weights[..., None]).mT @ np.concatenate([basis, opposite], axis=2)


def overlap_integrals(facets: Facets, found: Overlaps) -> tuple[np.ndarray, np.ndarray]:
    """For each overlap, those of the first facet's functions with themselves, and with those of the second's cell."""
    edges, sizes = simplices(found.polygons)
    pairs, pieces = np.nonzero(abs(sizes) > _EMPTY * found.areas[:, None])
    edges, sizes, count = edges[pairs, pieces], abs(sizes[pairs, pieces]), facets.nodes.shape[1]
    is_affine = _is_affine(facets)[np.array([found.first, found.second])].all(axis=0)[pairs]
    cell = basix.CellType.interval if facets.dim == 2 else basix.CellType.triangle
    degree = facets.element.degree * (4 if facets.corners.shape[1] == 4 else 2)
    sums = np.zeros((len(found.first), count, count + facets.element.dim))
    for is_chosen, more in (is_affine, 0), (~is_affine, _RATIONAL):
        rule, weights = basix.make_quadrature(cell, degree + more)
        for part in filter(len, chunks(np.flatnonzero(is_chosen), _POINTS // len(weights))):
            own = pairs[part]
            points = found.polygons[own, :1] + rule @ edges[part]
            products = _products(facets, found.first[own], found.second[own], points, sizes[part, None] * weights)
            np.add.at(sums, own, products)
    return sums[..., :count], sums[..., count:]


def reference_masses(facets: Facets) -> np.ndarray:
    """The mass matrix of each facet, if it were affine and had the area 1."""
    points, weights = basix.make_quadrature(facets.linear.cell_type, 2 * facets.element.degree)
    _, firsts, sides = np.unique(facets.keys % 8, return_index=True, return_inverse=True)
    each = facets[firsts]
    basis = np.take_along_axis(tabulated(facets.element, each.in_cells(points)), each.closures[:, None], axis=2)
    return (basis.mT * weights / weights.sum() @ basis)[sides]
