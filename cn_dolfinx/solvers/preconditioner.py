"""A positive definite approximation of the Hessian, factorised or under multigrid."""

import itertools

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.meshes.cells import SIMPLICES, boundary_sides
from cn_dolfinx.solvers.factor import Factor
from cn_dolfinx.solvers.matrices import add_blocks, add_diagonal, cut_off, diagonal_of
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.nodes import node_kinds

# Of the diagonal. It gives a part that nothing holds yet some stiffness, and is lost beside any other.
LEAST_SHIFT = 1e-13
FIRST_SHIFT = 1e-8  # a smaller one mends no indefinite matrix
SHIFT_STEP = 10  # each try costs a factorisation
GREATEST_SHIFT = 1e3  # makes any matrix of finite elements diagonally dominant
_MINIMUM_FILL = 2  # MUMPS's number for the ordering AMF
_LOW_RANK, _BY_DIAGONAL = 2, 1  # and those for a factor in low-rank blocks, and for the scaling that frees it of units
_DROPPED = 1e-12  # of the diagonal; so near round-off that the signs of the pivots stay true
_MOST_FACTORISED = 100_000  # unknowns of a solid
_MOST_FACTORISED_THIN = 500_000  # and of thin walls in contact, which then need about 13 GB
_THIN = 0.5  # the share of the vertices on the boundary, in a wall that is three cells thick


def _rigid_modes(objective: Objective) -> PETSc.NullSpace:
    x, dim = objective.identity, objective.identity.shape[1]
    modes = [np.outer(node_kinds(objective.space)[: len(x)] == 0, axis) for axis in np.eye(dim)]
    for a, b in itertools.combinations(range(dim), 2):
        modes.append(np.outer(x[:, a], np.eye(dim)[b]) - np.outer(x[:, b], np.eye(dim)[a]))
    vectors: list[PETSc.Vec] = []
    for mode in modes:
        vector = objective.vector(mode.ravel())
        for other in 2 * vectors:
            vector.axpy(-vector.dot(other), other)
        vector.normalize()
        vectors.append(vector)
    return PETSc.NullSpace().create(vectors=vectors, comm=objective.comm)


def _is_thin(mesh: Mesh) -> bool:
    """Thin walls give a factor little fill, and multigrid a slow convergence."""
    # By Euler's formula, a surface has a vertex for each quadrilateral, or for two triangles.
    outer = mesh.comm.allreduce(len(boundary_sides(mesh)[0])) / (2 if mesh.topology.cell_type in SIMPLICES else 1)
    return outer > _THIN * mesh.topology.index_map(0).size_global


def _choose(objective: Objective, options: Options) -> None:
    V = objective.space
    # Aggregation does not suit fourth-order terms, which BFS or integrals over inner facets are a sign of.
    second_order = not is_bfs(V) and not objective.tangent.integrals_by_type("interior_facet")
    is_stiff, unknowns = any(term.is_stiff for term in objective.terms), objective.sizes[1]
    large = V.mesh.topology.dim == 3 and unknowns > _MOST_FACTORISED and second_order
    large = large and not (is_stiff and unknowns <= _MOST_FACTORISED_THIN and _is_thin(V.mesh))
    options.set_defaults(pc_type="gamg" if large and "pc_factor_mat_solver_type" not in options else "cholesky")
    if V.mesh.topology.dim == 2 and options["pc_type"] == "cholesky" and is_stiff:
        # Contact changes the pattern, and in a plane nested dissection takes longer to order it than to factorise.
        options.set_defaults(mat_mumps_icntl_7=_MINIMUM_FILL)
    if V.mesh.topology.dim == 3 and options["pc_type"] == "cholesky":
        # On whole fronts MUMPS calls GEMMT, which in OpenBLAS is five times slower than GEMM on low-rank blocks.
        options.set_defaults(mat_mumps_icntl_35=_LOW_RANK, mat_mumps_cntl_7=_DROPPED, mat_mumps_icntl_8=_BY_DIAGONAL)
    if options["pc_type"] == "gamg":
        options.set_defaults(pc_gamg_coarse_eq_limit=2000, mg_coarse_sub_pc_factor_shift_type="nonzero")


