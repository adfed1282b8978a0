"""The verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.injectivity import winding
from cn_dolfinx.injectivity.boundary import Boundary, gather_boundary
from cn_dolfinx.injectivity.clash import Clash
from cn_dolfinx.injectivity.depth import Depths, Gauge
from cn_dolfinx.injectivity.determinant import Determinant, bound_determinant
from cn_dolfinx.injectivity.faceted import faceted_clash
from cn_dolfinx.injectivity.film import film_volume, is_film
from cn_dolfinx.injectivity.gap import least_gap
from cn_dolfinx.injectivity.nearest import Projector
from cn_dolfinx.injectivity.patches import TOLERANCE, Patches
from cn_dolfinx.injectivity.separation import Separation
from cn_dolfinx.injectivity.smooth import smooth_clash
from cn_dolfinx.injectivity.volume import defect, inverted_simplices
from cn_dolfinx.injectivity.witness import Inverter, Locate, probes, probes_under
from cn_dolfinx.obstacles.shapes import obstacle_list
from cn_dolfinx.obstacles.solids import Faceted, Solid
from cn_dolfinx.spaces.deformation import Deformation

Point = tuple[float, ...]


@dataclass(frozen=True)
class Report:
    """Whether a deformation is injective, and keeps the body out of the obstacles. It is the same on all ranks.

    Attributes:
        injective: True if proved, False with a ``witness``, and None if undecided, as where surfaces touch.
        overlap: The Ciarlet-Necas defect: the integral of det grad y, less the volume of the image.
        min_det: A lower bound on det grad y over the whole body, as a rule within 0.1% of the minimum.
        min_gap: The least distance to an obstacle, or between parts of the boundary that face each other; 0 if they
            meet, inf if there are none.
        witness: Reference positions: two with one image, or one that lies in ``obstacle``, or if that is None one at
            which det grad y <= 0. Empty unless not injective.
        tolerance: If undecided, the depth of an overlap that may be hidden.
        depth: The greatest distance from a boundary point inside another part to that part's surface, or 0. An
            obstacle counts as a part.
        obstacle: The number of the obstacle that the body overlaps most deeply, or if undecided touches. None if there
            is none, or the body has a worse fault of its own.
    """

    injective: bool | None
    overlap: float
    min_det: float
    min_gap: float
    witness: tuple[Point, ...]
    tolerance: float
    depth: float = 0.0
    obstacle: int | None = None

    def __bool__(self) -> bool:
        return self.injective is True

    def __str__(self) -> str:
        points = [f"({', '.join(f'{x:.4g}' for x in point)})" for point in self.witness]
        if self.injective:
            return f"injective, with det grad y >= {self.min_det:.3g} and a least gap of {self.min_gap:.3g}"
        if len(points) == 2:
            return (
                f"not injective: {points[0]} and {points[1]} have one image, "
                f"and the overlap is {self.overlap:.3g}, with a depth of {self.depth:.3g}"
            )
        if points and self.obstacle is not None:
            return f"not injective: {points[0]} lies in obstacle {self.obstacle}, with a depth of {self.depth:.3g}"
        if points:
            return f"not injective: det grad y <= 0 at {points[0]}, with a minimum of {self.min_det:.3g}"
        if self.min_det <= 0:
            return f"undecided: det grad y may vanish, as it is only known to be at least {self.min_det:.3g}"
        if self.depth > 0:
            return f"undecided: parts overlap to a depth of {self.depth:.3g}, but no witness was found"
        other = "itself" if self.obstacle is None else f"obstacle {self.obstacle}"
        return f"undecided: the boundary touches {other}, to within {self.tolerance:.2g}"


@dataclass(frozen=True)
class Findings:
    """A report, and where the trouble is. It is the same on all ranks.

    Attributes:
        report: The verdict.
        facets: Sorted keys, 8 * original cell index + side, of the boundary facets that are not proved apart from the
            rest of the boundary or from an obstacle, and of those that lie wholly inside another part or an obstacle.
            Of an obstacle that lies wholly inside the body, the nearest facet is among them.
        depths: For each, the depth of its overlap; 0 if it merely touches, or is in doubt.
        places: For each, the reference position of its centre.
    """

    report: Report
    facets: np.ndarray
    depths: np.ndarray
    places: np.ndarray


def _findings(report: Report, boundary: Boundary, involved: np.ndarray, depths: np.ndarray) -> Findings:
    rows = np.flatnonzero(involved)
    rows = rows[np.argsort(-depths[rows], kind="stable")]
    facets, first = np.unique(boundary.facets[rows], return_index=True)
    return Findings(report, facets, depths[rows[first]], boundary.places[rows[first]])


def _twins(patches: Patches, depths: Depths, suspects: list[Patches], locate: Locate) -> np.ndarray | None:
    """Two points with one image, looked for under the deepest points of the boundary, and then under the suspects."""
    witness = locate(probes_under(patches, depths.values, depths.weights), False).twins()
    for each in suspects:
        witness = locate(probes(each), each is suspects[-1]).twins() if witness is None and len(each) else witness
    return witness


def _judge(
    boundary: Boundary, projector: Projector, det: Determinant, inverted: np.ndarray, locate: Locate
) -> tuple[Report, np.ndarray, np.ndarray]:
    """The body against itself: the report, a mask of the patches that are involved, and the depths of all."""
    patches, parts = boundary.patches, winding.parts(boundary.patches)
    witness = det.point[None] if det.attained <= 0 else None
    separation = Separation(patches, projector, is_brief=witness is not None)
    meeting, tolerance = separation.meeting, TOLERANCE * float(patches.sizes.max())
    # Surfaces that touch may also enclose each other, and their winding numbers are not to be trusted.
    enclosed = winding.representatives(patches, parts)
    enclosed = enclosed if meeting.any() else winding.covered_twice(patches, enclosed, separation.clearance)
    if witness is None and not len(enclosed):
        gap = least_gap(boundary, projector, parts, separation.pairs)
        report = Report(True if det.lower > 0 else None, 0.0, det.lower, gap, (), tolerance)
        return report, meeting, np.zeros(len(patches))

    gauge = Gauge(boundary, projector, locate)
    depths = gauge.depths(meeting)
    depth, involved = float(depths.values.max()), meeting | (depths.values > 0)
    if witness is None:
        witness = _twins(patches, depths, [patches[meeting], enclosed], locate)
    if witness is None:
        tolerance = max(tolerance, depth, separation.hidden_depth())
    overlap = 0.0
    if not len(inverted) and is_film(patches, depths.values):
        overlap = film_volume(patches, depths.values, gauge.behind)
    elif witness is not None or depth > 0 or not meeting.any():
        overlap = defect(patches, inverted, (patches[involved] if involved.any() else enclosed).centres)
    points = () if witness is None else tuple(map(tuple, witness.tolist()))
    report = Report(None if witness is None else False, overlap, det.lower, 0.0, points, tolerance, depth)
    return report, involved, depths.values


def _clash(boundary: Boundary, projector: Projector, solid: Solid, locate: Locate) -> Clash:
    if isinstance(solid, Faceted):
        return faceted_clash(boundary, projector, solid, locate)
    return smooth_clash(boundary, solid, locate)


def _with_obstacles(own: Report, clashes: list[Clash]) -> Report:
    """Add the obstacles to the report on the body itself. An inverted cell, or else the deepest overlap, is named."""
    report = replace(own, min_gap=min([own.min_gap, *(clash.gap for clash in clashes)]))
    met = [number for number, clash in enumerate(clashes) if clash.meeting.any()]
    if not met:
        return report
    number = max(met, key=lambda number: clashes[number].depths.max())
    depth, witness = float(clashes[number].depths.max()), clashes[number].witness
    report = replace(report, depth=max(own.depth, depth))
    if len(own.witness) == 1 or (own.witness and own.depth >= depth):
        return report
    if witness is not None:
        return replace(report, injective=False, witness=(tuple(witness.tolist()),), obstacle=number)
    tolerance = max(own.tolerance, *(float(clash.hidden) for clash in clashes))
    return replace(report, injective=None, tolerance=tolerance, obstacle=None if own.depth > 0 else number)


def examine(y: Deformation, solids: Sequence[Solid] = ()) -> Findings:
    """The report of :func:`check_injectivity`, with the facets that touch or overlap. Collective."""
    det, boundary = bound_determinant(y), gather_boundary(y)
    inverted = y.comm.gather(inverted_simplices(y, det.doubtful)) if det.attained < 0 else None

    def judge(locate: Locate) -> Findings:
        assert boundary is not None
        projector, simplices = (
            Projector(boundary.patches),
            np.concatenate(inverted or [np.empty((0, y.dim + 1, y.dim))]),
        )
        report, involved, depths = _judge(boundary, projector, det, simplices, locate)
        clashes = [_clash(boundary, projector, solid, locate) for solid in solids]
        for clash in clashes:
            involved, depths = involved | clash.meeting, np.maximum(depths, clash.depths)
        return _findings(_with_obstacles(report, clashes), boundary, involved, depths)

    return Inverter(y).serve(judge)


def check(y: Deformation, solids: Sequence[Solid] = ()) -> Report:
    """See :func:`check_injectivity`."""
    return examine(y, solids).report


def check_injectivity(y: Any, obstacles: Any = ()) -> Report:
    """Decide whether a deformation is injective and keeps its orientation, over whole cells and curved facets.

    Collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        obstacles: One or several, which the body must stay out of. They are where their constants put them now.
    """
    deformation = Deformation(y)
    deformation.validate()
    with collective(deformation.comm):
        solids = [obstacle.at(obstacle.pose()) for obstacle in obstacle_list(obstacles, deformation.dim)]
    return check(deformation, solids)
