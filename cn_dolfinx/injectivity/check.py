"""The verdict. Each rank searches and measures its share of the boundary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cn_dolfinx.core.parallel import collective, global_max, on_any_rank
from cn_dolfinx.injectivity.boundary import Boundary, own_boundary
from cn_dolfinx.injectivity.clash import Clash
from cn_dolfinx.injectivity.depth import Depths, Gauge
from cn_dolfinx.injectivity.determinant import Determinant, bound_determinant
from cn_dolfinx.injectivity.faceted import faceted_clash
from cn_dolfinx.injectivity.film import film_volume, is_film
from cn_dolfinx.injectivity.gap import least_gap
from cn_dolfinx.injectivity.nearest import Projector
from cn_dolfinx.injectivity.outline import Outline
from cn_dolfinx.injectivity.patches import TOLERANCE, Patches
from cn_dolfinx.injectivity.separation import Separation
from cn_dolfinx.injectivity.share import Share
from cn_dolfinx.injectivity.smooth import smooth_clash
from cn_dolfinx.injectivity.tiling import Tiling
from cn_dolfinx.injectivity.volume import inverted_simplices
from cn_dolfinx.injectivity.witness import Inverter, Locate, probes, probes_under
from cn_dolfinx.meshes.validity import turned_cell
from cn_dolfinx.obstacles.shapes import obstacle_list
from cn_dolfinx.obstacles.solids import Faceted, Solid
from cn_dolfinx.spaces.constraint import Constraint
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.dirichlet import Where, facet_keys
from cn_dolfinx.spaces.joints import NO_JOINTS, Joints

Point = tuple[float, ...]

_FIRST_REACH = 0.5  # of the largest facet: periodic images this near hold the gap or the depth of a state with contact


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
            which det grad y <= 0. Empty unless not injective. The two may be equal where the mesh overlaps itself.
            Of a periodic cell, one may lie in a neighbouring image.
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
            coincide = math.dist(*self.witness) < self.tolerance
            twins = f"two parts of the mesh at {points[0]}" if coincide else " and ".join(points)
            return (
                f"not injective: {twins} have one image, "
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
    """A report, and where on this rank the trouble is.

    Attributes:
        report: The verdict, which is the same on all ranks.
        facets: Sorted keys, 8 * original cell index + side, of the own boundary facets that are not proved apart from
            the rest of the boundary or from an obstacle, and of those that lie wholly in another part or an obstacle.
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


def _twins(share: Share, depths: Depths, suspects: list[np.ndarray], locate: Locate) -> tuple[Point, ...]:
    """Two points with one image, looked for under the deepest points of the boundary, and then under the suspects."""
    twins = locate(probes_under(share, depths.values, depths.weights), False).twins(share.comm)
    for rows in suspects:
        twins = locate(probes(share, rows), rows is suspects[-1]).twins(share.comm) if twins is None else twins
    return () if twins is None else tuple(map(tuple, twins.tolist()))


def _measured(
    report: Report, outline: Outline, meeting: np.ndarray, enclosed: np.ndarray, inverted: np.ndarray
) -> tuple[Report, np.ndarray]:
    """Add depth, overlap and witness to a report, and give the depths of the own patches.

    ``meeting`` is a mask of those that may meet another, and ``enclosed`` are the rows of those that may be in another.
    """
    share, locate, with_images, meeting = outline.share, outline.locate, meeting, meeting & outline.is_original
    comm, patches, gauge = share.comm, share.own.patches, Gauge(share, locate)
    depths = gauge.depths(meeting)
    depth, involved = global_max(comm, depths.values), meeting | (depths.values > 0)
    witness, overlap = report.witness or _twins(share, depths, [np.flatnonzero(meeting), enclosed], locate), 0.0
    if not on_any_rank(comm, len(inverted)) and is_film(comm, patches, depths.values):
        overlap = film_volume(comm, patches, depths.values, gauge.behind)
    elif witness or depth > 0 or not on_any_rank(comm, meeting.any()):
        overlap = outline.defect(inverted, involved if on_any_rank(comm, involved.any()) else enclosed, with_images)
    tolerance = report.tolerance if witness else max(report.tolerance, depth)
    return Report(False if witness else None, overlap, report.min_det, 0.0, witness, tolerance, depth), depths.values


