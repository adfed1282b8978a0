"""Pairs of places on the boundary, and the way from the forces between them to the dofs."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from cn_dolfinx.search.exchange import add_rows, distinct
from cn_dolfinx.spaces.nodes import dof_sizes
from cn_dolfinx.terms.surface.assembly import kernels
from cn_dolfinx.terms.surface.detection.neighbours import Neighbours
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, NORMAL, OTHER, RIGID, Contacts
from cn_dolfinx.terms.surface.geometry.kinematics import jets

_CHUNK = 256  # blocks that are reordered at a time, which keeps the copy in the cache


class ContactPairs:
    """Vectors are ``(pairs, dim)``. A force acts on the own side, and its opposite on the other. Collective."""

    def __init__(self, boundary: Boundary, neighbours: Neighbours, contacts: Contacts) -> None:
        self._boundary, self.neighbours, self.contacts = boundary, neighbours, contacts
        self.normals = contacts.numbers[:, NORMAL : NORMAL + boundary.dim]

    def jets(self, facets: np.ndarray, parts: int) -> np.ndarray:
        """See :func:`kinematics.jets`, for any coefficients of the own facets."""
        return jets(self.contacts, self._boundary.shape, self.neighbours.extended(facets), parts, self._boundary.dim)

    def offsets(self, facets: np.ndarray) -> np.ndarray:
        """The own place less the other."""
        return self.jets(facets, 1)[:, 0]

    def facet_forces(self, forces: np.ndarray, tables: np.ndarray) -> np.ndarray:
        """The forces on the own facets ``(facets, n, dim)``, tested with the functions of a table for each side."""
        near = self.neighbours
        return near.summed(kernels.nodal_forces(self._boundary.shape, self.contacts, forces, tables, near.sides))

    def dof_forces(self, forces: np.ndarray) -> np.ndarray:
        """The forces on the owned dofs."""
        boundary, V, dim = self._boundary, self._boundary.y.space, self._boundary.dim
        total = la.vector(V.dofmap.index_map, dim)
        at_nodes = self.facet_forces(forces, boundary.tables).reshape(-1, dim)
        add_rows(boundary.nodes.ravel().astype(np.int64), at_nodes, total.array.reshape(-1, dim))
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: dof_sizes(V)[0]]

    def force_on(self, forces: np.ndarray, obstacle: int) -> np.ndarray:
        """The total on an obstacle. On a whole ring, the radial forces cancel."""
        rigid = self.contacts.names[:, RIGID]
        total = forces[rigid == -obstacle - 1].sum(0) - forces[rigid == obstacle + 1].sum(0)
        total[0] *= not self._boundary.is_axisymmetric
        return self._boundary.comm.allreduce(total)

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The number of each pair's two facets, the place of each entry of their blocks, and the places' nodes."""
        names, nodes = self.contacts.names, self.neighbours.nodes
        facets, targets = np.unique(names[:, FACET] << 32 | names[:, OTHER], return_inverse=True)
        both = np.concatenate([nodes[facets >> 32], nodes[facets & 0xFFFFFFFF]], axis=1)
        entries = distinct(keys := (both[:, :, None] << 32 | both[:, None]).ravel())
        return targets, np.searchsorted(entries, keys), entries

    def entries(self, matrices: np.ndarray) -> np.ndarray:
        """For :meth:`matrix`, from a matrix for each pair: in its offset alone, or in all of q. Local."""
        boundary, dim, (targets, places, entries) = self._boundary, self._boundary.dim, self._pattern
        sides = self.neighbours.sides
        blocks = kernels.pair_blocks(boundary.shape, self.contacts, matrices, boundary.tables, sides, targets)
        values, nodes = np.zeros((len(entries), dim * dim)), blocks.shape[1]
        for start in range(0, len(blocks), _CHUNK):
            by_node = blocks[start : start + _CHUNK].reshape(-1, nodes, dim, nodes, dim).swapaxes(2, 3)
            add_rows(places[start * nodes**2 : (start + _CHUNK) * nodes**2], by_node.reshape(-1, dim * dim), values)
        return values

    def matrix(self, values: np.ndarray) -> PETSc.Mat:
        """A new AIJ matrix."""
        boundary, dim, entries = self._boundary, self._boundary.dim, self._pattern[2]
        sizes = dof_sizes(boundary.y.space)
        matrix = PETSc.Mat().create(boundary.comm)
        matrix.setSizes((sizes, sizes), bsize=dim)
        matrix.setType(PETSc.Mat.Type.AIJ)
        ends = zip((entries >> 32, entries & 0xFFFFFFFF), np.indices((dim, dim)).reshape(2, -1), strict=True)
        matrix.setPreallocationCOO(*((dim * end[:, None] + axes).ravel().astype(PETSc.IntType) for end, axes in ends))
        matrix.setValuesCOO(values.ravel(), PETSc.InsertMode.ADD_VALUES)
        return matrix
