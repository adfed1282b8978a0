"""What the nodes of a BFS or Lagrange space mean. A node is a block of dofs, one for each component."""

from petsc4py import PETSc

import basix
import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.meshes.cells import CellMap, geometry_map, local_cells
from cn_dolfinx.spaces.bfs import cell_axes, is_bfs


def is_lagrange(V: fem.FunctionSpace) -> bool:
    """Whether ``V`` is a continuous Lagrange space."""
    element = V.ufl_element()
    if element.is_mixed or element.is_quadrature:
        return False
    return element.element_family == basix.ElementFamily.P and not element.discontinuous


def require_supported(V: fem.FunctionSpace, name: str) -> None:
    """Raise unless ``V`` is a whole BFS or continuous Lagrange space."""
    if not (is_lagrange(V) or is_bfs(V)) or len(V.component()):
        raise ValueError(
            f"{name} must belong to a BFS or continuous Lagrange space that is no part of another space, "
            f"not to one with the element {V.ufl_element()}."
        )


def function_map(function: fem.Function) -> CellMap:
    """A function as a map from the reference cell. It shares the function's memory."""
    V = function.function_space
    return CellMap(V.element.basix_element, V.dofmap.list, function.x.array.reshape(-1, V.dofmap.bs))


def node_kinds(V: fem.FunctionSpace) -> np.ndarray:
    """For each local node, the reference axes along which it is a derivative, as bits. 0 is a value."""
    kinds = np.zeros(V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts, dtype=np.int8)
    if is_bfs(V):
        kinds[V.dofmap.list] = np.arange(V.dofmap.list.shape[1]) % 2**V.mesh.topology.dim
    return kinds


def identity_dofs(V: fem.FunctionSpace) -> np.ndarray:
    """The dofs ``(nodes, dim)`` of the function x."""
    mesh, dim = V.mesh, V.mesh.geometry.dim
    if not is_bfs(V):
        return V.tabulate_dof_coordinates()[:, :dim]
    dofs = np.zeros((len(node_kinds(V)), dim))
    nodes = V.dofmap.list.reshape(-1, 2**dim, 2**dim)
    dofs[nodes[:, :, 0]] = geometry_map(mesh).values(basix.geometry(mesh.basix_cell()), local_cells(mesh))
    axes = cell_axes(mesh)
    for k in range(dim):
        dofs[nodes[:, :, 1 << k]] = axes[:, None, :, k]
    return dofs


def dof_sizes(V: fem.FunctionSpace) -> tuple[int, int]:
    """The numbers of owned and of all dofs."""
    index_map, block = V.dofmap.index_map, V.dofmap.index_map_bs
    return index_map.size_local * block, index_map.size_global * block


def require_dof_vector(V: fem.FunctionSpace, vector: object, name: str) -> None:
    """Raise unless this is a PETSc vector of the dofs of ``V``. Collective."""
    if on_any_rank(V.mesh.comm, not isinstance(vector, PETSc.Vec) or vector.getSizes() != dof_sizes(V)):
        raise ValueError(f"{name} must be a PETSc Vec with the layout of the {dof_sizes(V)[1]} dofs of y.")
