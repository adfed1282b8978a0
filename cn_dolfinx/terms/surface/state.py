"""The contacts at one deformation, with their energy and its derivatives."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from cn_dolfinx.search.exchange import add_rows
from cn_dolfinx.spaces.nodes import dof_sizes
from cn_dolfinx.terms.surface import derivatives
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.detection import COUNT, FACET, GAP, OTHER, POINT, Contacts
from cn_dolfinx.terms.surface.placement import Placement


class State:
    """Each contact has the energy count * spring / 2 * (width - gap)^2. Methods are collective.

    Args:
        boundary: The own facets.
        placement: Where they and their neighbours are.
        contacts: Those of the own points and edges.
        gaps: The least gap of each own point.
        widths: The gap at which each own point's force begins.
        springs: Each own point's stiffness.
        sticky: Whether contacts pull once they are open.

    Attributes:
        squeezes: For each contact, width - gap.
        forces: For each contact, the force that opens the gap.
    """

    def __init__(
        self,
        boundary: Boundary,
        placement: Placement,
        contacts: Contacts,
        gaps: np.ndarray,
        widths: np.ndarray,
        springs: np.ndarray,
        sticky: bool = False,
    ) -> None:
        self._boundary, self.placement, self.gaps = boundary, placement, gaps
        at = contacts.names[:, FACET], contacts.names[:, POINT]
        squeezes = widths[at] - contacts.numbers[:, GAP]
        # Surfaces that just touch have no force yet, but already their stiffness.
        kept = sticky | (squeezes > -boundary.round_off[at[0]])
        self.contacts = Contacts(contacts.names[kept], contacts.numbers[kept])
        self.squeezes = squeezes if sticky else squeezes[kept].clip(min=0)
        self._springs = springs[at][kept] * self.contacts.numbers[:, COUNT]
        self.forces = self._springs * self.squeezes

    @cached_property
    def energy(self) -> float:
        """The sum over all ranks."""
        return self._boundary.comm.allreduce(float((self.forces * self.squeezes).sum()) / 2)

    @cached_property
    def count(self) -> int:
        """The contacts on all ranks."""
        return self._boundary.comm.allreduce(len(self.forces))

    def facet_forces(self, tables: np.ndarray) -> np.ndarray:
        """The forces on the own facets ``(facets, n, 3)``, tested with the functions of a table for each side."""
        near = self.placement.neighbours
        return near.summed(
            derivatives.nodal_forces(self.contacts, self.forces, self._boundary.shape, tables, near.sides)
        )

    @cached_property
    def gradient(self) -> np.ndarray:
        """In the owned dofs."""
        boundary, V = self._boundary, self._boundary.y.space
        total = la.vector(V.dofmap.index_map, boundary.dim)
        if self.count:
            forces = -self.facet_forces(boundary.tables)[:, :, : boundary.dim].reshape(-1, boundary.dim)
            add_rows(boundary.nodes.ravel().astype(np.int64), forces, total.array.reshape(-1, boundary.dim))
            total.scatter_reverse(la.InsertMode.add)
        return total.array[: dof_sizes(V)[0]]

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each contact's pair of facets, the place of each entry of the pairs' blocks, and the nodes of the places."""
        names, nodes = self.contacts.names, self.placement.neighbours.nodes
        pairs, targets = np.unique(names[:, FACET] << 32 | names[:, OTHER], return_inverse=True)
        both = np.concatenate([nodes[pairs >> 32], nodes[pairs & 0xFFFFFFFF]], axis=1)
        entries, places = np.unique((both[:, :, None] << 32 | both[:, None]).ravel(), return_inverse=True)
        return targets, places, entries >> 32, entries & 0xFFFFFFFF

    def hessian(self, convex: bool) -> PETSc.Mat:
        """A new AIJ matrix. If ``convex``, it has only the springs, and not their turning."""
        boundary, dim = self._boundary, self._boundary.dim
        targets, places, rows, columns = self._pattern
        values = np.zeros((len(rows), dim * dim))
        if len(targets):
            law = np.column_stack(
                [0 * self.forces, self._springs.clip(min=0)] if convex else [-self.forces, self._springs]
            )
            placement = self.placement
            blocks = derivatives.pair_blocks(
                boundary.shape,
                placement.surface.facets,
                self.contacts,
                law,
                boundary.tables,
                placement.neighbours.sides,
                targets,
            )
            nodes = blocks.shape[1] // dim
            add_rows(places, blocks.reshape(-1, nodes, dim, nodes, dim).swapaxes(2, 3).reshape(-1, dim * dim), values)
        within = np.indices((dim, dim)).reshape(2, -1)
        sizes = dof_sizes(boundary.y.space)
        matrix = PETSc.Mat().create(boundary.comm)
        matrix.setSizes((sizes, sizes), bsize=dim)
        matrix.setType(PETSc.Mat.Type.AIJ)
        matrix.setPreallocationCOO(
            *(
                (dim * nodes[:, None] + offsets).ravel().astype(PETSc.IntType)
                for nodes, offsets in zip((rows, columns), within, strict=True)
            )
        )
        matrix.setValuesCOO(values.ravel(), PETSc.InsertMode.ADD_VALUES)
        return matrix
