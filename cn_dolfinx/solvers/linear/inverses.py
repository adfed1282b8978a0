"""The two ways to invert a matrix plus the coupling by contact: as a whole, or level by level.

Level by level, the rows of contact are solved exactly before and after a cycle of multigrid. That is the filtering of
Petrides and others (arXiv 2505.18576). What it leaves of contact is no stiffer than a cell, and so the coarse level
takes the coupling with that stiffness: the true one would lock it.
"""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.solvers.linear.contact_rows import ContactRows
from cn_dolfinx.solvers.linear.factor import Factor
from cn_dolfinx.solvers.linear.interpolation import rigid_modes
from cn_dolfinx.solvers.linear.matrices import as_aij, diagonal_of, for_smoothing, product, with_whole_diagonal
from cn_dolfinx.solvers.linear.modes import noise
from cn_dolfinx.solvers.linear.multigrid import Multigrid
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.spaces.nodes import node_kinds

_COARSE_CONTACT = 1.0  # of the body's diagonal: the mean stiffness of contact on the coarse level
_OTHER_CONTACT = 2.0  # the factor on the number of its rows, beyond which the coarse level is made again
_OTHER_MATRIX = 0.05  # likewise the relative change of the matrix, which is about that of the strains and turns
_MINIMUM_FILL = 2  # MUMPS's number for the ordering AMF, which is quick on a surface


