"""Distributed meshes from arrays."""

from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh as dmesh


def coordinate_element(cell_type: dmesh.CellType, degree: int, dim: int) -> Any:
    """The element of the geometry, with the evenly spaced nodes that mesh files have."""
    return basix.ufl.element("Lagrange", cell_type.name, degree, basix.LagrangeVariant.equispaced, shape=(dim,))


def distribute(
    comm: MPI.Comm, cell_type: dmesh.CellType, cells: np.ndarray, points: np.ndarray, degree: int = 1
) -> dmesh.Mesh:
    """Mesh of the cells and points that the ranks bring, with the ghost cells that facet terms need. Collective."""
    element = coordinate_element(cell_type, degree, points.shape[1])
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, 2)
    cells = np.ascontiguousarray(cells, dtype=np.int64)
    return dmesh.create_mesh(comm, cells, ufl.Mesh(element), np.ascontiguousarray(points), partitioner)
