"""A pressure that follows the deformed surface, and its derivative."""

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from cn_dolfinx.spaces.nodes import dof_sizes
from cn_dolfinx.spaces.rows import matrix_of_rows, owned_rows
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.shape import monomials


class FollowerLoad:
    """The load -p n da at the present y. Its part of the residual is the integral of p N n da. Methods are collective.

    Args:
        boundary: The own facets.
        pressures: At their Gauss points ``(facets, points)``.
    """

    def __init__(self, boundary: Boundary, pressures: np.ndarray) -> None:
        self._boundary, shape = boundary, boundary.shape
        self._rows = rows = np.flatnonzero(pressures.any(axis=1))
        self._weights = pressures[rows] * boundary.signs[rows, None] * shape.weights
        gauss = shape.points[: len(shape.weights)]
        self._monomials = [monomials(shape.exponents, gauss, along) for along in (None, 0, 1)]
        self._tables = boundary.tables[boundary.sides[rows]]

    def _frames(self, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """At each point, the two tangents, and the length of the ring or 1."""
        places, along, across = (each @ facets for each in self._monomials)
        across[:, :, 2] += self._boundary.dim == 2
        girths = 2 * np.pi * places[:, :, 0] if self._boundary.is_axisymmetric else np.ones(places.shape[:2])
        return along, across, girths

    def _point_forces(self, facets: np.ndarray) -> np.ndarray:
        along, across, girths = self._frames(facets)
        return (self._weights * girths)[:, :, None] * np.cross(along, across)

    def residual(self) -> np.ndarray:
        """In the owned dofs of y."""
        boundary, V, dim = self._boundary, self._boundary.y.space, self._boundary.dim
        forces = self._point_forces(boundary.deformed()[self._rows])[:, :, :dim]
        total = la.vector(V.dofmap.index_map, dim)
        at_nodes = self._tables.swapaxes(1, 2) @ (self._monomials[0].T @ forces)
        np.add.at(total.array.reshape(-1, dim), boundary.nodes[self._rows], at_nodes)
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: dof_sizes(V)[0]].copy()

    def work(self, step: np.ndarray, length: float) -> tuple[float, float]:
        """That of the residual on a length of a step of the facets which ends at the present y, and its slope there.

        The slope is quadratic along the way, so Simpson's rule is exact.
        """
        end, step = self._boundary.deformed()[self._rows], step[self._rows]
        motions = self._monomials[0] @ step
        slopes = [(self._point_forces(end - back * length * step) * motions).sum() for back in (1, 0.5, 0)]
        first, middle, last = self._boundary.comm.allreduce(np.array(slopes))
        return length * (first + 4 * middle + last) / 6, last

    def _facet_matrices(self) -> np.ndarray:
        """The derivative of each facet's residual ``(facets, nodes, nodes, dim, dim)``."""
        boundary, dim, axes = self._boundary, self._boundary.dim, np.eye(3)
        along, across, girths = self._frames(boundary.deformed()[self._rows])
        values, by_s, by_t = (each @ self._tables for each in self._monomials)
        weights = (self._weights * girths)[:, :, None, None]
        # Row j of each factor is the change of the point's force with component j of a tangent, or of the place.
        parts = [(by_s, weights * np.cross(axes, across[:, :, None]))]
        if dim == 3:
            parts.append((by_t, weights * np.cross(along[:, :, None], axes)))
        if boundary.is_axisymmetric:
            normals = 2 * np.pi * self._weights[:, :, None] * np.cross(along, across)
            parts.append((values, axes[0, :, None] * normals[:, :, None]))
        return np.sum(
            [np.einsum("fpa,fpb,fpji->fabij", values, of, by[..., :dim, :dim], optimize=True) for of, by in parts], 0
        )

    def tangent(self, is_symmetric: bool) -> PETSc.Mat:
        """The symmetric or the skew part of the residual's derivative, as a new matrix.

        The skew parts of neighbouring facets cancel, so that only the rim of the loaded surface has one.
        """
        boundary, dim, matrices = self._boundary, self._boundary.dim, self._facet_matrices()
        matrices = (matrices + (1 if is_symmetric else -1) * matrices.transpose(0, 2, 1, 4, 3)) / 2
        nodes = boundary.global_nodes[self._rows].astype(np.int64)
        keys, places = np.unique((nodes[:, :, None] << 32 | nodes[:, None]).ravel(), return_inverse=True)
        np.add.at(blocks := np.zeros((len(keys), dim, dim)), places, matrices.reshape(-1, dim, dim))
        return matrix_of_rows(boundary.y.space, owned_rows(boundary.y.space, keys >> 32, keys & 0xFFFFFFFF, blocks))
