"""Finds the facets that face each other, and the parts of them that do."""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.couplings import polygons
from cn_dolfinx.couplings.facets import Facets
from cn_dolfinx.couplings.neighbours import bends, sharing
from cn_dolfinx.search.boxes import Boxes

OPPOSITE = -0.5  # the cosine between normals below which facets face each other; coarse curves differ by 45 degrees
_BULGE = 1 / 4  # of size times bend; twice the height of an arc over its chord
_NO_AREA = 1e-10  # of the smaller facet; what round-off leaves between facets that only touch
_FLUSH = 2e-3  # radians, and share of a facet's size; facets that differ by less lie in one plane
_TILT = 0.05  # radians; flat faces that differ by more only meet at an edge, as a hole's wall meets a border
_TWICE_COVERED = 1.001  # of a facet's area; more than warped partners add


class Overlaps(NamedTuple):
    """Pairs of facets, and what the second covers of the first, seen along the first's normal.

    Attributes:
        polygons: That part, in the first's plane.
    """

    first: np.ndarray
    second: np.ndarray
    polygons: np.ndarray
    areas: np.ndarray

    def chosen(self, which: np.ndarray) -> "Overlaps":
        """Some of the pairs."""
        return Overlaps(*(column[which] for column in self))

    def cover(self, facets: Facets) -> np.ndarray:
        """The covered share of each facet."""
        return np.bincount(self.first, self.areas, len(facets)) / facets.areas


def in_planes(facets: Facets, planes: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The corners of some facets, in the planes of others."""
    return (facets.corners[seen] - facets.centers[planes, None]) @ facets.tangents[planes]


def _outlines(facets: Facets, planes: np.ndarray, seen: np.ndarray) -> np.ndarray:
    corners = in_planes(facets, planes, seen)
    return corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners


def _gaps(facets: Facets, first: np.ndarray, second: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The distances along the first's normal, from points in its plane to the second's plane."""
    ways = (facets.centers[second] - facets.centers[first])[:, None] - points @ facets.tangents[first].mT
    normals = facets.normals[second]
    return abs(np.vecdot(ways, normals[:, None]) / np.vecdot(normals, facets.normals[first])[:, None])


def _unobstructed(facets: Facets, found: Overlaps) -> Overlaps:
    """Without the pairs of which one facet has a nearer partner in that place, as on both sides of a thin layer."""
    crowded = found.chosen(found.cover(facets)[found.first] > _TWICE_COVERED)
    own, other = sharing(crowded.first[:, None])
    own, other = own[own != other], other[own != other]
    first, second, rival = crowded.first[own], crowded.second[own], crowded.second[other]
    middles = crowded.polygons.mean(axis=1, keepdims=True)[own]
    is_nearer = (_gaps(facets, first, rival, middles) < _gaps(facets, first, second, middles))[:, 0]
    is_hidden = is_nearer & polygons.contain(_outlines(facets, first, rival), middles[:, 0])
    hidden = np.append(first * len(facets) + second, second * len(facets) + first)[np.tile(is_hidden, 2)]
    return found.chosen(~np.isin(found.first * len(facets) + found.second, hidden))


class Reach:
    """How far apart facets may be and still be one surface: as far as unlike meshes of a curve are, and some play.

    Args:
        facets: All that may have a partner.
        play: As a share of the size or the depth of the smaller cell.
    """

    def __init__(self, facets: Facets, play: float) -> None:
        depths = np.ptp(np.vecdot(facets.cell_points, facets.normals[:, None]), axis=1)
        self._facets, self._plays = facets, play * np.minimum(facets.sizes, depths)
        self._bends = bends(facets)
        self._bulges = _BULGE * facets.sizes * self._bends
        corners, margins = _in_space(facets.corners), (self._plays + self._bulges)[:, None]
        self._boxes = Boxes(np.stack([corners.min(axis=1) - margins, corners.max(axis=1) + margins], axis=1))
        self._radii = np.linalg.norm(facets.corners - facets.centers[:, None], axis=2).max(axis=1) + self._bulges

    def candidates(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of a facet and another that may face it after the shift."""
        first, second = self._boxes.meeting(_in_space(self._facets.centers - shift), self._radii)
        is_opposite = np.vecdot(self._facets.normals[first], self._facets.normals[second]) < OPPOSITE
        return first[is_opposite], second[is_opposite]

    def overlaps(self, facets: Facets, origins: np.ndarray, first: np.ndarray, second: np.ndarray) -> Overlaps:
        """Those of pairs, both ways round, among facets that are copies of our ``origins``."""
        first, second = np.divmod(np.union1d(first * len(facets) + second, second * len(facets) + first), len(facets))
        parts = polygons.clip(_outlines(facets, first, second), _outlines(facets, first, first))
        found, pairs = Overlaps(first, second, parts, polygons.areas(parts)), np.array([first, second])
        gaps, sources = _gaps(facets, first, second, parts).max(axis=1), origins[pairs]
        is_kept = gaps <= self._plays[sources].min(axis=0) + self._bulges[sources].max(axis=0)
        is_kept &= found.areas > _NO_AREA * facets.areas[pairs].min(axis=0)
        angles = np.linalg.norm(facets.normals[first] + facets.normals[second], axis=1)
        is_flush = is_kept & (angles < _FLUSH) & (gaps < _FLUSH * facets.sizes[pairs].min(axis=0))
        is_flat = np.isin(pairs, first[is_flush]).any(axis=0)
        is_kept &= angles < _TILT + np.where(is_flat, 0, self._bends[sources].max(axis=0))
        return _unobstructed(facets, found.chosen(is_kept))


def _in_space(points: np.ndarray) -> np.ndarray:
    return np.concatenate([points, np.zeros((*points.shape[:-1], 3 - points.shape[-1]))], axis=-1)
