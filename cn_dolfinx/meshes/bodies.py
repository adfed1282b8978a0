"""The connected parts of a mesh."""

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def cell_vertices(mesh: Mesh) -> np.ndarray:
    """The local vertices ``(cells, corners)`` of each local cell."""
    return mesh.topology.connectivity(mesh.topology.dim, 0).array.reshape(-1, mesh.ufl_cell().num_vertices)


def _components(links: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    return connected_components(coo_array((np.ones(links.shape[1]), links), shape=(size, size)), directed=False)


def vertex_bodies(mesh: Mesh) -> np.ndarray:
    """For each local vertex, the number of its body, which all ranks agree on. Collective."""
    vertices, names = cell_vertices(mesh), la.vector(mesh.topology.index_map(0))
    links = np.array([vertices[:, :1].repeat(vertices.shape[1], axis=1).ravel(), vertices.ravel()])
    count, pieces = _components(links, len(names.array))
    counts = mesh.comm.allgather(count)
    pieces = pieces + sum(counts[: mesh.comm.rank])
    names.array[:] = pieces
    names.scatter_forward()
    joints = np.unique(np.array([pieces, names.array], dtype=np.int64), axis=1)
    return _components(np.concatenate(mesh.comm.allgather(joints), axis=1), sum(counts))[1][pieces]
