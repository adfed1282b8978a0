"""The minimisation problem that users set up."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.log import log
from cn_dolfinx.core.parallel import collective, on_any_rank, warn
from cn_dolfinx.injectivity import check as injectivity
from cn_dolfinx.meshes.validity import describe_inverted, inverted_cell
from cn_dolfinx.solvers.bounds import Bounds
from cn_dolfinx.solvers.constraints import owned_dofs, read_constraints, require_conditions
from cn_dolfinx.solvers.drivers import DRIVERS
from cn_dolfinx.solvers.ensure import solve_injective
from cn_dolfinx.solvers.floating import Bodies
from cn_dolfinx.solvers.material import CellModuli
from cn_dolfinx.solvers.minimize import Minimizer
from cn_dolfinx.solvers.newton import NewtonSystem
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.result import Result
from cn_dolfinx.solvers.watch import Watch
from cn_dolfinx.spaces.deformation import NOT_FINITE, Deformation, guess_deformation
from cn_dolfinx.spaces.nodes import node_kinds, require_supported
from cn_dolfinx.terms.base import NonlocalTerm, Term, Tuning, as_term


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
        penalty: A :class:`SurfaceContact`, a :class:`CiarletNecas`, another :class:`NonlocalTerm`, or a list of them.
        bcs: Dirichlet conditions, ours or DOLFINx's.
        solver: ``"tao"`` or ``"snes"``.
        petsc_options_prefix: The prefix of this problem's options on the command line.
        petsc_options: Options for TAO or SNES, and for the KSP and PC of Newton's method, without the prefix.
        deformation: ``u`` or ``x + u``. By default the penalty's, or else the one whose gradient is nearer to I.
        bounds: ``(lower, upper)`` for the dofs of ``u``, read again at each solve. Each is None, a number, a number for
            each component, or a Function or PETSc Vec like ``u``.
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
        bounds: tuple[Any, Any] | None = None,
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
                raise TypeError(
                    f"penalty must be a SurfaceContact, a CiarletNecas or another NonlocalTerm, not {penalty!r}."
                )
            self.terms = [as_term(term) for term in terms]
            tunings = [term.tuning for term in self.terms if term.tuning is not Tuning.NEVER]
            if Tuning.ALWAYS in tunings and len(tunings) > 1:
                raise ValueError("A SurfaceContact covers the whole boundary. Pass no second term for contact.")
            given = [deformation, *(term.y for term in self.terms)]
            views = [Deformation(y) for y in given if y is not None]
            if any(view.function is not u for view in views):
                raise ValueError("The deformation y of the penalty or the problem is not built from the unknown u.")
        self._objective = Objective(energy, u, self.terms, views[0] if views else guess_deformation(u))
        self._moduli = CellModuli(self._objective)
        self._driver, self._bounds = DRIVERS[solver], bounds
        self._coordinates = np.full(1, np.nan)
        self._prefix, self._options = petsc_options_prefix or "", dict(petsc_options or {})

    def solve(self, ensure_injective: bool = False, *, check: bool = True) -> Result:
        """Move ``u`` to a local minimum, and warn if the body then overlaps.

        Args:
            ensure_injective: Set the penalty's weight from the body's stiffness, and tighten the penalty until the
                result is injective. The penalty keeps the new parameters.
            check: Whether to run :func:`check_injectivity` on the result. ``ensure_injective`` always does.

        Raises:
            ConvergenceError: If no minimum, or no injective one, is found. After this or any other error, ``u`` and
                the penalty are as they were before.
        """
        objective = self._objective
        start, tuned = objective.dofs, self._tuned_term(ensure_injective, check)
        if on_any_rank(self._comm, not np.isfinite(start).all()):
            raise ValueError(NOT_FINITE)
        objective.move_to(start)
        begun: list[Term] = []
        try:
            result, watch = self._minimize(tuned, check, begun)
        except BaseException as error:
            objective.move_to(start)
            for term in begun:
                term.roll_back()
            if isinstance(error, ConvergenceError) and (fault := self._mesh_fault()):
                raise ConvergenceError(fault) from error
            raise
        finally:
            PETSc.garbage_cleanup(self._comm)
        for term in self.terms:
            term.commit()
        report = result.injectivity
        verdict = "" if report is None else f"; {report}"
        log(self._comm, f"Converged in {result.iterations} steps: energy {result.energy:.10g}{verdict}")
        if tuned is not None:
            return result
        can_tune = any(term.tuning is Tuning.ON_REQUEST for term in self.terms)
        remedy = "Use solve(ensure_injective=True)" if can_tune else "Add penalty=SurfaceContact(y)"
        if report is not None and not report and (fault := self._mesh_fault()):
            warn(f"The result is not proved injective. {fault}")
        elif report is not None and len(report.witness) == 2:
            warn(f"The body overlaps itself. It is {report}. {remedy}.")
        elif report is not None and report.witness and report.obstacle is None:
            warn(f"The body overlaps itself where a cell is inverted. It is {report}. Refine the mesh there.")
        elif watch.passed_through():
            warn(f"A part may have passed through another, as the penalty was too weak for the load. {remedy}.")
        return result

    def reaction(self, bcs: fem.DirichletBC | Sequence[fem.DirichletBC]) -> np.ndarray:
        """The total force that the supports of some conditions exert on the body, at the present ``u``."""
        V = self._objective.space
        bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs)
        with collective(self._comm):
            require_conditions(V, bcs)
        self.u.x.scatter_forward()
        self._objective.forget()
        forces = self._objective.forces()
        held = np.zeros(len(forces), dtype=bool)
        for bc in bcs:
            held[owned_dofs(bc)] = True
        by_node = (forces * held).reshape(-1, V.dofmap.bs)
        return self._comm.allreduce(by_node[node_kinds(V)[: len(by_node)] == 0].sum(axis=0))

    def _mesh_fault(self) -> str:
        """What is wrong with the mesh itself, or nothing."""
        place = None if self._objective.y is None else inverted_cell(self._objective.space.mesh)
        return "" if place is None else f"In the mesh, {describe_inverted(place)}"

    def _tuned_term(self, ensure_injective: bool, check: bool) -> Term | None:
        """The term that answers for the result."""
        always = [term for term in self.terms if term.tuning is Tuning.ALWAYS]
        if always and (check or ensure_injective):
            return always[0]
        on_request = [term for term in self.terms if term.tuning is Tuning.ON_REQUEST]
        if ensure_injective and len(on_request) != 1:
            raise ValueError(
                "ensure_injective=True needs exactly one CiarletNecas or a SurfaceContact: "
                "pass penalty=SurfaceContact(y)."
            )
        return on_request[0] if ensure_injective else None

    def _minimize(self, tuned: Term | None, check: bool, begun: list[Term]) -> tuple[Result, Watch]:
        objective = self._objective
        objective.forget()
        mesh = objective.space.mesh
        if on_any_rank(self._comm, not np.array_equal(self._coordinates, mesh.geometry.x)):
            objective.measure_mesh()
            self._coordinates = mesh.geometry.x.copy()
            may_float = objective.y is not None and any(term.is_stiff for term in self.terms)
            self._bodies = Bodies(objective.space, objective.identity) if may_float else None
        objective.fixed, targets = read_constraints(objective.space, self.bcs)
        if self._bounds is not None:
            objective.bounds = Bounds(objective.space, self._bounds, objective.fixed, targets)
            objective.move_to(objective.clipped(objective.dofs))
        if not np.isfinite(objective.energy()):
            raise ConvergenceError(
                "The energy is NaN or infinite at the start. Start from a state with det F > 0: for a "
                "displacement write F = grad(x + u), and if the unknown is the deformation, interpolate x into it."
            )
        watch, report = Watch(objective, strict=False), None
        with (
            closing(Options(self._prefix, self._options)) as options,
            closing(NewtonSystem(objective, options, self._bodies)) as system,
        ):
            minimizer = Minimizer(objective, system, self._driver, options)
            for term in self.terms:
                begun.append(term)
                term.begin(self._moduli, term is tuned)
            if tuned is not None:
                report = solve_injective(objective, tuned, partial(minimizer.solve, targets))
            else:
                minimizer.solve(targets, watch)
            if minimizer.iterations:
                options.warn_of_idle()
            if loose := system.loose_bodies():
                warn(loose)
        if check and report is None and objective.y is not None:
            report = injectivity.check(objective.y, [solid for term in self.terms for solid in term.solids()])
        chosen = {} if tuned is None else tuned.parameters()
        return Result(objective.energy(), objective.penalty_energy(), minimizer.iterations, report, chosen), watch
