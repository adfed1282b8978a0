"""Edges of a solid that cross, which no point need be near.

Which crossings count is decided between Newton steps. On a step each follows its two edges, also beyond their ends, so
the energy is smooth.
"""

import numpy as np

from cn_dolfinx.core.native import bare, bare_inline, compiled_bare
from cn_dolfinx.terms.surface.detection.neighbours import SEAM, Pairs
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.points import Surface, can_meet, lies_on, trusted_depth
from cn_dolfinx.terms.surface.geometry import columns as c
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import Contacts
from cn_dolfinx.terms.surface.geometry.facets import Vector, cross, dot, plus, row, times, unit
from cn_dolfinx.terms.surface.geometry.shape import Shape

# What a crossing may have, as (distance beyond the ends, sine of the angle, slope of a facet towards the other edge).
# It is harder to be taken up than to stay, so that none comes and goes with each step.
NEW, KEPT, FOLLOWED = (1e-6, 0.1, 0.05), (0.02, 0.05, 0.15), (0.5, 0.01, np.inf)
DEEPEST = 0.4  # of a cell; more than a safe step lets an edge sink
_OPPOSED = -0.01  # the cosine between normals below which a facet is the far side of a part, and not a flush one
_AHEAD = 1.25  # activation distances of a collocation point, at which a crossing is taken up
_STANDS_OUT = 2.0  # where surfaces overlap, only a crossing that is this much deeper than their points adds anything


@bare
def _frame(shape: Shape, facets: np.ndarray, sign: float, f: int, e: int, place: float) -> tuple[Vector, ...]:
    """At a place of an edge: the position, the unit tangent, the outward normal, and the way into the facet."""
    s, t, ds, dt = g.edge_line(shape, e)
    at = g.jet(facets, f, shape.exponents, s + place * ds, t + place * dt)
    tangent, outward = unit(g.along(at, ds, dt)[0]), unit(g.area_vector(at, sign, False))
    return at[0], tangent, outward, times(sign, cross(outward, tangent))


@bare
def _twin_frame(
    shape: Shape, facets: np.ndarray, pairs: Pairs, a: int, f: int, e: int, place: float
) -> tuple[Vector, ...]:
    """:func:`_frame` of the other facet at an edge, which is among the partners of facet a."""
    labels, edges = pairs.labels, shape.edges
    start, end = labels[f, edges[e, 0]], labels[f, edges[e, 1]]
    for pair in range(pairs.starts[a], pairs.starts[a + 1]):
        twin = pairs.partners[pair]
        for k in range(len(edges) if twin != f else 0):
            first, second = labels[twin, edges[k, 0]], labels[twin, edges[k, 1]]
            if (first == start and second == end) or (first == end and second == start):
                return _frame(shape, facets, pairs.signs[twin], twin, k, place if first == start else 1 - place)
    return _frame(shape, facets, pairs.signs[f], f, e, place)


@bare_inline
def _bisector(frame: tuple[Vector, ...], twin: tuple[Vector, ...]) -> Vector:
    """The outward direction between the two facets of a convex edge, be it flat or as sharp as the rim of a sheet."""
    return unit(plus(plus(frame[2], 1.0, twin[2]), -1.0, plus(frame[3], 1.0, twin[3])))


@bare
def _pierces(
    shape: Shape, surface: Surface, pairs: Pairs, names: tuple, is_own: bool, wedge: tuple[Vector, ...],
    bisector: Vector, line: tuple[Vector, ...], ends: tuple[float, float],
) -> bool:  # fmt: skip
    """Whether an edge that passes behind the own or the other one, the wedge, is inside the part of that, next to it.

    The part may be thin, and the edge beyond its far side. The edge reaches from its frame ``line`` to the ``ends``.
    """
    a, ea, b, _ = names
    across = cross(wedge[1], bisector)
    along = dot(plus(wedge[0], -1.0, line[0]), across) / dot(line[1], across)
    if not ends[0] <= along <= ends[1]:
        return False
    point = plus(line[0], along, line[1])
    depth, body = dot(plus(wedge[0], -1.0, point), bisector), pairs.bodies[a if is_own else b]
    for pair in range(pairs.starts[a], pairs.starts[a + 1]):
        f = pairs.partners[pair]
        if pairs.bodies[f] != body or dot(row(surface.prisms, f, g.TOP), bisector) > _OPPOSED:
            continue
        if b < len(pairs.bodies) and pairs.bodies[a] == pairs.bodies[b]:
            is_across = can_meet(surface, pairs, a, pair) and not lies_on(
                shape, pairs.labels, a, shape.edge_middles[ea], f
            )
            if is_across == is_own:
                continue
        if g.beside(surface.prisms, f, point) < depth:
            _, _, s, t, distance = g.project(surface.facets, f, shape, point)
            at = g.jet(surface.facets, f, shape.exponents, s, t)
            is_before = dot(plus(point, -1.0, at[0]), g.area_vector(at, pairs.signs[f], False)) > 0
            if distance < depth * (1.0 if is_before else dot(bisector, wedge[2])):
                return False
    return True


