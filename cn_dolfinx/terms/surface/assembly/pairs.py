"""Pairs of places on the boundary, and the way from the forces between them to the dofs."""

from functools import cached_property

import numpy as np
from dolfinx import la

from cn_dolfinx.search.exchange import add_rows
from cn_dolfinx.spaces.nodes import dof_sizes
from cn_dolfinx.spaces.rows import Rows, owned_rows
from cn_dolfinx.terms.surface.assembly import kernels
from cn_dolfinx.terms.surface.assembly.images import with_periods
from cn_dolfinx.terms.surface.assembly.pattern import Pattern, find_pattern
from cn_dolfinx.terms.surface.detection.neighbours import Neighbours
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, NORMAL, OTHER, RIGID, Contacts
from cn_dolfinx.terms.surface.geometry.kinematics import jets


class ContactPairs:
    """Vectors are ``(pairs, dim)``. A force acts on the own side, and its opposite on the other. Collective."""

    def __init__(self, boundary: Boundary, neighbours: Neighbours, contacts: Contacts) -> None:
        self._boundary, self.neighbours, self.contacts = boundary, neighbours, contacts
        self.comm = boundary.comm
        self.normals = contacts.numbers[:, NORMAL : NORMAL + boundary.dim]

    def jets(self, facets: np.ndarray, parts: int) -> np.ndarray:
        """See :func:`kinematics.jets`, for any coefficients of the own facets."""
        return jets(self.contacts, self._boundary.shape, self.neighbours.placed(facets), parts, self._boundary.dim)

    def offsets(self, facets: np.ndarray) -> np.ndarray:
        """The own place less the other."""
        return self.jets(facets, 1)[:, 0]

    def facet_forces(self, forces: np.ndarray, tables: np.ndarray) -> np.ndarray:
        """The forces on the own facets ``(facets, n, dim)``, tested with the functions of a table for each side."""
        near = self.neighbours
        return near.summed(kernels.nodal_forces(self._boundary.shape, self.contacts, forces, tables, near.sides))

    def dof_forces(self, forces: np.ndarray) -> np.ndarray:
        """The forces on the owned dofs, of forces that do work on the offset alone, or on all of q."""
        boundary, V, dim = self._boundary, self._boundary.y.space, self._boundary.dim
        total = la.vector(V.dofmap.index_map, dim)
        at_nodes = self.facet_forces(forces, boundary.tables).reshape(-1, dim)
        add_rows(boundary.nodes.ravel().astype(np.int64), at_nodes, total.array.reshape(-1, dim))
        total.scatter_reverse(la.InsertMode.add)
        owned = total.array[: dof_sizes(V)[0]]
        if boundary.lattice is not None:
            counts = self.neighbours.counts[self.contacts.names[:, OTHER]]
            boundary.lattice.add_forces(-counts.T @ forces[:, :dim], owned.reshape(-1, dim))
        return owned

    def force_on(self, forces: np.ndarray, obstacle: int) -> np.ndarray:
        """The total on an obstacle. On a whole ring, the radial forces cancel."""
        rigid = self.contacts.names[:, RIGID]
        total = forces[rigid == -obstacle - 1].sum(0) - forces[rigid == obstacle + 1].sum(0)
        total[0] *= not self._boundary.is_axisymmetric
        return self._boundary.comm.allreduce(total)

    @cached_property
    def _pattern(self) -> Pattern:
        return find_pattern(self.contacts.names[:, FACET], self.contacts.names[:, OTHER], self.neighbours.nodes)

    def rows(self, matrices: np.ndarray) -> Rows:
        """The owned rows of the sum of a matrix for each pair: in its offset alone, or in all of q."""
        boundary, pattern, sides = self._boundary, self._pattern, self.neighbours.sides
        blocks = kernels.node_blocks(boundary.shape, self.contacts, matrices, boundary.tables, sides, pattern)
        numbers = pattern.numbers.astype(np.int64)
        entries = numbers.repeat(np.diff(pattern.starts)), numbers[pattern.columns], blocks
        return owned_rows(boundary.y.space, *with_periods(entries, boundary, self.neighbours, self.contacts, matrices))
