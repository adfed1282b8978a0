"""How far the smooth surface is from each rank's facets.

The boundary is far smaller than the mesh, so one rank takes all of it, in an order that does not depend on the ranks.
"""

from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.curving.curves import FLAT, Bulges, curve_bulges
from cn_dolfinx.curving.surfaces import surface_bulges
from cn_dolfinx.meshes.cells import boundary_sides, geometry_map, side_normals

SHARP = 30  # degrees; a circle of twelve or more edges is round


def facet_element(mesh: Mesh) -> Any:
    """The quadratic element on a facet. Its nodes after the corners are the places of :func:`facet_bulges`."""
    facet = basix.cell.subentity_types(mesh.basix_cell())[mesh.topology.dim - 1][0]
    return basix.create_element(basix.ElementFamily.P, facet, 2, basix.LagrangeVariant.equispaced)


def has_curved_facets(mesh: Mesh) -> bool:
    """Whether any node of a cell at the boundary lies off the straight cell. Collective."""
    geometry, linear = geometry_map(mesh), basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
    nodes = geometry.coefficients[geometry.nodes[boundary_sides(mesh)[0]]]
    nodes = nodes - nodes[:, :1]
    straight = linear.tabulate(0, geometry.element.points)[0, :, :, 0] @ nodes[:, : linear.dim]
    return on_any_rank(mesh.comm, (abs(nodes - straight).max(axis=(1, 2)) > FLAT * abs(nodes).max(axis=(1, 2))).any())


def _whole(names: np.ndarray, corners: np.ndarray, normals: np.ndarray, angle: float) -> Bulges:
    order = np.lexsort(np.sort(names, axis=1).T)
    _, first, facets = np.unique(names[order].ravel(), return_index=True, return_inverse=True)
    points, facets, back = corners[order].reshape(-1, 3)[first], facets.reshape(names.shape), np.argsort(order)
    if names.shape[1] == 2:
        offsets, errors = curve_bulges(points, facets, angle)
        return Bulges(offsets[back, None], errors[back])
    offsets, errors = surface_bulges(points, facets, normals[order], angle)
    return Bulges(offsets[back], errors[back])


def facet_bulges(mesh: Mesh, degrees: float) -> Bulges:
    """The offsets ``(facets, places, dim)`` and an error for each facet of ``boundary_sides``. Collective."""
    comm, dim, geometry, (cells, sides) = mesh.comm, mesh.topology.dim, geometry_map(mesh), boundary_sides(mesh)
    nodes = geometry.nodes[cells[:, None], np.array(basix.topology(mesh.basix_cell())[dim - 1])[sides]]
    normals = side_normals(geometry, mesh, cells, sides)
    parts, shares = comm.gather((mesh.geometry.input_global_indices[nodes], mesh.geometry.x[nodes], normals)), None
    with collective(comm):
        if parts is not None:
            names, corners, normals = map(np.concatenate, zip(*parts, strict=True))
            offsets, errors = _whole(names, corners, normals, np.radians(degrees))
            ends = np.cumsum([len(part[0]) for part in parts])[:-1]
            shares = list(map(Bulges, np.split(offsets[:, :, :dim], ends), np.split(errors, ends)))
    return comm.scatter(shares)
