"""The longest step on which no point sinks so deep into another part that it could come out on the other side."""

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.native import bare, compiled_bare
from cn_dolfinx.terms.surface import geometry as g
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.detection import lies_on
from cn_dolfinx.terms.surface.geometry import BOTTOM, TOP, dot, plus, row
from cn_dolfinx.terms.surface.neighbours import BACKING, SHEET, STRANGER, Neighbours, Pairs, balls
from cn_dolfinx.terms.surface.shape import Shape

ALLOWED_DEPTH = 0.1  # of the thinner cell, so that the near side of a crushed wall stays the nearer one
_STRIDE = 0.5  # the relative motion, in sizes of the smaller facet, over which a facet counts as not turning
_MOST_STRIDES = 200  # bounds the cost of a wild step
_FACING = -0.05  # the cosine between normals below which facets approach head on, as even a needle does
_START, _OWN = 2, 3  # prisms, after those of the partner at the two ends of a stride
_BESIDE = 0.1  # allowed depths; no point slips through between two facets


@bare
def _first_sinking(
    shape: Shape, pairs: Pairs, a: int, pair: int, nets: tuple, points: tuple, depths: np.ndarray, work: tuple
) -> float:
    """The time, up to 1, at which a point of facet a gets too deep behind its partner."""
    b, (start, step), (net, prisms) = pairs.partners[pair], nets, work
    allowed = ALLOWED_DEPTH * min(pairs.heights[a], pairs.heights[b], pairs.sizes[a], pairs.sizes[b])
    speed = 0.0
    for k in range(start.shape[1]):
        for f in (a, b):
            relative = plus(row(step, f, k), -1.0, row(step, b, 0))
            speed = max(speed, dot(relative, relative))
    strides = min(int(np.sqrt(speed) / (_STRIDE * min(pairs.sizes[a], pairs.sizes[b]))) + 1, _MOST_STRIDES)
    for stride in range(strides + 1):
        now, before, time = stride % 2, 1 - stride % 2, stride / strides
        for k in range(start.shape[1]):
            for axis in range(3):
                net[0, k, axis] = start[a, k, axis] + time * step[a, k, axis]
                net[1, k, axis] = start[b, k, axis] + time * step[b, k, axis]
        g.fit_prism(net, 1, pairs.signs[b], shape, prisms, now)
        if stride == 0:
            g.fit_prism(net, 1, pairs.signs[b], shape, prisms, _START)
            continue
        deepest = -np.inf
        for k in range(start.shape[1]):
            deepest = max(deepest, g.beyond(prisms, now, BOTTOM, row(net, 0, k)))
        if deepest < allowed:
            continue
        g.fit_prism(net, 0, pairs.signs[a], shape, prisms, _OWN)
        cosine = dot(row(prisms, _OWN, TOP), row(prisms, now, TOP))
        if pairs.kinds[pair] == SHEET and cosine > 0:
            continue
        # A surface that slides over a sharp edge skims the border of the face beyond it, without entering.
        border = _BESIDE * allowed if cosine < _FACING else -allowed
        last, first = time - 1 / strides, 1.0
        for p in range(depths.shape[1]):
            place, motion = row(points[0], a, p), row(points[1], a, p)
            old, new, at_start = (
                plus(place, last, motion),
                plus(place, time, motion),
                g.beyond(prisms, _START, BOTTOM, place),
            )
            level = max(allowed, max(depths[a, p], at_start if at_start < allowed else 0.0) + allowed / 2)
            was, becomes = g.beyond(prisms, before, BOTTOM, old), g.beyond(prisms, now, BOTTOM, new)
            if was < level < becomes and (pairs.kinds[pair] == STRANGER or not lies_on(shape, pairs.labels, a, p, b)):
                share, outside = (level - was) / (becomes - was), -np.inf
                for plane in range(g.WALLS, prisms.shape[1]):
                    ends = g.beyond(prisms, before, plane, old), g.beyond(prisms, now, plane, new)
                    outside = max(outside, ends[0] + share * (ends[1] - ends[0]))
                if outside < border:
                    first = min(first, share)
        if first < 1:
            return last + first * (time - last)
    return 1.0


@compiled_bare
def _least_time(shape: Shape, pairs: Pairs, nets: tuple, points: tuple, depths: np.ndarray, work: tuple) -> float:
    limit = 1.0
    for a in range(len(depths)):
        for pair in range(pairs.starts[a], pairs.starts[a + 1]):
            if pairs.kinds[pair] != BACKING:
                limit = min(limit, _first_sinking(shape, pairs, a, pair, nets, points, depths, work))
    return limit


def safe_fraction(
    boundary: Boundary, reaches: np.ndarray, facets: np.ndarray, step: np.ndarray, depths: np.ndarray
) -> float:
    """The fraction of a step of the own facets' coefficients that is safe, given the points' depths. Collective."""
    shape = boundary.shape
    net, net_step = shape.to_net @ facets, shape.to_net @ step
    (centres, radii), (ends, end_radii) = balls(net), balls(net + net_step)
    near = Neighbours(
        boundary, reaches, centres, np.maximum(radii, end_radii) + ALLOWED_DEPTH * boundary.sizes, ends - centres
    )
    nets, points = (near.extended(net), near.extended(net_step)), (shape.at_points @ facets, shape.at_points @ step)
    work = np.empty((2, *net.shape[1:])), np.empty((_OWN + 1, g.WALLS + len(shape.edges), 4))
    return boundary.comm.allreduce(_least_time(shape, near.pairs, nets, points, depths, work), op=MPI.MIN)
