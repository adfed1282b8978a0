"""Compiled geometry of curved facets. A vector is a tuple of three, and ``facets[f]`` holds monomial coefficients."""

import numpy as np

from cn_dolfinx.core.native import bare, bare_inline, compiled_bare
from cn_dolfinx.terms.surface.geometry.shape import Shape

Vector = tuple[float, float, float]
FACE, EDGE, VERTEX, CROSSING = range(4)
TOP, BOTTOM, WALLS = range(3)  # the planes of a prism

_STEPS = 12  # of Newton's method, which needs 2 to 5 unless it fails
_HULL_STEPS = 3  # towards the nearest place of a hull, which together cost a fraction of one projection
_CONVERGED = 1e-11  # the last change of a coordinate, whose square is the error left
_BEYOND = 0.5  # how far outside of a facet its polynomial is followed
_SETTLED = 1e-9  # a change that round-off may keep up
_LAST_PLACES = 2e-15  # of a position, whose round-off keeps up more than that far from the origin
_DEFINITE = 0.1  # of the flat surface's second derivative, below which the curvature is left out of a step


@bare_inline
def row(array: np.ndarray, i: int, j: int) -> Vector:
    """``array[i, j, :3]``."""
    return array[i, j, 0], array[i, j, 1], array[i, j, 2]


@bare_inline
def plus(a: Vector, factor: float, b: Vector) -> Vector:
    """a + factor b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@bare_inline
def times(factor: float, a: Vector) -> Vector:
    """factor a."""
    return factor * a[0], factor * a[1], factor * a[2]


@bare_inline
def dot(a: Vector, b: Vector) -> float:
    """The scalar product."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@bare_inline
def cross(a: Vector, b: Vector) -> Vector:
    """The vector product."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@bare_inline
def unit(a: Vector) -> Vector:
    """Of length 1, or zero."""
    return times(1 / max(np.sqrt(dot(a, a)), 1e-300), a)


@bare_inline
def power(s: float, exponent: int) -> Vector:
    """A power of s, and its first two derivatives."""
    value, first, second = 1.0, 0.0, 0.0
    for _ in range(exponent):
        value, first, second = value * s, first * s + value, second * s + 2 * first
    return value, first, second


@bare
def _any_jet(facets: np.ndarray, f: int, exponents: np.ndarray, s: float, t: float) -> tuple[Vector, ...]:
    y = ys = yt = yss = yst = ytt = c = ct = ctt = (0.0, 0.0, 0.0)
    # Horner's rule in t gives the coefficient c of each power of s, for Horner's rule in s.
    for k in range(len(exponents) - 1, -1, -1):
        c, ct, ctt = plus(row(facets, f, k), t, c), plus(c, t, ct), plus(times(2.0, ct), t, ctt)
        if exponents[k, 1] == 0:
            yss, yst, ytt = plus(times(2.0, ys), s, yss), plus(yt, s, yst), plus(ctt, s, ytt)
            y, ys, yt = plus(c, s, y), plus(y, s, ys), plus(ct, s, yt)
            c = ct = ctt = (0.0, 0.0, 0.0)
    return y, ys, yt, yss, yst, ytt


@bare_inline
def jet(facets: np.ndarray, f: int, exponents: np.ndarray, s: float, t: float) -> tuple[Vector, ...]:
    """The position, and its derivatives by s, t, ss, st and tt."""
    if len(exponents) != 6 or exponents[1, 1] == 0:
        return _any_jet(facets, f, exponents, s, t)
    # The quadratic triangle, which is the usual facet, takes a quarter of the operations when it is written out.
    tt, st, ss = row(facets, f, 2), row(facets, f, 4), row(facets, f, 5)
    by_t, by_s = plus(row(facets, f, 1), t, tt), plus(plus(row(facets, f, 3), t, st), s, ss)
    y = plus(plus(row(facets, f, 0), t, by_t), s, by_s)
    return y, plus(by_s, s, ss), plus(plus(by_t, t, tt), s, st), times(2.0, ss), st, times(2.0, tt)


@bare_inline
def along(at: tuple[Vector, ...], ds: float, dt: float) -> tuple[Vector, Vector]:
    """The first and second derivative of a jet in a direction."""
    return plus(times(ds, at[1]), dt, at[2]), plus(plus(times(ds * ds, at[3]), 2 * ds * dt, at[4]), dt * dt, at[5])


@bare_inline
def area_vector(at: tuple[Vector, ...], sign: float, is_segment: bool) -> Vector:
    """The outward normal of a jet, times the area element."""
    return times(sign, cross(at[1], (0.0, 0.0, 1.0) if is_segment else at[2]))


@bare_inline
def edge_line(shape: Shape, e: int) -> tuple[float, float, float, float]:
    """The coordinates of an edge's start, and their change along it."""
    corners, a, b = shape.corners, shape.edges[e, 0], shape.edges[e, 1]
    return corners[a, 0], corners[a, 1], corners[b, 0] - corners[a, 0], corners[b, 1] - corners[a, 1]


