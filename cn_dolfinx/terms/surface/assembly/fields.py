"""The contact forces as functions on the boundary."""

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import CellType

from cn_dolfinx.obstacles.field import BoundaryField
from cn_dolfinx.obstacles.shapes import Obstacle
from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET
from cn_dolfinx.terms.surface.geometry.shape import monomials

OPEN, STICKING, SLIPPING = range(3)
_BEARING = 0.5  # the cosine up to which a facet at a vertex faces the force there, and so bears it


class Fields:
    """Each vertex takes the forces on its facets, weighted by its linear function, over the area that bears them.

    At a sharp edge that value spills onto the face that bears nothing. The traction has a node inside each facet, which
    takes the spill back, so that its integral is the force over each face as well as over the whole boundary.
    """

    def __init__(self, boundary: Boundary, obstacles: tuple[Obstacle, ...]) -> None:
        self._obstacles = obstacles
        self._boundary, mesh, shape = boundary, boundary.y.mesh, boundary.shape
        degree = 3 if mesh.topology.cell_type == CellType.tetrahedron else 2
        self._scalars = fem.functionspace(mesh, ("Lagrange", degree))
        self._vectors = fem.functionspace(mesh, ("Lagrange", degree, (boundary.dim,)))
        element = self._scalars.element.basix_element
        self._closures = np.array(element.entity_closure_dofs[boundary.dim - 1])
        self._is_inner = self._closures == np.array(element.entity_dofs[boundary.dim - 1])
        linear = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1).tabulate(0, element.points)[
            0, :, :, 0
        ]
        corners = np.array(basix.topology(mesh.basix_cell())[boundary.dim - 1])
        self._hats = linear[self._closures[:, :, None], corners[:, None]].clip(min=0)
        gauss = boundary.in_cell(shape.points[: len(shape.weights)])[0]
        self._bubble = element.tabulate(0, gauss)[0, :, self._closures[0, self._is_inner[0]][0], 0]
        self._gauss_hats = monomials(shape.exponents, shape.points[: len(shape.weights)]) @ shape.to_hats

    def _corner_forces(self, state: State, forces: np.ndarray) -> np.ndarray:
        boundary = self._boundary
        tables = np.tile(boundary.shape.to_hats, (len(boundary.tables), 1, 1))
        return state.pairs.facet_forces(state.is_on_surface[:, None] * forces, tables)

    def _shares(self, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The forces at the facets' corners, the deformed area of each Gauss point, and whether each corner bears."""
        boundary, forces, facets = self._boundary, self._corner_forces(state, state.pushes), self._boundary.deformed()
        areas = boundary.area_vectors(facets) * boundary.girths(facets)[:, :, None]
        totals, normals = self._vertex_sums(forces), (self._gauss_hats.T @ areas)[:, :, : boundary.dim]
        lengths = np.linalg.norm(totals, axis=2) * np.linalg.norm(normals, axis=2)
        bears = (abs(np.vecdot(totals, normals)) >= _BEARING * lengths).astype(float)
        bears[boundary.vertex_sums(bears) == 0] = 1
        return forces, np.linalg.norm(areas, axis=2), bears

    def _vertex_sums(self, vectors: np.ndarray) -> np.ndarray:
        return np.stack([self._boundary.vertex_sums(vectors[:, :, k]) for k in range(vectors.shape[2])], axis=2)

    def _function(
        self, V: fem.FunctionSpace, at_corners: np.ndarray, inner: np.ndarray | float, name: str
    ) -> fem.Function:
        boundary, function, counts = (
            self._boundary,
            BoundaryField(V, name, self._obstacles),
            la.vector(V.dofmap.index_map),
        )
        values = self._hats[boundary.sides] @ at_corners + self._is_inner[boundary.sides, :, None] * inner
        nodes, sums = V.dofmap.list[boundary.cells[:, None], self._closures[boundary.sides]], function.x.array
        np.add.at(sums.reshape(len(counts.array), V.dofmap.bs), nodes, values)
        np.add.at(counts.array, nodes, 1)
        for vector in (function.x, counts):
            vector.scatter_reverse(la.InsertMode.add)
            vector.scatter_forward()
        sums /= np.maximum(counts.array, 1).repeat(V.dofmap.bs)
        return function

    def pressure(self, state: State) -> fem.Function:
        """Collective."""
        forces, areas, bears = self._shares(state)
        sizes = np.linalg.norm(forces, axis=2, keepdims=True)
        values = self._vertex_sums(sizes) / self._boundary.vertex_sums(areas @ self._gauss_hats * bears)[:, :, None]
        return self._function(self._scalars, values, 0.0, "contact pressure")

    def traction(self, state: State, loads: np.ndarray) -> fem.Function:
        """Collective."""
        (_, areas, bears), forces = self._shares(state), self._corner_forces(state, loads)
        shares = areas @ self._gauss_hats
        values = self._vertex_sums(forces) / self._boundary.vertex_sums(shares * bears)[:, :, None]
        spill = ((shares * (1 - bears))[:, None] @ values) / (areas @ self._bubble)[:, None, None]
        return self._function(self._vectors, values, -spill, "contact traction")

    def slip(self, slips: np.ndarray) -> fem.Function:
        """From the values at the Gauss points. A facet that has never slipped has no say at a vertex. Collective."""
        boundary = self._boundary
        weights = boundary.weights * slips.any(axis=1, keepdims=True)
        sums, areas = (boundary.vertex_sums(each @ self._gauss_hats) for each in (weights * slips, weights))
        return self._function(self._scalars, (sums / np.where(areas > 0, areas, 1))[:, :, None], 0.0, "slip")

    def status(self, state: State, slips: np.ndarray) -> fem.Function:
        """From whether each pair slips. A facet has the status of the greater part of its force. Collective."""
        boundary, facets = self._boundary, state.contacts.names[:, FACET]
        forces = state.is_on_surface * state.counts * state.forces
        total, slipping = (np.bincount(facets, each, len(boundary)) for each in (forces, forces * slips))
        values = np.where(total > 0, np.where(2 * slipping > total, SLIPPING, STICKING), OPEN)
        function = BoundaryField(self._scalars, "contact status", self._obstacles)
        nodes = self._scalars.dofmap.list[boundary.cells[:, None], self._closures[boundary.sides]]
        # A node between two facets has the higher status, so that no value lies between two.
        for value in (STICKING, SLIPPING):
            marks = la.vector(self._scalars.dofmap.index_map)
            marks.array[nodes[values == value]] = 1
            marks.scatter_reverse(la.InsertMode.add)
            marks.scatter_forward()
            function.x.array[marks.array > 0] = value
        return function
