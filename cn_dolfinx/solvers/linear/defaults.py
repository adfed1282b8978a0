"""The choice between a factor and multigrid for a definite matrix, and their settings."""

import itertools

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh

from cn_dolfinx.meshes.cells import SIMPLICES, boundary_sides
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.nodes import node_kinds

_MINIMUM_FILL = 2  # MUMPS's number for the ordering AMF
_LOW_RANK, _BY_DIAGONAL = 2, 1  # and those for a factor in low-rank blocks, and for the scaling that frees it of units
_DROPPED = 1e-12  # of the diagonal; so near round-off that the signs of the pivots stay true
_MOST_FACTORISED = 100_000  # unknowns of a solid
_MOST_FACTORISED_THIN = 500_000  # and of thin walls in contact, which then need about 13 GB
_THIN = 0.5  # the share of the vertices on the boundary, in a wall that is three cells thick


def rigid_modes(objective: Objective) -> PETSc.NullSpace:
    """Orthonormal, for multigrid. Collective."""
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


def choose(objective: Objective, options: Options) -> None:
    """Set the options of the preconditioner that the user has not. Collective."""
    V = objective.space
    # Aggregation does not suit fourth-order terms, which BFS or integrals over inner facets are a sign of.
    second_order = not is_bfs(V) and not objective.tangent.integrals_by_type("interior_facet")
    is_stiff, unknowns = objective.is_stiff, objective.sizes[1]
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
