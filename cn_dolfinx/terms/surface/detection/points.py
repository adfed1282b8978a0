"""Finds what each point touches.

Outside of another part, a point has the energy  sum over faces - sum over edges + sum over vertices  of phi(distance),
which counts a flat or convex surface once and is C1 in a valley. Inside, the least of the distances is negative.
The edges and vertices of an open rim are left out of the sum, and those of a seam count half on each side.
"""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.core.native import bare, bare_inline, compiled_bare
from cn_dolfinx.terms.surface.detection.neighbours import (
    BACKING,
    BEHIND,
    FOLDED,
    NEAR,
    SCREEN,
    SEAM,
    SHEET,
    STRANGER,
    TURNED,
    Pairs,
)
from cn_dolfinx.terms.surface.detection.rims import is_sewn, rim_at
from cn_dolfinx.terms.surface.detection.rollers import NO_ROLLERS, Rollers, is_flush, is_on_rim, rim_planes
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.columns import (
    COUNT,
    FACET,
    GAP,
    KIND,
    NORMAL,
    OTHER,
    OWN_EDGE,
    OWN_S,
    OWN_T,
    PLACE,
    POINT,
    Contacts,
    S,
    T,
)
from cn_dolfinx.terms.surface.geometry.facets import (
    BOTTOM,
    EDGE,
    FACE,
    TOP,
    VERTEX,
    Vector,
    dot,
    plus,
    row,
    times,
    unit,
)
from cn_dolfinx.terms.surface.geometry.seams import OPEN_RIM, SEAM_RIM
from cn_dolfinx.terms.surface.geometry.shape import Shape

_SURELY_BEHIND = -0.5  # a cosine; beyond the tip of a fold, a point lies nearly in the plane of both its sides
_UNDER_SEAM = -0.9  # likewise where one side of a seam is the only witness, and the surface runs on nearly flat
_TIE = 1e-12  # of a position; distances that differ by less belong to one edge or vertex
_CANCELLED = 1e-9  # a count that is 0 but for round-off
_NO_DISTANCE = 1e-9  # of a cell; so short an offset has no direction
_AT_CORNER = 1e-5  # of a facet; a place so near a corner is as far from a point as the corner, within _TIE
_BACK_FACE = -0.9  # the cosine between the normals of the two sides of a wall that may be thin
_EDGE_SLACK = 2  # covers the error of a first-order estimate of the distance from an edge


class Surface(NamedTuple):
    """The deformed facets: coefficients, Bernstein nets and prisms of all, and the points of the own ones."""

    facets: np.ndarray
    nets: np.ndarray
    prisms: np.ndarray
    points: np.ndarray


class Sight(NamedTuple):
    """How far the own facets look.

    Attributes:
        widths: The gap below which each point is in contact.
        reaches: For each facet, the greatest depth that it notices.
        trust: For each point, the greatest depth that it believes of its own body.
        rollers: Of all facets in reach.
        horizon: The share of its reach within which a point that is not in contact still gets its nearest pair.
    """

    widths: np.ndarray
    reaches: np.ndarray
    trust: np.ndarray
    rollers: Rollers = NO_ROLLERS
    horizon: float = 0.0


@bare_inline
def meeting_cosine(kind: int) -> float:
    """That between the normals of a pair of facets, below which they can touch."""
    return 0.0 if kind == SHEET else TURNED if kind == SEAM else np.inf


@bare_inline
def can_meet(surface: Surface, pairs: Pairs, a: int, pair: int) -> bool:
    """Whether a pair of facets is not plainly a piece of one surface."""
    kind, b = pairs.kinds[pair], pairs.partners[pair]
    return kind < BACKING and (
        kind < SHEET or dot(row(surface.prisms, a, TOP), row(surface.prisms, b, TOP)) < meeting_cosine(kind)
    )


@bare_inline
def lies_on(shape: Shape, labels: np.ndarray, a: int, p: int, b: int) -> bool:
    """Whether a point of facet a is on an edge or a corner that a shares with b."""
    if p < len(shape.weights):
        return False
    for corner in range(labels.shape[1]):
        is_shared = shape.hats[p, corner] == 0
        for other in range(labels.shape[1]):
            is_shared |= labels[a, corner] == labels[b, other]
        if not is_shared:
            return False
    return True


