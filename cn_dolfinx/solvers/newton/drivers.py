"""TAO or SNES runs the loop, with its monitors, its limits and any tolerance of the user's.

Their Newton methods with a line search take our steps, as solvers of PETSc's type "python". With any other method,
our steps only bring in the Dirichlet data and find the contact, and the method's own go on from there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from petsc4py import PETSc

from cn_dolfinx.core.errors import Reason
from cn_dolfinx.core.parallel import warn
from cn_dolfinx.solvers.newton.convergence import TOLERANCE
from cn_dolfinx.solvers.newton.loop import Newton
from cn_dolfinx.solvers.newton.petsc_steps import PetscSteps
from cn_dolfinx.solvers.options import Options

_NO_LIMIT = 10**9  # our own test of failure ends a solve that gains nothing
_FIRST_ORDER_SLACK = 1e4  # methods without a Hessian rest on energies, which resolve only the square of the error
_BOUNDED_TAO = ("bnls", "bntr", "bntl", "tron", "blmvm", "bqnls", "bncg", "bqnkls", "bqnktr", "bqnktl")
_SECOND_ORDER_TAO = ("nls", "ntr", "ntl", "bnls", "bntr", "bntl", "tron")
_NEWTON_SNES = ("newtonls", "vinewtonrsls")
# PETSc's own tolerances have units, so they are off unless the user sets one.
SNES_DEFAULTS = {"snes_max_it": _NO_LIMIT, "snes_max_funcs": _NO_LIMIT, "snes_atol": 0, "snes_rtol": 0, "snes_stol": 0}
SNES_DEFAULTS |= {"snes_divergence_tolerance": -3}  # PETSc's number for no limit


def reason_name(reasons: type, code: int) -> str:
    """PETSc's word for a code."""
    return next((name for name, value in vars(reasons).items() if value == code and name.isupper()), str(code))


def take_line_search(options: Options) -> None:
    """Newton's steps have our line search, which backtracks and takes whole steps where it can."""
    if options["snes_type"] in _NEWTON_SNES and "snes_linesearch_type" in options:
        if options["snes_linesearch_type"] in ("bt", "basic", "none"):
            options.drop("snes_linesearch_type")
        options.override("snes_linesearch_type", "with contact, the line search is on a merit function of our own")


@contextmanager
def _unwrapped() -> Iterator[None]:
    """An error of ours inside a callback arrives wrapped in PETSc's."""
    try:
        yield
    except PETSc.Error as error:
        causes: list[BaseException] = [error]
        while isinstance(causes[-1], PETSc.Error) and causes[-1].__cause__ is not None:
            causes.append(causes[-1].__cause__)
        if len(causes) == 1:
            raise
        # Frames that held the error would tie the mesh into a cycle, which each rank would collect at its own time.
        causes = causes[-1:]
        error.__cause__ = error.__context__ = error.__traceback__ = None
        raise causes.pop() from None


