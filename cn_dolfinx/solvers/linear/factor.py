"""Sets up a PETSc preconditioner, and knows what MUMPS's codes mean."""

from typing import Any

from petsc4py import PETSc

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.solvers.options import Options

# The values of INFOG(1), from the MUMPS manual.
_SINGULAR = {-6, -10, -40}
_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
_NO_MEMORY = {-5, -7, -13, -19}
_ERROR, _NEGATIVE_PIVOTS, _MEGABYTES = 1, 12, 17  # entries of INFOG
_SPARE, _MOST_SPARE = 20, 5000  # percent of workspace beyond MUMPS's estimate: its default, and our limit
_MORE_SPARE = 4  # each try costs an analysis


class Factor:
    """A preconditioner that can be set up for one matrix after another. Methods are collective.

    Args:
        comm: The ranks.
        options: Of the solve; those that begin with ``level`` choose this preconditioner.
        level: Such as ``mg_coarse_``.
        pivots: Make a symmetric factor stable also for an indefinite matrix.

    Attributes:
        pc: It stays the same object.
        is_direct: Whether it is a factorisation.
        counts_pivots: Whether :meth:`factorise` counts the negative eigenvalues.
    """

    def __init__(self, comm: PETSc.Comm, options: Options, level: str = "", pivots: bool = False) -> None:
        self._options, self._level, kind = options, level, options[f"{level}pc_type"]
        if kind in ("cholesky", "lu"):
            self._set_defaults(pc_factor_mat_solver_type="mumps")
        if kind == "cholesky" and not pivots:
            # Only a positive definite factor is kept, and that needs neither pivoting nor scaling.
            self._set_defaults(mat_mumps_cntl_1=0, mat_mumps_icntl_6=0, mat_mumps_icntl_8=0, mat_mumps_icntl_12=1)
        if kind == "cholesky":
            # Otherwise ScaLAPACK factorises the root on several ranks, and its negative pivots are not counted.
            self._set_defaults(mat_mumps_icntl_13=1)
        if kind == "gamg":
            self._set_defaults(pc_gamg_coarse_eq_limit=2000, mg_coarse_sub_pc_factor_shift_type="nonzero")
        self.pc = PETSc.PC().create(comm)
        self.pc.setOptionsPrefix(options.prefix + level)
        self.is_direct, self._is_new = kind in ("cholesky", "lu"), True
        self._is_mumps = self.is_direct and options[f"{level}pc_factor_mat_solver_type"] == "mumps"
        self.counts_pivots = self._is_mumps and kind == "cholesky" and int(options[f"{level}mat_mumps_icntl_13"]) > 0

    def _set_defaults(self, **defaults: Any) -> None:
        self._options.set_defaults(**{self._level + key: value for key, value in defaults.items()})

    def factorise(self, matrix: PETSc.Mat) -> int | None:
        """The number of negative eigenvalues, or 0 if they are not counted. None for a singular matrix."""
        matrix.setOptionsPrefix(self._options.prefix + self._level)
        while True:
            self.pc.setOperators(matrix)
            if self._is_new:
                self._is_new = False
                self.pc.setFromOptions()
            self.pc.setUp()
            error, negative_pivots, megabytes = self._codes()
            # MUMPS's codes are the same on all ranks, but PETSc's reason is that of this rank's block.
            if error >= 0 and not on_any_rank(self.pc.getComm().tompi4py(), self.pc.getFailedReason()):
                return negative_pivots
            # PETSc tries nothing more on a factor that has failed.
            self.forget()
            if error in _SINGULAR or error >= 0:
                return None
            self._make_room(error, megabytes)

    def forget(self) -> None:
        """Drop the factor, so that the next matrix may have another size."""
        self.pc.reset()
        self.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)

    def _codes(self) -> tuple[int, int, int]:
        if not self._is_mumps:
            return 0, 0, 0
        factor = self.pc.getFactorMatrix()
        error, negative, megabytes = map(factor.getMumpsInfog, (_ERROR, _NEGATIVE_PIVOTS, _MEGABYTES))
        factor.destroy()
        return error, negative * (self.pc.getType() == "cholesky"), megabytes

    def _make_room(self, error: int, megabytes: int) -> None:
        options, key = self._options, f"{self._level}mat_mumps_icntl_14"
        spare = int(options[key]) if key in options else _SPARE
        if error in _WORKSPACE and spare < _MOST_SPARE:
            options[key] = _MORE_SPARE * max(spare, _SPARE)
            return
        if error in _WORKSPACE | _NO_MEMORY:
            limit = ", or raise mat_mumps_icntl_23" * options.is_given("mat_mumps_icntl_23")
            raise ConvergenceError(
                f"The factorisation has run out of memory (MUMPS's INFOG(1) = {error}): it needs about "
                f"{megabytes / 1000:.2g} GB on all ranks together. Use more machines or a coarser mesh{limit}.",
                Reason.LINEAR_SOLVER,
            )
        raise ConvergenceError(f"The factorisation has failed with MUMPS's INFOG(1) = {error}.", Reason.LINEAR_SOLVER)

    def solve(self, forces: PETSc.Vec, out: PETSc.Vec) -> None:
        """Apply the preconditioner."""
        self.pc.apply(forces, out)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.pc.destroy()
