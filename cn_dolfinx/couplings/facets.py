"""Facets of the boundary with their cells, of which each rank holds all."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from cn_dolfinx.couplings.maps import evaluate, tabulated
from cn_dolfinx.meshes.cells import boundary_sides, cell_names, determinant, geometry_map, require_solid
from cn_dolfinx.spaces.bfs import is_bfs
from cn_dolfinx.spaces.dirichlet import Where, facet_keys
from cn_dolfinx.spaces.nodes import is_lagrange
from cn_dolfinx.spaces.parts import collapsed

_ROUND_OFF = 1e-14  # of a basis function that vanishes, which would show in the places that messages give


@dataclass(frozen=True, eq=False)
class Facets:
    """A facet has coordinates of its own, in the reference interval, triangle or square.

    Attributes:
        element: The scalar one of the displacement.
        geometry: That of the cells' maps.
        total: The number of the nodes of the space.
        keys: See :class:`Joints`.
        cell_nodes: The global nodes of each facet's cell.
        cell_points: The coefficients ``(facets, points, dim)`` of that cell's map.
    """

    element: Any
    geometry: Any
    total: int
    keys: np.ndarray
    cell_nodes: np.ndarray
    cell_points: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, chosen: np.ndarray) -> "Facets":
        return replace(
            self, keys=self.keys[chosen], cell_nodes=self.cell_nodes[chosen], cell_points=self.cell_points[chosen]
        )

    def with_images(self, own: np.ndarray, others: np.ndarray, shift: np.ndarray) -> "Facets":
        """Some facets, and then shifted copies of others, whose nodes count on from ``total``."""
        both, is_image = self[np.append(own, others)], np.arange(len(own) + len(others))[:, None] >= len(own)
        nodes, points = both.cell_nodes + self.total * is_image, both.cell_points + is_image[:, None] * shift
        return replace(both, total=2 * self.total, cell_nodes=nodes, cell_points=points)

    @property
    def dim(self) -> int:
        """Of the space."""
        return self.cell_points.shape[2]

    @cached_property
    def linear(self) -> Any:
        """The element that maps a facet's coordinates between its corners."""
        cell = basix.cell.subentity_types(self.element.cell_type)[self.dim - 1][0]
        return basix.create_element(basix.ElementFamily.P, cell, 1)

    @cached_property
    def closures(self) -> np.ndarray:
        """The places of each facet's nodes among those of its cell."""
        return np.array(self.element.entity_closure_dofs[self.dim - 1])[self.keys % 8]

    @cached_property
    def nodes(self) -> np.ndarray:
        """The global ones of each facet."""
        return np.take_along_axis(self.cell_nodes, self.closures, axis=1)

    @cached_property
    def places(self) -> np.ndarray:
        """The positions ``(facets, nodes, dim)`` of those."""
        return self._table(self.element.points)[self.closures] @ self.cell_points

    @cached_property
    def own_points(self) -> np.ndarray:
        """The same in each facet's own coordinates."""
        corners = self.reference_corners
        edges = corners[:, 1 : self.dim] - corners[:, :1]
        return (self.element.points[self.closures] - corners[:, :1]) @ edges.mT @ np.linalg.inv(edges @ edges.mT)

    def _table(self, points: np.ndarray) -> np.ndarray:
        table = tabulated(self.geometry, points)
        return np.where(abs(table) < _ROUND_OFF, 0, table)

    @cached_property
    def _vertices(self) -> np.ndarray:
        return np.array(basix.topology(self.element.cell_type)[self.dim - 1])[self.keys % 8]

    @cached_property
    def reference_corners(self) -> np.ndarray:
        """Those ``(facets, corners, dim)`` in the reference cell."""
        return basix.geometry(self.element.cell_type)[self._vertices]

    @cached_property
    def corners(self) -> np.ndarray:
        """Their positions."""
        return self._table(basix.geometry(self.element.cell_type))[self._vertices] @ self.cell_points

    @cached_property
    def centers(self) -> np.ndarray:
        """The means of the corners."""
        return self.corners.mean(axis=1)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The diameters."""
        return np.linalg.norm(self.corners[:, :, None] - self.corners[:, None], axis=3).max(axis=(1, 2))

    @cached_property
    def _spans(self) -> np.ndarray:
        """The outward normal times the area, of the flat facet between the corners."""
        edges = self.corners[:, 1:] - self.corners[:, :1]
        if self.dim == 2:
            spans = edges[:, 0, ::-1] * [1, -1]
        elif edges.shape[1] == 2:
            spans = np.cross(edges[:, 0], edges[:, 1]) / 2
        else:
            spans = np.cross(edges[:, 2], edges[:, 1] - edges[:, 0]) / 2
        outward = self.area_vectors(self.reference_corners.mean(axis=1, keepdims=True))[:, 0]
        return spans * np.sign(np.vecdot(spans, outward))[:, None]

    @cached_property
    def areas(self) -> np.ndarray:
        """Of the flat facets between the corners."""
        return np.linalg.norm(self._spans, axis=1)

    @cached_property
    def normals(self) -> np.ndarray:
        """Their outward unit normals."""
        return self._spans / self.areas[:, None]

    @cached_property
    def tangents(self) -> np.ndarray:
        """An orthonormal basis ``(facets, dim, dim - 1)`` of their planes."""
        first = self.corners[:, 1] - self.corners[:, 0]
        first = unit(first - np.vecdot(first, self.normals)[:, None] * self.normals)
        return np.stack([first] if self.dim == 2 else [first, np.cross(self.normals, first)], axis=2)

    @cached_property
    def node_normals(self) -> np.ndarray:
        """The outward unit normals ``(facets, nodes, dim)`` of the curved facets."""
        return unit(self.area_vectors(self.element.points[self.closures]))

    def in_cells(self, points: np.ndarray) -> np.ndarray:
        """From the facets' coordinates ``([facets,] points, dim - 1)`` to those of the reference cell."""
        corners = self.reference_corners
        return corners[:, :1] + points @ (corners[:, 1 : self.dim] - corners[:, :1])

    def area_vectors(self, points: np.ndarray) -> np.ndarray:
        """The outward normal times the area per reference area, at points of the reference cell on each facet."""
        jacobians, corners = evaluate(self.geometry, self.cell_points, points)[1], self.reference_corners
        edges = corners[:, 1 : self.dim] - corners[:, :1]
        outward = basix.cell.facet_outward_normals(self.element.cell_type)[self.keys % 8]
        turn = np.sign(determinant(np.concatenate([outward[:, None], edges], axis=1)))
        along = [np.einsum("fpij,fj->fpi", jacobians, edges[:, k]) for k in range(self.dim - 1)]
        vectors = along[0][..., ::-1] * [1, -1] if self.dim == 2 else np.cross(*along)
        return vectors * (turn[:, None] * np.sign(determinant(jacobians)))[..., None]

    def centroid(self) -> np.ndarray:
        """Of all the curved facets."""
        points, weights = basix.make_quadrature(self.linear.cell_type, self.dim * self.geometry.degree + 2)
        points = self.in_cells(points)
        weights = weights * np.linalg.norm(self.area_vectors(points), axis=2)
        return np.tensordot(weights, tabulated(self.geometry, points) @ self.cell_points) / weights.sum()


