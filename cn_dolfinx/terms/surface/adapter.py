"""The answers of surface contact to Newton's method and to the choice of increments."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from cn_dolfinx.obstacles.body import RigidBody
from cn_dolfinx.terms.adapter import Adapter, Border, Review
from cn_dolfinx.terms.base import Term
from cn_dolfinx.terms.pullback import Pullback
from cn_dolfinx.terms.surface import precision, review
from cn_dolfinx.terms.surface.faceting import Faceting
from cn_dolfinx.terms.surface.increment import Increments
from cn_dolfinx.terms.surface.multipliers import Multipliers
from cn_dolfinx.terms.surface.pullback import ContactPullback


class ContactAdapter(Adapter):
    """See :class:`Adapter`."""

    has_multipliers = follows_shape = True

    def __init__(self, term: Term, increments: Increments) -> None:
        super().__init__(term)
        self._increments = increments
        self._doubts = [Faceting().warning, precision.warning]

    @property
    def has_friction(self) -> bool:
        return self._increments.model.has_friction

    @property
    def _multipliers(self) -> Multipliers:
        increments = self._increments
        increments.multipliers = increments.multipliers or Multipliers(increments.model)
        return increments.multipliers

    def linearise(self, is_sharp: bool) -> None:
        self._multipliers.linearise(is_sharp)

    def correction(self) -> np.ndarray | float:
        tangent, plain = self._multipliers.tangent, self._increments.forces()
        forces = tangent.forces_after(np.zeros(tangent.state.pairs.normals.shape))
        return self._increments.model.boundary.y.embedding.extended(tangent.gradient_of(forces) - plain.gradient)

    def unsymmetric(self, convex: bool) -> PETSc.Mat | None:
        tangent = self._increments.tangent()
        if tangent.friction is None or not tangent.state.count:
            return None
        return self._increments.model.boundary.y.embedding.matrix(tangent.unsymmetric(convex))

    def follow(self, changes: dict[RigidBody, np.ndarray]) -> None:
        self._increments.model.rigid.changes = changes

    def body_forces(self, is_correction: bool) -> dict[RigidBody, np.ndarray]:
        model, plain = self._increments.model, self._increments.forces()
        forces = {body: pairs.forces(plain.loads) for body, pairs in model.body_pairs(plain.state.pairs).items()}
        if not is_correction or not forces:
            return forces
        state = (tangent := self._multipliers.tangent).state
        loads = state.counts[:, None] * tangent.forces_after(np.zeros(state.pairs.normals.shape))
        return {body: pairs.forces(loads) - forces[body] for body, pairs in model.body_pairs(state.pairs).items()}

    def borders(self, convex: bool, is_symmetric: bool) -> dict[RigidBody, Border]:
        model, tangent = self._increments.model, self._increments.tangent()
        if not (model.rigid.bodies and tangent.state.count and (is_symmetric or tangent.friction is not None)):
            return {}
        parts = tangent.pair_matrices(convex, is_symmetric)
        return {body: pairs.border(*parts) for body, pairs in model.body_pairs(tangent.state.pairs).items()}

    def aim(self, step: np.ndarray, way: float) -> None:
        self._multipliers.aim(self._increments.model.trace(step), way)

    def fits(self) -> bool:
        return self._multipliers.fits()

    def sharpen(self) -> bool:
        return self._multipliers.sharpen()

    def misfit_slope(self, share: float) -> float:
        return self._multipliers.misfit_slope(share)

    def revise(self, share: float) -> None:
        self._multipliers.revise(share)

    def merit(self, length: float) -> tuple[float, float]:
        return self._multipliers.merit(length)

    def advance(self, length: float) -> None:
        self._multipliers.advance(length)

    def origin(self) -> np.ndarray | None:
        model = self._increments.model
        return model.history.dofs if model.has_friction and model.flight is None else None

    def foresee(self, step: np.ndarray) -> None:
        self._increments.foresee(step)

    def restart(self) -> None:
        self._increments.multipliers = None

    def review(self) -> Review:
        return review.of_increment(self._increments.model, self._increments.tangent().friction)

    def warnings(self) -> list[str]:
        """Each kind comes once for a problem, and not for each increment."""
        model, state = self._increments.model, self._increments.forces().state
        messages = [doubt(model, state) if state.count else "" for doubt in self._doubts]
        self._doubts = [doubt for doubt, message in zip(self._doubts, messages, strict=True) if not message]
        return list(filter(None, messages))

    def resultants(self) -> list[np.ndarray]:
        forces, model = self._increments.forces(), self._increments.model
        normal = model.boundary.comm.allreduce(float(forces.state.counts @ forces.state.forces))
        return [np.array([normal]), *(forces.on_obstacle(k) for k in range(len(model.rigid.poses)))]

    def start_path(self) -> None:
        self._increments.restart_if_at_rest(self._increments.present_poses())
        self._increments.model.coefficients.read()

    @property
    def is_fresh(self) -> bool:
        return self._increments.is_fresh

    def record(self) -> Any:
        return self._increments.record()

    def pullback(self, comm: MPI.Comm) -> Pullback:
        return ContactPullback(self._increments, self._increments.obstacles)

    def snapshot(self) -> Any:
        return self._increments.snapshot()

    def return_to(self, snapshot: Any) -> None:
        self._increments.return_to(snapshot)
