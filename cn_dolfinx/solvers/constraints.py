"""The dofs that Dirichlet conditions fix, and their values."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.spaces.dirichlet import Condition
from cn_dolfinx.spaces.nodes import dof_sizes, node_kinds


def owned_dofs(bc: fem.DirichletBC) -> np.ndarray:
    """The owned dofs that a condition fixes."""
    dofs, owned = bc.dof_indices()
    return dofs[:owned]


def require_conditions(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
    """Raise unless all are conditions on ``V`` or on its components."""
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must hold Dirichlet conditions, not {type(bc).__name__}.")
        space = bc.function_space
        if not V._cpp_object.contains(getattr(space, "_cpp_object", space)):
            raise ValueError("A Dirichlet condition belongs to another function space than u.")


def read_constraints(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> tuple[np.ndarray, np.ndarray]:
    """The owned fixed dofs and their present targets. A later condition overrides an earlier one. Collective."""
    derivative = np.repeat(node_kinds(V) > 0, V.dofmap.bs)
    values, fixed = np.zeros(len(derivative)), np.zeros(dof_sizes(V)[0], dtype=bool)
    for bc in bcs:
        if isinstance(bc, Condition):
            bc.update()
    with collective(V.mesh.comm):
        for bc in bcs:
            bc.set(values)
            dofs = owned_dofs(bc)
            fixed[dofs] = True
            if not hasattr(bc.g, "x") and values[dofs[derivative[dofs]]].any():
                raise ValueError(
                    "A native Dirichlet condition writes its constant into the derivative dofs of a BFS space. "
                    "Use cn_dolfinx.dirichletbc."
                )
        if not np.isfinite(values).all():
            raise ValueError("A Dirichlet value is NaN or infinite.")
    dofs = np.flatnonzero(fixed)
    return dofs, values[dofs]
