"""The problem of a model that has an energy."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

import ufl
from dolfinx import fem

from cn_dolfinx.core.forms import Compiler
from cn_dolfinx.core.parallel import collective
from cn_dolfinx.solvers.energy import EnergyObjective
from cn_dolfinx.solvers.newton.drivers import SNES_DEFAULTS, Driver, SnesDriver, TaoDriver, take_line_search
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.problem import Problem
from cn_dolfinx.spaces.nodes import require_supported
from cn_dolfinx.terms.base import NonlocalTerm

_SADDLE = (
    "An energy of several fields, such as a displacement and a pressure, has a saddle point and no minimum. Use "
    "NonlinearProblem(ufl.derivative(energy, w), w, penalty=...)."
)


class MinimizationProblem(Problem):
    """Minimises a UFL energy plus a penalty over ``u``. The constructor and all methods are collective.

    Args:
        energy: A scalar UFL form.
        u: The unknown, a displacement or a deformation, in a BFS or Lagrange space. It holds the start.
        penalty: A :class:`SurfaceContact`, a :class:`CiarletNecas`, another :class:`NonlocalTerm`, or a list of them.
        bcs: Dirichlet conditions, ours or DOLFINx's, and any :class:`Tie`, :class:`Roller` or :class:`Periodic`.
        solver: ``"tao"`` or ``"snes"``.
        petsc_options_prefix: The prefix of this problem's options on the command line.
        petsc_options: Options for TAO or SNES, and for the KSP and PC of Newton's method, without the prefix.
        deformation: ``u`` or ``x + u``. By default the penalty's, or else the one whose gradient is nearer to I.
        bounds: ``(lower, upper)`` for the dofs of ``u``, read again at each solve. Each is None, a number, a number for
            each component, or a Function or PETSc Vec like ``u``.
        form_compiler_options: As in ``dolfinx.fem.form``.
        jit_options: Likewise.
        entity_maps: Likewise.
    """

    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function,
        *,
        penalty: NonlocalTerm | Sequence[NonlocalTerm] | None = None,
        bcs: Sequence[Any] = (),
        solver: str = "tao",
        petsc_options_prefix: str = "",
        petsc_options: Mapping[str, Any] | None = None,
        deformation: Any = None,
        bounds: tuple[Any, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        if isinstance(u, list | tuple):
            raise TypeError(f"u must be a Function, not a {type(u).__name__}. {_SADDLE}")
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}. For y = x + u pass u.")
        with collective(comm := u.function_space.mesh.comm):
            if u.ufl_element().is_mixed:
                raise ValueError(f"u must belong to a BFS or continuous Lagrange space, not to a mixed one. {_SADDLE}")
            require_supported(u.function_space, "u")
            if not isinstance(energy, ufl.Form) or energy.arguments():
                raise TypeError(
                    "energy must be a UFL form without test or trial functions, such as W * ufl.dx. "
                    "For a residual, use NonlinearProblem."
                )
            if u not in energy.coefficients():
                raise ValueError("The energy does not depend on u.")
            if solver not in ("tao", "snes"):
                raise ValueError(f'solver must be "tao" or "snes", not {solver!r}.')
        super().__init__(u, penalty, bcs, deformation, petsc_options_prefix, petsc_options)
        compiler = Compiler(comm, form_compiler_options, jit_options, entity_maps)
        self._set_objective(EnergyObjective(energy, self._unknowns, self._adapters, self._y, compiler))
        self._solver, self._bounds = solver, bounds

    def _given_bounds(self) -> Any:
        return self._bounds

    @contextmanager
    def _driver(self, options: Options) -> Iterator[Driver]:
        is_bounded = self._bounds is not None
        if self._solver == "tao":
            yield TaoDriver(options, is_bounded)
            return
        options.set_defaults(snes_type="vinewtonrsls" if is_bounded else "newtonls", **SNES_DEFAULTS)
        take_line_search(options)
        snes, x = PETSc.SNES().create(self._comm), self._objective.vector(self._objective.dofs)
        residual = x.duplicate()
        try:
            snes.setOptionsPrefix(options.prefix)
            snes.setFromOptions()
            yield SnesDriver(snes, x, residual, is_bounded)
        finally:
            for item in (snes, x, residual):
                item.destroy()
