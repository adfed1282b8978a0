"""Finds the faces at which a periodic cell meets its images."""

import itertools
from typing import NamedTuple

import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh

from cn_dolfinx.core.log import written
from cn_dolfinx.couplings.facets import Facets
from cn_dolfinx.couplings.neighbours import greatest, sharing
from cn_dolfinx.couplings.overlaps import Reach
from cn_dolfinx.couplings.seams import Seams

_PLAY = 0.01  # of a cell; enough for periods with four digits, and a wider slit is a void
_FLAT = 1 - 1e-8  # the cosine between the normals of one flat face
_RIM = 0.15  # of a partner's size; the width that unlike meshes leave uncovered round a hole


class Border(NamedTuple):
    """Where the cell meets one image.

    Attributes:
        counts: Of each period in the image's shift.
        seams: Between facets of the cell and of the image, as :meth:`Facets.with_images` makes them.
    """

    counts: np.ndarray
    seams: Seams


def _require_apart(mesh: Mesh, facets: Facets, shifts: np.ndarray) -> None:
    """Raise if the middle of a cell at the boundary lies in an image. Collective."""
    middles, shifts = facets.cell_points.mean(axis=1), np.concatenate([shifts, -shifts])
    points = (middles + shifts[:, None]).reshape(-1, facets.dim)
    lower, upper = facets.cell_points.min(axis=(0, 1)), facets.cell_points.max(axis=(0, 1))
    if not len(near := np.flatnonzero(((points > lower) & (points < upper)).all(axis=1))):
        return
    probes = np.pad(points[near], ((0, 0), (0, 3 - facets.dim)))
    boxes = geometry.compute_collisions_points(geometry.bb_tree(mesh, facets.dim), probes)
    hits = near[np.diff(geometry.compute_colliding_cells(mesh, boxes, probes).offsets) > 0]
    if len(hits := np.concatenate(mesh.comm.allgather(hits))):
        raise ValueError(
            f"The periods do not match the mesh: near x = {written(points[hits.min()])}, it overlaps its image that "
            f"is shifted by {written(shifts[hits.min() // len(middles)] + 0.0)}."
        )


def _require_all_periods(facets: Facets, periods: np.ndarray, borders: list[Border]) -> None:
    counts = np.array([each.counts for each in borders]).reshape(-1, len(periods))
    for period, own in zip(periods, np.eye(len(periods)), strict=True):
        if not np.allclose(own @ np.linalg.pinv(counts) @ counts, own):
            heights = facets.corners @ period / np.linalg.norm(period)
            raise ValueError(
                f"The periods do not match the mesh: the face near x = "
                f"{written(facets.centers[heights.mean(axis=1).argmax()])} has no partner at the distance of the "
                f"period {written(period)}. In that direction the mesh measures {np.ptp(heights):.6g}."
            )


def _require_whole_faces(facets: Facets, cover: np.ndarray, partner_sizes: np.ndarray) -> None:
    first, second = sharing(facets.nodes)
    is_flat = (first == second) | (np.vecdot(facets.normals[first], facets.normals[second]) > _FLAT)
    allowed = _RIM * greatest(first[is_flat], partner_sizes[second[is_flat]], len(facets))
    widths = (1 - cover) * facets.areas / facets.sizes ** (facets.dim - 2)
    if (is_bare := (allowed > 0) & (widths > allowed)).any():
        raise ValueError(
            f"The periods do not match the mesh: near x = {written(facets.centers[is_bare.argmax()])}, a part of a "
            "face has no partner on the opposite one. If the wall of a void lies in the cell's border, choose a "
            "border that crosses the void or avoids it."
        )


def find_borders(mesh: Mesh, facets: Facets, periods: np.ndarray) -> list[Border]:
    """Those with the images one period away, or a sum or difference of periods. Collective."""
    all_counts = np.array(list(itertools.product((0, 1, -1), repeat=len(periods))))
    all_counts = all_counts[[tuple(each) > tuple(-each) for each in all_counts]]
    all_counts = all_counts[np.argsort(abs(all_counts).sum(axis=1), kind="stable")]
    _require_apart(mesh, facets, all_counts @ periods)
    reach, borders, cover, partner_sizes = Reach(facets, _PLAY), [], np.zeros(len(facets)), np.zeros(len(facets))
    for counts in all_counts:
        (own, first), (others, second) = (
            np.unique(each, return_inverse=True) for each in reach.candidates(counts @ periods)
        )
        if not len(own):
            continue
        both, origins = facets.with_images(own, others, counts @ periods), np.append(own, others)
        found = reach.overlaps(both, origins, first, len(own) + second)
        if len(found.first) and len((seams := Seams(both, found)).glued):
            borders.append(Border(counts, seams))
            np.add.at(cover, origins, found.cover(both))
            np.maximum.at(partner_sizes, origins[found.first], both.sizes[found.second])
    _require_all_periods(facets, periods, borders)
    _require_whole_faces(
        facets, cover, partner_sizes * np.isin(facets.keys, np.concatenate([each.seams.glued for each in borders]))
    )
    return borders