def _clash(share: Share, solid: Solid, locate: Locate, closed: Patches) -> Clash:
    if isinstance(solid, Faceted):
        return faceted_clash(share, solid, locate, closed)
    return smooth_clash(share, solid, locate, closed)


def _clashes(closed: Share, joints: Joints, solids: Sequence[Solid], locate: Locate) -> list[Clash]:
    """The patches that are not hidden against each solid."""
    comm, patches, is_hidden = closed.comm, closed.own.patches, np.isin(closed.own.facets, joints.hidden)
    if not solids or not on_any_rank(comm, is_hidden.any()):
        return [_clash(closed, solid, locate, patches) for solid in solids]
    shown, nothing, clashes = Share(comm, closed.own[~is_hidden]), patches[np.arange(0)], []
    excluded = closed.own[is_hidden & ~np.isin(closed.own.facets, joints.glued)]
    for solid in solids:
        clash = _clash(shown, solid, locate, patches)
        # A solid may reach into the body through excluded facets.
        may_enter = clash.gap == 0 and on_any_rank(comm, len(excluded.facets))
        if may_enter and _clash(Share(comm, excluded), solid, locate, nothing).gap == 0:
            clash = _clash(shown, solid, locate, nothing)
        clashes.append(clash)
    return clashes


def _with_obstacles(own: Report, clashes: list[Clash]) -> Report:
    """Add the obstacles to the report on the body itself. An inverted cell, or else the deepest overlap, is named."""
    report = replace(own, min_gap=min([own.min_gap, *(clash.gap for clash in clashes)]))
    met = [number for number, clash in enumerate(clashes) if clash.gap == 0]
    if not met:
        return report
    number = max(met, key=lambda number: clashes[number].depth)
    depth, witness = clashes[number].depth, clashes[number].witness
    report = replace(report, depth=max(own.depth, depth))
    if len(own.witness) == 1 or (own.witness and own.depth >= depth):
        return report
    if witness is not None:
        return replace(report, injective=False, witness=(tuple(witness.tolist()),), obstacle=number)
    tolerance = max(own.tolerance, *(clashes[number].hidden for number in met))
    return replace(report, injective=None, tolerance=tolerance, obstacle=None if own.depth > 0 else number)


def _of_cells(y: Deformation, closed: Share) -> tuple[Report, Determinant]:
    """The report if the boundary meets nothing."""
    det = bound_determinant(y)
    # The proof needs a mesh that covers the undeformed body once.
    lower = det.lower if turned_cell(y.mesh) is None else min(det.lower, 0.0)
    witness = (tuple(det.point.tolist()),) if det.attained <= 0 else ()
    verdict = False if witness else True if lower > 0 else None
    return Report(verdict, 0.0, lower, 0.0, witness, TOLERANCE * global_max(y.comm, closed.own.patches.sizes)), det


def _of_outline(
    y: Deformation, outline: Outline, report: Report, det: Determinant
) -> tuple[Report, np.ndarray, np.ndarray]:
    """Add the boundary to a report on the cells. Gives a mask of the own patches that may meet, and their depths."""
    comm, share, is_original, witness = y.comm, outline.share, outline.is_original, report.witness
    with collective(comm):
        projector = Projector(share.near.patches)
        separation = Separation(share.near.patches, projector, share.pairs, share.clearance, is_brief=bool(witness))
    meeting = separation.meeting[: len(share.ids)].copy()
    meeting[outline.folded()] = True
    # Surfaces that touch may also enclose each other, and their winding numbers are not to be trusted.
    enclosed = outline.representatives()
    enclosed = enclosed if on_any_rank(comm, meeting.any()) else outline.covered_twice(enclosed)
    if not witness and not on_any_rank(comm, len(enclosed)):
        report = replace(report, min_gap=least_gap(share, projector, outline.parts()))
        return report, meeting[is_original], np.zeros(is_original.sum())

    with collective(comm):
        inverted = inverted_simplices(y, det.doubtful) if det.attained < 0 else np.empty((0, y.dim + 1, y.dim))
    report, depths = _measured(report, outline, meeting, enclosed, inverted)
    if not report.witness:
        with collective(comm):
            hidden = np.array([report.tolerance, separation.hidden_depth()])
        report = replace(report, tolerance=global_max(comm, hidden))
    return report, meeting[is_original], depths[is_original]


