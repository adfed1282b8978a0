"""Meshes that stand for a body of revolution."""

import numpy as np
from dolfinx.mesh import Mesh

from cn_dolfinx.core.log import written
from cn_dolfinx.meshes.cells import diameter

_ON_AXIS = 1e-9  # of the body's size; a mesher leaves points this far beyond the axis


def require_meridian(mesh: Mesh) -> None:
    """Raise unless the mesh is a section through the axis, with x[0] as the radius. Collective."""
    if mesh.geometry.dim != 2:
        raise ValueError(f"Axisymmetry needs a 2D mesh of the section, but this one is in {mesh.geometry.dim}D.")
    points = mesh.geometry.x[:, :2]
    least = min(mesh.comm.allgather(tuple(points[points[:, 0].argmin()]) if len(points) else (np.inf, 0.0)))
    if least[0] < -_ON_AXIS * diameter(mesh):
        raise ValueError(
            f"The mesh has a point at a negative radius: x = {written(np.array(least))}. With axisymmetry x[0] is "
            "the radius, so mesh only the half of the section with x[0] >= 0."
        )
