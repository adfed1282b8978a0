"""Runs TAO or SNES.

Their Newton methods with a line search get their directions from :meth:`Descent.direction`, wrapped as a KSP.
Their bounded Newton methods get an assembled matrix, of which they take parts. All their other methods get the
Hessian as a shell, and the preconditioner.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.solvers.convergence import Outcome, Stop
from cn_dolfinx.solvers.descent import Descent
from cn_dolfinx.solvers.options import Options

_NEWTON_STEPS = 1000
_OTHER_STEPS = 100_000
_NO_LIMIT = 10**9
_BOUNDED_TAO = ("bnls", "bntr", "bntl", "tron", "blmvm", "bqnls", "bncg", "bqnkls", "bqnktr", "bqnktl")


class _Adapter:
    """The context of a Python KSP or PC."""

    def __init__(self, descent: Descent) -> None:
        self._descent = descent

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        x.array_w[:] = self._descent.direction(b.array_r)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._descent.system.preconditioner.pc.apply(b, x)
        x.array[self._descent.objective.fixed] = 0


def _connect(ksp: PETSc.KSP, descent: Descent) -> None:
    if not ksp:
        return
    pc = ksp.getPC()
    if descent.objective.bounds is not None:
        # The method keeps to itself which dofs are free, so it must factorise their matrix itself.
        ksp.setType("stcg")
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
    else:
        pc.setType("python")
        pc.setPythonContext(_Adapter(descent))
    if not descent.has_petsc_steps:
        ksp.setType("python")
        ksp.setPythonContext(_Adapter(descent))
    pc.destroy()
    ksp.destroy()


def reason_name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code))


@contextmanager
def _running(solver: Any, descent: Descent, options: Options) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
    x = descent.objective.vector(descent.objective.dofs)
    gradient = x.duplicate()
    solver.create(descent.objective.comm)
    solver.setOptionsPrefix(options.prefix)
    try:
        yield x, gradient
    except PETSc.Error as error:
        # An error of ours inside a callback arrives wrapped.
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        raise cause from None
    finally:
        for item in (solver, x, gradient):
            item.destroy()
    descent.finish()


class _Operands:
    """The bounds, if there are any, and the matrices that PETSc's solver is given."""

    def __init__(self, descent: Descent) -> None:
        self._descent, bounds, limit = descent, descent.objective.bounds, PETSc.INFINITY
        pair = [] if bounds is None else [np.clip(each, -limit, limit) for each in (bounds.lower, bounds.upper)]
        self.bounds = [descent.objective.vector(each) for each in pair]
        self._assembled = [descent.system.preconditioner.copy()] if pair else []
        self.matrices = [descent.system.operator, *self._assembled]

    def update(self, _: Any, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        """PETSc's call for the Hessian."""
        self._descent.hessian(x)
        for matrix in self._assembled:
            self._descent.system.preconditioner.copy_into(matrix)

    def close(self) -> None:
        """Free the PETSc objects."""
        for item in self.bounds + self._assembled:
            item.destroy()


def _stop(descent: Descent, code: int, limits: tuple[int, ...], has_user_tolerance: bool) -> Stop:
    if descent.is_over:
        return Stop.OUR_TEST
    if code in limits:
        return Stop.ITERATION_LIMIT
    return Stop.USER_TOLERANCE if code > 0 and has_user_tolerance else Stop.OTHER


def _tao_defaults(descent: Descent, options: Options) -> None:
    is_bounded = descent.objective.bounds is not None
    options.set_defaults(tao_type="bnls" if is_bounded else "nls")
    kind = options["tao_type"]
    if is_bounded and kind not in _BOUNDED_TAO:
        raise ValueError(f"tao_type {kind} ignores bounds. Choose one of {', '.join(_BOUNDED_TAO)}.")
    descent.has_petsc_steps = kind != "nls" or "tao_nls_ksp_type" in options
    descent.second_order = kind in ("nls", "ntr", "ntl", "bnls", "bntr", "bntl", "tron")
    if kind == "nls":
        options.set_defaults(tao_ls_type="armijo")
    if not descent.has_petsc_steps:
        options.override(r"tao_nls_ksp_\w+", "the options of Newton's linear solver begin with ksp_")
    if descent.second_order:
        options.override(r"tao_\w+?_pc_\w+", "the options of the preconditioner begin with pc_")
    if kind in ("ntr", "ntl"):
        options.set_defaults(**{f"tao_{kind}_ksp_cg_dtype": "preconditioned", f"tao_{kind}_init_type": "constant"})
    options.set_defaults(tao_max_it=_OTHER_STEPS if descent.has_petsc_steps else _NEWTON_STEPS, tao_max_funcs=_NO_LIMIT)
    # PETSc's own tolerances have units.
    options.set_defaults(tao_gatol=0.0, tao_grtol=0.0, tao_gttol=0.0)


def run_tao(descent: Descent, options: Options) -> Outcome:
    """Minimise with TAO, by default ``nls``. Collective."""
    _tao_defaults(descent, options)
    has_user_tolerance = "tao_fmin" in options or any(float(options[f"tao_g{kind}tol"]) for kind in "art")
    reasons = PETSc.TAO.Reason

    def both(_: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> float:
        descent.gradient(x, out)
        return descent.value(x)

    def monitor(tao: PETSc.TAO) -> None:
        if descent.accept(x):
            tao.setConvergedReason(reasons.CONVERGED_USER)

    tao = PETSc.TAO()
    with closing(_Operands(descent)) as operands, _running(tao, descent, options) as (x, gradient):
        tao.setSolution(x)
        tao.setObjective(lambda _, x: descent.value(x))
        tao.setGradient(lambda _, x, out: descent.gradient(x, out), gradient)
        tao.setObjectiveGradient(both, gradient)
        tao.setHessian(operands.update, *operands.matrices)
        if operands.bounds:
            tao.setVariableBounds(*operands.bounds)
        tao.setFromOptions()
        tao.setMonitor(monitor)
        if descent.second_order:
            _connect(tao.getKSP(), descent)
        tao.solve()
        code = tao.getConvergedReason()
    limits = reasons.DIVERGED_MAXITS, reasons.DIVERGED_MAXFCN
    return Outcome(_stop(descent, code, limits, has_user_tolerance), f"TAO stopped with {reason_name(reasons, code)}")


def run_snes(descent: Descent, options: Options) -> Outcome:
    """Minimise with SNES, by default ``newtonls``, which backtracks on the energy. Collective."""
    is_bounded = descent.objective.bounds is not None
    options.set_defaults(snes_type="vinewtonrsls" if is_bounded else "newtonls")
    kind = options["snes_type"]
    if is_bounded and not kind.startswith("vinewton"):
        raise ValueError(f"snes_type {kind} ignores bounds. Choose vinewtonrsls.")
    descent.has_petsc_steps, descent.second_order = kind != "newtonls", kind.startswith(("newton", "vinewton"))
    options.set_defaults(snes_max_it=_OTHER_STEPS if descent.has_petsc_steps else _NEWTON_STEPS)
    options.set_defaults(snes_max_funcs=_NO_LIMIT, snes_atol=0.0, snes_rtol=0.0, snes_stol=0.0)
    has_user_tolerance = any(float(options[f"snes_{kind}tol"]) for kind in "ars")
    reasons = PETSc.SNES.ConvergedReason

    def monitor(snes: PETSc.SNES, *_: Any) -> None:
        if descent.accept(x):
            snes.setConvergedReason(reasons.CONVERGED_FNORM_RELATIVE)

    snes = PETSc.SNES()
    with closing(_Operands(descent)) as operands, _running(snes, descent, options) as (x, gradient):
        snes.setObjective(lambda _, x: descent.value(x))
        snes.setFunction(lambda _, x, out: descent.gradient(x, out), gradient)
        snes.setJacobian(operands.update, *operands.matrices)
        snes.setDivergenceTolerance(1e300)
        snes.setFromOptions()
        if operands.bounds:
            snes.setVariableBounds(*operands.bounds)
        snes.setMonitor(monitor)
        _connect(snes.getKSP(), descent)
        snes.solve(None, x)
        code = snes.getConvergedReason()
    limits = reasons.DIVERGED_MAX_IT, reasons.DIVERGED_FUNCTION_COUNT
    return Outcome(_stop(descent, code, limits, has_user_tolerance), f"SNES stopped with {reason_name(reasons, code)}")


DRIVERS = {"tao": run_tao, "snes": run_snes}
