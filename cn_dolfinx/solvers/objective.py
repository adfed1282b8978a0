"""The total energy and its gradient, as functions of a PETSc vector of the owned dofs."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.forms import compile_form
from cn_dolfinx.core.parallel import global_max, on_any_rank
from cn_dolfinx.meshes.cells import diameter
from cn_dolfinx.solvers.bounds import Bounds
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.nodes import dof_sizes, identity_dofs
from cn_dolfinx.terms.base import Term

ROOTS = (
    "A root or a power of 0 does that, as in principal stretches where two of them are equal. Write the energy in "
    "invariants, or add a tiny constant under the root."
)
_anchored: weakref.WeakSet[Mesh] = weakref.WeakSet()


def _anchor(mesh: Mesh) -> None:
    """Keep one PETSc object on the mesh's communicator for as long as the mesh lives.

    PETSc frees its copy of a communicator with the last object on it, and copies it again, collectively, for the next.
    An object that lingers on one rank, as in a traceback, would leave the others waiting in that copy for good.
    """
    if on_any_rank(mesh.comm, mesh not in _anchored):
        _anchored.add(mesh)
        weakref.finalize(mesh, PETSc.Vec().create(mesh.comm).destroy).atexit = False


class Objective:
    """A UFL energy plus nonlocal terms. Methods are collective, take owned dofs, and read ``u`` as it stands.

    Attributes:
        y: The deformation, if the unknown describes one.
        fixed: The owned dofs that Dirichlet conditions fix.
        bounds: Those on the dofs, if there are any.
        identity: The owned dofs ``(nodes, dim)`` of the function x.
        length: The size of the body.
    """

    def __init__(self, energy: ufl.Form, u: fem.Function, terms: Sequence[Term], y: Deformation | None) -> None:
        self.u, self.terms, self.y = u, terms, y
        self.space = V = u.function_space
        self.comm = V.mesh.comm
        self.sizes = dof_sizes(V)
        _anchor(V.mesh)
        residual = ufl.derivative(energy, u, ufl.TestFunction(V))
        self._energy = compile_form(energy, self.comm)
        self._residual = compile_form(residual, self.comm)
        self.tangent = ufl.derivative(residual, u, ufl.TrialFunction(V))
        self.hessian = compile_form(self.tangent, self.comm)
        self.has_facet_coupling = bool(energy.integrals_by_type("interior_facet"))
        self.bounds: Bounds | None = None
        self.fixed = np.empty(0, dtype=np.int64)
        self._local = la.vector(V.dofmap.index_map, V.dofmap.bs)
        self._local_at = np.full(1, np.nan)
        self.measure_mesh()

    def measure_mesh(self) -> None:
        """Take what depends on the mesh's coordinates."""
        V = self.space
        self.identity, self.length = identity_dofs(V)[: V.dofmap.index_map.size_local], diameter(V.mesh)

    @property
    def dofs(self) -> np.ndarray:
        """A copy of the owned dofs of ``u``."""
        return self.u.x.array[: self.sizes[0]].copy()

    @property
    def undeformed(self) -> np.ndarray:
        """The owned dofs with which y = x."""
        return self.identity.ravel() * (self.y is not None and not self.y.is_displacement)

    def move_to(self, dofs: np.ndarray) -> None:
        """Set ``u``."""
        self.u.x.array[: self.sizes[0]] = dofs
        self.u.x.scatter_forward()

    def vector(self, values: np.ndarray) -> PETSc.Vec:
        """A PETSc view of owned dofs, which the caller destroys."""
        return PETSc.Vec().createWithArray(values, self.sizes, bsize=self.space.dofmap.bs, comm=self.comm)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """The inner product over all ranks."""
        # Not BLAS, which would start threads beside the other ranks.
        return self.comm.allreduce(float(np.einsum("i,i", a, b)))

    def largest(self, values: np.ndarray) -> float:
        """The maximum norm over all ranks."""
        return global_max(self.comm, abs(values))

    def penalty_energy(self) -> float:
        """The sum of the nonlocal terms."""
        return sum((term.energy() for term in self.terms), 0.0)

    def energy(self) -> float:
        """The total energy, which is inf where the UFL energy is not finite."""
        local = self.comm.allreduce(fem.assemble_scalar(self._energy))
        return local + self.penalty_energy() if np.isfinite(local) else np.inf

    def local_forces(self) -> np.ndarray:
        """The derivative of the UFL energy."""
        dofs = self.u.x.array
        if on_any_rank(self.comm, not np.array_equal(dofs, self._local_at)):
            self._local.array[:] = 0
            fem.assemble_vector(self._local.array, self._residual)
            self._local.scatter_reverse(la.InsertMode.add)
            self._local_at = dofs.copy()
        return self._local.array[: self.sizes[0]].copy()

    def forget(self) -> None:
        """Drop what is kept, as constants or coefficients of the energy may have changed."""
        self._local_at = np.full(1, np.nan)

    def forces(self) -> np.ndarray:
        """The derivative of the total energy in all dofs, also the fixed ones."""
        return self.local_forces() + self.penalty_gradient()

    def penalty_gradient(self) -> np.ndarray:
        """The derivative of the nonlocal terms."""
        total = np.zeros(self.sizes[0])
        for term in self.terms:
            part = term.gradient()
            total += part.array_r
            part.destroy()
        return total

    def gradient(self) -> np.ndarray:
        """The derivative in the free dofs, and zero in the others."""
        gradient = self.forces()
        gradient[self.fixed] = 0
        return gradient

    def require_finite(self) -> None:
        """Raise unless the energy and its gradient are finite."""
        if on_any_rank(self.comm, not np.isfinite(np.delete(self.local_forces(), self.fixed)).all()):
            raise ConvergenceError(f"The gradient of the energy is NaN or infinite. {ROOTS}")
        if not np.isfinite(self.penalty_energy()) or on_any_rank(self.comm, not np.isfinite(self.gradient()).all()):
            raise ConvergenceError("The energy or the gradient of a term in `penalty` is NaN or infinite.")

    def clipped(self, dofs: np.ndarray) -> np.ndarray:
        """The nearest dofs within the bounds."""
        return dofs if self.bounds is None else self.bounds.clipped(dofs)

    def held(self, dofs: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The dofs that a gradient presses against their bounds."""
        return self.fixed[:0] if self.bounds is None else self.bounds.held(dofs, gradient, self.largest(dofs))

    @contextmanager
    def holding(self, dofs: np.ndarray) -> Iterator[None]:
        """Count more dofs as fixed, for a while."""
        fixed, self.fixed = self.fixed, np.union1d(self.fixed, dofs)
        try:
            yield
        finally:
            self.fixed = fixed

    def adapt_terms(self, is_balanced: bool) -> bool:
        """Show the terms an iterate, and tell whether the energy has changed."""
        return any([term.update(is_balanced) for term in self.terms])

    def safe_step(self, step: np.ndarray, with_motion: bool = False) -> float:
        """The fraction of a step that all nonlocal terms allow; ``with_motion``, while their own parts move."""
        vector = self.vector(step)
        limits = [term.safe_motion if with_motion else term.safe_step for term in self.terms]
        fraction = min((limit(vector) for limit in limits), default=1.0)
        vector.destroy()
        return fraction
