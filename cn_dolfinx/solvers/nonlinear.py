"""The problem of a model that is given by its residual."""

import itertools
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.fem.forms import derivative_block

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.forms import Compiler
from cn_dolfinx.core.parallel import collective
from cn_dolfinx.injectivity.check import Report
from cn_dolfinx.solvers.direct import DirectSystem
from cn_dolfinx.solvers.drivers import reason_name, run_snes
from cn_dolfinx.solvers.newton import NewtonSystem
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.problem import Problem
from cn_dolfinx.solvers.residual import NotSymmetric, ResidualObjective
from cn_dolfinx.solvers.result import Result
from cn_dolfinx.solvers.system import System
from cn_dolfinx.solvers.watch import Watch
from cn_dolfinx.terms.base import NonlocalTerm, Term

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
        bcs: Dirichlet conditions, ours or DOLFINx's.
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
        solver: A SNES that tells the reason and the number of steps of the last solve.
    """

    _direct: DirectSystem | None
    _is_plain: bool

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        *,
        penalty: NonlocalTerm | Sequence[NonlocalTerm] | None = None,
        bcs: Sequence[fem.DirichletBC] | None = (),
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
        if self.terms and self._y is None:
            raise ValueError("No unknown is a displacement or a deformation, so the penalty has nothing to act on.")
        compiler = Compiler(comm, form_compiler_options, jit_options, entity_maps)
        self._model = model = ResidualObjective(residuals, tangents, self._unknowns, self.terms, self._y, compiler)
        self._set_objective(model)
        self._driver = run_snes
        if self.terms:
            model.measure_mesh()
            self._moduli.remember()
        is_blocked = isinstance(u, Sequence)
        with closing(Options(self._prefix, self._options)) as options:
            if "pc_type" not in options and "ksp_type" not in options and kind != "nest":
                options.set_defaults(ksp_type="preonly", pc_type="lu", pc_factor_mat_solver_type="mumps")
            self._plain = petsc.NonlinearProblem(
                model.residuals if is_blocked else model.residuals[0],
                u,
                bcs=self.bcs,
                J=model.tangents if is_blocked else model.tangents[0][0],
                P=None if self.terms else compiler.compile(P),
                kind=kind,
                petsc_options_prefix=self._prefix or f"cn_dolfinx_plain{next(_problems)}_",
                petsc_options=None if self.terms else options.values(),
            )
        self.solver = self._plain.solver

    def solve(self, ensure_injective: bool = False, *, check: bool = True) -> Result:
        """Move ``u`` to a solution. With a penalty and a symmetric Jacobian, it is a stable one.

        The arguments and errors are those of :meth:`MinimizationProblem.solve`.
        """
        self._is_plain, self._direct = False, None
        while True:
            try:
                result = super().solve(ensure_injective, check=check)
            except NotSymmetric:
                continue
            except ConvergenceError:
                # Unstable modes of single cells mislead the search for a stable state, but not Newton's own steps.
                if self._direct is not None and self._direct.repairs and not self._is_plain:
                    self._is_plain = True
                    continue
                if self.terms:
                    self.solver.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_INNER)
                raise
            if self.terms:
                self.solver.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE)
                self.solver.setIterationNumber(result.iterations)
            return result

    def _new_system(self, options: Options) -> System:
        model = self._model
        # A short step is a safe one here, and no sign of convergence.
        options.drop("snes_stol")
        if options.values().get("pc_type") in ("lu", "cholesky"):
            options.drop("ksp_type|pc_type|pc_factor_mat_solver_type")
        if model.part.is_whole and model.is_symmetric:
            model.needs_symmetry = True
            return NewtonSystem(model, options, self._bodies)
        options.drop("snes_type|snes_linesearch_type")
        options.set_defaults(snes_linesearch_type="basic")
        self._direct = DirectSystem(model, options, self._bodies, self._is_plain)
        return self._direct

    def _iterate(
        self, targets: np.ndarray, tuned: Term | None, watch: Watch, begun: list[Term]
    ) -> tuple[int, Report | None]:
        if self.terms:
            self._model.orient(self._moduli.sign())
            return super()._iterate(targets, tuned, watch, begun)
        self._plain.solve()
        self._model.move_to(self._model.dofs)
        if (reason := self.solver.getConvergedReason()) <= 0:
            raise ConvergenceError(
                f"No solution after {self.solver.getIterationNumber()} steps: SNES stopped with "
                f"{reason_name(PETSc.SNES.ConvergedReason, reason)}. Check that Dirichlet conditions hold each part, "
                "or apply the load in steps."
            )
        self._model.require_finite()
        return self.solver.getIterationNumber(), None
