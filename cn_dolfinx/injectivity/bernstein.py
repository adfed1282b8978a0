"""Polynomials in Bernstein form, whose values lie in the convex hull of their coefficients."""

import functools
import itertools
import math

import basix
import numpy as np

from cn_dolfinx.meshes.cells import BOXES


@functools.cache
def _indices(corners: int, degree: int) -> np.ndarray:
    return np.array([index for index in itertools.product(range(degree + 1), repeat=corners) if sum(index) == degree])


def _multinomials(indices: np.ndarray) -> np.ndarray:
    return np.array([math.factorial(sum(index)) / math.prod(map(math.factorial, index)) for index in indices])


class Simplex:
    """The basis of one degree on a segment or a triangle, in barycentric coordinates.

    Attributes:
        lattice: Points ``(n, corners)`` whose values ``from_values`` turns into coefficients.
        corners: The coefficients that belong to the corners.
        children: The corners ``(children, corners, corners)`` of the halves or quarters, oriented as the whole.
        split: For each child, the matrix that gives its coefficients.
        raised: For each coefficient of a derivative, the coefficients ``(m, corners)`` that it combines.
    """

    def __init__(self, corners: int, degree: int) -> None:
        self.degree, self._indices = degree, _indices(corners, degree)
        self._factors = _multinomials(self._indices)
        self.lattice = self._indices / degree
        self.from_values = np.linalg.inv(self.basis(self.lattice))
        self.corners = self._indices.argmax(axis=0)
        unit = np.eye(corners, dtype=int)
        doubled = [unit + corner for corner in unit] + [1 - unit] * (corners == 3)
        self.children = np.array(doubled) / 2
        self.split = np.array([self.from_values @ self.basis(self.lattice @ child) for child in self.children])
        wanted = _indices(corners, degree - 1)[:, None] + unit
        self.raised = (wanted[:, :, None] == self._indices).all(axis=3).argmax(axis=2)

    def basis(self, points: np.ndarray) -> np.ndarray:
        """The basis functions ``(points, n)``."""
        powers = np.ones((self.degree + 1, *points.T.shape))
        for k in range(self.degree):
            powers[k + 1] = powers[k] * points.T
        return self._factors * powers[self._indices, np.arange(points.shape[1])].prod(axis=1).T

    @functools.cached_property
    def product(self) -> tuple[np.ndarray, np.ndarray]:
        """Each product of two basis functions is a multiple of one of twice the degree: which, and the factor."""
        doubled = _indices(self._indices.shape[1], 2 * self.degree)
        targets = ((self._indices[:, None] + self._indices)[:, :, None] == doubled).all(axis=3).argmax(axis=2)
        return targets, np.outer(self._factors, self._factors) / _multinomials(doubled)[targets]

    @functools.cached_property
    def multiplication(self) -> np.ndarray:
        """The matrix ``(n * n, m)`` from the products of two polynomials' coefficients to those of their product."""
        targets, factors = self.product
        return factors.reshape(-1, 1) * (targets.reshape(-1, 1) == np.arange(targets.max() + 1))

    @functools.cached_property
    def doubling(self) -> np.ndarray:
        """The matrix that gives a polynomial's coefficients in the basis of twice the degree."""
        targets, factors = self.product
        matrix = np.zeros((targets.max() + 1, len(targets)))
        matrix[targets, np.arange(len(targets))] = factors
        return matrix


simplex = functools.cache(Simplex)


class Cube:
    """The basis of one degree along each axis of the unit square or cube.

    A simplex cell counts as a cube with collapsed faces, on which a polynomial of that total degree is in this basis.

    Attributes:
        points: In the reference cell, one for each coefficient.
        samples: The fewest points of the reference cell whose values fix a polynomial.
    """

    def __init__(self, cell: basix.CellType, degree: int) -> None:
        self.dim = basix.geometry(cell).shape[1]
        self._collapsed = cell.name not in [box.name for box in BOXES]
        degree = max(degree, 1)
        nodes = (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2

        def basis(t: np.ndarray) -> np.ndarray:
            return simplex(2, degree).basis(np.column_stack([t, 1 - t]))

        self._from_values = np.linalg.inv(basis(nodes))
        self._halves = [self._from_values @ basis((nodes + half) / 2) for half in (0, 1)]
        self.points = self.in_cell(np.array(list(itertools.product(nodes, repeat=self.dim))))
        self.offsets = np.array(list(itertools.product((0, 1), repeat=self.dim)))
        self.corners = np.ravel_multi_index(tuple(degree * self.offsets.T), (degree + 1,) * self.dim)
        self.samples, self._from_samples = self.points, None
        if self._collapsed:
            element = basix.create_element(basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.gll_warped)
            at_points = element.tabulate(0, self.points)[0, :, :, 0].T
            self.samples, self._from_samples = (
                element.points,
                self._along_axes(at_points, [self._from_values] * self.dim),
            )

    def in_cell(self, points: np.ndarray) -> np.ndarray:
        """Points of the cube as points of the reference cell."""
        if not self._collapsed:
            return points
        return points * np.cumprod(np.column_stack([np.ones(len(points)), 1 - points[:, :-1]]), axis=1)

    def _along_axes(self, values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        shape, size = values.shape, len(self._from_values)
        for matrix in matrices:
            values = (matrix @ values.reshape(-1, size, shape[-1] // size)).swapaxes(1, 2)
        return values.reshape(shape)

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """From values at ``samples``, along the last axis."""
        if self._from_samples is not None:
            flat = values.reshape(-1, len(self.samples)) @ self._from_samples
            return flat.reshape(*values.shape[:-1], len(self.points))
        return self._along_axes(values, [self._from_values] * self.dim)

    def split(self, coefficients: np.ndarray) -> np.ndarray:
        """The coefficients of the cubes of half the size at ``offsets``, along a new second axis."""
        return np.stack([self._along_axes(coefficients, [self._halves[k] for k in at]) for at in self.offsets], axis=1)


cube = functools.cache(Cube)
