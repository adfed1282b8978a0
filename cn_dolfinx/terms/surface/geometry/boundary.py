"""This rank's facets of the boundary, as polynomials, and the linear map from dofs to them."""

from functools import cached_property

import basix
import numpy as np
from dolfinx import la

from cn_dolfinx.core.log import written
from cn_dolfinx.meshes.bodies import cell_vertices, vertex_bodies
from cn_dolfinx.meshes.cells import (
    SIMPLICES,
    CellMap,
    boundary_sides,
    bounding_box,
    cell_names,
    cell_volumes,
    determinant,
    diameter,
    midpoints,
)
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.joints import NO_JOINTS, Joints
from cn_dolfinx.spaces.nodes import is_lagrange
from cn_dolfinx.terms.surface.geometry.lattice import Lattice
from cn_dolfinx.terms.surface.geometry.seams import CORNERS, NO_RIMS, OPEN_RIM, SEAM_RIM, Rims, glued_bodies, rim_kinds
from cn_dolfinx.terms.surface.geometry.shape import facet_shape, monomials

_NO_TRACE = 1e-10  # basis functions with smaller coefficients vanish on the facet
_ROUND_OFF = 1e-13  # of a position, after the change to monomials
_LAST_PLACES = 4 * np.finfo(float).eps  # of the distance from the origin, where that change does not see it
_ON_AXIS = 1e-6  # of a cell: the radius of a facet on the axis, which keeps its area positive
_SHARP = 0.5  # radians by which a surface turns at an edge that the mesh does not mean to be smooth
_HEIGHTS = 2  # a flat cell counts as this many of its heights wide


