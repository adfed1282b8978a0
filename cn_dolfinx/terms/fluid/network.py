"""The ways that a fluid can take over the boundary, as a graph of its vertices. Each rank has the whole graph."""

import basix
import numpy as np
from dolfinx.mesh import Mesh
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from cn_dolfinx.meshes.bodies import cell_vertices
from cn_dolfinx.meshes.cells import boundary_sides, cell_names, geometry_map
from cn_dolfinx.spaces.joints import Joints


def _whole_boundary(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted keys of all ranks' facets, and the global vertices and the places of their corners."""
    (cells, sides), cell = boundary_sides(mesh), mesh.basix_cell()
    corners = np.array(basix.topology(cell)[mesh.topology.dim - 1])[sides]
    vertices = cell_vertices(mesh)[cells[:, None], corners]
    labels = mesh.topology.index_map(0).local_to_global(vertices.ravel()).reshape(vertices.shape)
    places = np.take_along_axis(geometry_map(mesh).values(basix.geometry(cell), cells), corners[:, :, None], 1)
    own = 8 * cell_names(mesh)[cells] + sides, labels, places
    keys, labels, places = (np.concatenate(mesh.comm.allgather(each)) for each in own)
    order = np.argsort(keys)
    return keys[order], labels[order], places[order]


def _couples(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Each vertex in a row of one table with each in that row of the other ``(2, couples)``."""
    return np.reshape(np.broadcast_arrays(first[:, :, None], second[:, None]), (2, -1))


class Network:
    """Facets go by their keys. The constructor is collective, and the methods are local.

    Args:
        mesh: The body.
        joints: Of its boundary.
        barred: The facets of all ranks that take no fluid.

    Attributes:
        labels: The sorted global numbers of the vertices. Values at the vertices are in this order.
    """

    def __init__(self, mesh: Mesh, joints: Joints, barred: np.ndarray) -> None:
        keys, labels, places = _whole_boundary(mesh)
        self.labels, numbers = np.unique(labels, return_inverse=True)
        corners, is_free = numbers.reshape(labels.shape), ~np.isin(keys, barred)
        self._keys, self._corners = keys[is_free], corners[is_free]
        points = np.empty((len(self.labels), places.shape[2]))
        points[corners] = places
        seams = self._seams(corners[np.searchsorted(keys, joints.glued)], points, joints)
        links = np.hstack([_couples(self._corners, self._corners), seams, seams[::-1]])
        self._starts, self._ends = np.divmod(np.unique(links[0] * len(points) + links[1]), len(points))

    def _seams(self, glued: np.ndarray, points: np.ndarray, joints: Joints) -> np.ndarray:
        """Links from each vertex on the rim of a seam to the nearest one on the other side's rim."""
        couples = _couples(glued[:, 0], glued[:, 1])
        couples = np.hstack([couples, couples[::-1]])
        couples = couples[:, np.isin(couples, self._corners).all(axis=0)]
        offsets = points[couples[1]] - points[couples[0]]
        images = np.zeros(offsets.shape)
        if joints.periods is not None:
            images = np.rint(offsets @ np.linalg.pinv(joints.periods.vectors)) @ joints.periods.vectors
        couples = couples[:, np.argsort(np.linalg.norm(offsets - images, axis=1), kind="stable")]
        return couples[:, np.unique(couples[0], return_index=True)[1]]

    def free(self, facets: np.ndarray) -> np.ndarray:
        """Those of some facets that can take fluid."""
        return np.intersect1d(facets, self._keys)

    def others(self, facets: np.ndarray) -> np.ndarray:
        """The free facets that are not among these."""
        return np.setdiff1d(self._keys, facets)

    def vertices_of(self, facets: np.ndarray) -> np.ndarray:
        """Whether each vertex is a corner of one of the free facets among these."""
        marks = np.zeros(len(self.labels), dtype=bool)
        marks[self._corners[np.isin(self._keys, facets)]] = True
        return marks

    def facets_at(self, vertices: np.ndarray) -> np.ndarray:
        """The free facets that have a marked corner."""
        return self._keys[vertices[self._corners].any(axis=1)]

    def flood(self, start: np.ndarray, costs: np.ndarray, budget: float) -> np.ndarray:
        """Whether each vertex has a way from a marked one, on which the vertices cost no more than a budget in all."""
        count, first = len(costs), np.flatnonzero(start)
        # One more vertex leads to all of the start, so that those have their cost too.
        starts, ends = np.append(self._starts, np.full(len(first), count)), np.append(self._ends, first)
        kept = np.isfinite(costs[ends])
        graph = csr_array((costs[ends[kept]], (starts[kept], ends[kept])), shape=(count + 1, count + 1))
        return dijkstra(graph, indices=count)[:count] <= budget