@bare
def _length(shape: Shape, facets: np.ndarray, f: int, e: int) -> float:
    s, t, ds, dt = g.edge_line(shape, e)
    tangent = g.along(g.jet(facets, f, shape.exponents, s + ds / 2, t + dt / 2), ds, dt)[0]
    return np.sqrt(dot(tangent, tangent))


@bare
def _measure(
    out: Contacts, n: int, shape: Shape, surface: Surface, pairs: Pairs, names: tuple, places: tuple, allowed: tuple
) -> bool:
    """Write the crossing of two edges at these places into row n, and tell whether it is as allowed.

    An obstacle's edge is that of two facets, b and b + 1, which come after all that have a body.
    """
    (a, ea, b, eb), (u, v), facets = names, places, surface.facets
    is_rigid = b >= len(pairs.bodies)
    own_length, other_length = _length(shape, facets, a, ea), _length(shape, facets, b, eb)
    slack = allowed[0] * (min(own_length, other_length) if is_rigid else other_length)
    own_ends = (-u - allowed[0]) * own_length, (1 - u + allowed[0]) * own_length
    other_ends = -v * other_length - slack, (1 - v) * other_length + slack
    own, other = _frame(shape, facets, pairs.signs[a], a, ea, u), _frame(shape, facets, pairs.signs[b], b, eb, v)
    normal = cross(own[1], other[1])
    if dot(normal, normal) < allowed[1] ** 2 or not other_ends[0] <= 0 <= other_ends[1]:
        return False
    own_twin = _twin_frame(shape, facets, pairs, a, a, ea, u)
    if is_rigid:
        other_twin = _frame(shape, facets, pairs.signs[b + 1], b + 1, eb, v)
    else:
        other_twin = _twin_frame(shape, facets, pairs, a, b, eb, v)
    outward, inward = _bisector(other, other_twin), times(-1.0, _bisector(own, own_twin))
    normal = times(1.0 if dot(normal, plus(outward, 1.0, inward)) > 0 else -1.0, unit(normal))
    # The gap has a minimum here only if all four facets fall away from it.
    slope = max(-dot(own[3], normal), -dot(own_twin[3], normal), dot(other[3], normal), dot(other_twin[3], normal))
    if slope > allowed[2] or min(dot(normal, outward), dot(normal, inward)) < NEW[2] - allowed[2]:
        return False
    gap = dot(plus(own[0], -1.0, other[0]), normal)
    (sa, ta, dsa, dta), (sb, tb, dsb, dtb) = g.edge_line(shape, ea), g.edge_line(shape, eb)
    on_a, on_b = (sa + u * dsa, ta + u * dta), (sb + v * dsb, tb + v * dtb)
    if gap < 0 and allowed[2] < np.inf:
        # The edges of the two sides of a curved wall also cross behind each other.
        is_own = not is_rigid and pairs.bodies[a] == pairs.bodies[b]
        if is_own and -gap > max(
            trusted_depth(shape, pairs, a, on_a, b, on_b), trusted_depth(shape, pairs, b, on_b, a, on_a)
        ):
            return False
        if not _pierces(shape, surface, pairs, names, True, own, times(-1.0, inward), other, other_ends):
            return False
        if not (is_rigid or _pierces(shape, surface, pairs, names, False, other, outward, own, own_ends)):
            return False
    rows, numbers = out.names, out.numbers
    rows[n, c.FACET], rows[n, c.OTHER], rows[n, c.POINT] = a, b, shape.edge_middles[ea]
    rows[n, c.KIND], rows[n, c.OWN_EDGE], rows[n, c.PLACE] = g.CROSSING, ea, eb
    numbers[n, c.OWN_S], numbers[n, c.OWN_T] = on_a
    numbers[n, c.S], numbers[n, c.T] = on_b
    numbers[n, c.COUNT], numbers[n, c.GAP] = 1.0, gap
    numbers[n, c.NORMAL], numbers[n, c.NORMAL + 1], numbers[n, c.NORMAL + 2] = normal
    return True


@compiled_bare
def _follow(shape: Shape, surface: Surface, pairs: Pairs, names: np.ndarray, allowed: tuple, out: Contacts) -> int:
    end = 0
    for n in range(len(names)):
        edges = a, ea, b, eb = names[n, 0], names[n, 1], names[n, 2], names[n, 3]
        u, v = g.crossing(surface.facets, a, ea, b, eb, shape)
        if max(abs(u - 0.5), abs(v - 0.5)) <= 0.5 + allowed[0]:
            end += _measure(out, end, shape, surface, pairs, edges, (u, v), allowed)
    return end


