"""The minimisation problem that users set up."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from cn_dolfinx._log import log
from cn_dolfinx._parallel import collective, on_any_rank
from cn_dolfinx.solvers.constraints import owned_dofs, read_constraints, require_conditions
from cn_dolfinx.solvers.drivers import DRIVERS
from cn_dolfinx.solvers.minimize import Minimizer
from cn_dolfinx.solvers.newton import NewtonSystem
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import installed
from cn_dolfinx.solvers.protocol import ConvergenceError, NonlocalTerm, Result
from cn_dolfinx.spaces.deformation import NOT_FINITE, Deformation, guess_deformation
from cn_dolfinx.spaces.nodes import node_kinds, require_supported


def _require_energy(energy: Any, u: Any) -> None:
    if not isinstance(energy, ufl.Form) or energy.arguments():
        raise TypeError("energy must be a UFL form without test or trial functions, such as W * ufl.dx.")
    if u not in energy.coefficients():
        raise ValueError("The energy does not depend on u.")


class MinimizationProblem:
    """Minimises a UFL energy plus a penalty over ``u``. The constructor and all methods are collective.

    Args:
        energy: A scalar UFL form.
        u: The unknown, a displacement or a deformation, in a BFS or Lagrange space. It holds the start.
        penalty: A :class:`CiarletNecas`, another :class:`NonlocalTerm`, or a list of them.
        bcs: Dirichlet conditions, ours or DOLFINx's.
        solver: ``"tao"`` or ``"snes"``.
        petsc_options_prefix: The prefix of this problem's options on the command line.
        petsc_options: Options for TAO or SNES, and for the KSP and PC of Newton's method, without the prefix.
        deformation: ``u`` or ``x + u``. By default the penalty's, or else the one whose gradient is nearer to I.
    """

    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function,
        *,
        penalty: NonlocalTerm | Sequence[NonlocalTerm] | None = None,
        bcs: Sequence[fem.DirichletBC] = (),
        solver: str = "tao",
        petsc_options_prefix: str = "",
        petsc_options: Mapping[str, Any] | None = None,
        deformation: Any = None,
    ) -> None:
        if not isinstance(u, fem.Function):
            raise TypeError(f"u must be a Function, not {type(u).__name__}. For y = x + u pass u.")
        self.u, self.penalty = u, penalty
        self.bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or ())
        self._comm = u.function_space.mesh.comm
        terms = list(penalty) if isinstance(penalty, Sequence) else [] if penalty is None else [penalty]
        with collective(self._comm):
            require_supported(u.function_space, "u")
            _require_energy(energy, u)
            require_conditions(u.function_space, self.bcs)
            if solver not in DRIVERS:
                raise ValueError(f'solver must be "tao" or "snes", not {solver!r}.')
            if not all(isinstance(term, NonlocalTerm) for term in terms):
                raise TypeError(f"penalty must be a CiarletNecas or another NonlocalTerm, not {penalty!r}.")
            given = [deformation, *(getattr(term, "y", None) for term in terms)]
            views = [Deformation(y) for y in given if y is not None]
            if any(view.function is not u for view in views):
                raise ValueError("The deformation y of the penalty or the problem is not built from the unknown u.")
        self._objective = Objective(energy, u, terms, views[0] if views else guess_deformation(u))
        self._driver = DRIVERS[solver]
        self._prefix, self._options = petsc_options_prefix or "", dict(petsc_options or {})

    def solve(self) -> Result:
        """Move ``u`` to a local minimum.

        Raises:
            ConvergenceError: If none is found. After this or any other error, ``u`` is as it was before.
        """
        objective = self._objective
        start = objective.dofs
        if on_any_rank(self._comm, not np.isfinite(start).all()):
            raise ValueError(NOT_FINITE)
        objective.move_to(start)
        try:
            result = self._minimize()
        except BaseException:
            objective.move_to(start)
            raise
        finally:
            PETSc.garbage_cleanup(self._comm)
        log(self._comm, f"Converged in {result.iterations} steps: energy {result.energy:.10g}")
        return result

    def reaction(self, bcs: fem.DirichletBC | Sequence[fem.DirichletBC]) -> np.ndarray:
        """The total force that the supports of some conditions exert on the body, at the present ``u``."""
        V = self._objective.space
        bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs)
        with collective(self._comm):
            require_conditions(V, bcs)
        self.u.x.scatter_forward()
        forces = self._objective.forces()
        held = np.zeros(len(forces), dtype=bool)
        for bc in bcs:
            held[owned_dofs(bc)] = True
        by_node = (forces * held).reshape(-1, V.dofmap.bs)
        return self._comm.allreduce(by_node[node_kinds(V)[: len(by_node)] == 0].sum(axis=0))

    def _minimize(self) -> Result:
        objective = self._objective
        objective.fixed, targets = read_constraints(objective.space, self.bcs)
        if not np.isfinite(objective.energy()):
            raise ConvergenceError(
                "The energy is NaN or infinite at the start. Start from a state with det F > 0; "
                "if the unknown is the deformation, interpolate x into it first."
            )
        with installed(self._prefix, self._options) as options, closing(NewtonSystem(objective, options)) as system:
            minimizer = Minimizer(objective, system, self._driver, options)
            minimizer.solve(targets)
        return Result(objective.energy(), objective.penalty_energy(), minimizer.iterations)
