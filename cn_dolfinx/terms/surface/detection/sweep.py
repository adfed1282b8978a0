"""The longest step on which no point sinks so deep into another part that it could come out on the other side."""

import numpy as np

from cn_dolfinx.core.native import bare, bare_inline, compiled_bare
from cn_dolfinx.core.parallel import global_max, global_min
from cn_dolfinx.terms.surface.detection.edge_edge import NEW
from cn_dolfinx.terms.surface.detection.neighbours import BACKING, SHEET, Neighbours, Pairs, balls
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.points import is_attached, meeting_cosine
from cn_dolfinx.terms.surface.detection.rest import Rest
from cn_dolfinx.terms.surface.detection.rollers import Rollers, is_flush
from cn_dolfinx.terms.surface.detection.supports import Supports
from cn_dolfinx.terms.surface.geometry import facets as g
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.facets import BOTTOM, TOP, Vector, cross, dot, plus, row, unit
from cn_dolfinx.terms.surface.geometry.shape import Shape

_STRIDE = 0.5  # the relative motion, in sizes of the smaller facet, over which a facet counts as not turning
_MOST_STRIDES = 200  # bounds the cost of a wild step
_FACING = -0.05  # the cosine between normals below which facets approach head on, as even a needle does
_START, _OWN = 2, 3  # prisms, after those of the partner at the two ends of a stride
_LEAST_ROOM = 0.5  # allowed depths, by which any point may sink
_BESIDE = 0.1  # allowed depths; no point slips through between two facets
_SQUARE = 1e-6  # a cosine; facets square to the gap of two edges cannot tell its sign, and leave it to those beyond


@bare_inline
def _meeting_times(spheres: np.ndarray, a: int, b: int) -> tuple[float, float]:
    """From when to when the balls of two facets meet. Each has the rows: centre, motion, and radius."""
    offset, motion = (
        plus(row(spheres, a, 0), -1.0, row(spheres, b, 0)),
        plus(row(spheres, a, 1), -1.0, row(spheres, b, 1)),
    )
    speed, closing = max(dot(motion, motion), 1e-300), -dot(offset, motion)
    spread = np.sqrt(max(closing**2 - speed * (dot(offset, offset) - (spheres[a, 2, 0] + spheres[b, 2, 0]) ** 2), 0.0))
    if dot(offset, offset) < (spheres[a, 2, 0] + spheres[b, 2, 0]) ** 2 and spread == 0:
        return 0.0, 1.0
    return min(max((closing - spread) / speed, 0.0), 1.0), min(max((closing + spread) / speed, 0.0), 1.0)


@bare_inline
def _level(allowed: float, in_body: float, behind_facet: float) -> float:
    """How far behind a facet a point may get, from its two depths at the start."""
    room = _LEAST_ROOM * allowed
    level = max(allowed, in_body + room)
    # A point that is nearer to another facet could creep up to a fixed level in ever shorter steps.
    return max(level, behind_facet + room) if behind_facet < level else level


@bare
def _chords(shape: Shape, nets: tuple, edges: tuple, facing: Vector, time: float) -> tuple[float, float, Vector]:
    """The gap between two edges' chords, how far beyond their ends it lies, and its direction, towards ``facing``."""
    (a, ea, b, eb), start, step, corners = edges, nets[0], nets[1], shape.net_corners
    i, j = corners[shape.edges[ea, 0]], corners[shape.edges[ea, 1]]
    k, m = corners[shape.edges[eb, 0]], corners[shape.edges[eb, 1]]
    p, q = plus(row(start, a, i), time, row(step, a, i)), plus(row(start, b, k), time, row(step, b, k))
    own = plus(plus(row(start, a, j), time, row(step, a, j)), -1.0, p)
    other = plus(plus(row(start, b, m), time, row(step, b, m)), -1.0, q)
    normal, offset = cross(own, other), plus(q, -1.0, p)
    if dot(normal, normal) <= NEW[1] ** 2 * dot(own, own) * dot(other, other):
        return 0.0, np.inf, facing
    u, v = dot(cross(offset, other), normal), dot(cross(offset, own), normal)
    beyond = max(abs(u / dot(normal, normal) - 0.5), abs(v / dot(normal, normal) - 0.5)) - 0.5
    side = dot(unit(normal), facing)
    if abs(side) < _SQUARE:
        return 0.0, np.inf, facing
    direction = plus((0.0, 0.0, 0.0), np.sign(side), unit(normal))
    return -dot(offset, direction), beyond, direction


@bare
def _reach(shape: Shape, nets: tuple, edges: tuple, normal: Vector, time: float) -> float:
    """How far the first of two edges reaches behind the plane through the second that has this outward normal."""
    (a, ea, b, eb), start, step, corners = edges, nets[0], nets[1], shape.net_corners
    k, deepest = corners[shape.edges[eb, 0]], -np.inf
    origin = plus(row(start, b, k), time, row(step, b, k))
    for end in range(2):
        i = corners[shape.edges[ea, end]]
        deepest = max(deepest, dot(plus(origin, -1.0, plus(row(start, a, i), time, row(step, a, i))), normal))
    return deepest


