"""The Dirichlet predictor: Newton steps that also move the fixed dofs and obstacles, and may raise the energy."""

import basix
import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import written
from cn_dolfinx.core.parallel import global_min
from cn_dolfinx.meshes.cells import determinants, midpoints, owned_cells
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.terms.ciarlet_necas.watch import Watch

_KEPT_VOLUME = 0.4  # of each cell in one step, within which the linearisation is of use
_CRUSHED = 0.01  # of the undeformed volume; a sound mesh of a solid keeps far more
_NO_STEP, _MOST_STUCK = 1e-6, 2  # a fraction that gains nothing, and how many such steps in a row are borne
_SHORT, _RELAXED = 0.5, 0.2  # after a shorter fraction of the way, the body relaxes until its error has fallen so


def _lattice(y: Deformation) -> np.ndarray:
    return basix.create_lattice(y.mesh.basix_cell(), y.degree, basix.LatticeType.equispaced, True)


def _volumes(y: Deformation | None) -> np.ndarray:
    """det grad y times the determinant of the undeformed cell's map, on a lattice in each owned cell."""
    return np.empty((0, 0)) if y is None else determinants(y.parts, _lattice(y), owned_cells(y.mesh))


def _volumes_at_rest(y: Deformation | None) -> np.ndarray:
    return np.empty((0, 0)) if y is None else determinants([y.geometry], _lattice(y), owned_cells(y.mesh))


def crushed_cell(y: Deformation | None) -> str:
    """A sentence on the cell that has all but vanished at some point, or nothing."""
    if y is None:
        return ""
    cells, least = owned_cells(y.mesh), (np.inf, "")
    if len(cells):
        values = (_volumes(y) / _volumes_at_rest(y)).min(axis=1)
        least = values.min(), written(midpoints(y.mesh, cells[[values.argmin()]])[0])
    value, place = min(y.comm.allgather(least))
    if value > _CRUSHED:
        return ""
    return (
        f"In the cell at x = {place}, det grad y has fallen to {value:.2g}. "
        "Give it a better shape, refine the mesh there, or raise the energy's quadrature degree."
    )


class Volumes:
    """Those of the cells at the start of a step."""

    def __init__(self, objective: Objective) -> None:
        self._objective, self._start, before = objective, objective.dofs, _volumes(objective.y)
        self._upright = before * _volumes_at_rest(objective.y) > 0
        self._before = before[self._upright]

    def are_kept(self) -> bool:
        """Whether the present state crushes no cell."""
        ratios = _volumes(self._objective.y)[self._upright] / self._before
        return global_min(self._objective.comm, ratios) > _KEPT_VOLUME

    def share(self, step: np.ndarray, share: float = 1.0) -> float:
        """Halve a share of a step until it crushes no cell and has a finite energy, and go back to the start."""
        while share > _NO_STEP**2:
            self._objective.move_to(self._start + share * step)
            if self.are_kept() and np.isfinite(self._objective.local_energy()):
                break
            share /= 2
        self._objective.move_to(self._start)
        return share


class Predictor:
    """Methods are collective.

    Attributes:
        left: The share of the way that has not been gone.
    """

    def __init__(self, objective: Objective, watch: Watch) -> None:
        self._objective, self._watch, self._stuck = objective, watch, 0
        self._has_obstacles = bool(objective.term_motions())
        self.left = float(self._has_obstacles or objective.largest(objective.constraints.remaining(objective.dofs)) > 0)
        self._goal: float | None = np.inf

    def is_due(self, error: float) -> bool:
        """Whether the next step, from a state with this relative error, is to go on with the way."""
        self._goal = _RELAXED * error if self._goal is None else self._goal
        return self.left > 0 and error <= max(self._goal, _NO_STEP)

    def take(self, step: np.ndarray, most: float) -> float:
        """Go as far along a step as crushes no cell and presses no parts too deep, and return that fraction."""
        objective, start, volumes = self._objective, self._objective.dofs, Volumes(self._objective)
        # The obstacles are followed over their whole way.
        fraction = 1.0 if self._has_obstacles else volumes.share(step, most)
        fraction *= objective.safe_step(fraction * step, with_motion=True)
        fraction = self._watch.shortened(step, min(fraction, most))
        while fraction > _NO_STEP**2:
            nearest = objective.constraints.retracted if fraction < 1 else objective.constraints.imposed
            objective.move_to(nearest(start + fraction * step))
            if volumes.are_kept() and np.isfinite(objective.local_energy()) and self._watch.allows():
                break
            fraction /= 2
        else:
            fraction = 0.0
            objective.move_to(start)
        for term in objective.terms:
            term.move(fraction)
        self.left *= 1 - fraction
        self._goal, self._stuck = None if fraction < _SHORT else np.inf, (self._stuck + 1) * (fraction < _NO_STEP)
        if self._stuck > _MOST_STUCK:
            raise self.failure()
        return fraction

    def failure(self) -> ConvergenceError:
        """The error for a way that cannot be gone."""
        advice = crushed_cell(self._objective.y) or "Apply large rotations in load steps."
        return ConvergenceError(
            f"Only {1 - self.left:.1%} of the way to the Dirichlet data{' and obstacles' * self._has_obstacles} can be "
            "gone without inverting a cell or passing through the body. Check that the data force no part through "
            f"another or through an obstacle. {advice}",
            Reason.BLOCKED,
        )
