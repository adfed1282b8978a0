"""The length of a step that moves the fixed dofs, on which the energy may rise. Functions are collective."""

import basix
import numpy as np

from cn_dolfinx.core.log import written
from cn_dolfinx.core.parallel import global_min
from cn_dolfinx.meshes.cells import chunks, determinant, midpoints, owned_cells
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.watch import Watch
from cn_dolfinx.spaces.deformation import Deformation

_KEPT_VOLUME = 0.4  # of each cell in one step, within which the linearisation is of use
_CRUSHED = 0.01  # of the undeformed volume; a sound mesh of a solid keeps far more
_RETREATS = 3  # halvings of a step that presses parts too deep
_LEAST_FRACTION = 1e-9  # a shorter step counts as none
_TOUCH, _BISECTIONS = 0.02, 10  # the share of the whole step's contact energy to stop at, and the trials to find it


def jacobians(y: Deformation | None) -> np.ndarray:
    """det grad y on a lattice in each owned cell."""
    if y is None:
        return np.empty(0)
    points = basix.create_lattice(y.mesh.basix_cell(), y.degree, basix.LatticeType.equispaced, True)
    parts = chunks(owned_cells(y.mesh), 2048)
    return np.concatenate(
        [
            (determinant(y.derivatives(points, c)) / determinant(y.geometry.derivatives(points, c))).ravel()
            for c in parts
        ]
    )


def crushed_cell(y: Deformation | None) -> str:
    """A sentence on the cell that has all but vanished at some point, or nothing."""
    if y is None:
        return ""
    cells, least = owned_cells(y.mesh), (np.inf, "")
    if len(cells):
        values = jacobians(y).reshape(len(cells), -1).min(axis=1)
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
        self._objective, self._start, self._before = objective, objective.dofs, jacobians(objective.y)

    def are_kept(self) -> bool:
        """Whether the present state crushes no cell."""
        upright = self._before > 0
        ratios = jacobians(self._objective.y)[upright] / self._before[upright]
        return global_min(self._objective.comm, ratios) > _KEPT_VOLUME

    def share(self, step: np.ndarray, share: float = 1.0) -> float:
        """Halve a share of a step until it crushes no cell and has a finite energy, and go back to the start."""
        while share > _LEAST_FRACTION:
            self._objective.move_to(self._start + share * step)
            if self.are_kept() and np.isfinite(self._objective.local_energy()):
                break
            share /= 2
        self._objective.move_to(self._start)
        return share


def lift_step(
    objective: Objective, watch: Watch, volumes: Volumes, step: np.ndarray, fraction: float, targets: np.ndarray
) -> float:
    """Take as much of a fraction of a step as crushes no cell and presses no parts too deep, and return that."""
    start, retreats = objective.dofs, 0 if watch.is_deep() else _RETREATS
    fraction = 1.0 if objective.term_motions() else fraction
    fraction *= objective.safe_step(fraction * step, with_motion=True)
    # A stiff term is stiff from its first touch on, and the next step undoes an overlap.
    if fraction < 1 and not any(term.is_stiff for term in objective.terms):
        fraction = _first_touch(objective, start, step, fraction)
    while fraction > _LEAST_FRACTION:
        dofs = start + fraction * step
        if fraction == 1:
            dofs[objective.fixed] = targets
        objective.move_to(dofs)
        if volumes.are_kept() and np.isfinite(objective.energy()):
            if not (retreats and watch.is_deep()):
                for term in objective.terms:
                    term.move(fraction)
                return fraction
            retreats -= 1
        fraction /= 2
    objective.move_to(start)
    return 0.0


def _first_touch(objective: Objective, start: np.ndarray, step: np.ndarray, fraction: float) -> float:
    """Shorten a step on which contact begins, so that the next one starts with its stiffness but little force."""
    before = objective.penalty_energy()
    objective.move_to(start + fraction * step)
    wanted = _TOUCH * objective.penalty_energy()
    if before >= wanted / 2:
        return fraction
    low = 0.0
    for _ in range(_BISECTIONS):
        middle = (low + fraction) / 2
        objective.move_to(start + middle * step)
        low, fraction = (middle, fraction) if objective.penalty_energy() < wanted else (low, middle)
    return fraction