def unit(vectors: np.ndarray) -> np.ndarray:
    """The vectors along the last axis, with the length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _displacement_space(V: fem.FunctionSpace, name: str) -> fem.FunctionSpace:
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"The first argument of a {name} must be the displacement's function space, not {V!r}.")
    if V.ufl_element().is_mixed:
        raise ValueError(f"Of a mixed space W, a {name} needs the part W.sub(k) that holds the displacement.")
    require_solid(V.mesh)
    own = collapsed(V)[0]
    if is_bfs(own):
        raise ValueError(f"A {name} needs a Lagrange space: it cannot relate the derivatives that BFS has as dofs.")
    if not is_lagrange(own) or tuple(own.value_shape) != (V.mesh.geometry.dim,):
        raise ValueError(
            f"A {name} needs the space of the displacement, continuous Lagrange with {V.mesh.geometry.dim} components, "
            f"not one with the element {V.ufl_element()}."
        )
    return own


def gather_facets(V: fem.FunctionSpace, where: Where | None, name: str) -> Facets:
    """The chosen facets, or all of the boundary, in the order of their keys. Collective."""
    V = _displacement_space(V, name)
    mesh, numbers, geometry = V.mesh, V.dofmap.index_map, geometry_map(V.mesh)
    cells, sides = boundary_sides(mesh)
    keys = 8 * cell_names(mesh)[cells] + sides
    if where is not None:
        is_chosen = np.isin(keys, facet_keys(mesh, where, f"The {name}'s `where`"))
        cells, keys = cells[is_chosen], keys[is_chosen]
    nodes = V.dofmap.list[cells]
    local = (
        keys,
        numbers.local_to_global(nodes.ravel()).reshape(nodes.shape),
        geometry.coefficients[geometry.nodes[cells]],
    )
    keys, nodes, points = map(np.concatenate, zip(*mesh.comm.allgather(local), strict=True))
    return Facets(V.element.basix_element, geometry.element, numbers.size_global, keys, nodes, points)[np.argsort(keys)]