@compiled_bare
def _near_edges(shape: Shape, surface: Surface, pairs: Pairs, widths: np.ndarray, names: np.ndarray) -> int:
    """List, as far as there is room, the pairs of edges with no common corner of facets that are close."""
    end, labels, edges, prisms = 0, pairs.labels, shape.edges, surface.prisms
    for a in range(len(widths)):
        for pair in range(pairs.starts[a], pairs.starts[a + 1]):
            b = pairs.partners[pair]
            if pairs.kinds[pair] == SEAM or not can_meet(surface, pairs, a, pair):
                continue
            width, depth = max(widths[a], 0.0), DEEPEST * pairs.sizes[a]
            is_close = True
            for plane in range(prisms.shape[1]):
                apart = max(
                    g.net_beyond(prisms, b, plane, surface.nets, a), g.net_beyond(prisms, a, plane, surface.nets, b)
                )
                if not apart <= (width if plane == g.TOP else depth):
                    is_close = False
                    break
            for ea in range(len(edges) if is_close else 0):
                for eb in range(len(edges)):
                    p, q = labels[a, edges[ea, 0]], labels[a, edges[ea, 1]]
                    r, s = labels[b, edges[eb, 0]], labels[b, edges[eb, 1]]
                    if p != r and p != s and q != r and q != s:
                        if end < len(names):
                            names[end, 0], names[end, 1], names[end, 2], names[end, 3] = a, ea, b, eb
                        end += 1
    return end


def followed(shape: Shape, surface: Surface, pairs: Pairs, names: np.ndarray, allowed: tuple[float, ...]) -> Contacts:
    """The crossings, among rows of (facet, its edge, other facet, its edge), that are as allowed."""
    out = Contacts.blank(len(names))
    end = _follow(shape, surface, pairs, np.ascontiguousarray(names), allowed, out) if len(names) else 0
    return out.chosen(slice(end))


def find(shape: Shape, surface: Surface, pairs: Pairs, widths: np.ndarray) -> Contacts:
    """The crossings whose gap is below the width of their own facet."""
    names = np.empty((len(pairs.partners), 4), dtype=np.int64)
    if (count := _near_edges(shape, surface, pairs, widths, names)) > len(names):
        _near_edges(shape, surface, pairs, widths, names := np.empty((count, 4), dtype=np.int64))
    found = followed(shape, surface, pairs, names[:count], NEW)
    return found.chosen(_are_close(found, widths, pairs.sizes))


def _are_close(found: Contacts, widths: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    facets, gaps = found.names[:, c.FACET], found.numbers[:, c.GAP]
    return (gaps < widths[facets]) & (gaps > -DEEPEST * sizes[facets])


def entry_gaps(shape: Shape, widths: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """For each own facet, the gap below which a crossing is taken up, from the widths and gaps of its points."""
    widths, least = widths[:, shape.edge_middles].max(axis=1), gaps.min(axis=1)
    return np.where(least < 0, np.minimum(_STANDS_OUT * least, widths), np.maximum(_AHEAD * widths, widths))


def renewed(kept: Contacts, new: Contacts, entry: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The names of the crossings that count from now on, of those that may stay and those that may be taken up."""
    is_near = kept.numbers[:, c.GAP] < sizes[kept.names[:, c.FACET]]
    return np.concatenate([kept.names[is_near], new.names[_are_close(new, entry, sizes)]])


class Crossings:
    """The crossings that count. Methods are local."""

    def __init__(self, boundary: Boundary) -> None:
        self._boundary = boundary
        self._held = np.empty((0, 4), dtype=np.int64)  # own facet, its edge, the key of the other facet, its edge

    def contacts(self, placement: Placement, allowed: tuple[float, ...] = FOLLOWED) -> Contacts:
        """Of the chosen crossings that are as allowed."""
        names = self._held.copy()
        if len(names):
            names[:, 2] = placement.neighbours.numbers_of(names[:, 2])
            names = names[names[:, 2] >= 0]
        return followed(self._boundary.shape, placement.surface, placement.neighbours.pairs, names, allowed)

    def choose(self, placement: Placement, entry: np.ndarray) -> None:
        """Drop the crossings that have left their edges, and take up new ones. See :func:`entry_gaps`."""
        near = placement.neighbours
        kept, new = self.contacts(placement, KEPT), find(self._boundary.shape, placement.surface, near.pairs, entry)
        names = renewed(kept, new, entry, self._boundary.sizes)[:, [c.FACET, c.OWN_EDGE, c.OTHER, c.PLACE]]
        names[:, 2] = near.keys[names[:, 2]]
        self._held = np.unique(names, axis=0)