@bare_inline
def inset(shape: Shape, e: int, s: float, t: float) -> float:
    """How far coordinates lie inside of an edge: 0 on it, and 1 at the opposite corner."""
    if len(shape.corners) == 2:
        return 1 - s if e else s
    s0, t0, ds, dt = edge_line(shape, e)
    return ds * (t - t0) - dt * (s - s0)


@bare
def project_on_line(facets: np.ndarray, f: int, exponents: np.ndarray, line: tuple[float, ...], point: Vector) -> float:
    """The place, from 0 to 1 along a line in a facet, that is nearest to a point."""
    s0, t0, ds, dt = line
    place = 0.5
    for _ in range(_STEPS):
        at = jet(facets, f, exponents, s0 + place * ds, t0 + place * dt)
        (tangent, bend), offset = along(at, ds, dt), plus(point, -1.0, at[0])
        flat = dot(tangent, tangent)
        curved = flat - dot(offset, bend)
        last, place = (
            place,
            min(max(place + dot(offset, tangent) / (curved if curved > _DEFINITE * flat else flat), 0.0), 1.0),
        )
        if not abs(place - last) > _CONVERGED:
            break
    return place


@bare
def project_on_edge(
    facets: np.ndarray, f: int, shape: Shape, e: int, point: Vector
) -> tuple[int, int, float, float, float]:
    """The nearest place of an edge: EDGE or VERTEX, the number of that, its coordinates, and the distance."""
    s0, t0, ds, dt = edge_line(shape, e)
    place = 0.0 if len(shape.corners) == 2 else project_on_line(facets, f, shape.exponents, (s0, t0, ds, dt), point)
    s, t = s0 + place * ds, t0 + place * dt
    offset = plus(point, -1.0, jet(facets, f, shape.exponents, s, t)[0])
    if 0 < place < 1:
        return EDGE, e, s, t, np.sqrt(dot(offset, offset))
    return VERTEX, shape.edges[e, int(place > 0)], s, t, np.sqrt(dot(offset, offset))


@bare
def project(facets: np.ndarray, f: int, shape: Shape, point: Vector) -> tuple[int, int, float, float, float]:
    """The nearest place of a facet: FACE, EDGE or VERTEX, the number of that, its coordinates, and the distance."""
    is_segment = len(shape.corners) == 2
    s = 1 / 3 if len(shape.corners) == 3 else 0.5
    t, change, distance = 0.0 if is_segment else s, np.inf, np.inf
    for _ in range(_STEPS):
        y, ys, yt, yss, yst, ytt = jet(facets, f, shape.exponents, s, t)
        offset = plus(point, -1.0, y)
        a, b, c = dot(ys, ys), dot(ys, yt), 1.0 if is_segment else dot(yt, yt)
        ca, cb, cc = a - dot(offset, yss), b - dot(offset, yst), c - dot(offset, ytt)
        if ca > _DEFINITE * a and ca * cc - cb * cb > _DEFINITE * (a * c - b * b):
            a, b, c = ca, cb, cc
        p, q = dot(offset, ys) / (a * c - b * b), dot(offset, yt) / (a * c - b * b)
        new_s, new_t = (
            min(max(s + c * p - b * q, -_BEYOND), 1 + _BEYOND),
            min(max(t + a * q - b * p, -_BEYOND), 1 + _BEYOND),
        )
        change, distance = abs(new_s - s) + abs(new_t - t), np.sqrt(dot(offset, offset))
        s, t = new_s, new_t
        if not change > _CONVERGED:
            break
    noise = _LAST_PLACES * np.sqrt(dot(point, point) * (1 / a if is_segment else (a + c) / (a * c - b * b)))
    best, is_inside = (FACE, 0, s, t, np.inf), change < max(_SETTLED, min(noise, np.sqrt(_SETTLED)))
    is_known = is_inside and max(abs(s - 0.5), abs(t - 0.5)) < 0.5 + _BEYOND
    for e in range(len(shape.edges)):
        if not (is_known and inset(shape, e, s, t) >= 0):
            is_inside, found = False, project_on_edge(facets, f, shape, e, point)
            best = found if found[4] < best[4] else best
    return (FACE, 0, s, t, distance) if is_inside else best


