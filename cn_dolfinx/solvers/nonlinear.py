"""The problem of a model that is given by its residual."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.fem.forms import derivative_block

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.forms import Compiler
from cn_dolfinx.core.parallel import collective, warn
from cn_dolfinx.injectivity.check import Report
from cn_dolfinx.solvers.constraints.conditions import dirichlet_only
from cn_dolfinx.solvers.newton.drivers import SNES_DEFAULTS, Driver, SnesDriver, reason_name, take_line_search
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.problem import Problem
from cn_dolfinx.solvers.residual import ResidualObjective
from cn_dolfinx.terms.base import NonlocalTerm, Term
from cn_dolfinx.terms.ciarlet_necas.watch import Watch

_problems = itertools.count()


def _functions(u: Any) -> list[fem.Function]:
    functions = list(u) if isinstance(u, list | tuple) else [u]
    if not functions or not all(isinstance(each, fem.Function) for each in functions):
        raise TypeError(f"u must be a Function or a list of them, not {u!r}. For y = x + u pass u.")
    if any(len(each.function_space.component()) for each in functions):
        raise ValueError("u is only a part of a mixed Function. Pass the whole one.")
    return functions


def _residuals(F: Any, functions: list[fem.Function]) -> list[Any]:
    if isinstance(F, ufl.Form) and len(functions) > 1 and len(F.arguments()) == len(functions):
        F = ufl.extract_blocks(F)
    residuals = list(F) if isinstance(F, list | tuple) else [F]
    if not all(isinstance(each, ufl.form.BaseForm) and len(each.arguments()) == 1 for each in residuals):
        raise TypeError(
            "F must be a UFL form with a test function and no trial function, or a list of them. For an energy, pass "
            "ufl.derivative(energy, u), or use MinimizationProblem."
        )
    spaces = [each.arguments()[0].ufl_function_space() for each in residuals]
    if len(spaces) != len(functions) or any(
        space.ufl_element() != each.ufl_element() for space, each in zip(spaces, functions, strict=True)
    ):
        raise ValueError("F must have one form for each function of u, in its order, and tested in its space.")
    if not any(each in form.coefficients() for each in functions for form in residuals):
        raise ValueError("The residual F does not depend on u.")
    return residuals


def _tangents(J: Any, residuals: list[Any], functions: list[fem.Function]) -> list[list[Any]]:
    if J is None:
        J = derivative_block(residuals, functions) if len(functions) > 1 else derivative_block(*residuals, *functions)
    rows = [[J]] if isinstance(J, ufl.Form) else J
    if not isinstance(rows, Sequence) or [len(row) for row in rows] != [len(functions)] * len(functions):
        raise TypeError("J must be a UFL form, or for a list of unknowns a list of rows of them.")
    if any(each is not None and len(each.arguments()) != 2 for row in rows for each in row):
        raise TypeError("J must have a test and a trial function.")
    return [list(row) for row in rows]


class NonlinearProblem(Problem):
    """Solves F(u; v) + penalty'(u; v) = 0 with SNES. The constructor and all methods are collective.

    It takes the arguments of ``dolfinx.fem.petsc.NonlinearProblem``, which does the solving if there is no penalty.

    Args:
        F: The residual, or a list with one for each unknown. The displacement's equation is a balance of forces.
        u: The unknown, which may be mixed, or a list of unknowns. It holds the start.
        penalty: A :class:`SurfaceContact`, a :class:`CiarletNecas`, another :class:`NonlocalTerm`, or a list of them.
        bcs: Dirichlet conditions, ours or DOLFINx's, and any :class:`Tie`, :class:`Roller` or :class:`Periodic`.
        J: The Jacobian; by default the derivative of F. It may be unsymmetric or indefinite.
        P: A form for the preconditioner. With a penalty it is not used, and neither is ``kind``.
        kind: The type of PETSc's matrices.
        petsc_options_prefix: The prefix of this problem's options on the command line.
        petsc_options: Options for SNES, its KSP and its PC, without the prefix.
        form_compiler_options: As in ``dolfinx.fem.form``.
        jit_options: Likewise.
        entity_maps: Likewise.
        deformation: As in :class:`MinimizationProblem`; by default the first vector among the unknowns makes it.

    Attributes:
        solver: The SNES that solves. Its monitors, tolerances, limits and bounds hold, also with a penalty.
        F, J, preconditioner, A, P_mat, b, x: As in DOLFINx. With a penalty, ``A`` and ``b`` include its part.
    """

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        *,
        penalty: NonlocalTerm | Sequence[NonlocalTerm] | None = None,
        bcs: Sequence[Any] | None = (),
        J: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options_prefix: str = "",
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        deformation: Any = None,
    ) -> None:
        functions = _functions(u)
        with collective(comm := functions[0].function_space.mesh.comm):
            residuals = _residuals(F, functions)
            tangents = _tangents(J, residuals, functions)
        super().__init__(u, penalty, bcs, deformation, petsc_options_prefix, petsc_options)
        self._is_ours = bool(self.terms or self._conditions.couplings)
        if self._is_ours and self._y is None:
            raise ValueError(
                "No unknown is a displacement or a deformation, so a penalty or a constraint has nothing to act on."
            )
        compiler = Compiler(comm, form_compiler_options, jit_options, entity_maps)
        self._model = model = ResidualObjective(residuals, tangents, self._unknowns, self._adapters, self._y, compiler)
        model.has_own_jacobian = J is not None
        self._set_objective(model)
        if self._is_ours:
            model.measure_mesh()
            self._moduli.remember()
        is_blocked = isinstance(u, Sequence)
        self._plain = plain = petsc.NonlinearProblem(
            model.residuals if is_blocked else model.residuals[0],
            u,
            bcs=dirichlet_only(self.bcs),
            J=model.tangents if is_blocked else model.tangents[0][0],
            P=None if self._is_ours else compiler.compile(P),
            kind=None if self._is_ours else kind,
            petsc_options_prefix=self._prefix or f"cn_dolfinx_plain{next(_problems)}_",
        )
        self.solver = plain.solver
        if not self._is_ours:
            self.solver.setConvergenceHistory(reset=True)
        with self._solver_options() as options:
            if self._is_ours:
                options.set_defaults(snes_type="newtonls", **SNES_DEFAULTS)
                take_line_search(options)
                # The linear solver is made for each solve, from its own options.
                options.drop(r"(?!snes_).*")
            elif "pc_type" not in options and "ksp_type" not in options and kind != "nest":
                options.set_defaults(ksp_type="preonly", pc_type="lu", pc_factor_mat_solver_type="mumps")
            self.solver.setFromOptions()
            self._read = options.used()
            options.warn_of_overridden()
        self._linear_types = self._types()

    F = property(lambda self: self._plain.F)
    J = property(lambda self: self._plain.J)
    preconditioner = property(lambda self: self._plain.preconditioner)
    P_mat = property(lambda self: self._plain.P_mat)
    b = property(lambda self: self._plain.b)
    x = property(lambda self: self._plain.x)

    @property
    def A(self) -> PETSc.Mat:
        """The Jacobian. With a penalty, it is assembled at the present ``u`` whenever it is asked for. Collective."""
        matrix = self._plain.A
        if self._is_ours:
            self._model.assemble_whole(matrix)
        return matrix

    @contextmanager
    def _solver_options(self) -> Iterator[Options]:
        """The options under the prefix of the SNES, which reads some only as it solves."""
        with closing(Options(self._prefix, self._options, self.solver.getOptionsPrefix())) as options:
            yield options

    def _types(self) -> dict[str, str | None]:
        ksp = self.solver.getKSP()
        types = {"ksp_type": ksp.getType(), "pc_type": (pc := ksp.getPC()).getType()}
        pc.destroy()
        ksp.destroy()
        return types

    def _given_bounds(self) -> Any:
        if not self._is_ours:
            return None
        try:
            return self.solver.getVariableBounds()
        except PETSc.Error:  # its only way to say that there are none
            return None

    @contextmanager
    def _driver(self, options: Options) -> Iterator[Driver]:
        options.set_defaults(**{key: kind for key, kind in self._types().items() if kind != self._linear_types[key]})
        if options.values().get("pc_type") in ("lu", "cholesky"):
            options.drop("ksp_type|pc_factor_mat_solver_type")
        options.drop("snes_linesearch_type")
        options.mark_used(self._read)
        if self.solver.getAttr("__precheck__") is not None:
            warn("The pre-check of the line search has no effect: with contact, the line search is our own.")
        with self._solver_options() as own:
            own.drop(r"(?!snes_).*|snes_(type|[ars]tol|max_it|monitor\w*)")
            try:
                yield SnesDriver(self.solver, self.x, self.b, self._given_bounds() is not None)
            except BaseException:
                if self.solver.getConvergedReason() >= 0:
                    self.solver.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_INNER)
                raise
            finally:
                self._linear_types |= {key: kind for key, kind in self._types().items() if kind in ("none", "stcg")}
        for vector in (self.x, self.b):
            vector.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def _iterate(self, tuned: Term | None, watch: Watch, begun: list[Term]) -> Report | None:
        if self._is_ours:
            self._model.orient(self._moduli.sign())
            return super()._iterate(tuned, watch, begun)
        with self._solver_options():
            self._plain.solve()
        self._model.move_to(self._model.dofs)
        self.control.steps += self.solver.getIterationNumber()
        if (code := self.solver.getConvergedReason()) <= 0:
            reasons = PETSc.SNES.ConvergedReason
            error = ConvergenceError(
                f"No solution after {self.solver.getIterationNumber()} steps: SNES stopped with "
                f"{reason_name(reasons, code)}. Check that Dirichlet conditions hold each part, "
                "or apply the load in steps.",
                {
                    reasons.DIVERGED_MAX_IT: Reason.ITERATION_LIMIT,
                    reasons.DIVERGED_LINEAR_SOLVE: Reason.LINEAR_SOLVER,
                    reasons.DIVERGED_FUNCTION_NANORINF: Reason.NOT_FINITE,
                }.get(code, Reason.STALLED),
            )
            error.history = tuple(self.solver.getConvergenceHistory()[0])
            raise error
        self._model.require_finite(self._model.gradient())
        return None
