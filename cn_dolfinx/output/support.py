"""Tells fields that live on the boundary, such as a contact pressure, from those that fill the body."""

from enum import Enum, auto

import basix
import numpy as np
from dolfinx import fem, la

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.meshes.cells import boundary_sides

_ZERO_WEIGHT = 1e-10  # a basis function is at most 1, and where it should vanish it has only round-off


class Support(Enum):
    """Where a field is not zero."""

    BODY = auto()
    BOUNDARY = auto()
    NOWHERE = auto()


def _inner_nodes(V: fem.FunctionSpace) -> np.ndarray:
    """Whether each node, ghosts included, is off the boundary. Collective."""
    cells, sides = boundary_sides(V.mesh)
    closures = np.array(V.element.basix_element.entity_closure_dofs[V.mesh.topology.dim - 1])
    marks = la.vector(V.dofmap.index_map)
    marks.array[V.dofmap.list[cells[:, None], closures[sides]]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return np.asarray(marks.array == 0)


def support_of(field: fem.Function) -> Support:
    """A Lagrange field lives on the boundary if it has inner nodes, and is zero at all of them. Collective."""
    V = field.function_space
    comm, element = V.mesh.comm, V.element.basix_element
    if element.family != basix.ElementFamily.P or element.discontinuous:
        return Support.BODY
    is_inner, is_set = _inner_nodes(V), field.x.array.reshape(-1, V.dofmap.bs).any(axis=1)
    if on_any_rank(comm, is_set[is_inner].any()) or not on_any_rank(comm, is_inner.any()):
        return Support.BODY
    return Support.BOUNDARY if on_any_rank(comm, is_set.any()) else Support.NOWHERE


def off_boundary(V: fem.FunctionSpace, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Whether an inner node has a share in the value at reference points of cells, ``(cells, points)``. Collective."""
    weights = abs(V.element.basix_element.tabulate(0, points)[0, :, :, 0])
    return np.asarray(_inner_nodes(V)[V.dofmap.list[cells]] @ weights.T > _ZERO_WEIGHT)
