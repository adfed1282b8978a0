"""Edges of a solid that cross, which no point need be near.

Which crossings count is decided between Newton steps. On a step each follows its two edges, also beyond their ends, so
the energy is smooth.
"""

import numpy as np

from cn_dolfinx.core.native import bare, compiled_bare
from cn_dolfinx.terms.surface import detection as d
from cn_dolfinx.terms.surface import geometry as g
from cn_dolfinx.terms.surface.detection import Contacts, Surface
from cn_dolfinx.terms.surface.geometry import cross, dot, plus, times, unit
from cn_dolfinx.terms.surface.neighbours import Pairs
from cn_dolfinx.terms.surface.shape import Shape

# What a crossing may have, as (distance beyond the ends, sine of the angle, rise of a facet towards the other edge).
# It is harder to be taken up than to stay, so that none comes and goes with each step.
NEW, KEPT, FOLLOWED = (1e-6, 0.1, 0.05), (0.02, 0.05, 0.15), (0.5, 0.01, 1.0)
_DEEPEST = 0.2  # of a cell; the points on the edges notice a deeper crossing


@bare
def _measure(
    out: Contacts, n: int, shape: Shape, facets: np.ndarray, signs: np.ndarray, names: tuple, allowed: tuple
) -> bool:
    """Write the crossing of two edges into row n, and tell whether it is as allowed."""
    a, ea, b, eb = names
    u, v = g.crossing(facets, a, ea, b, eb, shape)
    if not max(abs(u - 0.5), abs(v - 0.5)) <= 0.5 + allowed[0]:
        return False
    (sa, ta, dsa, dta), (sb, tb, dsb, dtb) = g.edge_line(shape, ea), g.edge_line(shape, eb)
    sa, ta, sb, tb = sa + u * dsa, ta + u * dta, sb + v * dsb, tb + v * dtb
    first, second = g.jet(facets, a, shape.exponents, sa, ta), g.jet(facets, b, shape.exponents, sb, tb)
    p, q = unit(g.along(first, dsa, dta)[0]), unit(g.along(second, dsb, dtb)[0])
    out_a, out_b = unit(g.area_vector(first, signs[a], False)), unit(g.area_vector(second, signs[b], False))
    normal = cross(p, q)
    if dot(normal, normal) < allowed[1] ** 2:
        return False
    normal = times(1.0 if dot(normal, plus(out_b, -1.0, out_a)) > 0 else -1.0, unit(normal))
    rise = max(-signs[a] * dot(cross(out_a, p), normal), signs[b] * dot(cross(out_b, q), normal))
    if rise > allowed[2] or min(dot(normal, out_b), -dot(normal, out_a)) < -allowed[2] + NEW[2]:
        return False
    rows, numbers = out.names, out.numbers
    rows[n, d.FACET], rows[n, d.OTHER], rows[n, d.POINT] = a, b, shape.edge_middles[ea]
    rows[n, d.KIND], rows[n, d.OWN_EDGE], rows[n, d.PLACE] = g.CROSSING, ea, eb
    numbers[n, d.OWN_S], numbers[n, d.OWN_T], numbers[n, d.S], numbers[n, d.T] = sa, ta, sb, tb
    numbers[n, d.COUNT], numbers[n, d.GAP] = 1.0, dot(plus(first[0], -1.0, second[0]), normal)
    numbers[n, d.NORMAL], numbers[n, d.NORMAL + 1], numbers[n, d.NORMAL + 2] = normal
    return True


@compiled_bare
def _follow(
    shape: Shape, facets: np.ndarray, signs: np.ndarray, names: np.ndarray, allowed: tuple, out: Contacts
) -> int:
    end = 0
    for n in range(len(names)):
        end += _measure(out, end, shape, facets, signs, (names[n, 0], names[n, 1], names[n, 2], names[n, 3]), allowed)
    return end


@compiled_bare
def _near_edges(shape: Shape, surface: Surface, pairs: Pairs, widths: np.ndarray, names: np.ndarray) -> int:
    """List, as far as there is room, the pairs of edges with no common corner of facets that are close."""
    end, labels, edges, prisms = 0, pairs.labels, shape.edges, surface.prisms
    for a in range(len(widths)):
        for pair in range(pairs.starts[a], pairs.starts[a + 1]):
            b = pairs.partners[pair]
            if not d.can_meet(surface, pairs, a, pair):
                continue
            width, depth = max(widths[a], 0.0), _DEEPEST * pairs.sizes[a]
            is_close = True
            for plane in range(prisms.shape[1]):
                apart = max(
                    g.net_beyond(prisms, b, plane, surface.nets, a), g.net_beyond(prisms, a, plane, surface.nets, b)
                )
                is_close &= apart <= (width if plane == g.TOP else depth)
            for ea in range(len(edges) if is_close else 0):
                for eb in range(len(edges)):
                    p, q = labels[a, edges[ea, 0]], labels[a, edges[ea, 1]]
                    r, s = labels[b, edges[eb, 0]], labels[b, edges[eb, 1]]
                    if p != r and p != s and q != r and q != s:
                        if end < len(names):
                            names[end, 0], names[end, 1], names[end, 2], names[end, 3] = a, ea, b, eb
                        end += 1
    return end


def follow(shape: Shape, surface: Surface, pairs: Pairs, names: np.ndarray, allowed: tuple[float, ...]) -> Contacts:
    """The crossings, among rows of (facet, its edge, other facet, its edge), that are as allowed."""
    out = Contacts(np.empty((len(names), d.NAMES), dtype=np.int64), np.empty((len(names), d.NUMBERS)))
    end = _follow(shape, surface.facets, pairs.signs, np.ascontiguousarray(names), allowed, out) if len(names) else 0
    return Contacts(out.names[:end], out.numbers[:end])


def find(shape: Shape, surface: Surface, pairs: Pairs, widths: np.ndarray) -> Contacts:
    """The crossings whose gap is below the width of their own facet."""
    names = np.empty((0, 4), dtype=np.int64)
    if count := _near_edges(shape, surface, pairs, widths, names):
        _near_edges(shape, surface, pairs, widths, names := np.empty((count, 4), dtype=np.int64))
    found = follow(shape, surface, pairs, names, NEW)
    facets, gaps = found.names[:, d.FACET], found.numbers[:, d.GAP]
    close = (gaps < widths[facets]) & (gaps > -_DEEPEST * pairs.sizes[facets])
    return Contacts(found.names[close], found.numbers[close])
