"""The least value of a polynomial on a segment or a triangle."""

import itertools

import numpy as np

from cn_dolfinx.injectivity.bernstein import Simplex, simplex


def least_quadratic(coefficients: np.ndarray, corners: int) -> tuple[np.ndarray, np.ndarray]:
    """The least values of quadratics with Bernstein coefficients ``(n, 3 or 6)``, and their barycentric points."""
    linear, basis = simplex(corners, 1), simplex(corners, 2)
    # At the barycentric point w, the value is w . M w.
    M = coefficients[:, linear.product[0][np.ix_(linear.corners, linear.corners)]]
    values, weights = coefficients[:, basis.corners].min(axis=1), np.zeros((len(M), corners))
    weights[np.arange(len(M)), coefficients[:, basis.corners].argmin(axis=1)] = 1

    def attempt(points: np.ndarray) -> None:
        rows = np.flatnonzero((points >= 0).all(axis=1))
        found = np.einsum("pi,pij,pj->p", points[rows], M[rows], points[rows])
        lower = found < values[rows]
        values[rows[lower]], weights[rows[lower]] = found[lower], points[rows[lower]]

    with np.errstate(divide="ignore", invalid="ignore"):
        for i, j in itertools.combinations(range(corners), 2):
            points = np.zeros_like(weights)
            points[:, j] = (M[:, i, i] - M[:, i, j]) / (M[:, i, i] - 2 * M[:, i, j] + M[:, j, j])
            points[:, i] = 1 - points[:, j]
            attempt(points)
        if corners == 3:
            p, q = M[:, 0, 0] - M[:, 0, 1], M[:, 0, 0] - M[:, 0, 2]
            a, b, c = M[:, 1, 1] - M[:, 0, 1] + p, M[:, 1, 2] - M[:, 0, 2] + p, M[:, 2, 2] - M[:, 0, 2] + q
            # In a straight valley v is lost in round-off, but the u that goes with it still lies on the floor.
            v = (a * q - b * p) / (a * c - b * b)
            u = (p - b * v) / a
            attempt(np.column_stack([1 - u - v, u, v]))
    return values, weights


def least(basis: Simplex, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lower bounds on polynomials ``(n, coefficients)``, and barycentric points at which they are nearly attained.

    A polynomial is a quadratic, whose least value is known, and a rest, which its coefficients bound. On a piece of
    size s the bound is short by s³, where that from the polynomial's own coefficients is short by s².
    """
    corners = basis.lattice.shape[1]
    if basis.degree == 1:
        return coefficients.min(axis=1), basis.lattice[coefficients.argmin(axis=1)]
    second = simplex(corners, 2)
    quadratics = coefficients @ (second.from_values @ basis.basis(second.lattice)).T
    rests = coefficients - quadratics @ (basis.from_values @ second.basis(basis.lattice)).T
    values, weights = least_quadratic(quadratics, corners)
    return np.maximum(values + rests.min(axis=1), coefficients.min(axis=1)), weights
