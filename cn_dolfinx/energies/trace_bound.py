"""How much larger the second gradient of a finite element function can be on a cell's boundary than inside."""

from typing import Any

import basix
import numpy as np
from dolfinx import fem

from cn_dolfinx.meshes.cells import chunks, determinant, geometry_map, local_cells


def _boundary_rule(cell: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The quadrature points of all facets of the reference cell, and their weights times the normal."""
    points, weights = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][0], degree)
    origins = basix.geometry(cell)[[side[0] for side in basix.topology(cell)[-2]]]
    tangents = basix.cell.facet_jacobians(cell).transpose(0, 2, 1)
    sizes = np.sqrt(np.linalg.det(tangents @ tangents.transpose(0, 2, 1)))
    areas = np.einsum("f,q,fi->fqi", sizes, weights, basix.cell.facet_outward_normals(cell))
    return np.concatenate(origins[:, None] + points @ tangents), np.concatenate(areas)


def _derivatives(element: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """First ``(points, dim, nodes)`` and second ``(points, dim * dim, nodes)`` reference derivatives of a basis."""
    table, axes = element.tabulate(2, points)[..., 0], np.eye(points.shape[1], dtype=int)
    first = table[[basix.index(*a) for a in axes]]
    second = table[[basix.index(*(a + b)) for a in axes for b in axes]]
    return first.swapaxes(0, 1), second.swapaxes(0, 1)


def trace_bounds(V: fem.FunctionSpace, s: float, cell_degree: int, facet_degree: int) -> np.ndarray:
    """For each local cell K, a C such that the integral of |D^2 v|^s over its boundary is at most C times that over K.

    It holds for all v in the Lagrange space ``V`` and s >= 2, with the quadrature rules of the given degrees.
    """
    mesh, geometry = V.mesh, geometry_map(V.mesh)
    inner_points, weights = basix.make_quadrature(mesh.basix_cell(), cell_degree)
    outer_points, areas = _boundary_rule(mesh.basix_cell(), facet_degree)
    points, n = np.concatenate([inner_points, outer_points]), len(weights)
    first, second = _derivatives(V.element.basix_element, points)
    first_x, second_x = _derivatives(geometry.element, points)
    bounds = []
    for cells in chunks(local_cells(mesh), max(1, 2**20 // second.size)):
        x = geometry.coefficients[geometry.nodes[cells]][:, None]
        x = x - x[:, :, :1]
        J = first_x @ x  # transposed
        K, scale = np.linalg.inv(J), abs(determinant(J))
        KK = np.einsum("cqia,cqjb->cqijab", K, K).reshape(*K.shape[:2], second.shape[1], second.shape[1])
        G = KK @ (second - second_x @ x @ K @ first)
        dx = scale[:, :n] * weights
        ds = scale[:, n:] * np.linalg.norm(np.einsum("cqia,qa->cqi", K[:, n:], areas), axis=2)

        # Change to a basis whose second gradients are orthonormal on the cell. Affine functions drop out.
        inside = (np.sqrt(dx)[..., None, None] * G[:, :n]).reshape(len(cells), n * G.shape[2], G.shape[3])
        _, norms, basis = np.linalg.svd(inside, full_matrices=False)
        norms[norms < 1e-12 * norms[:, :1]] = np.inf
        traces = G[:, n:] @ (basis / norms[..., None]).swapaxes(1, 2)[:, None]

        # |G|^s <= max |G|^(s - 2) |G|^2 on the boundary, and Hoelder's inequality leads from L^2 to L^s on the cell.
        squares = np.linalg.eigvalsh(np.einsum("cq,cqia,cqib->cab", ds, traces, traces, optimize=True))[:, -1]
        peaks = np.linalg.eigvalsh(traces @ traces.swapaxes(2, 3))[..., -1].max(axis=1)
        bounds.append(squares * (peaks * dx.sum(axis=1)) ** (s / 2 - 1))
    return np.concatenate(bounds)
