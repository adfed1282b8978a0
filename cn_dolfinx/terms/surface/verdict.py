"""Holds the findings of the check against what the term promises."""

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.injectivity.check import Findings
from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.detection.rest import Rest
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, POINT

_LEFTOVER = 0.005  # of a cell: the overlap that may remain where surfaces touch at rest
_SHALLOW = 0.1  # of a cell; a deeper overlap is not one that has slipped between the points


class Verdict:
    """Methods are collective."""

    def __init__(self, boundary: Boundary, rest: Rest) -> None:
        self._boundary, self._rest = boundary, rest

    def _faults(self, findings: Findings) -> tuple[np.ndarray, np.ndarray]:
        """The own facets that break the promise, and the depths of their overlaps."""
        boundary, report = self._boundary, findings.report
        found, depths = np.isin(boundary.keys, findings.facets), np.zeros(len(boundary))
        depths[found] = findings.depths[np.searchsorted(findings.facets, boundary.keys[found])]
        is_slight = np.maximum(depths, report.tolerance * (report.injective is None)) <= _LEFTOVER * boundary.sizes
        return found & ~(self._rest.touching & is_slight), depths

    def accepts(self, findings: Findings) -> bool:
        """Whether the promise is kept."""
        comm = self._boundary.comm
        if findings.report or findings.report.min_det <= 0 or not on_any_rank(comm, len(findings.facets)):
            return bool(findings.report)
        return not on_any_rank(comm, self._faults(findings)[0].any())

    def shallow_faults(self, findings: Findings) -> tuple[np.ndarray, np.ndarray] | None:
        """The faulty own facets and their depths, if a repair may undo them all."""
        self._findings, (faulty, depths) = findings, self._faults(findings)
        is_deep = on_any_rank(self._boundary.comm, (depths > _SHALLOW * self._boundary.sizes).any())
        return None if is_deep or findings.report.min_det <= 0 else (faulty, depths)

    def explanation(self, gap: float) -> str:
        """Why the last findings that :meth:`shallow_faults` has seen cannot be repaired."""
        report, (faulty, depths) = self._findings.report, self._faults(self._findings)
        if report.min_det <= 0:
            return (
                f"The result is {report}. Contact cannot prevent that: the energy must resist compression there. "
                "Raise its quadrature degree, spread a point load, or refine the mesh."
            )
        depth, place = self._boundary.greatest_with_place(np.where(faulty, depths / self._boundary.sizes, -1))
        start = f"The result is {report}. Near x = {place}, the surfaces overlap by {100 * depth:.3g}% of a cell"
        if depth > _SHALLOW and report.obstacle is not None:
            return f"{start}, which is too deep to undo. The obstacle must start outside of the body, and move to it."
        if depth > _SHALLOW:
            return (
                f"{start}, which is too deep to undo. Check that the Dirichlet data force no overlap, and that "
                "the mesh overlaps only between separate bodies, by half a cell at most."
            )
        wider = ", or allow a wider gap" * (gap < np.inf)
        return (
            f"{start} between their contact points, as the mesh is too coarse for their shape. Refine it there{wider}."
        )

    def require_off_axis(self, state: State) -> None:
        """Raise if a body of revolution has passed through its axis, and so through itself."""
        boundary = self._boundary
        if boundary.is_axisymmetric:
            beyond = -state.placement.surface.points[:, :, 0].min(axis=1) / boundary.sizes
            depth, place = boundary.greatest_with_place(beyond)
            if depth > _LEFTOVER:
                raise ConvergenceError(
                    f"Near x = {place}, the body has moved to a negative radius. Hold the points on the axis by a "
                    "Dirichlet condition. Where a hole may close, add the obstacle Plane((0, 0), (1, 0)).",
                    Reason.OVERLAP,
                )

    def hardest_place(self, state: State) -> str:
        """A sentence on where the penetration is greatest, or nothing if there is no contact."""
        if not state.count:
            return ""
        boundary, pressed, rows = self._boundary, np.zeros(state.found.gaps.shape), state.is_on_surface
        np.maximum.at(pressed, tuple(state.contacts.names[rows][:, [FACET, POINT]].T), state.pressed[rows])
        places = np.vecmat(boundary.shape.at_points[pressed.argmax(axis=1)], boundary.rest)
        place = boundary.greatest_with_place(pressed.max(axis=1) / boundary.sizes, places)[1]
        return f"The contact presses hardest near x = {place}."
