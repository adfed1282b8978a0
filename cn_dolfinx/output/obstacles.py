"""The obstacles near the body, as straight pieces."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from dolfinx import fem

from cn_dolfinx.obstacles.body import RigidBody
from cn_dolfinx.obstacles.field import BoundaryField
from cn_dolfinx.obstacles.shapes import obstacle_list
from cn_dolfinx.obstacles.solids import Faceted, HalfSpace, Solid

if TYPE_CHECKING:
    import pyvista

_SURROUNDINGS = 0.1  # of the body's diameter; an obstacle is shown as far as this beyond the body
_ROUND = 360  # pieces of half a circle, with which a large ball is still smooth near a small body


def present_solids(obstacles: Any, fields: Sequence[fem.Function], dim: int) -> dict[int, Solid]:
    """The given obstacles, or for None those of the contact that the fields come from, where they are now.

    The keys are their numbers. A rigid body without a shape is left out.
    """
    if obstacles is None:
        obstacles = dict.fromkeys(
            each for field in fields if isinstance(field, BoundaryField) for each in field.obstacles
        )
    return {
        number: obstacle.at(obstacle.pose())
        for number, obstacle in enumerate(obstacle_list(obstacles, dim))
        if not isinstance(obstacle, RigidBody) or obstacle.shape is not None
    }


def surroundings(box: np.ndarray) -> np.ndarray:
    """The box ``(2, 3)`` within which obstacles are shown, for a body in a box."""
    return box + np.outer([-1, 1], np.full(3, _SURROUNDINGS * np.linalg.norm(box[1] - box[0])))


def _plane_shapes(solid: Solid, window: shapely.Polygon) -> tuple[Any, Any]:
    """The area that a solid fills, at least within a window, and its border."""
    if isinstance(solid, Faceted):
        polyhedron, area = solid.polyhedron, shapely.Polygon()
        lines = shapely.linestrings(solid.placed(polyhedron.points)[polyhedron.facets, :2])
        for piece in np.flatnonzero(polyhedron.is_closed):
            area ^= shapely.polygonize(lines[polyhedron.pieces == piece]).geoms[0]
        return window - area if solid.inside and not area.is_empty else area, shapely.multilinestrings(lines)
    if isinstance(solid, HalfSpace):
        centre, normal = np.array(window.centroid.coords[0]), solid.normal[:2]
        height, along = (centre - solid.origin[:2]) @ normal, window.length * np.array([-normal[1], normal[0]])
        ends = centre - height * normal + [along, -along]
        return shapely.Polygon([*ends, *ends[::-1] - (window.length + abs(height)) * normal]), shapely.LineString(ends)
    disc = shapely.Point(solid.origin[:2]).buffer(solid.radius, _ROUND)
    return window - disc if solid.inside else disc, disc.exterior


def _in_plane(solid: Solid, box: np.ndarray) -> "pyvista.PolyData":
    import pyvista

    window = shapely.box(*box[:, :2].ravel())
    area, border = (shape & window for shape in _plane_shapes(solid, window))
    triangles = shapely.get_coordinates(shapely.constrained_delaunay_triangles(area)).reshape(-1, 4, 2)[:, :3]
    points, lines = shapely.get_coordinates(shapely.get_parts(border), return_index=True)
    starts, corners = np.flatnonzero(np.diff(lines) == 0), len(points) + np.arange(3 * len(triangles)).reshape(-1, 3)
    return pyvista.PolyData(
        np.pad(np.concatenate([points, triangles.reshape(-1, 2)]), ((0, 0), (0, 1))),
        faces=np.insert(corners, 0, 3, axis=1).ravel(),
        lines=np.column_stack([0 * starts + 2, starts, starts + 1]).ravel(),
    )


def _in_space(solid: Solid, box: np.ndarray) -> "pyvista.PolyData":
    import pyvista

    offset, size = box.mean(axis=0) - solid.origin, 2 * np.linalg.norm(box[1] - box[0])
    if isinstance(solid, Faceted):
        faces = pyvista.PolyData.from_regular_faces(solid.placed(solid.polyhedron.points), solid.polyhedron.facets)
    elif isinstance(solid, HalfSpace):
        middle = box.mean(axis=0) - offset @ solid.normal * solid.normal
        faces = pyvista.Plane(center=middle, direction=solid.normal, i_size=size, j_size=size)
    elif solid.axis.any():
        middle = solid.origin + offset @ solid.axis * solid.axis
        faces = pyvista.Cylinder(
            center=middle, direction=solid.axis, radius=solid.radius, height=size, resolution=2 * _ROUND, capping=False
        )
    else:
        pole = offset if offset.any() else (0, 0, 1)
        faces = pyvista.Sphere(
            radius=solid.radius,
            center=solid.origin,
            direction=pole,
            theta_resolution=_ROUND // 4,
            phi_resolution=_ROUND,
        )
    faces.clear_data()
    for corner, normals in zip(box, (-np.eye(3), np.eye(3)), strict=True):
        for normal in normals:
            faces = faces.clip(normal, origin=corner) if faces.n_cells else faces
    return faces


def pieces(solids: dict[int, Solid], box: np.ndarray, dim: int) -> list["pyvista.PolyData"]:
    """Each solid that reaches into a box: its surface, or in 2D its area and border. The cell data has its number."""
    found = []
    for number, solid in solids.items():
        if (faces := (_in_plane if dim == 2 else _in_space)(solid, box)).n_cells:
            faces.cell_data["obstacle"] = np.full(faces.n_cells, number)
            found.append(faces)
    return found
