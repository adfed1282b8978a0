"""The corners and edges with which a polyhedron can poke between the points of a facet."""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.obstacles.polyhedron import Polyhedron
from cn_dolfinx.search.boxes import Boxes


def _normals(polyhedron: Polyhedron) -> np.ndarray:
    corners = polyhedron.points[polyhedron.facets]
    second = corners[:, 2] - corners[:, 0] if corners.shape[1] == 3 else (0, 0, 1)
    normals = np.cross(corners[:, 1] - corners[:, 0], second)
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


class Joints(NamedTuple):
    """The edges of a polyhedron, or in 2D its vertices.

    Attributes:
        vertices: The two ends ``(n, 2)``; in 2D each vertex twice.
        angles: By which the surface turns: positive where it is convex, and inf on a rim.
        facets: The two ``(n, 2)`` that meet there; on a rim, one twice.
        normals: Outward, of the first of these.
    """

    vertices: np.ndarray
    angles: np.ndarray
    facets: np.ndarray
    normals: np.ndarray

    def sharper_than(self, angle: float) -> "Joints":
        """Some of the convex ones."""
        return Joints(*(each[self.angles > angle] for each in self))


def joints(polyhedron: Polyhedron, signs: np.ndarray) -> Joints:
    """With these signs of the facets' normals."""
    facets, normals = polyhedron.facets, _normals(polyhedron) * signs[:, None]
    ends = np.sort(facets[:, [[0, 1], [1, 2], [2, 0]] if facets.shape[1] == 3 else [[0, 0], [1, 1]]], axis=2)
    edges, places = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    first, last, owners = np.full(len(edges), len(facets)), np.zeros(len(edges), int), np.indices(ends.shape[:2])[0]
    np.minimum.at(first, places, owners.ravel())
    np.maximum.at(last, places, owners.ravel())
    onwards = polyhedron.points[facets[last]].mean(axis=1) - polyhedron.points[edges[:, 0]]
    angles = 2 * np.arcsin((np.linalg.norm(normals[first] - normals[last], axis=1) / 2).clip(max=1))
    angles = np.where(first == last, np.inf, -np.sign(np.vecdot(onwards, normals[first])) * angles)
    return Joints(edges, angles, np.column_stack([first, last]), normals[first])


class Outline:
    """Segments ``(n, 2, 3)``, which may have no length."""

    def __init__(self, segments: np.ndarray) -> None:
        self._segments, self._boxes = segments, Boxes(segments)
        self._spans = segments[:, 1] - segments[:, 0]
        self._lengths = np.linalg.norm(self._spans, axis=1)

    def _projections(self, centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, ...]:
        """For the pairs of a ball and a segment that meet: both, the nearest place from 0 to 1, and the distance."""
        balls, rows = self._boxes.meeting(centres, radii)
        offsets, spans = centres[balls] - self._segments[rows, 0], self._spans[rows]
        places = (np.vecdot(offsets, spans) / np.maximum(self._lengths[rows] ** 2, np.finfo(float).tiny)).clip(0, 1)
        distances = np.linalg.norm(offsets - places[:, None] * spans, axis=1)
        return tuple(each[distances < radii[balls]] for each in (balls, rows, places, distances))

    def meeting(self, centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, ...]:
        """The balls and the segments of the pairs that meet."""
        return self._projections(centres, radii)[:2]

    def distances(self, centres: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """From the centres of balls; inf beyond their radii."""
        (balls, _, _, distances), least = self._projections(centres, radii), np.full(len(centres), np.inf)
        np.minimum.at(least, balls, distances)
        return least

    def samples(self, centres: np.ndarray, radii: np.ndarray, spacings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points in and near each ball, at most its spacing apart along a segment, and the ball of each."""
        balls, rows, places, _ = self._projections(centres, radii)
        lengths = self._lengths[rows]
        # With powers of two, neighbouring balls choose the same points.
        parts = 2 ** np.ceil(np.log2(np.maximum(lengths / spacings[balls], 1)))
        halves = radii[balls] / np.maximum(lengths, radii[balls])
        low, high = np.ceil((places - halves).clip(min=0) * parts), np.floor((places + halves).clip(max=1) * parts)
        counts = (high - low + 1).astype(int)
        pairs = np.repeat(np.arange(len(rows)), counts)
        along = ((low[pairs] + np.arange(len(pairs)) - (np.cumsum(counts) - counts)[pairs]) / parts[pairs])[:, None]
        ends = self._segments[rows[pairs]]
        found = np.unique(np.column_stack([balls[pairs], (1 - along) * ends[:, 0] + along * ends[:, 1]]), axis=0)
        return found[:, 1:], found[:, 0].astype(np.int64)