class Inverse(ABC):
    """Methods are collective, and take owned dofs.

    Attributes:
        matrix: The caller fills it, and ``coupling`` may hold a part of the sum apart.
        is_direct: Whether it is a factorisation.
        counts_pivots: Whether :meth:`factorise` counts all negative eigenvalues.
    """

    matrix: PETSc.Mat
    coupling: PETSc.Mat | None = None
    is_direct = counts_pivots = False

    @abstractmethod
    def take(self, local: PETSc.Mat) -> None:
        """Let the matrix be a copy of another."""

    def adopt(self, matrix: PETSc.Mat) -> None:
        """Like :meth:`take`, for a matrix that the caller gives up."""
        self.matrix.destroy()
        self.matrix = matrix

    @abstractmethod
    def couple(self, coupling: PETSc.Mat | None) -> None:
        """Take over the coupling, after :meth:`take`."""

    @abstractmethod
    def factorise(self, may_keep: bool = False) -> int | None:
        """The number of negative eigenvalues that show, or None for a singular matrix.

        With ``may_keep``, a coarse level stays if the matrix and the contact have changed little.
        """

    @abstractmethod
    def solve(self, forces: np.ndarray) -> np.ndarray:
        """Apply the inverse."""

    def take_friction(self, part: PETSc.Mat | None) -> None:
        """Until the next call, take account of an unsymmetric part of the coupling, where that is cheap."""
        return

    def start(self, forces: np.ndarray) -> np.ndarray | None:
        """A first step from which an inexact solve has exact contact forces, if one is needed."""
        return None

    def product(self, v: np.ndarray) -> np.ndarray:
        """With the sum."""
        return product(self.matrix, v) + (0.0 if self.coupling is None else product(self.coupling, v))

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects."""


class Whole(Inverse):
    """One preconditioner of PETSc's, as a rule a factor, on the assembled sum."""

    def __init__(self, objective: Objective, options: Options, is_definite_kind: bool) -> None:
        self._objective, self._is_definite_kind, self.matrix = objective, is_definite_kind, PETSc.Mat()
        self.factor = Factor(objective.comm, options, pivots=not is_definite_kind)
        self.is_direct, self.counts_pivots = self.factor.is_direct, self.factor.counts_pivots
        self._name, self._is_coupled = "a factor" if self.is_direct else f"PETSc's {options['pc_type']}", True

    def __str__(self) -> str:
        return self._name

    def take(self, local: PETSc.Mat) -> None:
        copy = as_aij(local) if self._is_definite_kind else with_whole_diagonal(local)
        if self._is_coupled or not self._is_definite_kind:
            self.matrix.destroy()
            self.matrix = copy
        else:
            # The pattern keeps its analysis. A term's blocks may have added entries to it.
            copy.copy(self.matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
            copy.destroy()

    def couple(self, coupling: PETSc.Mat | None) -> None:
        self._is_coupled = coupling is not None
        if coupling is not None:
            self.factor.forget()
            self.matrix.axpy(1.0, coupling, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            coupling.destroy()

    def factorise(self, may_keep: bool = False) -> int | None:
        objective = self._objective
        if not self.is_direct and objective.y is not None and not self.matrix.getNearNullSpace():
            is_value = node_kinds(objective.space)[: len(objective.identity)] == 0
            self.matrix.setNearNullSpace(modes := rigid_modes(self.matrix, objective.identity, is_value))
            self.matrix.setOption(PETSc.Mat.Option.SPD, True)
            modes.destroy()
        return self.factor.factorise(self.matrix)

    def solve(self, forces: np.ndarray) -> np.ndarray:
        return self._objective.applied(self.factor.solve, forces)

    def destroy(self) -> None:
        self.factor.destroy()
        self.matrix.destroy()


class Multilevel(Inverse):
    """For the displacement alone."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self._objective, self._options, self.matrix = objective, options, PETSc.Mat()
        self._multigrid = Multigrid(objective, options)
        options.set_defaults(sub_pc_type="cholesky" if objective.is_symmetric else "lu", sub_friction_pc_type="lu")
        options.set_defaults(sub_mat_mumps_icntl_7=_MINIMUM_FILL, sub_friction_mat_mumps_icntl_7=_MINIMUM_FILL)
        self._factors = [Factor(objective.comm, options, level) for level in ("sub_", "sub_friction_")]
        self._symmetric: ContactRows | None = None
        self._general: ContactRows | None = None
        self._coarse: tuple[int, np.ndarray] | None = None
        self._probe = noise(objective)

    def __str__(self) -> str:
        return str(self._multigrid)

    def take(self, local: PETSc.Mat) -> None:
        if not self.matrix:
            self.matrix = with_whole_diagonal(local) if self._objective.is_mixed else for_smoothing(local)
        elif self.matrix.getInfo()["nz_used"] == local.getInfo()["nz_used"]:
            local.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self.matrix.zeroEntries()
            self.matrix.axpy(1.0, local, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)

    def adopt(self, matrix: PETSc.Mat) -> None:
        # In blocks, the smoother takes a third less time.
        super().adopt(matrix if self._objective.is_mixed else matrix.convert("baij"))

    def couple(self, coupling: PETSc.Mat | None) -> None:
        for item in filter(None, (self.coupling, self._symmetric, self._general)):
            item.destroy()
        self.coupling, self._symmetric, self._general = coupling, None, None

    def _coupled_rows(self) -> tuple[np.ndarray, float]:
        """The owned ones with more than a diagonal, and the factor that makes the coupling as stiff as the body."""
        objective, dim = self._objective, self._objective.space.dofmap.bs
        if self.coupling is None:
            return np.empty(0, dtype=int), 1.0
        places = np.append(objective.part.places, objective.unknowns.tail).reshape(-1, dim)
        places = places[(np.diff(self.coupling.getValuesCSR()[0])[places] > 1).any(axis=1)]
        springs, own = (abs(diagonal_of(each))[places].sum(axis=1) for each in (self.coupling, self.matrix))
        ratios = springs / own
        total, count = objective.comm.allreduce(np.array([ratios.sum(), np.count_nonzero(ratios)]))
        return np.sort(places.ravel()), min(1.0, _COARSE_CONTACT * count / total) if total else 1.0

    def factorise(self, may_keep: bool = False) -> int | None:
        self._rows, weight = self._coupled_rows()
        count = self._objective.comm.allreduce(len(self._rows))
        if self._symmetric is not None:
            self._symmetric.destroy()
        if self.coupling is not None and count:
            self._symmetric = ContactRows(self._factors[0], self.matrix, self.coupling, self._rows)
            if self._symmetric.negative != 0:
                return self._symmetric.negative
        forces = product(self.matrix, self._probe)
        if may_keep and self._still_serves(count, forces):
            self._keep_cycle()
            return 0
        negative = self._set_up_cycle(weight)
        self._coarse = (count, forces) if negative == 0 else None
        return negative

    def _still_serves(self, rows: int, forces: np.ndarray) -> bool:
        """Whether the coarse level was made for about so many rows of contact, and such forces of the probe."""
        if self._coarse is None or not rows <= _OTHER_CONTACT * self._coarse[0] <= _OTHER_CONTACT**2 * rows:
            return False
        change = forces - self._coarse[1]
        return self._objective.dot(change, change) <= _OTHER_MATRIX**2 * self._objective.dot(forces, forces)

    def _keep_cycle(self) -> None:
        self._multigrid.smooth_with(self.matrix)

    def _set_up_cycle(self, weight: float) -> int | None:
        if (negative := self._multigrid.coarsen(self.matrix, self.coupling, weight)) == 0:
            self._multigrid.smooth_with(self.matrix)
        return negative

    def take_friction(self, part: PETSc.Mat | None) -> None:
        if self._general is not None:
            self._general.destroy()
        self._general = None
        if part is None or self.coupling is None or self._symmetric is None:
            return
        coupling = self.coupling.copy()
        coupling.axpy(1.0, part, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        self._general = ContactRows(self._factors[1], self.matrix, coupling, self._rows)
        coupling.destroy()
        if self._general.negative is None:
            self.take_friction(None)

    def start(self, forces: np.ndarray) -> np.ndarray | None:
        rows = self._general or self._symmetric
        return None if rows is None else rows.start(forces)[0]

    def _cycle(self, forces: np.ndarray) -> np.ndarray:
        return self._objective.applied(self._multigrid.solve, forces)

    def solve(self, forces: np.ndarray) -> np.ndarray:
        if (rows := self._general or self._symmetric) is None:
            return self._cycle(forces)
        step, left = rows.start(forces)
        step += self._cycle(left)
        rows.balance(forces, step)
        return step

    def destroy(self) -> None:
        self.couple(None)
        for factor in self._factors:
            factor.destroy()
        self._multigrid.destroy()
        self.matrix.destroy()
