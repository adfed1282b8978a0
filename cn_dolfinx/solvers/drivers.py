"""Runs TAO or SNES.

Their Newton methods with a line search get their directions from :meth:`Descent.direction`, wrapped as a KSP.
All their other methods get the Hessian as a shell, and the preconditioner.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from cn_dolfinx.solvers.descent import Descent
from cn_dolfinx.solvers.options import set_defaults

_NEWTON_STEPS = 1000
_OTHER_STEPS = 100_000


@dataclass(frozen=True)
class Outcome:
    """PETSc's reason for stopping, and whether that is a tolerance that the user gave."""

    reason: str
    met_user_tolerance: bool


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
    pc.setType("python")
    pc.setPythonContext(_Adapter(descent))
    if not descent.has_petsc_steps:
        ksp.setType("python")
        ksp.setPythonContext(_Adapter(descent))
    pc.destroy()
    ksp.destroy()


def _name(reasons: type, code: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code))


@contextmanager
def _running(solver: Any, descent: Descent, options: PETSc.Options) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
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


def run_tao(descent: Descent, options: PETSc.Options) -> Outcome:
    """Minimise with TAO, by default ``nls``. Collective."""
    set_defaults(options, tao_type="nls")
    kind = options.getString("tao_type")
    descent.has_petsc_steps = kind != "nls" or "tao_nls_ksp_type" in options
    descent.second_order = kind in ("nls", "ntr", "ntl", "bnls", "bntr", "bntl", "tron")
    if kind == "nls":
        set_defaults(options, tao_ls_type="armijo")
    if kind in ("ntr", "ntl"):
        set_defaults(options, **{f"tao_{kind}_ksp_cg_dtype": "preconditioned", f"tao_{kind}_init_type": "constant"})
    set_defaults(options, tao_max_it=_OTHER_STEPS if descent.has_petsc_steps else _NEWTON_STEPS, tao_max_funcs=10**9)
    has_user_tolerance = any(f"tao_{name}" in options for name in ("gatol", "grtol", "gttol", "fmin"))
    reasons = PETSc.TAO.Reason

    def both(_: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> float:
        descent.gradient(x, out)
        return descent.value(x)

    def monitor(tao: PETSc.TAO) -> None:
        if descent.accept(x):
            tao.setConvergedReason(reasons.CONVERGED_USER)

    tao = PETSc.TAO()
    with _running(tao, descent, options) as (x, gradient):
        tao.setSolution(x)
        tao.setObjective(lambda _, x: descent.value(x))
        tao.setGradient(lambda _, x, out: descent.gradient(x, out), gradient)
        tao.setObjectiveGradient(both, gradient)
        tao.setHessian(lambda _, x, *matrices: descent.hessian(x), descent.system.operator)
        tao.setFromOptions()
        if not has_user_tolerance:
            tao.setTolerances(gatol=0.0, grtol=0.0, gttol=0.0)
        tao.setMonitor(monitor)
        if descent.second_order:
            _connect(tao.getKSP(), descent)
        tao.solve()
        code = tao.getConvergedReason()
    return Outcome(f"TAO stopped with {_name(reasons, code)}", has_user_tolerance and code > 0 and not descent.is_over)


def run_snes(descent: Descent, options: PETSc.Options) -> Outcome:
    """Minimise with SNES, by default ``newtonls``, which backtracks on the energy. Collective."""
    set_defaults(options, snes_type="newtonls")
    descent.has_petsc_steps = options.getString("snes_type") != "newtonls"
    descent.second_order = options.getString("snes_type").startswith(("newton", "vinewton"))
    set_defaults(options, snes_max_it=_OTHER_STEPS if descent.has_petsc_steps else _NEWTON_STEPS, snes_max_funcs=10**9)
    has_user_tolerance = any(f"snes_{name}" in options for name in ("atol", "rtol", "stol"))
    reasons = PETSc.SNES.ConvergedReason

    def monitor(snes: PETSc.SNES, *_: Any) -> None:
        if descent.accept(x):
            snes.setConvergedReason(reasons.CONVERGED_FNORM_RELATIVE)

    snes = PETSc.SNES()
    with _running(snes, descent, options) as (x, gradient):
        snes.setObjective(lambda _, x: descent.value(x))
        snes.setFunction(lambda _, x, out: descent.gradient(x, out), gradient)
        snes.setJacobian(lambda _, x, *matrices: descent.hessian(x), descent.system.operator)
        snes.setDivergenceTolerance(1e300)
        snes.setFromOptions()
        if not has_user_tolerance:
            snes.setTolerances(rtol=0.0, atol=0.0, stol=0.0)
        snes.setMonitor(monitor)
        _connect(snes.getKSP(), descent)
        snes.solve(None, x)
        code = snes.getConvergedReason()
    return Outcome(f"SNES stopped with {_name(reasons, code)}", has_user_tolerance and code > 0 and not descent.is_over)


DRIVERS = {"tao": run_tao, "snes": run_snes}
