"""The choice between a factor and multigrid, and the settings of the factor."""

import re

from cn_dolfinx.core.limits import free_megabytes
from cn_dolfinx.solvers.linear.inverses import Inverse, Multilevel, Whole
from cn_dolfinx.solvers.linear.jacobian import Jacobian
from cn_dolfinx.solvers.linear.saddle_point import SaddlePoint
from cn_dolfinx.solvers.objective import Objective
from cn_dolfinx.solvers.options import Options
from cn_dolfinx.spaces.bfs import is_bfs

_FACTORS = "cholesky", "lu"
_MINIMUM_FILL = 2  # MUMPS's number for the ordering AMF
_LOW_RANK, _BY_DIAGONAL = 2, 1  # and those for a factor in low-rank blocks, and for the scaling that frees it of units
_DROPPED = 1e-12  # of the diagonal; so near round-off that the signs of the pivots stay true
_MOST_FACTORISED = 15_000  # unknowns of a solid; multigrid wins from half as many, or twice as many in thin walls


def _suits_multigrid(objective: Objective) -> bool:
    """It does not suit fourth-order terms, which BFS or integrals over inner facets are a sign of."""
    is_fourth_order = is_bfs(objective.space) or objective.tangent.integrals_by_type("interior_facet")
    return objective.y is not None and not is_fourth_order


def _factor(objective: Objective, options: Options) -> Whole:
    is_definite_kind, dim = objective.is_symmetric and not objective.is_mixed, objective.space.mesh.topology.dim
    kind, is_factor = "cholesky" if objective.is_symmetric else "lu", options.values().get("pc_type") in _FACTORS
    if not is_definite_kind:
        others = r"(?!pc_type)" * is_factor + r"(ksp|pc|mg|sub|fieldsplit)_\w+"
        options.override(others, "a mixed or unsymmetric Jacobian with contact takes pc_type mg or a factor")
    if is_factor and not objective.has_energy:
        # Scripts bring `lu` from their direct solvers, but only Cholesky's pivots tell a stable state.
        options["pc_type"] = kind
    options.set_defaults(pc_type=kind)
    if is_definite_kind and options["pc_type"] == "cholesky" and dim == 2 and objective.is_stiff:
        # Contact changes the pattern, and in a plane nested dissection takes longer to order it than to factorise.
        options.set_defaults(mat_mumps_icntl_7=_MINIMUM_FILL)
    if is_definite_kind and options["pc_type"] == "cholesky" and dim == 3:
        # On whole fronts MUMPS calls GEMMT, which in OpenBLAS is five times slower than GEMM on low-rank blocks.
        options.set_defaults(mat_mumps_icntl_35=_LOW_RANK, mat_mumps_cntl_7=_DROPPED, mat_mumps_icntl_8=_BY_DIAGONAL)
    return Whole(objective, options, is_definite_kind)


def choose(objective: Objective, options: Options, jacobian: Jacobian, has_stalled: bool) -> Inverse:
    """As the user's options say, or else by size and dimension; a factor once multigrid has stalled. Collective."""
    given = [key for key in options.values() if options.is_given(key)]
    if any(key.startswith("pc_gamg_") for key in given):
        options.set_defaults(pc_type="gamg")
    # An option of MUMPS's other than its limit on the memory asks for it.
    is_free = "pc_type" not in options and not any(re.match("pc_factor_|mat_mumps_(?!icntl_23)", key) for key in given)
    is_large = objective.space.mesh.topology.dim == 3 and objective.sizes[1] > _MOST_FACTORISED
    is_asked = options.values().get("pc_type") == "mg"
    if is_asked and not _suits_multigrid(objective):
        options.override(
            "pc_type", "multigrid needs a displacement in a Lagrange space, with no inner facets in the form"
        )
    elif has_stalled:
        options.drop(r"pc_type|(pc_mg|mg|sub)_\w+")
        options.set_defaults(mat_mumps_icntl_23=free_megabytes(objective.comm))
    elif is_asked or (is_free and is_large and _suits_multigrid(objective)):
        options.set_defaults(pc_type="mg")
        options.mark_used({"pc_type"})
        return SaddlePoint(objective, options, jacobian) if objective.is_mixed else Multilevel(objective, options)
    return _factor(objective, options)