@bare
def _cut(shape: Shape, nets: tuple, a: int, b: int, normals: tuple, times: tuple, allowed: float) -> float:
    """When an edge of facet a, which cuts into one of b between two times, is too deep; or 1."""
    (first, last), earliest, facing = times, 1.0, plus(normals[1], -1.0, normals[0])
    for ea in range(len(shape.edges)):
        for eb in range(len(shape.edges)):
            edges = a, ea, b, eb
            was, _, direction = _chords(shape, nets, edges, facing, first)
            # With one direction for both times, the gap changes its sign only by passing through zero.
            becomes = _chords(shape, nets, edges, direction, last)[0]
            if becomes < 0 < was:
                pace = (last - first) / (was - becomes)
                time = first + pace * was
                # An edge that ends on the other facet's plane skims its border, as in sliding, and cuts nothing.
                reach = min(
                    _reach(shape, nets, edges, normals[1], time), _reach(shape, nets, (b, eb, a, ea), normals[0], time)
                )
                if reach > _BESIDE * allowed and _chords(shape, nets, edges, facing, time)[1] < _BESIDE:
                    earliest = min(earliest, first + pace * (was + allowed))
    return earliest


@bare_inline
def _strides(step: np.ndarray, sizes: np.ndarray, a: int, b: int) -> int:
    """Into how many the step of two facets is cut."""
    speed = 0.0
    for k in range(step.shape[1]):
        own, other = plus(row(step, a, k), -1.0, row(step, b, 0)), plus(row(step, b, k), -1.0, row(step, b, 0))
        speed = max(speed, dot(own, own), dot(other, other))
    return min(int(np.sqrt(speed) / (_STRIDE * min(sizes[a], sizes[b]))) + 1, _MOST_STRIDES)


@bare_inline
def _may_enter(nets: tuple, a: int, prisms: np.ndarray, slots: tuple, times: tuple, allowed: float) -> bool:
    """Whether facet a ends a stride too deep behind a prism, and is not beside one of its walls at both ends."""
    start, step, deepest = nets[0], nets[1], -np.inf
    for k in range(start.shape[1]):
        deepest = max(deepest, g.beyond(prisms, slots[1], BOTTOM, plus(row(start, a, k), times[1], row(step, a, k))))
    if deepest < allowed:
        return False
    for plane in range(g.WALLS, prisms.shape[1]):
        least = np.inf
        for k in range(start.shape[1]):
            for end in range(2):
                place = plus(row(start, a, k), times[end], row(step, a, k))
                least = min(least, g.beyond(prisms, slots[end], plane, place))
        if least > _BESIDE * allowed:
            return False
    return True


@bare
def _sink(
    shape: Shape, pairs: Pairs, a: int, pair: int, nets: tuple, points: tuple, depths: np.ndarray, work: tuple,
    strides: int, may_cut: bool, times: np.ndarray,
) -> None:  # fmt: skip
    """Note the time at which a point of facet a, or one of its edges, gets too deep behind its partner."""
    b, (start, step, spheres, limits, _), (net, prisms) = pairs.partners[pair], nets, work
    allowed = min(limits[a], limits[b])
    enters, leaves = _meeting_times(spheres, a, b)
    first = min(int(enters * strides), strides - 1)
    for stride in range(first, min(strides, int(leaves * strides) + 1) + 1):
        now, before, time = stride % 2, 1 - stride % 2, stride / strides
        for k in range(start.shape[1]):
            for axis in range(3):
                net[0, k, axis] = start[a, k, axis] + time * step[a, k, axis]
                net[1, k, axis] = start[b, k, axis] + time * step[b, k, axis]
        g.fit_prism(net, 1, pairs.signs[b], shape, prisms, now)
        if stride == first:
            g.fit_prism(net, 1, pairs.signs[b], shape, prisms, _START)
            continue
        last = time - 1 / strides
        may_enter = _may_enter(nets, a, prisms, (before, now), (last, time), allowed)
        if not (may_enter or may_cut):
            continue
        g.fit_prism(net, 0, pairs.signs[a], shape, prisms, _OWN)
        cosine = dot(row(prisms, _OWN, TOP), row(prisms, now, TOP))
        if may_cut and cosine < -_FACING:
            normals = row(prisms, _OWN, TOP), row(prisms, now, TOP)
            times[a] = min(times[a], _cut(shape, nets, a, b, normals, (last, time), allowed))
        if not may_enter or cosine > meeting_cosine(pairs.kinds[pair]):
            continue
        # A surface that slides over a sharp edge skims the border of the face beyond it, without entering.
        border = _BESIDE * allowed if cosine < _FACING else -allowed
        for p in range(depths.shape[1]):
            place, motion = row(points[0], a, p), row(points[1], a, p)
            old, new = plus(place, last, motion), plus(place, time, motion)
            at_start = g.beyond(prisms, _START, BOTTOM, plus(place, first / strides, motion))
            level = _level(allowed, depths[a, p], at_start)
            was, becomes = g.beyond(prisms, before, BOTTOM, old), g.beyond(prisms, now, BOTTOM, new)
            if was < level < becomes and not is_attached(shape, pairs, a, p, pair):
                share, outside = (level - was) / (becomes - was), -np.inf
                for plane in range(g.WALLS, prisms.shape[1]):
                    ends = g.beyond(prisms, before, plane, old), g.beyond(prisms, now, plane, new)
                    outside = max(outside, ends[0] + share * (ends[1] - ends[0]))
                if outside < border:
                    times[a] = min(times[a], last + share / strides)


