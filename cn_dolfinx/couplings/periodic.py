"""A cell of a periodic material."""

from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.linalg import qr
from scipy.sparse import csr_array, vstack

from cn_dolfinx.couplings.facets import Facets, gather_facets
from cn_dolfinx.couplings.gradient import gauge, gradient_freedoms
from cn_dolfinx.couplings.images import Border, find_borders
from cn_dolfinx.couplings.mortar import project
from cn_dolfinx.couplings.rows import along, for_each_axis, stacked, times_matrix
from cn_dolfinx.meshes.bodies import cell_vertices, vertex_bodies
from cn_dolfinx.meshes.cells import cell_names, cell_volumes, owned_cells
from cn_dolfinx.obstacles.values import present_value
from cn_dolfinx.spaces.constraint import Constraint, Relations
from cn_dolfinx.spaces.freedoms import Freedoms
from cn_dolfinx.spaces.joints import Joints, Periods

_DEPENDENT = 1e-6  # of the longest period; the least width of a cell
_ALIKE = 9  # digits in which two numbers must differ, so that round-off makes no choice


class Periodic(Constraint):
    """u(x + a) = u(x) + H a for each period a. It holds the translation along the periods, and goes in ``bcs``.

    Opposite faces may have unlike meshes, and holes may cross them. ``problem.reaction`` gives the mean first Piola
    stress of the whole cell, voids included. Collective.

    Args:
        V: The Lagrange space of the displacement, or that part ``W.sub(k)`` of a mixed one.
        periods: From one vector up to as many as the space has dimensions.
        gradient: H, of numbers or Constants, which are read at each solve. An entry None is free, with zero mean
            stress. If H_ij and H_ji are both free they are equal, since a rotation takes no work.
    """

    freedoms: Freedoms

    def __init__(self, V: fem.FunctionSpace, periods: Any, gradient: Any) -> None:
        facets = gather_facets(V, None, "Periodic")
        dim, vectors = facets.dim, _period_vectors(periods, facets.dim)
        self.given_space, self.freedoms = V, gradient_freedoms(gradient, vectors)
        borders = find_borders(V.mesh, facets, vectors)
        parts, jumps = zip(*(_across(each, vectors, facets.total) for each in borders), strict=True)
        node, place = _anchor(V.mesh, facets)
        self.relations = stacked([*parts, gauge(self.freedoms.is_free, vectors, place, dim * facets.total)])
        inside, across = _bases(vectors)
        nodes, places = np.full(len(inside), node), np.tile(place, (len(inside), 1))
        self.anchors = along(inside, nodes, places, dim * facets.total + dim**2)
        extents = np.ptp(facets.places @ across.T, axis=(0, 1))
        self.volume = float(abs(np.linalg.det(vectors @ inside.T)) * extents.prod())
        glued, readings = np.concatenate([each.seams.glued for each in borders]), csr_array(vstack(jumps))
        used = np.unique(readings.indices).astype(np.int64)
        weights = np.linalg.pinv([each.counts for each in borders]) @ readings[:, used].toarray()
        self.joints = Joints(hidden=np.unique(glued), glued=glued, periods=Periods(vectors, used, weights))

    @property
    def gradient(self) -> np.ndarray:
        """H after the latest solve, with the free entries that it found."""
        dim = self.given_space.mesh.geometry.dim
        return self.freedoms.values.reshape(dim, dim).copy()


def _period_vectors(periods: Any, dim: int) -> np.ndarray:
    vectors = present_value("periods", periods)
    if vectors.ndim != 2 or vectors.shape[1] != dim or not 1 <= len(vectors) <= dim:
        raise ValueError(f"periods must be a list of 1 to {dim} vectors with {dim} components each, not {periods!r}.")
    widths = np.linalg.svd(vectors, compute_uv=False)
    if widths[-1] <= _DEPENDENT * widths[0]:
        raise ValueError(f"The periods must be linearly independent, and none may be zero, but they are {periods!r}.")
    return vectors


def _bases(vectors: np.ndarray) -> list[np.ndarray]:
    """Orthonormal rows along the periods and across them, which are axes where they can be."""
    count, inside = len(vectors), np.linalg.pinv(vectors) @ vectors
    projections = (inside, count), (np.eye(len(inside)) - inside, len(inside) - count)
    return [qr(each.round(_ALIKE + 5), pivoting=True)[0].T[:rank] for each, rank in projections]


def _across(border: Border, vectors: np.ndarray, total: int) -> tuple[Relations, csr_array]:
    """The rows of one border, and the shortest functional of the nodes that reads u(x + shift) - u(x)."""
    matrix, nodes, shares, places, _ = project(border.seams.facets, border.seams.followed)
    is_image, shift, nodes = nodes >= total, border.counts @ vectors, nodes % total
    rows = matrix[:, :total] + matrix[:, total:]
    shares, shortest = np.where(is_image, -shares, shares), np.diff(rows.indptr).argmin()
    tail = times_matrix(shares[:, None] * shift)
    relations = for_each_axis(rows, nodes, places - is_image[:, None] * shift, np.zeros(len(nodes)), tail)
    return relations, rows[[shortest]] / shares[shortest]


def _anchor(mesh: Mesh, facets: Facets) -> tuple[int, np.ndarray]:
    """The node of the largest part that is nearest to the mesh's lower corner, and its place. Collective."""
    cells = owned_cells(mesh)
    parts, names = vertex_bodies(mesh)[cell_vertices(mesh)[cells, 0]], cell_names(mesh)[cells]
    count = max(mesh.comm.allgather(parts.max(initial=0))) + 1
    volumes = mesh.comm.allreduce(np.bincount(parts, cell_volumes(mesh, cells), count).astype(float))
    is_largest = (volumes / volumes.max()).round(_ALIKE) == 1
    names = np.concatenate(mesh.comm.allgather(names[is_largest[parts] & np.isin(names, facets.keys // 8)]))
    chosen = np.isin(facets.keys // 8, names)
    places = facets.places[chosen].reshape(-1, facets.dim)
    distances = np.linalg.norm(places - facets.places.min(axis=(0, 1)), axis=1)
    nearest = (distances / distances.max()).round(_ALIKE).argmin()
    return facets.nodes[chosen].ravel()[nearest], places[nearest]
