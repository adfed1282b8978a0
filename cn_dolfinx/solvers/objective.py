"""The total energy and its gradient, as functions of the owned dofs."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.forms import Compiler
from cn_dolfinx.core.parallel import global_max, on_any_rank
from cn_dolfinx.meshes.cells import bounding_box, diameter
from cn_dolfinx.solvers.constraints.space import Constraints
from cn_dolfinx.solvers.linear.matrices import assemble_into, new_matrix, product
from cn_dolfinx.solvers.rigid_bodies import RigidBodies
from cn_dolfinx.solvers.safeguards.base import Safeguard
from cn_dolfinx.solvers.unknowns import Unknowns
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.joints import NO_JOINTS
from cn_dolfinx.spaces.nodes import identity_dofs
from cn_dolfinx.terms.adapter import Adapter, adapt
from cn_dolfinx.terms.pullback import Forces

ROOTS = (
    "A root or a power of 0 does that, as in principal stretches where two of them are equal. Write the energy in "
    "invariants, or add a tiny constant under the root."
)
_ROUND_OFF = 1e-10  # of a coordinate, as meshers and projections leave it
_anchored: weakref.WeakSet[Mesh] = weakref.WeakSet()


def _anchor(mesh: Mesh) -> None:
    """Keep one PETSc object on the mesh's communicator for as long as the mesh lives.

    PETSc frees its copy of a communicator with the last object on it, and copies it again, collectively, for the next.
    An object that lingers on one rank, as in a traceback, would leave the others waiting in that copy for good.
    """
    if on_any_rank(mesh.comm, mesh not in _anchored):
        _anchored.add(mesh)
        weakref.finalize(mesh, PETSc.Vec().create(mesh.comm).destroy).atexit = False


class Objective(ABC):
    """A UFL model plus nonlocal terms. Methods are collective, take owned dofs, and read the unknowns as they stand.

    Attributes:
        y: The deformation, if an unknown describes one, and ``space`` its space or else that of the first unknown.
        part: The place of that space's dofs among all. The *other* dofs, such as pressures, are marked ``is_other``.
        is_mixed: Whether there are such dofs.
        bodies: The rigid ones that move under loads, and ``joints`` those of the boundary.
        holder: The place of the function that holds them, in whose dofs the terms speak.
        tangent: The UFL form of that function's own block of the Jacobian.
        forms: One for each unknown, ``residuals`` the compiled ones, and ``tangents`` their blocks of derivatives.
        has_own_jacobian: Whether the user has given those.
        adapters: Of the user's terms, which are ``given_adapters``, and then of the safeguards.
        constraints: Those of the present increment.
        is_stiff: Whether a term needs its coupling in each factorisation.
        is_symmetric: Whether each Jacobian of the UFL model so far has been, on the free dofs.
        identity: The owned dofs ``(nodes, dim)`` of the function x in ``space``.
        length: The size of the body.
    """

    has_energy, is_symmetric, names = False, True, ("residual", "Jacobian")
    has_own_jacobian = False

    def __init__(
        self,
        residuals: Sequence[Any],
        tangents: Sequence[Sequence[Any]],
        unknowns: Unknowns,
        adapters: Sequence[Adapter],
        y: Deformation | None,
        compiler: Compiler,
    ) -> None:
        self.unknowns, self.adapters, self.y, self.compiler = unknowns, list(adapters), y, compiler
        self.terms = [adapter.term for adapter in adapters]
        self.given_adapters = adapters
        self._safeguards: list[Safeguard] = []
        self.is_stiff = any(term.is_stiff for term in self.terms)
        self.comm, self.sizes = unknowns.comm, unknowns.sizes
        index = 0 if y is None else unknowns.index(y) or 0
        self.space = unknowns.functions[0].function_space if y is None else y.space
        self.holder = unknowns.embedding(index)
        self.part = self.holder if y is None else y.embedding.within(self.holder, self.sizes[0])
        self.is_other = self.part.extended(np.ones(len(self.part.places))) == 0
        self.is_other[unknowns.tail] = False
        self.is_mixed, self.joints = (
            len(unknowns.functions) > 1 or (y is not None and not y.embedding.is_whole),
            NO_JOINTS,
        )
        self.bodies = RigidBodies([], unknowns, self.holder, adapters)
        _anchor(self.space.mesh)
        self.tangent = tangents[index][index]
        self.forms = residuals
        self.residuals, self.tangents = compiler.compile(residuals), compiler.compile(tangents)
        self.constraints = Constraints()
        self._locals = [la.vector(each.x.index_map, each.x.block_size) for each in unknowns.functions]
        self._known: tuple[np.ndarray, np.ndarray] | None = None

    def add(self, safeguard: Safeguard) -> None:
        """One more term."""
        self._safeguards.append(safeguard)
        self.adapters.append(adapt(safeguard, safeguard))
        self.terms.append(safeguard)

    def acting(self) -> list[Adapter]:
        """The adapters of the terms that are not idle at the present state."""
        return [each for each in self.adapters if not each.is_idle]

    def measure_mesh(self) -> None:
        """Take what depends on the mesh's coordinates."""
        V = self.space
        self.identity, self.length = identity_dofs(V)[: V.dofmap.index_map.size_local], diameter(V.mesh)
        self.round_off = _ROUND_OFF * abs(bounding_box(V.mesh)).max()

    @property
    def has_friction(self) -> bool:
        """Whether any term has."""
        return any(each.has_friction for each in self.adapters)

    @property
    def dofs(self) -> np.ndarray:
        """A copy of the owned dofs."""
        return self.unknowns.values()

    @property
    def undeformed(self) -> np.ndarray:
        """The owned dofs with which y = x, and the other ones as they stand."""
        dofs = self.dofs
        dofs[self.part.places] = 0 if self.y is None or self.y.is_displacement else self.identity.ravel()
        dofs[self.unknowns.tail] = 0
        return dofs

    def positions(self) -> np.ndarray:
        """The owned dofs ``(nodes, dim)`` of y."""
        return self.identity + self.part.restricted(self.dofs - self.undeformed).reshape(self.identity.shape)

    def move_to(self, dofs: np.ndarray) -> None:
        """Set the unknowns."""
        self.unknowns.assign(dofs)
        if self.y is not None and not self.y.embedding.is_whole:
            self.y.update()

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """A PETSc view of owned dofs, which the caller destroys."""
        block = 1 if self.is_mixed else self.space.dofmap.bs
        return PETSc.Vec().createWithArray(values, self.sizes, bsize=block, comm=self.comm)

    def applied(self, operator: Callable[[PETSc.Vec, PETSc.Vec], None], values: np.ndarray) -> np.ndarray:
        """What a call such as ``matrix.mult`` makes of owned dofs."""
        given, product = self.vector(values), self.vector(result := np.empty(len(values)))
        operator(given, product)
        given.destroy()
        product.destroy()
        return result

    def times(self, matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
        """The product with a matrix."""
        if (size := matrix.getLocalSize()[0]) == len(values) and not self.unknowns.tail_size:
            return self.applied(matrix.mult, values)
        return self.padded(product(matrix, np.ascontiguousarray(values[:size])))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values at the dofs of the functions, or at all, with zeros for those that they lack."""
        return values if len(values) == self.sizes[0] else np.pad(values, (0, self.sizes[0] - len(values)))

    def new_matrix(self) -> PETSc.Mat:
        """For :meth:`assemble`. It has the dofs of the functions alone."""
        return new_matrix(self.tangents[0][0]) if len(self.tangents) == 1 else petsc.create_matrix(self.tangents)

    def assemble(self, matrix: PETSc.Mat) -> None:
        """Replace the entries of a matrix by the derivative of :meth:`local_forces`."""
        assemble_into(matrix, self.tangents[0][0] if len(self.tangents) == 1 else self.tangents)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """The inner product over all ranks."""
        # Not BLAS, which would start threads beside the other ranks.
        return self.comm.allreduce(float(np.einsum("i,i", a, b)))

    def largest(self, values: np.ndarray) -> float:
        """The maximum norm over all ranks."""
        return global_max(self.comm, abs(values))

    def penalty_energy(self) -> float:
        """The sum of the nonlocal terms."""
        return sum((term.energy() for term in self.terms), self.bodies.energy())

    def distance(self, step: np.ndarray) -> float:
        """The maximum norm of the displacement in a step."""
        return self.largest(step[~self.is_other] if self.is_mixed else step)

    @abstractmethod
    def local_energy(self) -> float:
        """The energy of the UFL model, or what stands in for it."""

    def settle(self) -> None:
        """Take note that the present state is an iterate, from which trials set out."""
        return

    def energy(self) -> float:
        """The total energy, which is inf where that of the UFL model is not finite."""
        local = self.local_energy()
        return local + self.penalty_energy() if np.isfinite(local) else np.inf

    def local_forces(self) -> np.ndarray:
        """The residual of the UFL model."""
        dofs = self.dofs
        if self._known is None or on_any_rank(self.comm, not np.array_equal(dofs, self._known[0])):
            for local, form in zip(self._locals, self.residuals, strict=True):
                local.array[:] = 0
                fem.assemble_vector(local.array, form)
                local.scatter_reverse(la.InsertMode.add)
            owned = zip(self._locals, np.diff(self.unknowns.starts), strict=True)
            self._known = dofs, self.padded(np.concatenate([local.array[:size] for local, size in owned]))
        return self._known[1].copy()

    def forget(self) -> None:
        """Drop what is kept, as constants or coefficients of the model may have changed."""
        self._known = None
        for safeguard in self._safeguards:
            safeguard.forget()

    def forces(self) -> np.ndarray:
        """The derivative of the total energy in all dofs, also the fixed ones."""
        forces = self.local_forces() + self.penalty_gradient()
        return forces + self.bodies.loads() + self.bodies.contact_forces() if self.bodies else forces

    def penalty_gradient(self) -> np.ndarray:
        """The derivative of the nonlocal terms."""
        return self.holder.extended(sum((each.forces() for each in self.acting()), np.zeros(len(self.holder.places))))

    def penalty_gradient_size(self) -> float:
        """Its maximum norm."""
        return self.largest(self.penalty_gradient())

    def term_hessians(self, convex: bool) -> list[PETSc.Mat]:
        """Their second derivatives, which the caller destroys."""
        hessians = [self.holder.matrix(each.term.hessian_operator(convex)) for each in self.acting()]
        return [*hessians, *self.body_matrices(convex, is_symmetric=True)]

    def body_matrices(self, convex: bool, is_symmetric: bool) -> list[PETSc.Mat]:
        """The rows and columns of the rigid bodies in those, or in the next, if there are any."""
        corners, linkage = {}, self.constraints.linkage
        if linkage is not None and linkage.bodies and is_symmetric and not convex:
            corners = dict(zip(linkage.bodies, linkage.turning_stiffness(self.forces()), strict=True))
        return [*filter(None, [self.bodies.matrix(convex, is_symmetric, corners)])] if self.bodies else []

    def unsymmetric_parts(self, convex: bool) -> list[PETSc.Mat]:
        """What friction adds to those."""
        parts = filter(None, (each.unsymmetric(convex) for each in self.adapters))
        return [*map(self.holder.matrix, parts), *self.body_matrices(convex, is_symmetric=False)]

    def term_couplings(self, convex: bool) -> list[PETSc.Mat | None]:
        """The second derivatives as matrices, from those that offer one."""
        couplings = [term.preconditioner_matrix(convex) for term in self.terms]
        return [None if each is None else self.holder.matrix(each) for each in couplings]

    def term_motions(self) -> list[np.ndarray]:
        """The changes of their gradients, as their own parts go the rest of their way."""
        return [self.holder.extended(each) for term in self.terms if (each := term.motion_gradient()) is not None]

    def gradient(self) -> np.ndarray:
        """The derivative in the free dofs, and zero in the others."""
        return self.constraints.project(self.forces())

    def require_finite(self, gradient: np.ndarray) -> None:
        """Raise unless the present gradient is finite."""
        if not on_any_rank(self.comm, not np.isfinite(gradient).all()):
            return
        if on_any_rank(self.comm, not np.isfinite(self.constraints.project(self.local_forces())).all()):
            raise ConvergenceError(f"The {self.names[0]} is NaN or infinite. {ROOTS}", Reason.NOT_FINITE)
        raise ConvergenceError(
            "The energy or the gradient of a term in `penalty` is NaN or infinite.", Reason.NOT_FINITE
        )

    def for_terms(self, step: np.ndarray) -> np.ndarray:
        """The part of a step that the terms act on, once they know how the rigid bodies move in it."""
        self.bodies.follow(step)
        return self.holder.restricted(step)

    def of_pullback(self, forces: Forces) -> np.ndarray:
        """A term's derivatives, at all owned dofs."""
        at_dofs = self.holder.extended(np.broadcast_to(forces.dofs, len(self.holder.places)))
        return at_dofs + self.bodies.spread(forces.bodies or {})

    def unscaled(self, weights: np.ndarray) -> np.ndarray:
        """From weights on :meth:`local_forces`, those on the user's forms."""
        return weights

    def safe_step(self, step: np.ndarray, with_motion: bool = False) -> float:
        """The fraction of a step that all nonlocal terms allow; ``with_motion``, while their own parts move."""
        vector = (
            self.vector(step)
            if self.holder.is_whole
            else PETSc.Vec().createWithArray(self.for_terms(step), comm=self.comm)
        )
        limits = [term.safe_motion if with_motion else term.safe_step for term in self.terms]
        fraction = min((limit(vector) for limit in limits), default=1.0)
        vector.destroy()
        return fraction
