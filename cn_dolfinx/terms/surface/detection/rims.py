"""Compiled tests of places against the rims of the surface of contact. See :mod:`seams`."""

import numpy as np

from cn_dolfinx.core.native import bare, bare_inline, compiled_bare
from cn_dolfinx.terms.surface.detection.neighbours import Pairs
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.seams import CORNERS, EDGES, NO_RIM, SEAM_RIM
from cn_dolfinx.terms.surface.geometry.shape import Shape

_SEWN = 0.01  # of a cell; no activation distance is as long


@bare_inline
def rim_at(pairs: Pairs, f: int, kind: int, place: int) -> int:
    """The kind of rim that a face, an edge or a vertex of a facet lies on."""
    if kind == g.FACE or not len(pairs.rims):
        return NO_RIM
    return pairs.rims[f, EDGES if kind == g.EDGE else CORNERS, place]


@bare
def _is_at_seam(shape: Shape, pairs: Pairs, f: int, point: g.Vector, slack: float) -> bool:
    """Whether an undeformed point is so near to where a facet borders on a seam."""
    for e in range(len(shape.edges)):
        if pairs.rims[f, EDGES, e] == SEAM_RIM and g.project_on_edge(pairs.rest, f, shape, e, point)[4] < slack:
            return True
        if pairs.rims[f, CORNERS, e] == SEAM_RIM:
            corner = g.jet(pairs.rest, f, shape.exponents, shape.corners[e, 0], shape.corners[e, 1])[0]
            offset = g.plus(point, -1.0, corner)
            if g.dot(offset, offset) < slack**2:
                return True
    return False


@bare
def _is_held(shape: Shape, pairs: Pairs, a: int, s: float, t: float, b: int) -> bool:
    point, slack = g.jet(pairs.rest, a, shape.exponents, s, t)[0], _SEWN * max(pairs.sizes[a], pairs.sizes[b])
    if _is_at_seam(shape, pairs, b, point, slack):
        return True
    return _is_at_seam(shape, pairs, a, point, slack) and g.project(pairs.rest, b, shape, point)[4] < slack


@bare_inline
def is_sewn(shape: Shape, pairs: Pairs, a: int, p: int, b: int) -> bool:
    """Whether a point of facet a lies at rest both on a seam and on facet b, so that their gap cannot open."""
    return _is_held(shape, pairs, a, shape.points[p, 0], shape.points[p, 1], b)


@compiled_bare
def mark_seam_corners(shape: Shape, pairs: Pairs, own: np.ndarray, other: np.ndarray, out: np.ndarray) -> None:
    """Set 1 at the corners ``(facets, corners)`` of the own facets that are sewn to the other ones."""
    for n in range(len(own)):
        for k in range(len(shape.corners)):
            if _is_held(shape, pairs, own[n], shape.corners[k, 0], shape.corners[k, 1], other[n]):
                out[own[n], k] = 1.0