@bare_inline
def is_attached(shape: Shape, pairs: Pairs, a: int, p: int, pair: int) -> bool:
    """Whether a point of facet a belongs to a partner too, or a seam holds it there."""
    kind, b = pairs.kinds[pair], pairs.partners[pair]
    if kind == SEAM:
        return is_sewn(shape, pairs, a, p, b)
    return kind != STRANGER and lies_on(shape, pairs.labels, a, p, b)


@bare_inline
def _ends(shape: Shape, labels: np.ndarray, b: int, kind: int, place: int) -> tuple[int, int]:
    """A name of a face, an edge or a vertex that is the same from all facets."""
    if kind == FACE:
        return -1, b
    first, second = (shape.edges[place, 0], shape.edges[place, 1]) if kind == EDGE else (place, place)
    return min(labels[b, first], labels[b, second]), max(labels[b, first], labels[b, second])


@bare
def _add(
    out: Contacts,
    first: int,
    end: int,
    shape: Shape,
    labels: np.ndarray,
    b: int,
    closest: tuple,
    count: float,
    gap: float,
) -> int:
    """Add a term to those of one point, from row ``first`` on, and return the new end."""
    kind, place, s, t, _ = closest
    for n in range(first, min(end, len(out.names))):
        known = _ends(shape, labels, out.names[n, OTHER], out.names[n, KIND], out.names[n, PLACE])
        if known == _ends(shape, labels, b, kind, place) and (gap < 0) == (out.numbers[n, GAP] < 0):
            out.numbers[n, COUNT] += count
            return end
    if end < len(out.names):
        out.names[end, OTHER], out.names[end, KIND], out.names[end, PLACE] = b, kind, place
        out.numbers[end, S], out.numbers[end, T], out.numbers[end, COUNT], out.numbers[end, GAP] = s, t, count, gap
    return end + 1


@bare
def _add_facet(
    out: Contacts, first: int, end: int, shape: Shape, facets: np.ndarray, pairs: Pairs, b: int, closest: tuple,
    point: Vector, width: float, rollers: Rollers, planes: int,
) -> int:  # fmt: skip
    """Add a facet's share of the sum: itself, less half of each edge, plus its share of each vertex.

    Edges and vertices on the given planes of the rollers are left out.
    """
    end = _add(out, first, end, shape, pairs.labels, b, closest, 1.0, closest[4])
    is_segment, at = len(shape.corners) == 2, g.jet(facets, b, shape.exponents, closest[2], closest[3])
    area = g.area_vector(at, 1.0, is_segment)
    for e in range(len(shape.edges)):
        line = g.edge_line(shape, e)
        tangent = (0.0, 0.0, 1.0) if is_segment else g.along(at, line[2], line[3])[0]
        if (
            g.inset(shape, e, closest[2], closest[3]) * np.sqrt(dot(area, area) / dot(tangent, tangent))
            > _EDGE_SLACK * width
        ):
            continue
        on_edge = g.project_on_edge(facets, b, shape, e, point)
        if on_edge[4] >= width:
            continue
        corner = shape.edges[e, 0]
        if not (is_on_rim(rollers, planes, b, corner, shape.edges[e, 1]) or rim_at(pairs, b, EDGE, e) == OPEN_RIM):
            end = _add(out, first, end, shape, pairs.labels, b, on_edge, -0.5, on_edge[4])
        offset = plus(point, -1.0, g.jet(facets, b, shape.exponents, line[0], line[1])[0])
        distance = np.sqrt(dot(offset, offset))
        if distance < width and not (is_segment or is_on_rim(rollers, planes, b, corner, corner)):
            on_vertex = VERTEX, corner, line[0], line[1], distance
            end = _add(out, first, end, shape, pairs.labels, b, on_vertex, 1 / pairs.valences[b, corner], distance)
    return end


