"""Sets up a PETSc preconditioner, and knows what MUMPS's codes mean."""

from petsc4py import PETSc

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.solvers.options import Options

# The values of INFOG(1), from the MUMPS manual.
_SINGULAR = {-6, -10, -40}
_WORKSPACE = {-8, -9, -11, -12, -14, -15, -17, -20}
_NO_MEMORY = {-5, -7, -13, -19}
_ERROR, _NEGATIVE_PIVOTS = 1, 12  # entries of INFOG
_SPARE, _MOST_SPARE = 20, 5000  # percent of workspace beyond MUMPS's estimate: its default, and our limit
_MORE_SPARE = 4  # each try costs an analysis


class Factor:
    """A preconditioner that can be set up for one matrix after another. Methods are collective.

    With ``pivots``, a symmetric factor is stable also for an indefinite matrix.

    Attributes:
        pc: It stays the same object.
        is_direct: Whether it is a factorisation.
        counts_pivots: Whether :meth:`factorise` counts the negative eigenvalues.
    """

    def __init__(
        self, comm: PETSc.Comm, options: Options, operator: PETSc.Mat, matrix: PETSc.Mat, pivots: bool = False
    ) -> None:
        self._options, self._operator = options, operator
        if options["pc_type"] in ("cholesky", "lu"):
            options.set_defaults(pc_factor_mat_solver_type="mumps")
        if options["pc_type"] == "cholesky" and not pivots:
            # Only a positive definite factor is kept, and that needs neither pivoting nor scaling.
            options.set_defaults(mat_mumps_cntl_1=0, mat_mumps_icntl_6=0, mat_mumps_icntl_8=0, mat_mumps_icntl_12=1)
        if options["pc_type"] == "cholesky":
            # Otherwise ScaLAPACK factorises the root on several ranks, and its negative pivots are not counted.
            options.set_defaults(mat_mumps_icntl_13=1)
        self.pc = PETSc.PC().create(comm)
        self.pc.setOptionsPrefix(options.prefix)
        self.pc.setOperators(operator, matrix)
        self.pc.setFromOptions()
        self.pc.setUseAmat(False)
        self.is_direct = self.pc.getType() in ("cholesky", "lu")
        self._is_mumps = self.is_direct and self.pc.getFactorSolverType() == "mumps"
        self.counts_pivots = (
            self._is_mumps and self.pc.getType() == "cholesky" and int(options["mat_mumps_icntl_13"]) > 0
        )

    def factorise(self, matrix: PETSc.Mat) -> int | None:
        """The number of negative eigenvalues, or 0 if they are not counted. None for a singular matrix."""
        matrix.setOptionsPrefix(self._options.prefix)
        while True:
            self.pc.setOperators(self._operator, matrix)
            self.pc.setUp()
            error, negative_pivots = self._codes()
            # MUMPS's codes are the same on all ranks, but PETSc's reason is that of this rank's block.
            if error >= 0 and not on_any_rank(self.pc.getComm().tompi4py(), self.pc.getFailedReason()):
                return negative_pivots
            # PETSc tries nothing more on a factor that has failed.
            self.pc.reset()
            self.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            if error in _SINGULAR or error >= 0:
                return None
            self._make_room(error)

    def _codes(self) -> tuple[int, int]:
        if not self._is_mumps:
            return 0, 0
        factor = self.pc.getFactorMatrix()
        codes = factor.getMumpsInfog(_ERROR), factor.getMumpsInfog(_NEGATIVE_PIVOTS) * (self.pc.getType() == "cholesky")
        factor.destroy()
        return codes

    def _make_room(self, error: int) -> None:
        options = self._options
        spare = int(options["mat_mumps_icntl_14"]) if "mat_mumps_icntl_14" in options else _SPARE
        if error in _WORKSPACE and spare < _MOST_SPARE:
            options["mat_mumps_icntl_14"] = _MORE_SPARE * max(spare, _SPARE)
            return
        if error in _WORKSPACE | _NO_MEMORY:
            limit = ", raise mat_mumps_icntl_23" * ("mat_mumps_icntl_23" in options)
            raise ConvergenceError(
                f"The factorisation has run out of memory (MUMPS's INFOG(1) = {error}). "
                f"Use more ranks{limit}, or pass pc_type gamg.",
                Reason.LINEAR_SOLVER,
            )
        raise ConvergenceError(f"The factorisation has failed with MUMPS's INFOG(1) = {error}.", Reason.LINEAR_SOLVER)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.pc.destroy()
