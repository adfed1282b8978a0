"""A mesh of order 2 from one of straight cells."""

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from cn_dolfinx.core.checks import positive
from cn_dolfinx.core.log import written
from cn_dolfinx.core.parallel import collective, warn
from cn_dolfinx.curving.boundary import SHARP, facet_bulges, facet_element, has_curved_facets
from cn_dolfinx.curving.cells import Bending
from cn_dolfinx.meshes.cells import boundary_sides, geometry_map, midpoints, require_solid, side_normals
from cn_dolfinx.meshes.validity import describe_inverted, inverted_cell


def _facet_nodes(mesh: Mesh) -> np.ndarray:
    """The nodes ``(facets, places)`` of a mesh of order 2 at the places of :func:`facet_bulges`."""
    cell, facet, geometry = mesh.basix_cell(), facet_element(mesh), geometry_map(mesh)
    corners = basix.geometry(cell)[basix.topology(cell)[mesh.topology.dim - 1]]
    axes = corners[:, 1 : mesh.topology.dim] - corners[:, :1]
    places = corners[:, :1] + facet.points[corners.shape[1] :] @ axes
    in_cell = abs(places[:, :, None] - geometry.element.points).sum(axis=3).argmin(axis=2)
    cells, sides = boundary_sides(mesh)
    return geometry.nodes[cells[:, None], in_cell[sides]]


def curve_mesh(mesh: Mesh, *, angle: float = SHARP) -> Mesh:
    """A mesh of order 2 whose boundary is a smooth surface through the vertices of a mesh of straight cells.

    It shares the topology, so tags and indices of cells and facets still hold. Flat faces stay flat. A cell that would
    fold keeps less of the curvature, with a warning. Collective.

    Args:
        mesh: Of triangles, quadrilaterals, tetrahedra or hexahedra. It is not changed. If its boundary is curved
            already, it is returned with a warning.
        angle: Edges and corners at which the boundary turns by more degrees than this stay sharp.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a DOLFINx Mesh, not {type(mesh).__name__}. Of a file's data, pass `.mesh`.")
    with collective(mesh.comm):
        require_solid(mesh)
        if (angle := positive("angle", angle, or_zero=True)) >= 180:
            raise ValueError(f"angle must be less than 180 degrees, but angle = {angle:g}.")
    if has_curved_facets(mesh):
        warn("The mesh has curved cells already, which tell more than its vertices do. It is returned as it is.")
        return mesh
    if (place := inverted_cell(mesh)) is not None:
        raise ValueError(f"In the mesh, {describe_inverted(place)}")
    dim, element = (
        mesh.topology.dim,
        fem.coordinate_element(mesh.topology.cell_type, 2, basix.LagrangeVariant.equispaced),
    )
    curved = fem.interpolate_geometry(mesh, element)
    nodes, normals = _facet_nodes(curved), side_normals(geometry_map(mesh), mesh, *boundary_sides(mesh))
    offsets = facet_bulges(mesh, angle).offsets.reshape(-1, dim)
    bending = Bending(curved, nodes.ravel(), offsets, normals.repeat(nodes.shape[1], axis=0))
    flattened = mesh.comm.allreduce(midpoints(mesh, bending.untangle()).tolist())
    curved.geometry.x[:, :dim] += bending.offsets()
    if flattened:
        warn(
            f"Curving would fold {len(flattened)} of the cells, as near x = {written(min(flattened))}. They stay "
            "flatter than the smooth surface. If they come into contact, refine the mesh there."
        )
    return curved
