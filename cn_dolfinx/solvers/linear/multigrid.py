"""One cycle of multigrid for the displacement.

Above degree 1, the coarse level is degree 1 on the same mesh. It is factorised while that is cheap, and otherwise goes
to GAMG with the rigid motions. The smoother is Chebyshev's, in node blocks: it is faster than PETSc's Gauss-Seidel, and
the same on any number of ranks.
"""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.solvers.linear.factor import Factor
from cn_dolfinx.solvers.linear.interpolation import at_vertices, galerkin, interpolation, rigid_modes
from cn_dolfinx.solvers.linear.matrices import add_diagonal, as_aij, diagonal_of
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options

_MOST_FACTORISED = 60_000  # unknowns of the coarse level; beyond them its factor costs more than the fine level's work
_DEPENDENT = 1e-10  # of the diagonal; without the slaves, two coarse functions may be the same
# Beside the fine level GAMG is cheap, and with these it serves as well as a factor.
_THOROUGH = {"pc_gamg_aggressive_coarsening": 0, "mg_levels_ksp_max_it": 4}


class Multigrid:
    """Takes matrices in the dofs of the displacement's own space. Methods are collective."""

    def __init__(self, objective: Objective, options: Options) -> None:
        self._objective, self._options, V = objective, options, objective.space
        self._has_fine_level = V.element.basix_element.degree > 1
        coarse = V.mesh.topology.index_map(0).size_global * V.dofmap.bs
        factor = "cholesky" if objective.is_symmetric else "lu"
        is_cheap = self._has_fine_level and coarse <= _MOST_FACTORISED
        options.set_defaults(mg_coarse_pc_type=factor if is_cheap else "gamg")
        if self._has_fine_level and options["mg_coarse_pc_type"] == "gamg":
            options.set_defaults(**{f"mg_coarse_{key}": value for key, value in _THOROUGH.items()})
        self._coarse = Factor(objective.comm, options, "mg_coarse_")
        self._interpolation = interpolation(V, len(objective.unknowns.tail)) if self._has_fine_level else None
        if self._interpolation is not None and (linkage := objective.constraints.linkage) is not None:
            # The slaves follow by themselves. Their diagonal in the matrix would hold each coarse function.
            mask, places = (
                self._interpolation.createVecLeft(),
                np.append(objective.part.places, objective.unknowns.tail),
            )
            mask.array_w[:] = ~np.isin(places, linkage.slaves)
            self._interpolation.diagonalScale(mask)
            mask.destroy()
        self._cycle: PETSc.PC | None = None

    def __str__(self) -> str:
        coarse = "a factor" if self._coarse.is_direct else self._options["mg_coarse_pc_type"].upper()
        return f"multigrid with {coarse} for degree 1" if self._has_fine_level else coarse

    def coarsen(self, matrix: PETSc.Mat, coupling: PETSc.Mat | None, weight: float) -> int | None:
        """Set up the coarse level for a matrix plus a multiple of a coupling. See :meth:`Factor.factorise`."""
        if self._coarse.is_direct:
            # A new matrix gets a new factor, and the old one would only add to the peak of memory.
            self._coarse.forget()
        objective, coarse = self._objective, self._galerkin(matrix)
        if coupling is not None:
            coarse.axpy(weight, part := self._galerkin(coupling), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            part.destroy()
        if self._has_fine_level and objective.constraints.linkage is not None:
            add_diagonal(coarse, _DEPENDENT * (diagonal := abs(diagonal_of(coarse))) + (diagonal == 0))
        if not self._coarse.is_direct:
            positions = objective.positions()
            modes = rigid_modes(coarse, at_vertices(objective.space, positions) if self._has_fine_level else positions)
            coarse.setNearNullSpace(modes)
            coarse.setOption(PETSc.Mat.Option.SPD, objective.is_symmetric)
            modes.destroy()
        negative = self._coarse.factorise(coarse)
        coarse.destroy()
        return negative

    def _galerkin(self, matrix: PETSc.Mat) -> PETSc.Mat:
        coarse = as_aij(matrix) if self._interpolation is None else galerkin(matrix, self._interpolation)
        coarse.setBlockSize(self._objective.space.dofmap.bs)
        return coarse

    def smooth_with(self, matrix: PETSc.Mat) -> None:
        """Take the matrix of the fine level, after :meth:`coarsen` has succeeded."""
        if self._interpolation is None:
            return
        if self._cycle is None:
            self._cycle = self._new_cycle()
        self._cycle.setOperators(matrix)
        self._cycle.setUp()

    def _new_cycle(self) -> PETSc.PC:
        options, cycle = self._options, PETSc.PC().create(self._objective.comm)
        options.set_defaults(mg_levels_ksp_type="chebyshev", mg_levels_ksp_max_it=2, mg_levels_pc_type="pbjacobi")
        cycle.setOptionsPrefix(options.prefix)
        cycle.setType("mg")
        cycle.setMGLevels(2)
        cycle.setMGInterpolation(1, self._interpolation)
        (solver := cycle.getMGCoarseSolve()).setPC(self._coarse.pc)
        solver.destroy()
        cycle.setFromOptions()
        return cycle

    def solve(self, forces: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply the cycle."""
        (self._coarse.pc if self._cycle is None else self._cycle).apply(forces, out)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in filter(None, (self._cycle, self._coarse, self._interpolation)):
            item.destroy()
