"""The Bogner-Fox-Schmit element.

Local dof ``v * 2**d + k`` is a derivative at vertex ``v``, taken once along each *reference* axis whose bit is set
in its kind ``k``. Kind 0 is the value.
"""

import functools
import itertools
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.meshes.cells import BOXES, chunks, geometry_map, local_cells, require_solid

_REMEDY = (
    "BFS needs a grid of equal rectangles or boxes with equal local axes, as create_box_union makes; read_mesh "
    "aligns the axes of such a grid in a file. On other meshes use a Lagrange space of degree 2 or 3, on which "
    "second_gradient_energy adds the interior-penalty terms."
)


@functools.cache
def _element(cell: basix.CellType) -> Any:
    topology = basix.topology(cell)
    dim = len(topology) - 1
    # The derivatives are written as four-point differences, which are exact on cubics. The basis is the same, and
    # DOLFINx's own Function.interpolate, which cannot evaluate derivatives, then gives a right answer too.
    samples = np.linspace(0, 1, 4)
    stencils = np.array([[[1, 0, 0, 0], [-5.5, 9, -4.5, 1]], [[0, 0, 0, 1], [-1, 4.5, -9, 5.5]]])
    lattice = np.array(list(itertools.product(samples, repeat=dim)))
    points = [[np.empty((0, dim)) for _ in entities] for entities in topology]
    matrices = [[np.empty((0, 1, 0, 1)) for _ in entities] for entities in topology]
    for vertex in range(2**dim):
        rows = [
            functools.reduce(np.kron, [stencils[(vertex >> k) & 1, (kind >> k) & 1] for k in range(dim)])
            for kind in range(2**dim)
        ]
        points[0][vertex] = lattice
        matrices[0][vertex] = np.array(rows)[:, None, :, None].copy()
    return basix.ufl.custom_element(
        cell, (), np.eye(4**dim), points, matrices, 0, basix.MapType.identity, basix.SobolevSpace.H2, False, 3, 3
    )


def is_bfs(V: fem.FunctionSpace) -> bool:
    """Whether ``V`` has the BFS element."""
    element = V.ufl_element()
    if element.is_mixed or element.is_quadrature or V.mesh.topology.cell_type not in BOXES:
        return False
    return element.basix_element.hash() == _element(V.mesh.basix_cell()).basix_element.hash()


def cell_axes(mesh: Mesh) -> np.ndarray:
    """The Jacobian ``(cells, dim, dim)`` at the centre of each local cell; column k is edge k."""
    centre = np.full((1, mesh.topology.dim), 0.5)
    return geometry_map(mesh).derivatives(centre, local_cells(mesh))[:, 0]


def _require_smooth(V: fem.FunctionSpace) -> None:
    """Reference derivatives are physical ones up to a common factor only if the cells at a vertex are translates."""
    mesh, dim = V.mesh, V.mesh.topology.dim
    geometry, axes = geometry_map(mesh), cell_axes(mesh)
    tolerance = 1e-9 * abs(axes).max(axis=(1, 2), initial=0) + 1e-14 * abs(mesh.geometry.x).max(initial=0)
    bent = any(
        (tolerance[part] < abs(geometry.derivatives(geometry.element.points, part) - axes[part, None]).T).any()
        for part in chunks(local_cells(mesh))
    )
    if on_any_rank(mesh.comm, bent):
        raise ValueError(f"The space would not be C1: some cells are distorted or curved. {_REMEDY}")

    shared = la.vector(V.dofmap.index_map)
    vertices = V.dofmap.list[:, :: 2**dim]
    unequal = False
    for entry in axes.reshape(-1, dim * dim).T:
        shared.array[vertices] = entry[:, None]
        shared.scatter_forward()
        unequal |= (abs(shared.array[vertices] - entry[:, None]) > tolerance[:, None]).any()
    if on_any_rank(mesh.comm, unequal):
        raise ValueError(
            f"The space would not be C1: neighbouring cells differ in size (a graded grid) or in their local axes. "
            f"{_REMEDY}"
        )


def bfs_space(mesh: Mesh, shape: tuple[int, ...] | None = None) -> fem.FunctionSpace:
    """The C1 Bogner-Fox-Schmit space of bicubics or tricubics.

    Collective.

    Args:
        mesh: A uniform grid of quadrilaterals or hexahedra. A mesh on which the space would not be C1 is refused.
        shape: The value shape: a vector of the mesh's dimension by default, ``()`` for a scalar.
    """
    require_solid(mesh)
    if mesh.topology.cell_type not in BOXES:
        raise ValueError(f"There is no C1 BFS space on cells of type {mesh.topology.cell_name()}. {_REMEDY}")
    shape = (mesh.geometry.dim,) if shape is None else tuple(shape)
    element = _element(mesh.basix_cell())
    V = fem.functionspace(mesh, basix.ufl.blocked_element(element, shape) if shape else element)
    _require_smooth(V)
    return V