@bare
def _finish(out: Contacts, first: int, end: int, shape: Shape, surface: Surface, pairs: Pairs, a: int, p: int) -> int:
    """Drop a point's terms that have cancelled, and give the others their normals."""
    if end > len(out.names):
        return end
    kept = first
    for n in range(first, end):
        if abs(out.numbers[n, COUNT]) < _CANCELLED:
            continue
        b, gap = out.names[n, OTHER], out.numbers[n, GAP]
        at = g.jet(surface.facets, b, shape.exponents, out.numbers[n, S], out.numbers[n, T])
        offset, normal = (
            plus(row(surface.points, a, p), -1.0, at[0]),
            unit(g.area_vector(at, pairs.signs[b], len(shape.corners) == 2)),
        )
        kind = FACE if abs(gap) < _NO_DISTANCE * pairs.sizes[b] else out.names[n, KIND]
        if kind != FACE:
            normal = times(1 / gap, offset)
        elif gap * dot(offset, normal) < 0 and abs(gap) >= _NO_DISTANCE * pairs.sizes[b]:
            normal = times(-1.0, normal)
        names, numbers = out.names, out.numbers
        names[kept, FACET], names[kept, OTHER], names[kept, POINT] = a, b, p
        names[kept, KIND], names[kept, OWN_EDGE], names[kept, PLACE] = kind, 0, names[n, PLACE]
        numbers[kept, OWN_S], numbers[kept, OWN_T] = shape.points[p, 0], shape.points[p, 1]
        numbers[kept, S], numbers[kept, T], numbers[kept, COUNT] = numbers[n, S], numbers[n, T], numbers[n, COUNT]
        numbers[kept, GAP] = dot(offset, normal)
        numbers[kept, NORMAL], numbers[kept, NORMAL + 1], numbers[kept, NORMAL + 2] = normal
        kept += 1
    return kept


@bare
def trusted_depth(shape: Shape, pairs: Pairs, a: int, on_a: tuple, b: int, on_b: tuple) -> float:
    """Like the trust of a pair, for a place on each facet, of which long facets' centres say little."""
    own = g.jet(pairs.rest, a, shape.exponents, on_a[0], on_a[1])
    other, is_segment = g.jet(pairs.rest, b, shape.exponents, on_b[0], on_b[1]), len(shape.corners) == 2
    offset, normal = plus(own[0], -1.0, other[0]), unit(g.area_vector(other, pairs.signs[b], is_segment))
    is_crack = dot(unit(g.area_vector(own, pairs.signs[a], is_segment)), normal) < FOLDED
    is_crack &= dot(plus(row(pairs.cores, a, 0), -1.0, other[0]), normal) > 0
    slack = BEHIND * min(pairs.heights[a], pairs.heights[b]) if is_crack else _NO_DISTANCE * pairs.sizes[b]
    return np.sqrt(dot(offset, offset)) / NEAR if dot(offset, normal) < -slack else np.inf


@bare
def _facets_at(shape: Shape, pairs: Pairs, rollers: Rollers, planes: int, b: int, closest: tuple) -> float:
    """How many facets share a closest, without those on the given planes of the rollers."""
    kind, place = closest[0], closest[1]
    if kind == FACE:
        return 1.0
    if kind == EDGE:
        return 1.0 if is_on_rim(rollers, planes, b, shape.edges[place, 0], shape.edges[place, 1]) else 2.0
    is_rim = is_on_rim(rollers, planes, b, place, place)
    return pairs.valences[b, place] - (rollers.valences[b, place] if is_rim else 0.0)


@bare
def _angle_at(shape: Shape, at: tuple[Vector, ...], s: float, t: float) -> float:
    """The weight of a facet in the pseudonormal at a place: its angle at a corner, and elsewhere pi."""
    for e in range(len(shape.edges) if len(shape.corners) > 2 else 0):
        line, last = g.edge_line(shape, e), g.edge_line(shape, (e + len(shape.edges) - 1) % len(shape.edges))
        if abs(s - line[0]) + abs(t - line[1]) < _AT_CORNER:
            cosine = -dot(unit(g.along(at, line[2], line[3])[0]), unit(g.along(at, last[2], last[3])[0]))
            return np.arccos(min(max(cosine, -1.0), 1.0))
    return np.pi


