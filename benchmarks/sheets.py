"""Two thin sheets with unlike grids, which are pressed into each other all over."""

from types import SimpleNamespace

import shapes
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType

import cn_dolfinx as cn


def sheets(dim, n, comm):
    """With n and n + 1 cells of about unit size along each side. ``slide`` moves one of them by a fifth of a cell.

    ``sink`` leaves the two overlapping.
    """
    boxes = [
        ([0] * (dim - 1) + [low], [n] * (dim - 1) + [low + 1], [n + k] * (dim - 1) + [1])
        for k, low in enumerate((0, 2))
    ]
    mesh = shapes.grids(boxes, CellType.triangle if dim == 2 else CellType.tetrahedron, comm)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (dim,))))
    y, dofs = ufl.SpatialCoordinate(mesh) + u, u.x.array.reshape(-1, dim)
    contact, is_upper = cn.SurfaceContact(y), u.function_space.tabulate_dof_coordinates()[:, dim - 1] > 1.5
    dofs[is_upper, -1] = -0.999

    def slide():
        dofs[is_upper, 0] += 0.2

    def sink():
        dofs[is_upper, -1] = -1.001

    def evaluate():
        contact.gradient().destroy()
        contact.hessian().destroy()
        assert contact.energy() > 0

    facets = 2 * ((2 * n + 3) if dim == 2 else (2 * n**2 + 2 * (n + 1) ** 2 + 4 * (2 * n + 1)))
    return SimpleNamespace(y=y, slide=slide, sink=sink, evaluate=evaluate, facets=facets)
