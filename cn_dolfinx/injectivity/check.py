"""The verdict. All ranks search their shares of the boundary; only a fault is measured on rank 0."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cn_dolfinx.core.parallel import collective, global_max, on_any_rank
from cn_dolfinx.injectivity import winding
from cn_dolfinx.injectivity.boundary import Boundary, own_boundary
from cn_dolfinx.injectivity.clash import Clash
from cn_dolfinx.injectivity.depth import Depths, Gauge
from cn_dolfinx.injectivity.determinant import bound_determinant
from cn_dolfinx.injectivity.faceted import faceted_clash, faceted_gap
from cn_dolfinx.injectivity.film import film_volume, is_film
from cn_dolfinx.injectivity.gap import least_gap
from cn_dolfinx.injectivity.nearest import Projector
from cn_dolfinx.injectivity.patches import TOLERANCE, Patches
from cn_dolfinx.injectivity.separation import Separation
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.smooth import smooth_clash, smooth_gap
from cn_dolfinx.injectivity.volume import defect, inverted_simplices
from cn_dolfinx.injectivity.witness import Inverter, Locate, probes, probes_under
from cn_dolfinx.meshes.validity import turned_cell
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


def _measured(
    report: Report, boundary: Boundary, projector: Projector, masks: np.ndarray, inverted: np.ndarray, locate: Locate
) -> tuple[Report, np.ndarray]:
    """Add depth, overlap and witness to a report, given the patches that meet or may be enclosed. Also all depths."""
    patches, meeting, enclosed = boundary.patches, masks[0], boundary.patches[masks[1]]
    gauge = Gauge(boundary, projector, locate)
    depths = gauge.depths(meeting)
    depth, involved, witness = float(depths.values.max()), meeting | (depths.values > 0), report.witness
    if not witness and (twins := _twins(patches, depths, [patches[meeting], enclosed], locate)) is not None:
        witness = tuple(map(tuple, twins.tolist()))
    overlap = 0.0
    if not len(inverted) and is_film(patches, depths.values):
        overlap = film_volume(patches, depths.values, gauge.behind)
    elif witness or depth > 0 or not meeting.any():
        overlap = defect(patches, inverted, (patches[involved] if involved.any() else enclosed).centres)
    tolerance = report.tolerance if witness else max(report.tolerance, depth)
    return Report(False if witness else None, overlap, report.min_det, 0.0, witness, tolerance, depth), depths.values


def _gap(share: Share, solid: Solid) -> float:
    return faceted_gap(share, solid) if isinstance(solid, Faceted) else smooth_gap(share, solid)


def _clash(boundary: Boundary, projector: Projector, solid: Solid, locate: Locate) -> Clash:
    if isinstance(solid, Faceted):
        return faceted_clash(boundary, projector, solid, locate)
    return smooth_clash(boundary, solid, locate)


def _with_obstacles(own: Report, clashes: dict[int, Clash]) -> Report:
    """Add the obstacles to the report on the body itself. An inverted cell, or else the deepest overlap, is named."""
    report = replace(own, min_gap=min([own.min_gap, *(clash.gap for clash in clashes.values())]))
    met = [number for number, clash in clashes.items() if clash.meeting.any()]
    if not met:
        return report
    number = max(met, key=lambda number: clashes[number].depths.max())
    depth, witness = float(clashes[number].depths.max()), clashes[number].witness
    report = replace(report, depth=max(own.depth, depth))
    if len(own.witness) == 1 or (own.witness and own.depth >= depth):
        return report
    if witness is not None:
        return replace(report, injective=False, witness=(tuple(witness.tolist()),), obstacle=number)
    tolerance = max(own.tolerance, *(float(clash.hidden) for clash in clashes.values()))
    return replace(report, injective=None, tolerance=tolerance, obstacle=None if own.depth > 0 else number)


def examine(y: Deformation, solids: Sequence[Solid] = ()) -> Findings:
    """The report of :func:`check_injectivity`, with the facets that touch or overlap. Collective."""
    comm, det, share = y.comm, bound_determinant(y), Share(y.comm, own_boundary(y))
    if turned_cell(y.mesh) is not None:
        # The proof needs a mesh that covers the undeformed body once.
        det = replace(det, lower=min(det.lower, 0.0))
    owned, witness = len(share.ids), (tuple(det.point.tolist()),) if det.attained <= 0 else ()
    with collective(comm):
        projector = Projector(share.near.patches)
        separation = Separation(share.near.patches, projector, share.pairs, share.clearance, is_brief=bool(witness))
    meeting, parts = separation.meeting[:owned], winding.shared_parts(share)
    # Surfaces that touch may also enclose each other, and their winding numbers are not to be trusted.
    enclosed = winding.representatives(share, parts)
    enclosed = enclosed if on_any_rank(comm, meeting.any()) else winding.covered_twice(share, enclosed)
    is_apart = not witness and not on_any_rank(comm, len(enclosed))
    gaps = [_gap(share, solid) for solid in solids]
    gap = min([least_gap(share, projector, parts), *filter(None, gaps)]) if is_apart else 0.0
    tolerance = TOLERANCE * global_max(comm, share.own.patches.sizes)
    report = Report(True if is_apart and det.lower > 0 else None, 0.0, det.lower, gap, witness, tolerance)
    if is_apart and all(gaps):
        return Findings(report, np.empty(0, dtype=np.int64), np.empty(0), np.empty((0, y.dim)))

    hidden = 0.0 if witness else global_max(comm, np.array(separation.hidden_depth()))
    gathered = share.gather(meeting, np.isin(np.arange(owned), enclosed))
    inverted = comm.gather(inverted_simplices(y, det.doubtful)) if det.attained < 0 else None

    def measure(locate: Locate) -> Findings:
        assert gathered is not None
        boundary, masks = gathered
        own, depths, projector = report, np.zeros(len(boundary.patches)), Projector(boundary.patches)
        if not is_apart:
            simplices = np.concatenate(inverted or [np.empty((0, y.dim + 1, y.dim))])
            own, depths = _measured(report, boundary, projector, masks, simplices, locate)
            own = own if own.witness else replace(own, tolerance=max(own.tolerance, hidden))
        clashes = {k: _clash(boundary, projector, solid, locate) for k, solid in enumerate(solids) if not gaps[k]}
        involved = masks[0] | (depths > 0)
        for clash in clashes.values():
            involved, depths = involved | clash.meeting, np.maximum(depths, clash.depths)
        return _findings(_with_obstacles(own, clashes), boundary, involved, depths)

    return Inverter(y).serve(measure)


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