class Driver(ABC):
    """For the attempts of one solve. Methods are collective.

    Attributes:
        method: PETSc's name for it.
        is_newton: Whether that is a Newton method with a line search.
    """

    method: str
    is_newton: bool
    has_hessian: bool

    def run(self, newton: Newton) -> None:
        """Solve from the present unknown."""
        self._newton, objective = newton, newton.objective
        self._errors: list[BaseException] = []
        has_energy = newton.system.preconditioner.is_definite_kind and all(
            each.has_potential for each in objective.adapters
        )
        self._is_ours = self.is_newton or not has_energy or objective.constraints.linkage is not None
        if self._is_ours and not self.is_newton:
            self._require_known_method()
            warn(
                f"The solver type {self.method} has no effect: friction, constraints, mixed spaces and unsymmetric "
                "Jacobians need Newton's method."
            )
        newton.start()
        with _unwrapped():
            if self._is_ours or not self._may_hand_over():
                self._run_newton()
            if self._errors:
                raise self._errors.pop()
            newton.tolerance = TOLERANCE * (1 if self.has_hessian else _FIRST_ORDER_SLACK)
            is_first = True
            while not newton.is_finished:
                with closing(PetscSteps(newton, from_zero=not is_first)) as steps:
                    is_content = self._run_method(steps)
                if is_content and not steps.is_over:
                    newton.conclude()
                elif not steps.is_over:
                    newton.take_foreign_step(0.0, False)
                is_first = False

    def _may_hand_over(self) -> bool:
        newton = self._newton
        return not self._is_ours and newton.has_arrived and (newton.has_adapted or not newton.objective.is_stiff)

    def _attempt(self, work: Callable[[], None]) -> None:
        """An error must not unwind through PETSc's solvers of the type "python", which may lose it."""
        try:
            work()
        except BaseException as error:
            self._errors.append(error)

    def _is_over(self, is_content: bool) -> bool:
        """After one of our steps, given whether a tolerance of the user's is met."""
        newton = self._newton
        if is_content and newton.has_arrived and not newton.is_finished and not self._errors:
            self._attempt(newton.conclude)
        return newton.is_finished or bool(self._errors) or self._may_hand_over()

    def _require_no_limit(self, name: str, reasons: type, code: int, limits: tuple[int, ...]) -> None:
        if code in limits:
            raise self._newton.failure(f"{name} stopped with {reason_name(reasons, code)}", Reason.ITERATION_LIMIT)

    def step(self, _: Any, x: PETSc.Vec, __: PETSc.Vec, step: PETSc.Vec) -> None:
        """PETSc's call for a step. Ours has its length already, and so leaves nothing to PETSc's line search."""
        self._attempt(self._newton.step)
        x.array_w[:] = self._newton.objective.dofs[: x.getLocalSize()]
        step.zeroEntries()

    def _residual(self, _: Any, __: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array_w[:] = self._newton.residual[: out.getLocalSize()]

    def _require_known_method(self) -> None:
        """Let PETSc raise for a type that it has not."""
        return

    @abstractmethod
    def _run_newton(self) -> None:
        """Take our steps, until the solve is over or the method may take over."""

    @abstractmethod
    def _run_method(self, steps: PetscSteps) -> bool:
        """Take the method's, and tell whether a tolerance of the user's has ended them."""


class TaoDriver(Driver):
    """By default TAO runs our Newton steps, also with bounds."""

    def __init__(self, options: Options, is_bounded: bool) -> None:
        self._options = options
        self.method = kind = options.values().get("tao_type", "bnls" if is_bounded else "nls")
        if is_bounded and kind not in _BOUNDED_TAO:
            raise ValueError(f"tao_type {kind} ignores bounds. Choose one of {', '.join(_BOUNDED_TAO)}.")
        self.is_newton = "tao_type" not in options or kind == "nls"
        self.is_newton &= "tao_nls_ksp_type" not in options
        self.has_hessian = kind in _SECOND_ORDER_TAO
        if self.is_newton:
            options.override(r"tao_nls_ksp_\w+", "the options of Newton's linear solver begin with ksp_")
        if self.has_hessian:
            options.override(r"tao_\w+?_pc_\w+", "the options of the preconditioner begin with pc_")
        if kind in ("ntr", "ntl"):
            options.set_defaults(**{f"tao_{kind}_ksp_cg_dtype": "preconditioned", f"tao_{kind}_init_type": "constant"})
        options.set_defaults(tao_max_it=_NO_LIMIT, tao_max_funcs=_NO_LIMIT, tao_gatol=0.0, tao_grtol=0.0, tao_gttol=0.0)
        self._has_tolerance = "tao_fmin" in options or any(float(options[f"tao_g{each}tol"]) for each in "art")
        self._line_search = options.values().get("tao_ls_type", "armijo" if kind == "nls" else None)

    @contextmanager
    def _solver(self, method: str, line_search: str | None) -> Iterator[tuple[PETSc.TAO, PETSc.Vec, PETSc.Vec]]:
        objective, options = self._newton.objective, self._options
        x, tao = objective.vector(objective.dofs), PETSc.TAO().create(objective.comm)
        gradient = x.duplicate()
        options.drop("tao_ls_type")
        options["tao_type"] = method
        if line_search is not None:
            options["tao_ls_type"] = line_search
        try:
            tao.setOptionsPrefix(options.prefix)
            tao.setSolution(x)
            yield tao, x, gradient
            reasons = PETSc.TAO.Reason
            self._require_no_limit(
                "TAO", reasons, tao.getConvergedReason(), (reasons.DIVERGED_MAXITS, reasons.DIVERGED_MAXFCN)
            )
        finally:
            for item in (tao, x, gradient):
                item.destroy()

    def _require_known_method(self) -> None:
        with self._solver(self.method, None) as (tao, _, _):
            tao.setType(self.method)

    def _run_newton(self) -> None:
        reasons = PETSc.TAO.Reason

        def evaluate(tao: PETSc.TAO, x: PETSc.Vec, out: PETSc.Vec) -> float:
            self._residual(tao, x, out)
            return 0.0 if self._errors else self._newton.energy()

        def test(tao: PETSc.TAO) -> None:
            code = tao.getConvergedReason()
            if self._is_over(code > 0 and self._has_tolerance):
                tao.setConvergedReason(code if code > 0 else reasons.CONVERGED_USER)
            elif code > 0:
                is_last = tao.getIterationNumber() >= tao.getMaximumIterations()
                tao.setConvergedReason(reasons.DIVERGED_MAXITS if is_last else reasons.CONTINUE_ITERATING)

        with self._solver("python", "unit") as (tao, _, gradient):
            tao.setType("python")
            tao.setPythonContext(self)
            tao.setObjectiveGradient(evaluate, gradient)
            tao.setFromOptions()
            tao.setConvergenceTest(test)
            tao.solve()

    def _run_method(self, steps: PetscSteps) -> bool:
        def monitor(tao: PETSc.TAO) -> None:
            if steps.accept(x):
                tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)

        with self._solver(self.method, self._line_search) as (tao, x, gradient):
            tao.setObjective(steps.value)
            tao.setGradient(steps.gradient, gradient)
            tao.setObjectiveGradient(steps.gradient, gradient)
            tao.setHessian(steps.hessian, *steps.matrices)
            if steps.bounds:
                tao.setVariableBounds(*steps.bounds)
            tao.setFromOptions()
            tao.setMonitor(monitor)
            if self.has_hessian:
                steps.connect(tao.getKSP())
            tao.solve()
            return tao.getConvergedReason() > 0 and self._has_tolerance