class Boundary:
    """Arrays have one row for each owned facet. Vectors have three components, also in 2D. Methods are collective.

    Attributes:
        keys: Names that do not depend on the ranks: 8 times the cell's index in the input, plus the side.
        nodes: The local nodes ``(facets, n)`` that move each facet, and ``global_nodes`` their global numbers.
        tables: For each side, the monomial coefficients ``(sides, monomials, n)`` of those nodes' basis functions.
        rest: The undeformed facets' coefficients ``(facets, monomials, 3)``.
        signs: The factor that makes the cross product of the tangents point outwards.
        labels: The global vertices at the corners, ``valences`` the facets at each, and ``bodies`` their part.
            Parts that are glued to each other count as one.
        is_hidden: Whether a facet makes no contact, and ``is_glued`` whether that is because the body goes on there.
        lattice: The periods, if the mesh is a periodic cell.
        weights: The undeformed area that each Gauss point stands for.
        rest_frames: The undeformed centre, unit normal and radius ``(facets, 7)``.
        round_off: A gap that cannot be told from 0, and ``noise`` such a change of any position.
        heights: Of the cell, above the facet. ``sizes`` is the length that counts as "a cell".
    """

    def __init__(self, y: Deformation, level: int, is_axisymmetric: bool, joints: Joints = NO_JOINTS) -> None:
        self.is_axisymmetric, self.joints = is_axisymmetric, joints
        self.y, self.comm, self.dim = y, y.comm, y.dim
        mesh, cell = y.mesh, y.mesh.basix_cell()
        self.shape = facet_shape(cell, y.degree, level)
        self.cells, self.sides = cells, sides = boundary_sides(mesh)
        self.keys = 8 * cell_names(mesh)[cells] + sides
        side_corners = np.array(basix.topology(cell)[y.dim - 1])
        self._side_vertices = basix.geometry(cell)[side_corners]
        self.tables, self.nodes = self._trace(y.parts[0])
        self.global_nodes = y.space.dofmap.index_map.local_to_global(self.nodes.ravel()).reshape(self.nodes.shape)
        self._dofs = (y.dim * np.unique(self.nodes)[:, None] + np.arange(y.dim)).ravel()
        tables, nodes = self._trace(y.geometry)
        positions = np.pad(y.geometry.coefficients[nodes], ((0, 0), (0, 0), (0, 3 - y.dim)))
        # Far from the origin, the differences of positions keep more digits.
        self.rest = tables[sides] @ (positions - positions[:, :1])
        self.rest[:, 0] += positions[:, 0]

        tangents = self._side_vertices[:, 1 : y.dim] - self._side_vertices[:, :1]
        frames = np.concatenate([basix.cell.facet_outward_normals(cell)[:, None], tangents], axis=1)
        jacobians = y.geometry.derivatives(basix.geometry(cell).mean(axis=0, keepdims=True), cells)[:, 0]
        self.signs = np.sign(determinant(frames)[sides] * determinant(jacobians))

        self.vertices = cell_vertices(mesh)[cells[:, None], side_corners[sides]]
        self._at_vertices = la.vector(mesh.topology.index_map(0))
        self.labels = mesh.topology.index_map(0).local_to_global(self.vertices.ravel()).reshape(self.vertices.shape)
        self.valences = self.vertex_sums(np.ones(self.vertices.shape))
        self.bodies = glued_bodies(self.comm, self.keys, vertex_bodies(mesh)[self.vertices[:, 0]], joints.glued)
        self.is_hidden = np.isin(self.keys, joints.hidden)
        self.is_glued = self.is_hidden & np.isin(self.keys, joints.glued)
        periods = joints.periods
        self.lattice = None if periods is None else Lattice(y, periods, self.global_nodes, self._duals()[sides])

        self.weights = np.linalg.norm(self.area_vectors(self.rest), axis=2)
        self.areas = self.weights.sum(axis=1)
        net, normals = self.shape.to_net @ self.rest, self.area_vectors(self.rest).sum(axis=1)
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        gauss = (self.shape.at_points @ self.rest)[:, : self.weights.shape[1]]
        centres = np.einsum("fpk,fp->fk", gauss, self.weights)
        centres /= self.areas[:, None]
        self.rest_frames = np.column_stack(
            [centres, normals, np.linalg.norm(net - centres[:, None], axis=2).max(axis=1)]
        )
        self.heights = cell_volumes(mesh, cells) / self.areas * (y.dim if mesh.topology.cell_type in SIMPLICES else 1)
        corners = monomials(self.shape.exponents, self.shape.corners) @ self.rest
        ends = corners[:, self.shape.edges if y.dim == 3 else [[0, 1]]]
        widths = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).min(axis=1)
        self.sizes = np.minimum(widths, _HEIGHTS * self.heights)
        self.noise = _ROUND_OFF * abs(bounding_box(mesh)).max()
        distances, size = abs(self.rest[:, 0]).max(axis=1), diameter(mesh)
        converted = np.minimum(distances, size) if y.is_displacement else distances
        self.round_off = _ROUND_OFF * (converted + size) + _LAST_PLACES * (distances - converted)
        self.weights *= self.girths(self.rest)
        self.areas = self.weights.sum(axis=1)

    def __len__(self) -> int:
        return len(self.keys)

    def in_cell(self, points: np.ndarray) -> np.ndarray:
        """Points of the reference facet on each side ``(sides, points, dim)`` of the reference cell."""
        return monomials(self.shape.exponents, points) @ self.shape.to_hats @ self._side_vertices

    def _trace(self, mapping: CellMap) -> tuple[np.ndarray, np.ndarray]:
        lattice = self.shape.exponents / self.y.degree
        values = np.array([mapping.element.tabulate(0, points)[0, :, :, 0] for points in self.in_cell(lattice)])
        tables = np.linalg.solve(monomials(self.shape.exponents, lattice), values)
        used = np.array([np.flatnonzero(abs(table).max(axis=0) > _NO_TRACE) for table in tables])
        tables[abs(tables) < _NO_TRACE] = 0
        return np.take_along_axis(tables, used[:, None], axis=2), mapping.nodes[self.cells[:, None], used[self.sides]]

    def _duals(self) -> np.ndarray:
        """For each side, the map ``(sides, n, monomials)`` from a facet's coefficients to the values of its nodes."""
        if not is_lagrange(self.y.space):
            return np.linalg.pinv(self.tables)
        # The values at the nodes are right also for a geometry of a higher degree than theirs.
        element, duals = self.y.space.element.basix_element, []
        for vertices, closure in zip(self._side_vertices, element.entity_closure_dofs[self.dim - 1], strict=True):
            places = (element.points[sorted(closure)] - vertices[0]) @ np.linalg.pinv(
                vertices[1 : self.dim] - vertices[0]
            )
            duals.append(monomials(self.shape.exponents, np.pad(places, ((0, 0), (0, 3 - self.dim)))))
        return np.array(duals)

    def trace(self, dofs: np.ndarray) -> np.ndarray:
        """The coefficients of the function with these local dofs."""
        coefficients = np.zeros_like(self.rest)
        coefficients[:, :, : self.dim] = self.tables[self.sides] @ dofs.reshape(-1, self.dim)[self.nodes]
        return coefficients

    def dofs(self) -> np.ndarray:
        """The values that :meth:`deformed` depends on."""
        self.y.update()
        return self.y.function.x.array.take(self._dofs)

    def owned_dofs(self) -> np.ndarray:
        """A copy of those of y."""
        self.y.update()
        return self.y.function.x.array[: self.y.space.dofmap.index_map.size_local * self.dim].copy()

    def deformed(self) -> np.ndarray:
        """The coefficients of y."""
        self.y.update()
        moved = self.trace(self.y.function.x.array)
        return moved + self.rest if self.y.is_displacement else moved

    def area_vectors(self, coefficients: np.ndarray) -> np.ndarray:
        """The outward normal times the area at each Gauss point ``(facets, points, 3)``."""
        shape = self.shape
        along, across = (
            monomials(shape.exponents, shape.points[: len(shape.weights)], k) @ coefficients for k in (0, 1)
        )
        across[:, :, 2] += self.dim == 2
        return np.cross(along, across) * (self.signs[:, None] * shape.weights)[:, :, None]

    def girths(self, coefficients: np.ndarray) -> np.ndarray:
        """The length of the ring through each Gauss point; 1 without axisymmetry."""
        radii = coefficients[:, :, 0] @ self.shape.at_points[: len(self.shape.weights)].T
        if not self.is_axisymmetric:
            return np.ones(radii.shape)
        return 2 * np.pi * np.maximum(radii, _ON_AXIS * self.sizes[:, None])

    def cell_girths(self) -> np.ndarray:
        """Likewise through the middle of each facet's undeformed cell."""
        if not self.is_axisymmetric:
            return np.ones(len(self))
        return 2 * np.pi * midpoints(self.y.mesh, self.cells)[:, 0]

    def local_values(self, owned: np.ndarray) -> np.ndarray:
        """Values at the owned dofs, with those of the ghosts."""
        local = la.vector(self.y.space.dofmap.index_map, self.dim)
        local.array[: len(owned)] = owned
        local.scatter_forward()
        return local.array

    def greatest_with_place(self, values: np.ndarray, places: np.ndarray | None = None) -> tuple[float, str]:
        """The greatest value of any facet, and its place as text: by default, the undeformed centre."""
        worst, places = (-np.inf, ""), self.rest_frames if places is None else places
        if len(values):
            worst = values.max(), written(places[values.argmax(), : self.dim])
        return max(self.comm.allgather(worst))

    def strains(self) -> np.ndarray:
        """The size of Green's strain in the middle of each facet's cell."""
        middle = basix.geometry(self.y.mesh.basix_cell()).mean(axis=0, keepdims=True)
        F = (self.y.derivatives(middle, self.cells) @ np.linalg.inv(self.y.geometry.derivatives(middle, self.cells)))[
            :, 0
        ]
        return np.linalg.norm(F.swapaxes(1, 2) @ F - np.eye(self.dim), axis=(1, 2)) / 2

    def vertex_sums(self, values: np.ndarray) -> np.ndarray:
        """For values ``(facets, corners)``, the sums over all facets at each corner's vertex."""
        sums = self._at_vertices
        np.add.at(sums.array, self.vertices, values)
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        result = sums.array[self.vertices]
        sums.array[:] = 0
        return result

    @cached_property
    def has_sharp_corner(self) -> np.ndarray:
        """Whether each facet ends at a sharp convex edge or corner of the undeformed surface."""
        shape, corners = self.shape, self.shape.corners
        along, across = (monomials(shape.exponents, corners, k) @ self.rest for k in (0, 1))
        across[:, :, 2] += self.dim == 2
        normals = np.cross(along, across) * self.signs[:, None, None]
        normals *= ~self.is_glued[:, None, None] / np.linalg.norm(normals, axis=2, keepdims=True)
        means = np.stack([self.vertex_sums(normals[:, :, k]) / self.valences for k in range(3)], axis=2)
        inwards = self.rest_frames[:, None, :3] - monomials(shape.exponents, corners) @ self.rest
        is_sharp = np.vecdot(means, normals) < np.cos(_SHARP / 2) * np.linalg.norm(means, axis=2)
        is_sharp[self.is_glued] = False
        return (self.vertex_sums(1.0 * (is_sharp & (np.vecdot(means, inwards) < 0))) > 0).any(axis=1)

    @cached_property
    def rims(self) -> Rims:
        """A vertex on an open rim counts for nothing, and one on a seam by the angle that this side has at it."""
        if not len(self.joints.hidden):
            return Rims(NO_RIMS, self.valences)
        shape, valences = self.shape, self.valences.copy()
        kinds = rim_kinds(self.comm, shape, self.labels, self.is_hidden, self.is_glued)
        if self.dim == 3:
            (starts, ends), corners = shape.edges.T, shape.corners
            tangents = np.stack([monomials(shape.exponents, corners[starts], k) @ self.rest for k in (0, 1)], axis=2)
            ahead, back = (np.vecmat(corners[to] - corners[starts], tangents) for to in (ends, np.roll(starts, 1)))
            angles = np.empty(valences.shape)
            angles[:, starts] = np.arctan2(np.linalg.norm(np.cross(ahead, back), axis=2), np.vecdot(ahead, back))
            on_seam = kinds[:, CORNERS] == SEAM_RIM
            valences[on_seam] = 2 * np.pi / angles[on_seam]
        valences[kinds[:, CORNERS] == OPEN_RIM] = np.inf
        return Rims(kinds, valences)

    def smoothed(self, values: np.ndarray) -> np.ndarray:
        """From a value a facet to a continuous function at the points ``(facets, points)``."""
        return (
            self.vertex_sums(np.broadcast_to(values[:, None], self.vertices.shape)) / self.valences @ self.shape.hats.T
        )