@bare
def _stays_flush(rollers: Rollers, shape: Shape, nets: tuple, size: float, kind: int, a: int, b: int) -> bool:
    return is_flush(rollers, shape, nets[0], size, kind, a, b) and is_flush(rollers, shape, nets[1], size, kind, a, b)


@bare_inline
def _share_corner(labels: np.ndarray, a: int, b: int) -> bool:
    is_shared = False
    for i in range(labels.shape[1]):
        for j in range(labels.shape[1]):
            is_shared |= labels[a, i] == labels[b, j]
    return is_shared


@compiled_bare
def _sink_all(
    shape: Shape, pairs: Pairs, rollers: Rollers, nets: tuple, ends: np.ndarray, points: tuple, depths: np.ndarray,
    work: tuple, times: np.ndarray,
) -> None:  # fmt: skip
    """``ends`` has the prisms of all facets before the step, and then those after it."""
    step, limits, is_sharp, after = nets[1], nets[3], nets[4], len(nets[0])
    for a in range(len(depths)):
        for pair in range(pairs.starts[a], pairs.starts[a + 1]):
            b, kind, size = pairs.partners[pair], pairs.kinds[pair], pairs.sizes[a]
            if kind >= BACKING:
                continue
            # Two knife edges can cut deep into each other before either has a point inside the other.
            may_cut = is_sharp[a] > 0 and is_sharp[b] > 0 and kind < SHEET and not _share_corner(pairs.labels, a, b)
            strides = _strides(step, pairs.sizes, a, b)
            if strides == 1 and not may_cut:
                if kind >= SHEET and dot(row(ends, after + a, TOP), row(ends, after + b, TOP)) > meeting_cosine(kind):
                    continue
                if not _may_enter(nets, a, ends, (b, after + b), (0.0, 1.0), min(limits[a], limits[b])):
                    continue
            # A side on a roller sinks only behind its rim, which the facets there stop.
            if not (
                _stays_flush(rollers, shape, nets, size, kind, a, b)
                or _stays_flush(rollers, shape, nets, size, kind, b, a)
            ):
                _sink(shape, pairs, a, pair, nets, points, depths, work, strides, may_cut, times)


def safe_fraction(
    boundary: Boundary, rest: Rest, supports: Supports, placement: Placement, step: np.ndarray, depths: np.ndarray
) -> float:
    """Of a step of the own facets' coefficients, given how deep each point is at its start. Collective."""
    shape, facets, near, lattice = boundary.shape, placement.facets, placement.neighbours, boundary.lattice
    share, changes = 1.0, placement.periods
    if lattice is not None:
        step = (share := lattice.safe_fraction(facets, step)) * step
        changes = lattice.periods(step)
    net, net_step = shape.to_net @ facets, shape.to_net @ step
    least = global_min(boundary.comm, rest.allowed)
    longest = max(global_max(boundary.comm, np.vecdot(net_step, net_step)), 0.0) ** 0.5
    if longest + np.linalg.norm(changes, axis=1).sum() < _LEAST_ROOM / 2 * least:
        return share
    (centres, radii), (ends, end_radii) = balls(net), balls(net + net_step)
    radii = np.maximum(radii, end_radii) + rest.allowed
    if not placement.has_searched(ends, radii, placement.periods + changes):
        periods = None if lattice is None else np.stack([placement.periods, changes])
        near = Neighbours(boundary, rest.reaches, centres, radii, ends - centres, periods)
    spheres = np.stack([centres, ends - centres, np.outer(radii, np.ones(3))], axis=1)
    is_sharp = 1.0 * boundary.has_sharp_corner if boundary.dim == 3 else np.zeros(len(boundary))
    nets = tuple(map(near.extended, (net, net_step, spheres, rest.allowed, is_sharp)))
    if lattice is not None:
        for k, shifts in enumerate((near.counts @ placement.periods, near.counts @ changes)):
            nets[k][:] += shifts[:, None]
            nets[2][:, k] += shifts
    points, times = (shape.at_points @ facets, shape.at_points @ step), np.ones(len(boundary))
    work = np.empty((2, *net.shape[1:])), np.empty((_OWN + 1, g.WALLS + len(shape.edges), 4))
    prisms = np.empty((2 * len(nets[0]), *work[1].shape[1:]))
    g.fit_prisms(np.concatenate([nets[0], nets[0] + nets[1]]), np.tile(near.pairs.signs, 2), shape, prisms)
    _sink_all(shape, near.pairs, supports.rollers(near), nets, prisms, points, depths, work, times)
    return share * min(1.0, global_min(boundary.comm, times))