def _against_itself(
    y: Deformation, closed: Share, joints: Joints, locate: Locate
) -> tuple[Report, np.ndarray, np.ndarray]:
    """The report without obstacles. Of the own patches that are not hidden, a mask of those that meet, and depths."""
    patches, of_cells = closed.own.patches, _of_cells(y, closed)
    reach = _FIRST_REACH * global_max(y.comm, patches.sizes)
    tiling = Tiling(y, joints.periods, patches, reach)
    report, meeting, depths = _of_outline(y, Outline(closed, joints, tiling, locate), *of_cells)
    needed = min(max(report.min_gap, report.depth), tiling.period)
    if needed > reach:
        tiling = Tiling(y, joints.periods, patches, needed)
        report, meeting, depths = _of_outline(y, Outline(closed, joints, tiling, locate), *of_cells)
    return replace(report, injective=None) if report and not tiling.is_complete else report, meeting, depths


def examine(y: Deformation, solids: Sequence[Solid] = (), joints: Joints = NO_JOINTS) -> Findings:
    """The report of :func:`check_injectivity`, with the own facets that touch or overlap. Collective."""
    with collective(y.comm):
        closed, locate = Share(y.comm, own_boundary(y)), Inverter(y).locate
        shown = closed.own[~np.isin(closed.own.facets, joints.hidden)] if len(joints.hidden) else closed.own
        if not on_any_rank(y.comm, len(shown.facets)):
            return Findings(replace(_of_cells(y, closed)[0], min_gap=math.inf), shown.facets, np.empty(0), shown.places)
        report, meeting, depths = _against_itself(y, closed, joints, locate)
        clashes = _clashes(closed, joints, solids, locate)
    involved = meeting | (depths > 0)
    for clash in clashes:
        involved, depths = involved | clash.meeting, np.maximum(depths, clash.depths)
    return _findings(_with_obstacles(report, clashes), shown, involved, depths)


def check(y: Deformation, solids: Sequence[Solid] = (), joints: Joints = NO_JOINTS) -> Report:
    """See :func:`check_injectivity`."""
    return examine(y, solids, joints).report


def check_injectivity(y: Any, obstacles: Any = (), *, bcs: Sequence[Any] = (), exclude: Where | None = None) -> Report:
    """Decide whether a deformation is injective and keeps its orientation, over whole cells and curved facets.

    Collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        obstacles: One or several, which the body must stay out of. They are where their constants put them now.
        bcs: Those of the problem, which y is taken to satisfy. Parts that a ``Tie`` joins count as one, and a
            ``Periodic`` cell must stay out of its images.
        exclude: Facets that are not considered, as a marker of points or as facet indices.
    """
    deformation = Deformation(y)
    deformation.validate()
    joints = NO_JOINTS if exclude is None else Joints(facet_keys(deformation.mesh, exclude, "exclude"))
    with collective(deformation.comm):
        solids = [obstacle.at(obstacle.pose()) for obstacle in obstacle_list(obstacles, deformation.dim)]
        for bc in [bcs] if isinstance(bcs, Constraint) else bcs:
            if isinstance(bc, Constraint):
                if bc.given_space.mesh is not deformation.mesh:
                    raise ValueError(f"The {type(bc).__name__} in bcs belongs to another mesh than y.")
                joints |= bc.joints
    return check(deformation, solids, joints)