@bare_inline
def _least_distance(shape: Shape, surface: Surface, pairs: Pairs, a: int, p: int, pair: int) -> float:
    """From a point to the prism of a partner; inf if it cannot touch that facet."""
    b, point = pairs.partners[pair], row(surface.points, a, p)
    if pairs.kinds[pair] == SCREEN or is_attached(shape, pairs, a, p, pair):
        return np.inf
    height = max(g.beyond(surface.prisms, b, TOP, point), g.beyond(surface.prisms, b, BOTTOM, point), 0.0)
    return np.sqrt(height**2 + g.beside(surface.prisms, b, point) ** 2)


@bare_inline
def _may_touch(shape: Shape, surface: Surface, pairs: Pairs, sight: Sight, a: int, p: int, chosen: np.ndarray) -> bool:
    """Whether a point has any of the chosen prisms in sight."""
    point, reach = row(surface.points, a, p), sight.reaches[a]
    for pair in chosen:
        is_low = g.beyond(surface.prisms, pairs.partners[pair], TOP, point) <= max(
            sight.widths[a, p], sight.horizon * reach
        )
        if is_low and _least_distance(shape, surface, pairs, a, p, pair) < reach:
            return True
    return False


@bare
def _is_screened(shape: Shape, facets: np.ndarray, pairs: Pairs, point: Vector, chosen: np.ndarray, gap: float) -> bool:
    """Whether a point is before an excluded facet that is nearer than a gap."""
    is_before = False
    for pair in chosen:
        if pairs.kinds[pair] == SCREEN:
            b = pairs.partners[pair]
            _, _, s, t, distance = g.project(facets, b, shape, point)
            if distance < gap:
                at = g.jet(facets, b, shape.exponents, s, t)
                outward = g.area_vector(at, pairs.signs[b], len(shape.corners) == 2)
                gap, is_before = distance, dot(plus(point, -1.0, at[0]), outward) > 0
    return is_before


@bare
def _touch(
    out: Contacts, end: int, shape: Shape, surface: Surface, pairs: Pairs, sight: Sight, a: int, p: int,
    chosen: np.ndarray, bounds: np.ndarray,
) -> tuple[int, float]:  # fmt: skip
    """Add the terms of one point against the chosen facets of one body. Returns the new end, and the least gap."""
    point, width, reach = row(surface.points, a, p), sight.widths[a, p], sight.reaches[a]
    is_segment, first, start = len(shape.corners) == 2, end, 0
    for k in range(len(chosen)):
        bounds[k] = _least_distance(shape, surface, pairs, a, p, chosen[k])
        start = k if bounds[k] < bounds[start] else start
    nearest, best, cosine, normal = -1, (FACE, 0, 0.0, 0.0, reach), 0.0, (0.0, 0.0, 0.0)
    tie, witnesses, side = _TIE * (np.sqrt(dot(point, point)) + pairs.sizes[a]), 0, 0.0
    for turn in range(len(chosen)):
        k = (start + turn) % len(chosen)
        b, limit = pairs.partners[chosen[k]], max(best[4] + tie, width)
        if bounds[k] > limit or g.is_farther(surface.nets, b, point, limit + tie):
            continue
        closest = g.project(surface.facets, b, shape, point)
        if closest[4] < width:
            planes = rim_planes(sight.rollers, shape, surface.nets, pairs.sizes[a], a, b)
            end = _add_facet(
                out, first, end, shape, surface.facets, pairs, b, closest, point, width, sight.rollers, planes
            )
        if closest[4] <= best[4] + tie:
            at = g.jet(surface.facets, b, shape.exponents, closest[2], closest[3])
            outward = unit(g.area_vector(at, pairs.signs[b], is_segment))
            facing = dot(unit(plus(point, -1.0, at[0])), outward)
            if closest[4] < best[4] - tie:
                witnesses, side = 0, 0.0
            # At an edge or a vertex no single facet knows the side, but their mean normal, weighted by angles, does.
            witnesses, side = witnesses + 1, side + facing * _angle_at(shape, at, closest[2], closest[3])
            if witnesses == 1 or abs(facing) > abs(cosine):
                nearest, best, cosine, normal = chosen[k], closest, facing, outward
    if nearest < 0:
        return end, np.inf
    kind, b, gap = pairs.kinds[nearest], pairs.partners[nearest], best[4]
    rim = rim_at(pairs, b, best[0], best[1])
    is_inside = side < 0 and rim != OPEN_RIM and not _is_screened(shape, surface.facets, pairs, point, chosen, gap)
    if is_inside and kind != STRANGER:
        # The own body's surface is seen only in part, and a point beyond the border of that part is not behind it.
        planes = rim_planes(sight.rollers, shape, surface.nets, pairs.sizes[a], a, b)
        needed = _facets_at(shape, pairs, sight.rollers, planes, b, best)
        is_sure = cosine < _UNDER_SEAM if rim == SEAM_RIM else witnesses >= needed and cosine < _SURELY_BEHIND
        is_inside = is_sure and gap < min(sight.trust[a, p], pairs.trusts[nearest])
    if is_inside and kind != STRANGER and len(pairs.rest):
        is_inside = gap < trusted_depth(
            shape, pairs, a, (shape.points[p, 0], shape.points[p, 1]), b, (best[2], best[3])
        )
    if is_inside and kind in (SHEET, SEAM):
        own = g.jet(surface.facets, a, shape.exponents, shape.points[p, 0], shape.points[p, 1])
        is_inside = dot(unit(g.area_vector(own, pairs.signs[a], is_segment)), normal) < FOLDED
    if is_inside and gap > 0:
        if gap < width:
            end = _add(out, first, end, shape, pairs.labels, b, best, -1.0, gap)
        gap = -gap
        if gap < width:
            end = _add(out, first, end, shape, pairs.labels, b, best, 1.0, gap)
    if width <= gap < sight.horizon * reach and (side >= 0 or is_inside):
        end = _add(out, first, end, shape, pairs.labels, b, best, 1.0, gap)
    return _finish(out, first, end, shape, surface, pairs, a, p), gap