class Preconditioner:
    """The local Hessian, plus the terms' blocks or their whole coupling, plus a multiple of the diagonal.

    The rows and columns of fixed dofs are cut off from the others. Methods are collective.

    Attributes:
        diagonal: The size of the local Hessian's diagonal entries, all positive.
        coupled: Whether the matrix holds the coupling by contact. Otherwise it has the local Hessian's sparsity.
    """

    def __init__(self, objective: Objective, options: Options, pattern: PETSc.Mat, operator: PETSc.Mat) -> None:
        self._objective = objective
        self._matrix = pattern.copy()
        self.diagonal, self.coupled = np.ones(objective.sizes[0]), False
        self._shift, self._needed, self._was_convex = LEAST_SHIFT, 0.0, True
        _choose(objective, options)
        self._factor = Factor(objective.comm, options, operator, self._matrix)
        self.pc, self.is_direct = self._factor.pc, self._factor.is_direct
        self._modes = None if self.is_direct or objective.y is None else _rigid_modes(objective)

    @property
    def is_definite(self) -> bool:
        """Whether the factor proves that the matrix needs no shift to be positive definite."""
        return self._shift == LEAST_SHIFT and self._factor.counts_pivots

    def rebuild(self, local: PETSc.Mat, drag: np.ndarray | float, couple: bool, exact: bool, either: bool) -> None:
        """Set up for the present state.

        Args:
            local: The local Hessian.
            drag: What to add to its diagonal.
            couple: Take the coupling by contact from the terms that offer it.
            exact: Try that coupling with its negative stiffness first.
            either: Try first whichever of the two couplings has served last.
        """
        sizes = abs(diagonal_of(local))
        self.diagonal = np.where(sizes > 0, sizes, self._objective.largest(sizes) or 1.0)
        was_shifted, self._shift = self._shift == self._needed, max(self._shift / SHIFT_STEP, LEAST_SHIFT)
        added = self._shift * self.diagonal + drag
        added[self._objective.fixed] = self.diagonal[self._objective.fixed]
        if not self._factor.counts_pivots:
            choices = [True]
        elif not either:
            choices = [False, True] if exact else [True]
        elif was_shifted:
            # Where the body itself has been unstable, one try is enough.
            choices = [not exact]
        else:
            # Under a high pressure, the turning of the contact forces is what keeps the body's own stiffness positive.
            choices = [self._was_convex, not self._was_convex]
        for convex in choices:
            self._compose(local, couple, convex)
            if self._set_up(added):
                self._was_convex = convex
                return
            if not self.coupled:
                break
        # The negative stiffness of a point next to a vertex has no bound, and no shift would outweigh it.
        if self.coupled and not convex:
            self._compose(local, couple, convex=True)
            add_diagonal(self._matrix, added)
        self.stiffen()

    def _compose(self, local: PETSc.Mat, couple: bool, convex: bool) -> None:
        objective = self._objective
        couplings = objective.term_couplings(convex) if couple else [None] * len(objective.terms)
        was_coupled, self.coupled = self.coupled, any(each is not None for each in couplings)
        if was_coupled or self.coupled:
            self._matrix.destroy()
            self._matrix = local.copy()
        else:
            # A term's blocks may have added entries.
            local.copy(self._matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        matrix = self._matrix
        for term, coupling in zip(objective.terms, couplings, strict=True):
            if coupling is None:
                add_blocks(matrix, *term.preconditioner_blocks())
        for coupling in filter(None, couplings):
            matrix.axpy(1.0, coupling, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            coupling.destroy()
        cut_off(matrix, objective.fixed)
        if self._modes is not None:
            matrix.setNearNullSpace(self._modes)
            matrix.setOption(PETSc.Mat.Option.SPD, True)

    def copy_into(self, matrix: PETSc.Mat) -> None:
        """Give another matrix the present entries and pattern."""
        matrix.zeroEntries()
        matrix.axpy(1.0, self._matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)

    def copy(self) -> PETSc.Mat:
        """The present matrix, which the caller destroys."""
        return self._matrix.copy()

    def stiffen(self) -> None:
        """Raise the shift, at least once, until the matrix is not known to be indefinite."""
        while self._shift < GREATEST_SHIFT:
            before, self._shift = self._shift, max(SHIFT_STEP * self._shift, FIRST_SHIFT, self._needed / SHIFT_STEP**2)
            if self._set_up((self._shift - before) * self.diagonal):
                self._needed = self._shift
                return
        raise ConvergenceError("The preconditioner cannot be made positive definite. Choose a symmetric pc_type.")

    def _set_up(self, added: np.ndarray) -> bool:
        add_diagonal(self._matrix, added)
        return self._factor.set_up(self._matrix)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for item in filter(None, (self._factor, self._matrix, self._modes)):
            item.destroy()
