"""The dofs that Dirichlet conditions fix, and their values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.solvers.unknowns import Unknowns
from cn_dolfinx.spaces.dirichlet import Condition
from cn_dolfinx.spaces.nodes import dof_sizes, node_kinds


def _owned_dofs(bc: fem.DirichletBC) -> np.ndarray:
    dofs, owned = bc.dof_indices()
    return dofs[:owned]


def is_on(V: fem.FunctionSpace, space: Any) -> bool:
    """Whether a space is V, or a part of it."""
    return V._cpp_object.contains(getattr(space, "_cpp_object", space))


def require_conditions(unknowns: Unknowns, bcs: Sequence[fem.DirichletBC]) -> None:
    """Raise unless all are conditions on the spaces of the unknowns, or on parts of them."""
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(
                f"bcs must hold Dirichlet conditions, or a Tie, a Roller or a Periodic, not {type(bc).__name__}."
            )
        if not any(is_on(each.function_space, bc.function_space) for each in unknowns.functions):
            raise ValueError("A Dirichlet condition belongs to another function space than u.")


def held_dofs(unknowns: Unknowns, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Whether any of the conditions fixes each owned dof."""
    held = np.zeros(unknowns.sizes[0], dtype=bool)
    for function, start in zip(unknowns.functions, unknowns.starts, strict=False):
        for bc in bcs:
            if is_on(function.function_space, bc.function_space):
                held[start + _owned_dofs(bc)] = True
    return held


def _targets(function: fem.Function, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    V, values = function.function_space, np.zeros(len(function.x.array))
    derivative = np.repeat(node_kinds(V) > 0, V.dofmap.bs)
    for bc in bcs:
        if is_on(V, bc.function_space):
            bc.set(values)
            dofs = _owned_dofs(bc)
            if not hasattr(bc.g, "x") and values[dofs[derivative[dofs]]].any():
                raise ValueError(
                    "A native Dirichlet condition writes its constant into the derivative dofs of a BFS space. "
                    "Use cn_dolfinx.dirichletbc."
                )
    if not np.isfinite(values).all():
        raise ValueError("A Dirichlet value is NaN or infinite.")
    return values[: dof_sizes(V)[0]]


def read_constraints(unknowns: Unknowns, bcs: Sequence[fem.DirichletBC]) -> tuple[np.ndarray, np.ndarray]:
    """The owned fixed dofs and their present targets. A later condition overrides an earlier one. Collective."""
    for bc in bcs:
        if isinstance(bc, Condition):
            bc.update()
    with collective(unknowns.comm):
        values = np.concatenate([_targets(function, bcs) for function in unknowns.functions])
    dofs = np.flatnonzero(held_dofs(unknowns, bcs))
    return dofs, values[dofs]