@compiled_bare
def _detect(
    shape: Shape, surface: Surface, pairs: Pairs, sight: Sight, out: Contacts, gaps: np.ndarray, chosen: np.ndarray,
    bounds: np.ndarray,
) -> int:  # fmt: skip
    end = 0
    for a in range(len(gaps)):
        widest, pair = sight.horizon * sight.reaches[a], pairs.starts[a]
        for p in range(gaps.shape[1]):
            widest = max(widest, sight.widths[a, p])
        while pair < pairs.starts[a + 1]:
            body, count, may_touch = pairs.bodies[pairs.partners[pair]], 0, False
            while pair < pairs.starts[a + 1] and pairs.bodies[pairs.partners[pair]] == body:
                b, pair = pairs.partners[pair], pair + 1
                if pairs.kinds[pair - 1] == SCREEN:
                    chosen[count], count = pair - 1, count + 1
                if not can_meet(surface, pairs, a, pair - 1):
                    continue
                above = apart = g.net_beyond(surface.prisms, b, TOP, surface.nets, a)
                for plane in range(BOTTOM, surface.prisms.shape[1]):
                    apart = max(apart, g.net_beyond(surface.prisms, b, plane, surface.nets, a))
                if not apart < sight.reaches[a]:
                    continue
                if not is_flush(sight.rollers, shape, surface.nets, pairs.sizes[a], pairs.kinds[pair - 1], a, b):
                    chosen[count], count, may_touch = pair - 1, count + 1, may_touch or above <= widest
            for p in range(gaps.shape[1] if may_touch else 0):
                if _may_touch(shape, surface, pairs, sight, a, p, chosen[:count]):
                    end, gap = _touch(out, end, shape, surface, pairs, sight, a, p, chosen[:count], bounds)
                    gaps[a, p] = min(gaps[a, p], gap)
    return end


def detect(shape: Shape, surface: Surface, pairs: Pairs, sight: Sight) -> tuple[Contacts, np.ndarray]:
    """The contacts of the own points, and their gaps; inf may stand for a gap beyond the width."""
    most = int(np.diff(pairs.starts).max(initial=0))
    room = sight.widths.size + most * (1 + 2 * len(shape.edges))
    while True:
        out, gaps = Contacts.blank(room), np.full(sight.widths.shape, np.inf)
        end = _detect(shape, surface, pairs, sight, out, gaps, np.empty(most, dtype=np.int64), np.empty(most))
        if end <= room:
            # A slice would keep the room for all points alive.
            return out.chosen(np.arange(end)), gaps
        room = 2 * end


