"""Pairs of places on the boundary, and the way from forces between them to the dofs."""

from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from cn_dolfinx.search.exchange import add_rows, distinct
from cn_dolfinx.spaces.nodes import dof_sizes
from cn_dolfinx.terms.surface import derivatives
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.detection import FACET, NORMAL, OTHER, RIGID, Contacts
from cn_dolfinx.terms.surface.neighbours import Neighbours

_CHUNK = 256  # blocks that are reordered at a time, which keeps the copy in the cache


class Entries(NamedTuple):
    """Parts of a matrix: the global nodes of their rows and columns, and their values ``(n, dim * dim)``."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def matrix_of(boundary: Boundary, parts: list[Entries]) -> PETSc.Mat:
    """Their sum, as a new AIJ matrix. Collective."""
    dim, sizes = boundary.dim, dof_sizes(boundary.y.space)
    rows, columns, values = (np.concatenate(each) for each in zip(*parts, strict=True))
    matrix = PETSc.Mat().create(boundary.comm)
    matrix.setSizes((sizes, sizes), bsize=dim)
    matrix.setType(PETSc.Mat.Type.AIJ)
    matrix.setPreallocationCOO(
        *(
            (dim * nodes[:, None] + offsets).ravel().astype(PETSc.IntType)
            for nodes, offsets in zip((rows, columns), np.indices((dim, dim)).reshape(2, -1), strict=True)
        )
    )
    matrix.setValuesCOO(values.ravel(), PETSc.InsertMode.ADD_VALUES)
    return matrix


class Links:
    """Each contact links its own place to its other one. Vectors are ``(contacts, 3)``. Methods are collective.

    A force acts on the own side, and its opposite on the other.
    """

    def __init__(self, boundary: Boundary, neighbours: Neighbours, contacts: Contacts) -> None:
        self._boundary, self.neighbours, self.contacts = boundary, neighbours, contacts
        self.normals = contacts.numbers[:, NORMAL : NORMAL + 3]

    def offsets(self, facets: np.ndarray) -> np.ndarray:
        """The own place less the other, for any coefficients of the own facets. An obstacle counts as 0."""
        return derivatives.offsets(self.contacts, self._boundary.shape, self.neighbours.extended(facets))

    def facet_forces(self, forces: np.ndarray, tables: np.ndarray) -> np.ndarray:
        """The forces on the own facets ``(facets, n, 3)``, tested with the functions of a table for each side."""
        near = self.neighbours
        return near.summed(derivatives.nodal_forces(self.contacts, forces, self._boundary.shape, tables, near.sides))

    def dof_forces(self, forces: np.ndarray) -> np.ndarray:
        """The forces on the owned dofs."""
        boundary, V, dim = self._boundary, self._boundary.y.space, self._boundary.dim
        total = la.vector(V.dofmap.index_map, dim)
        at_nodes = self.facet_forces(forces, boundary.tables)[:, :, :dim].reshape(-1, dim)
        add_rows(boundary.nodes.ravel().astype(np.int64), at_nodes, total.array.reshape(-1, dim))
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: dof_sizes(V)[0]]

    def force_on(self, forces: np.ndarray, obstacle: int) -> np.ndarray:
        """The total on an obstacle."""
        rigid = self.contacts.names[:, RIGID]
        return self._boundary.comm.allreduce(
            forces[rigid == -obstacle - 1].sum(0) - forces[rigid == obstacle + 1].sum(0)
        )

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each contact's pair of facets, the place of each entry of the pairs' blocks, and the nodes of the places."""
        names, nodes = self.contacts.names, self.neighbours.nodes
        pairs, targets = np.unique(names[:, FACET] << 32 | names[:, OTHER], return_inverse=True)
        both = np.concatenate([nodes[pairs >> 32], nodes[pairs & 0xFFFFFFFF]], axis=1)
        entries = distinct(keys := (both[:, :, None] << 32 | both[:, None]).ravel())
        return targets, np.searchsorted(entries, keys), entries

    @property
    def pairs(self) -> np.ndarray:
        """The number of each contact's pair of facets."""
        return self._pattern[0]

    def entries(self, blocks: np.ndarray) -> Entries:
        """From a matrix for each pair of facets."""
        (_, places, entries), dim = self._pattern, self._boundary.dim
        values, nodes = np.zeros((len(entries), dim * dim)), blocks.shape[1] // dim
        for start in range(0, len(blocks), _CHUNK):
            by_node = blocks[start : start + _CHUNK].reshape(-1, nodes, dim, nodes, dim).swapaxes(2, 3)
            add_rows(places[start * nodes**2 : (start + _CHUNK) * nodes**2], by_node.reshape(-1, dim * dim), values)
        return Entries(entries >> 32, entries & 0xFFFFFFFF, values)

    def spring_entries(self, springs: np.ndarray) -> Entries:
        """From a matrix ``(contacts, 3, 3)`` between the two places of each contact."""
        boundary, sides = self._boundary, self.neighbours.sides
        springs = np.ascontiguousarray(springs[:, : boundary.dim, : boundary.dim])
        return self.entries(
            derivatives.spring_blocks(boundary.shape, self.contacts, springs, boundary.tables, sides, self.pairs)
        )
