"""Circular arcs through the vertices of polygons, in a plane or in space. Local."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

FLAT = 1e-5  # radians; a smaller turn is the round-off of a mesh file
EXACT = 1e-4  # of a shape's own curvature; vertices that miss it by less lie on it
_JUMP = 0.05  # likewise; a greater change beside an exact arc is where another curve begins
_LONE = 0.01  # of its length: the error of an edge between two corners, of which no neighbour tells anything


class Bulges(NamedTuple):
    """The vectors from places on straight facets to the smooth surface, and estimates of their errors, as lengths."""

    offsets: np.ndarray
    errors: np.ndarray


def turn(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angles between vectors ``(n, 3)``."""
    return np.arctan2(norm(np.cross(first, second), axis=1), np.vecdot(first, second))


def _twins(vertices: np.ndarray) -> np.ndarray:
    """For each end of an edge, the other end at its vertex; itself unless just two meet there."""
    twins, order = np.arange(len(vertices)), np.argsort(vertices, kind="stable")
    first, second = order[np.bincount(vertices)[vertices[order]] == 2].reshape(-1, 2).T
    twins[first], twins[second] = second, first
    return twins


def _is_close(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    return norm(first - second, axis=1) <= share * np.maximum(norm(first, axis=1), norm(second, axis=1))


def curve_bulges(points: np.ndarray, edges: np.ndarray, angle: float) -> Bulges:
    """At the middles of edges ``(n, 2)`` between points ``(m, 3)``. A turn by more than ``angle`` is a corner.

    Each vertex has the curvature of the circle through it and its neighbours. Where a straight line or an exact arc
    ends, the curve is cut. An edge takes a mean of the curvatures at its ends, with Akima's weights, which favour the
    side on which the curvature changes less.
    """
    # Arrays have a row for each end of an edge, and look from there along the edge.
    vertices, ends = edges.ravel(), np.arange(edges.size)
    twins, ahead = _twins(vertices), ends ^ 1
    behind, chords = twins ^ 1, points[vertices[ahead]] - points[vertices]
    lengths, turns = norm(chords, axis=1), turn(-chords[twins], chords)
    is_smooth, is_straight = (twins != ends) & (turns <= angle + FLAT), turns < FLAT
    spans = lengths * lengths[twins] * norm(chords - chords[twins], axis=1)
    is_bent = is_smooth & ~is_straight
    binormals = 2 * np.cross(chords, chords[twins]) / np.where(is_bent, spans, np.inf)[:, None]

    # Four points of any symmetric curve lie on a circle, so it takes five to tell an arc.
    is_round = is_bent & _is_close(binormals, -binormals[ahead], EXACT) & _is_close(binormals, binormals[behind], EXACT)
    is_exact = is_smooth & (is_straight | is_round | is_round[ahead] | is_round[behind])
    is_cut = ~is_exact & is_exact[ahead] & ~_is_close(binormals, -binormals[ahead], _JUMP)
    is_smooth &= ~(is_cut | is_cut[twins])
    binormals[~is_smooth] = 0

    changes = norm(binormals - np.where(is_smooth[behind, None], binormals[behind], -binormals[ahead]), axis=1)
    errors = np.where(is_smooth, changes * lengths**2 / 8, _LONE * lengths)
    weights = (is_smooth * ((errors[ahead] / lengths) ** 2 + np.finfo(float).eps ** 2)).reshape(-1, 2)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    # The length of this vector is the sine of half the arc's angle.
    sines = np.cross(chords[::2], weights[:, :1] * binormals[::2] - weights[:, 1:] * binormals[1::2]) / 2
    cosines = np.sqrt((1 - np.vecdot(sines, sines)).clip(min=0))
    return Bulges(sines * (lengths[::2] / 2 / (1 + cosines))[:, None], errors.reshape(-1, 2).min(axis=1))
