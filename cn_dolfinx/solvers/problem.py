"""What the two problems share: the terms, a solve that can be taken back, its verdict, and reactions."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from functools import partial
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.log import log, quiet
from cn_dolfinx.core.parallel import collective, on_any_rank, warn
from cn_dolfinx.injectivity import check as injectivity
from cn_dolfinx.meshes.cells import diameter
from cn_dolfinx.meshes.validity import describe_inverted, inverted_cell
from cn_dolfinx.obstacles.body import RigidBody
from cn_dolfinx.solvers.adjoint.derivative import Adjoint
from cn_dolfinx.solvers.adjoint.path import State
from cn_dolfinx.solvers.attempts import solve_injective
from cn_dolfinx.solvers.constraints.conditions import Conditions, dirichlet_only, listed
from cn_dolfinx.solvers.constraints.dirichlet import require_conditions
from cn_dolfinx.solvers.linear.floating import Bodies
from cn_dolfinx.solvers.material import CellModuli
from cn_dolfinx.solvers.newton.control import Control
from cn_dolfinx.solvers.newton.drivers import Driver
from cn_dolfinx.solvers.newton.increment import Increment
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.solvers.result import Result
from cn_dolfinx.solvers.rigid_bodies import RigidBodies
from cn_dolfinx.solvers.safeguards.folds import FoldBarrier
from cn_dolfinx.solvers.safeguards.turns import TurnHold
from cn_dolfinx.solvers.unknowns import Unknowns
from cn_dolfinx.spaces.control_points import determinant_net
from cn_dolfinx.spaces.deformation import NOT_FINITE, Deformation, guess_deformation
from cn_dolfinx.terms.adapter import adapt
from cn_dolfinx.terms.base import NonlocalTerm, Term, Tuning, as_term
from cn_dolfinx.terms.ciarlet_necas.watch import Watch
from cn_dolfinx.terms.surface.term import SurfaceContact


class Problem(ABC):
    """The base of :class:`MinimizationProblem` and :class:`NonlinearProblem`, which set an objective and a driver.

    Attributes:
        u: The unknown as given, and ``functions`` as a list.
        control: For ``step_load`` alone.
    """

    def __init__(
        self, u: Any, penalty: Any, bcs: Any, deformation: Any, prefix: str, options: Mapping[str, Any] | None
    ) -> None:
        self.u, self.penalty, self.functions = u, penalty, list(u) if isinstance(u, list | tuple) else [u]
        self.bcs, mesh = listed(bcs), self.functions[0].function_space.mesh
        self._comm = mesh.comm
        terms = list(penalty) if isinstance(penalty, Sequence) else [] if penalty is None else [penalty]
        with collective(self._comm):
            require_conditions(Unknowns(self.functions), dirichlet_only(self.bcs))
            self._conditions = Conditions(self.bcs)
            if not all(isinstance(term, NonlocalTerm) for term in terms):
                raise TypeError(
                    f"penalty must be a SurfaceContact, a CiarletNecas or another NonlocalTerm, not {penalty!r}."
                )
            self.terms = [as_term(term) for term in terms]
            self._adapters = list(map(adapt, terms, self.terms))
            tunings = [term.tuning for term in self.terms if term.tuning is not Tuning.NEVER]
            if Tuning.ALWAYS in tunings and len(tunings) > 1:
                raise ValueError("A SurfaceContact covers the whole boundary. Pass no second term for contact.")
        self._contact = next((term for term in terms if isinstance(term, SurfaceContact)), None)
        self._conditions.is_axisymmetric = self._contact is not None and self._contact.is_axisymmetric
        obstacles = () if self._contact is None else self._contact.obstacles
        self._rigid = [*dict.fromkeys([*self._conditions.bodies, *(k for k in obstacles if isinstance(k, RigidBody))])]
        for body in self._rigid:
            if self._conditions.is_axisymmetric and body.freedoms.is_free[[0, 2]].any():
                raise ValueError(
                    "A body of revolution moves along its axis alone. Pass force=(None, f), and no moment."
                )
            body.freedoms.lengths = np.where(np.arange(len(body.freedoms)) < body.dim, 1.0, diameter(mesh))
        self._unknowns = Unknowns(self.functions, self._conditions.freedoms + [body.freedoms for body in self._rigid])
        with collective(self._comm):
            views = [Deformation(y) for y in (deformation, *(term.y for term in self.terms)) if y is not None]
        holders = {self._unknowns.index(view) for view in views}
        if None in holders or len(holders) > 1:
            raise ValueError("The deformation y of the penalty or the problem is not built from the unknown u.")
        self._y = views[0] if views else guess_deformation(self.functions)
        self._coordinates, self._has_compared_kinds = np.full(1, np.nan), False
        self._adjoint: Adjoint | None = None
        self._bodies: Bodies | None = None
        self._kept: tuple[np.ndarray, np.ndarray] | None = None
        self._prefix, self._options = prefix or "", dict(options or {})

    def _set_objective(self, objective: Objective) -> None:
        self._objective, self._moduli, self.control = objective, CellModuli(objective), Control(objective)
        self._conditions.require_on(objective)
        objective.bodies = RigidBodies(self._rigid, self._unknowns, objective.holder, self._adapters)
        if self._conditions.joints and any(term.tuning is Tuning.ON_REQUEST for term in self.terms):
            warn("CiarletNecas sees no periodic images, and pushes tied parts apart. Use SurfaceContact.")
        self._join()
        if self._y is not None and (self._contact is not None or self._conditions.couplings):
            objective.measure_mesh()
        if self._contact is not None and (y := self._y) is not None:
            if (net := determinant_net(y.mesh.basix_cell(), y.degree)) is not None:
                moduli = partial(self._moduli.resisting_moduli, self._contact.is_axisymmetric)
                self.control.barrier = FoldBarrier(y, net, moduli)
                objective.add(self.control.barrier)
            self.control.hold = TurnHold()
            objective.add(self.control.hold)

    def _join(self) -> None:
        """Another problem may have given the contact its own joints."""
        joints = self._conditions.joints
        self._objective.joints = joints if self._contact is None else self._contact.join(joints)

    def _given_bounds(self) -> Any:
        return None

    @abstractmethod
    def _driver(self, options: Options) -> AbstractContextManager[Driver]:
        """For one solve."""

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
                raise error.reworded(fault, Reason.INVERTED) from error
            raise
        finally:
            PETSc.garbage_cleanup(self._comm)
        self._record()
        for adapter in self._adapters:
            (adapter.term.roll_back if self.control.is_trial and not adapter.has_friction else adapter.term.commit)()
        self.control.keep_tail()
        if self.control.is_trial:
            return result
        report = result.injectivity
        verdict = "" if report is None else f"; {report}"
        energy = f": energy {result.energy:.10g}" * objective.has_energy
        log(self._comm, f"Converged in {result.iterations} steps{energy}{verdict}")
        self.control.log_barrier()
        for message in [message for adapter in self._adapters for message in adapter.warnings()]:
            warn(message)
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

    def _record(self) -> None:
        control, objective = self.control, self._objective
        state = State(objective.dofs, [adapter.record() for adapter in objective.adapters])
        if control.load is not None:
            load, share = control.load
            state = replace(state, first=control.first, load=(load, load.value.copy()), share=share)
        control.path = control.path.followed_by(state)

    def derivative(self, objective: Any, controls: Any) -> Any:
        """The derivatives of a quantity at the last solution, by the adjoint method.

        Args:
            objective: A scalar UFL form, or ``(support or obstacle, axis)`` for a force; weights for all axes may stand
                for the axis. After ``step_load(keep_path=True)``, a list with one or None for each value is their sum.
            controls: Constants, Functions, or the mesh for its shape; or one of them alone.

        Returns:
            For each control an array, or a Function of the derivatives by its dofs or by the mesh's nodes.

        Raises:
            ValueError: If ``u`` is not the last solution, its history is not known, or nothing depends on a control.
            ConvergenceError: If the Jacobian is singular.
        """
        if self._y is None:
            raise ValueError("No unknown is a displacement or a deformation, which a derivative needs.")
        is_alone = not isinstance(controls, Iterable) or isinstance(controls, fem.Constant | fem.Function)
        obstacles = () if self._contact is None else self._contact.obstacles
        self._adjoint = self._adjoint or Adjoint(self.control, self._conditions, obstacles)
        try:
            with closing(Options(self._prefix, self._options)) as options, quiet():
                options.drop(r"ksp_\w+")
                wanted = [controls] if is_alone else list(controls)
                found = self._adjoint.derivative(objective, wanted, self.bcs, self._read_conditions, options)
        finally:
            PETSc.garbage_cleanup(self._comm)
        return found[0] if is_alone else found

    def reaction(self, bcs: Any) -> np.ndarray:
        """The total force that the supports of some conditions exert on the body, at the present ``u``.

        That of a :class:`Tie` between two parts acts on the upper or right one. That of a :class:`RigidBody` is the sum
        of its contact and its ties. A :class:`Periodic` gives the mean first Piola stress.
        """
        objective = self._objective
        if isinstance(bcs, RigidBody):
            ties = [each for each in self._conditions.couplings if each.body is bcs]
            if bcs not in self._rigid:
                raise ValueError("This RigidBody is neither an obstacle of the problem nor tied to its mesh.")
            is_obstacle = self._contact is not None and bcs in self._contact.obstacles
            return self.reaction(ties) - (self._contact.force_on(bcs) if self._contact and is_obstacle else 0)
        if self._conditions.couplings and objective.constraints.linkage is None:
            self._read_conditions()
        return self._comm.allreduce(self._conditions.reaction_weights(objective, listed(bcs)) @ self._forces())

    def _read_conditions(self) -> None:
        objective = self._objective
        objective.constraints = self._conditions.read(objective, self.bcs, self._given_bounds())
        with collective(self._comm):
            objective.bodies.begin(self._conditions.bodies)

    def _forces(self) -> np.ndarray:
        objective = self._objective
        if self._kept is not None and not on_any_rank(self._comm, not np.array_equal(objective.dofs, self._kept[0])):
            return self._kept[1]
        objective.move_to(objective.dofs)
        objective.forget()
        return objective.forces()

    def keep_reactions(self) -> None:
        """Let :meth:`reaction` answer as it does now until ``u`` changes, though the model's history moves on."""
        self._kept = None
        self._kept = self._objective.dofs, self._forces()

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
        self._kept = None
        mesh = objective.space.mesh
        if on_any_rank(self._comm, not np.array_equal(self._coordinates, mesh.geometry.x)):
            if tuned is not None and (fault := self._mesh_fault()):
                raise ConvergenceError(fault, Reason.INVERTED)
            if objective.y is not None or objective.has_energy:
                objective.measure_mesh()
            self._coordinates = mesh.geometry.x.copy()
            self._bodies = None
        self._join()
        self._read_conditions()
        if self._bodies is None and objective.y is not None and objective.is_stiff:
            self._bodies = Bodies(objective)
        self.control.first_step, self.control.first = self.control.steps, None
        self.control.restart_if_at_rest()
        objective.move_to(objective.constraints.clipped(objective.dofs))
        watch = Watch(objective, strict=False)
        report = self._iterate(tuned, watch, begun)
        if check and report is None and objective.y is not None and not self.control.is_trial:
            report = injectivity.check(
                objective.y, [solid for term in self.terms for solid in term.solids()], objective.joints
            )
        chosen, energy = (
            {} if tuned is None else tuned.parameters(),
            objective.energy() if objective.has_energy else math.nan,
        )
        of_terms = sum((term.energy() for term in self.terms), 0.0)
        return Result(energy, of_terms, self.control.steps - self.control.first_step, report, chosen), watch

    def _iterate(self, tuned: Term | None, watch: Watch, begun: list[Term]) -> injectivity.Report | None:
        """The report, if one has been needed."""
        objective, report = self._objective, None
        if not np.isfinite(objective.energy()):
            raise ConvergenceError(
                f"The {'energy' if objective.has_energy else 'residual'} is NaN or infinite at the start. Start from a "
                "state with det F > 0: for a displacement write F = grad(x + u), and if the unknown is the "
                "deformation, interpolate x into it.",
                Reason.NOT_FINITE,
            )
        with (
            closing(Options(self._prefix, self._options)) as options,
            self._driver(options) as driver,
            closing(Increment(objective, options, driver, self._bodies, self.control)) as increment,
        ):
            if self._contact is not None and not self._has_compared_kinds:
                self._has_compared_kinds = True
                if message := increment.mismatch(self._contact.is_axisymmetric):
                    warn(message)
            for term in self.terms:
                begun.append(term)
                term.begin(self._moduli, term is tuned)
            if tuned is None or (self.control.is_trial and tuned.tuning is Tuning.ALWAYS):
                increment.solve(watch)
            else:
                report = solve_injective(objective, tuned, increment.solve)
            if self.control.steps > self.control.first_step:
                options.warn_of_idle()
            if not self.control.is_trial and (loose := increment.loose_bodies()):
                warn(loose)
        return report