class Probes(NamedTuple):
    """Loose points ``(n, 3)``, with their widths and reaches, and the number of the list of partners of each.

    ``origins`` may hold, for each list of flat partners, a place inside the body of its points. A point that a wall
    cuts off from there has gone through it, and is behind its near side however thin the wall is. Any other point is
    behind an open wall only to the depth that ``trusts`` has for its list.
    """

    points: np.ndarray
    widths: np.ndarray
    reaches: np.ndarray
    lists: np.ndarray
    origins: np.ndarray = np.empty((0, 3))
    trusts: np.ndarray = np.empty(0)


@bare
def _entry_normal(
    prisms: np.ndarray, partners: np.ndarray, origin: Vector, point: Vector, width: float, slack: float
) -> Vector:
    """That of the first flat facet into which the way from the origin to a point leads, or to within its width."""
    first, normal = 1.0, (0.0, 0.0, 0.0)
    for b in partners:
        before, after = g.beyond(prisms, b, TOP, origin), g.beyond(prisms, b, TOP, point)
        share = before / (before - min(after, 0.0)) if before > 0 and after < max(width, 0.0) else np.inf
        if share <= first and g.beside(prisms, b, plus(origin, share, plus(point, -1.0, origin))) < slack:
            first, normal = share, row(prisms, b, TOP)
    return normal


@compiled_bare
def _detect_probes(
    shape: Shape, surface: Surface, pairs: Pairs, sight: Sight, probes: Probes, out: Contacts, gaps: np.ndarray,
    chosen: np.ndarray, bounds: np.ndarray,
) -> int:  # fmt: skip
    end = 0
    for n in range(len(gaps)):
        for k in range(3):
            surface.points[0, 0, k] = probes.points[n, k]
        sight.widths[0, 0], sight.reaches[0] = probes.widths[n], probes.reaches[n]
        first, pair, last = end, pairs.starts[probes.lists[n]], pairs.starts[probes.lists[n] + 1]
        entry, k = (0.0, 0.0, 0.0), probes.lists[n]
        if len(probes.origins):
            origin, point = (
                (probes.origins[k, 0], probes.origins[k, 1], probes.origins[k, 2]),
                row(surface.points, 0, 0),
            )
            width, slack = probes.widths[n] * (len(out.names) > 0), _NO_DISTANCE * probes.reaches[n]
            entry = _entry_normal(surface.prisms, pairs.partners[pair:last], origin, point, width, slack)
            sight.trust[0, 0] = np.inf if dot(entry, entry) > 0 else probes.trusts[k]
        while pair < last:
            body, count = pairs.bodies[pairs.partners[pair]], 0
            while pair < last and pairs.bodies[pairs.partners[pair]] == body:
                is_seen = dot(row(surface.prisms, pairs.partners[pair], TOP), entry) > _BACK_FACE
                chosen[count], count, pair = pair, count + is_seen, pair + 1
            if _may_touch(shape, surface, pairs, sight, 0, 0, chosen[:count]):
                end, gap = _touch(out, end, shape, surface, pairs, sight, 0, 0, chosen[:count], bounds)
                gaps[n] = min(gaps[n], gap)
        for k in range(first, min(end, len(out.names))):
            out.names[k, FACET] = n
    return end


def detect_probes(
    shape: Shape, surface: Surface, pairs: Pairs, probes: Probes, horizon: float = 0.0, only_gaps: bool = False
) -> tuple[Contacts, np.ndarray]:
    """Like :func:`detect`, for points that lie on no facet. The column FACET holds the number of the point."""
    most = int(np.diff(pairs.starts).max(initial=0))
    room = 0 if only_gaps else len(probes.points) + most
    surface = surface._replace(points=np.empty((1, 1, 3)))
    sight = Sight(np.empty((1, 1)), np.empty(1), np.full((1, 1), np.inf), NO_ROLLERS, horizon)
    while True:
        out, gaps, work = Contacts.blank(room), np.full(len(probes.points), np.inf), np.empty(most)
        end = _detect_probes(shape, surface, pairs, sight, probes, out, gaps, np.empty(most, dtype=np.int64), work)
        if only_gaps or end <= room:
            return out.chosen(slice(end)), gaps
        room = 2 * end
