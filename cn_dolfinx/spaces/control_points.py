"""The Bernstein coefficients of det grad y on a cell, between which it lies. No order of the vertices is preferred."""

import itertools
from functools import cache, reduce
from typing import NamedTuple

import basix
import numpy as np
from scipy.special import comb, factorial

_ELEVATION = 3  # times the degree; the coefficients are then about four times as near to the values
_MOST_COEFFICIENTS = 4096  # of one cell, which bounds the matrices of bricks of a high degree


class ControlNet(NamedTuple):
    """Of the polynomials of one degree.

    Attributes:
        points: Of the reference cell, whose values fix a polynomial.
        coarse: The matrix from those values to the coefficients, whose mean is that of the polynomial.
        fine: Likewise in a basis of a higher degree. These coefficients are convex combinations of the coarse ones.
    """

    points: np.ndarray
    coarse: np.ndarray
    fine: np.ndarray


def _exponents(dim: int, degree: int) -> np.ndarray:
    """Of the barycentric coordinates in each basis function."""
    rows = [row for row in itertools.product(range(degree + 1), repeat=dim) if sum(row) <= degree]
    return np.array([(degree - sum(row), *row) for row in rows])


def _of_simplex(dim: int, degree: int, elevated: int) -> ControlNet:
    low, high = _exponents(dim, degree), _exponents(dim, elevated)
    places = low / degree
    basis = factorial(degree) * (places[:, None] ** low / factorial(low)).prod(axis=2)
    coarse = np.linalg.inv(basis)
    return ControlNet(places[:, 1:], coarse, comb(high[:, None], low).prod(axis=2) / comb(elevated, degree) @ coarse)


@cache
def determinant_net(cell: basix.CellType, degree: int) -> ControlNet | None:
    """For the determinant of a map of this degree; None if that is constant."""
    corners = basix.geometry(cell)
    dim = corners.shape[1]
    if len(corners) == dim + 1:
        degree = dim * (degree - 1)
        return _of_simplex(dim, degree, _ELEVATION * degree) if degree else None
    degree = dim * degree - 1
    elevated = max(degree, min(_ELEVATION * degree, round(_MOST_COEFFICIENTS ** (1 / dim)) - 1))
    line = _of_simplex(1, degree, elevated)
    points = np.array(list(itertools.product(line.points[:, 0], repeat=dim)))
    return ControlNet(points, reduce(np.kron, [line.coarse] * dim), reduce(np.kron, [line.fine] * dim))