@bare
def crossing(facets: np.ndarray, a: int, ea: int, b: int, eb: int, shape: Shape) -> tuple[float, float]:
    """The places along two edges, or their extensions, at which they pass each other; NaN if there are none."""
    (sa, ta, dsa, dta), (sb, tb, dsb, dtb) = edge_line(shape, ea), edge_line(shape, eb)
    u = v = 0.5
    for _ in range(_STEPS):
        first = jet(facets, a, shape.exponents, sa + u * dsa, ta + u * dta)
        second = jet(facets, b, shape.exponents, sb + v * dsb, tb + v * dtb)
        (p, dp), (q, dq), offset = along(first, dsa, dta), along(second, dsb, dtb), plus(first[0], -1.0, second[0])
        uu, uv, vv = dot(p, p), -dot(p, q), dot(q, q)
        cu, cv = uu + dot(offset, dp), vv - dot(offset, dq)
        if cu * cv - uv * uv > _DEFINITE * (uu * vv - uv * uv) and cu > 0:
            uu, vv = cu, cv
        gu, gv = -dot(offset, p) / (uu * vv - uv * uv), dot(offset, q) / (uu * vv - uv * uv)
        du, dv = vv * gu - uv * gv, uu * gv - uv * gu
        u, v = u + du, v + dv
        if not max(abs(u - 0.5), abs(v - 0.5)) < 0.5 + 2 * _BEYOND:
            break
        if abs(du) + abs(dv) < _SETTLED:
            return u, v
    return np.nan, np.nan


@bare
def fit_prism(nets: np.ndarray, f: int, sign: float, shape: Shape, prisms: np.ndarray, slot: int) -> None:
    """Planes (outward normal, offset) round a Bernstein net: TOP, BOTTOM, and from WALLS on one for each edge."""
    corners, is_segment = shape.net_corners, len(shape.corners) == 2
    first, second = plus(row(nets, f, corners[1]), -1.0, row(nets, f, corners[0])), (0.0, 0.0, 1.0)
    if len(corners) == 3:
        second = plus(row(nets, f, corners[2]), -1.0, row(nets, f, corners[0]))
    elif len(corners) == 4:
        first = plus(row(nets, f, corners[3]), -1.0, row(nets, f, corners[0]))
        second = plus(row(nets, f, corners[2]), -1.0, row(nets, f, corners[1]))
    up = unit(cross(first, second))
    for plane in range(prisms.shape[1]):
        if plane < WALLS:
            normal = times(sign if plane == TOP else -sign, up)
        elif is_segment:
            normal = times(1.0 if plane > WALLS else -1.0, unit(first))
        else:
            start, end = corners[shape.edges[plane - WALLS, 0]], corners[shape.edges[plane - WALLS, 1]]
            normal = unit(cross(plus(row(nets, f, end), -1.0, row(nets, f, start)), up))
        offset = -np.inf
        for k in range(nets.shape[1]):
            offset = max(offset, dot(normal, row(nets, f, k)))
        prisms[slot, plane, 0], prisms[slot, plane, 1], prisms[slot, plane, 2] = normal
        prisms[slot, plane, 3] = offset


@compiled_bare
def fit_prisms(nets: np.ndarray, signs: np.ndarray, shape: Shape, prisms: np.ndarray) -> None:
    """:func:`fit_prism` for all facets."""
    for f in range(len(nets)):
        fit_prism(nets, f, signs[f], shape, prisms, f)


@bare_inline
def beyond(prisms: np.ndarray, f: int, plane: int, point: Vector) -> float:
    """The height of a point outside of a plane of a prism."""
    return dot(row(prisms, f, plane), point) - prisms[f, plane, 3]


@bare_inline
def beside(prisms: np.ndarray, f: int, point: Vector) -> float:
    """How far, at least, a point lies outside of the walls of a prism."""
    distance = 0.0
    for plane in range(WALLS, prisms.shape[1]):
        distance = max(distance, beyond(prisms, f, plane, point))
    return distance


@bare_inline
def net_beyond(prisms: np.ndarray, f: int, plane: int, nets: np.ndarray, other: int) -> float:
    """The least height of another facet outside of a plane of a prism."""
    least = np.inf
    for k in range(nets.shape[1]):
        least = min(least, beyond(prisms, f, plane, row(nets, other, k)))
    return least


@bare_inline
def is_farther(nets: np.ndarray, f: int, point: Vector, distance: float) -> bool:
    """Whether a few steps of Gilbert's method show that the hull of a net is farther than this from a point."""
    offset = (0.0, 0.0, 0.0)
    for k in range(nets.shape[1]):
        offset = plus(offset, 1 / nets.shape[1], plus(row(nets, f, k), -1.0, point))
    for _ in range(_HULL_STEPS):
        least, support = np.inf, offset
        for k in range(nets.shape[1]):
            corner = plus(row(nets, f, k), -1.0, point)
            if dot(corner, offset) < least:
                least, support = dot(corner, offset), corner
        if least > 0 and least**2 > distance**2 * dot(offset, offset):
            return True
        change = plus(support, -1.0, offset)
        offset = plus(offset, min(-dot(offset, change) / max(dot(change, change), 1e-300), 1.0), change)
    return False
