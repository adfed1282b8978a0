"""The verdict."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cn_dolfinx.injectivity import winding
from cn_dolfinx.injectivity.boundary import Boundary, gather_boundary
from cn_dolfinx.injectivity.depth import Depths, Gauge
from cn_dolfinx.injectivity.determinant import Determinant, bound_determinant
from cn_dolfinx.injectivity.film import film_volume, is_film
from cn_dolfinx.injectivity.gap import least_gap
from cn_dolfinx.injectivity.nearest import Projector
from cn_dolfinx.injectivity.patches import TOLERANCE, Patches
from cn_dolfinx.injectivity.separation import Separation
from cn_dolfinx.injectivity.volume import defect, inverted_simplices
from cn_dolfinx.injectivity.witness import Inverter, Locate, probes, probes_under
from cn_dolfinx.spaces.deformation import Deformation

Point = tuple[float, ...]


@dataclass(frozen=True)
class Report:
    """Whether a deformation is injective. It is the same on all ranks.

    Attributes:
        injective: True if proved, False with a ``witness``, and None if undecided, as where surfaces touch.
        overlap: The Ciarlet-Necas defect: the integral of det grad y, less the volume of the image.
        min_det: A lower bound on det grad y over the whole body, as a rule within 0.1% of the minimum.
        min_gap: The least distance between parts of the boundary that face each other; 0 if they meet, inf if none do.
        witness: Reference positions: two with one image, or one at which det grad y <= 0. Empty unless not injective.
        tolerance: If undecided, the depth of an overlap that may be hidden.
        depth: The greatest distance from a boundary point inside another part to that part's surface, or 0.
    """

    injective: bool | None
    overlap: float
    min_det: float
    min_gap: float
    witness: tuple[Point, ...]
    tolerance: float
    depth: float = 0.0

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
        if points:
            return f"not injective: det grad y <= 0 at {points[0]}, with a minimum of {self.min_det:.3g}"
        if self.min_det <= 0:
            return f"undecided: det grad y may vanish, as it is only known to be at least {self.min_det:.3g}"
        if self.depth > 0:
            return f"undecided: parts overlap to a depth of {self.depth:.3g}, but no witness was found"
        return f"undecided: the boundary touches itself, to within {self.tolerance:.2g}"


@dataclass(frozen=True)
class Findings:
    """A report, and where the trouble is. It is the same on all ranks.

    Attributes:
        report: The verdict.
        facets: Sorted keys, 8 * original cell index + side, of the boundary facets that are not proved apart from the
            rest of the boundary, and of those that lie wholly inside another part.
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


def _judge(boundary: Boundary, det: Determinant, inverted: np.ndarray, locate: Locate) -> Findings:
    """The work on the boundary, which rank 0 does."""
    patches, parts, projector = boundary.patches, winding.parts(boundary.patches), Projector(boundary.patches)
    witness = det.point[None] if det.attained <= 0 else None
    separation = Separation(patches, projector, is_brief=witness is not None)
    meeting, tolerance = separation.meeting, TOLERANCE * float(patches.sizes.max())
    # Surfaces that touch may also enclose each other, and their winding numbers are not to be trusted.
    enclosed = winding.representatives(patches, parts)
    enclosed = enclosed if meeting.any() else winding.covered_twice(patches, enclosed, separation.clearance)
    if witness is None and not len(enclosed):
        gap = least_gap(boundary, projector, parts, separation.pairs)
        report = Report(True if det.lower > 0 else None, 0.0, det.lower, gap, (), tolerance)
        return _findings(report, boundary, meeting, np.zeros(len(patches)))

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
    return _findings(report, boundary, involved, depths.values)


def examine(y: Deformation) -> Findings:
    """The report of :func:`check_injectivity`, with the facets that touch or overlap. Collective."""
    det, boundary = bound_determinant(y), gather_boundary(y)
    inverted = y.comm.gather(inverted_simplices(y, det.doubtful)) if det.attained < 0 else None

    def judge(locate: Locate) -> Findings:
        assert boundary is not None
        return _judge(boundary, det, np.concatenate(inverted or [np.empty((0, y.dim + 1, y.dim))]), locate)

    return Inverter(y).serve(judge)


def check(y: Deformation) -> Report:
    """See :func:`check_injectivity`."""
    return examine(y).report


def check_injectivity(y: Any) -> Report:
    """Decide whether a deformation is injective and keeps its orientation, over whole cells and curved facets.

    Collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
    """
    deformation = Deformation(y)
    deformation.validate()
    return check(deformation)