def _no_residual(*_: Any) -> None:
    raise RuntimeError("With a penalty, the SNES can evaluate the residual only within problem.solve().")


class SnesDriver(Driver):
    """Takes a SNES that has been set up, by default as ``newtonls``, and its solution and residual vectors."""

    def __init__(self, snes: PETSc.SNES, x: PETSc.Vec, residual: PETSc.Vec, is_bounded: bool) -> None:
        self._snes, self._x, self._f, self.method = snes, x, residual, snes.getType()
        if is_bounded and not self.method.startswith("vinewton"):
            raise ValueError(f"snes_type {self.method} ignores bounds. Choose vinewtonrsls.")
        self.is_newton = self.method in _NEWTON_SNES
        self.has_hessian = self.method.startswith(("newton", "vinewton"))
        self._test = snes.getConvergenceTest()

    def _is_content(self, iteration: int, norms: tuple[float, float, float], first: float) -> int:
        """PETSc's code for a tolerance of the user's that is met, or 0."""
        snes, reasons, (size, step, residual) = self._snes, PETSc.SNES.ConvergedReason, norms
        if self._test is not None:
            test, args, kargs = self._test
            return int(test(snes, iteration, norms, *args, **kargs) or 0)
        rtol, atol, stol, _ = snes.getTolerances()
        if residual < atol:
            return reasons.CONVERGED_FNORM_ABS
        if iteration and residual < rtol * first:
            return reasons.CONVERGED_FNORM_RELATIVE
        return reasons.CONVERGED_SNORM_RELATIVE if iteration and step < stol * size else 0

    def _solve(self, is_over: Any) -> int:
        snes, reasons = self._snes, PETSc.SNES.ConvergedReason
        self._x.array_w[:] = self._newton.objective.dofs[: self._x.getLocalSize()]
        snes.setConvergenceTest(is_over)
        try:
            snes.solve(None, self._x)
        finally:
            snes.setConvergenceTest(*self._test or [None])
            # Callbacks that stayed would make a cycle too.
            snes.setFunction(_no_residual, self._f)
            snes.setObjective(None)
        code = snes.getConvergedReason()
        self._require_no_limit("SNES", reasons, code, (reasons.DIVERGED_MAX_IT, reasons.DIVERGED_FUNCTION_COUNT))
        return code

    def _run_newton(self) -> None:
        snes, newton, reasons = self._snes, self._newton, PETSc.SNES.ConvergedReason

        def test(_: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
            # A step that has been cut short is a safe one, and no sign of convergence.
            objective = newton.objective
            norms = objective.distance(objective.dofs), newton.proposed, norms[2]
            code = self._is_content(iteration, norms, newton.history[0])
            return (code if code > 0 else reasons.CONVERGED_FNORM_RELATIVE) if self._is_over(code > 0) else min(code, 0)

        snes.setType("python")
        try:
            snes.setPythonContext(self)
            snes.setFunction(self._residual, self._f)
            line_search = snes.getLineSearch()
            line_search.setType("none")
            line_search.destroy()
            if (code := self._solve(test)) < 0:
                raise newton.failure(f"SNES stopped with {reason_name(reasons, code)}", Reason.OTHER)
        finally:
            snes.setType(self.method)

    def _run_method(self, steps: PetscSteps) -> bool:
        snes, first = self._snes, self._newton.history[0]

        def test(_: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
            is_over = steps.accept(self._x)
            return (
                PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE
                if is_over
                else self._is_content(iteration, norms, first)
            )

        snes.reset()
        snes.setObjective(steps.value)
        snes.setFunction(steps.gradient, self._f)
        snes.setJacobian(steps.hessian, *steps.matrices)
        snes.setFromOptions()
        if steps.bounds:
            snes.setVariableBounds(*steps.bounds)
        steps.connect(snes.getKSP())
        try:
            return self._solve(test) > 0
        finally:
            snes.setJacobian(_no_residual)
            snes.getKSP().getPC().setType("none")
