"""Fits to small clouds of points, which are exact for planes, spheres, circular cylinders and cones. Local.

With z along the normal and x along the greater principal curvature, those surfaces are

    z = f + d x + e y + a (x^2 + z^2) + 2 b x y + c y^2 + 2 g y z - k z^2,

where k = g^2 / a on a cone, and 0 on the others. A general quadric has two more coefficients, which would let it pass
through any five lines of a structured mesh, and so hide where one surface ends and the next begins.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from cn_dolfinx.curving.curves import EXACT

_ROUNDS = 6  # of fitting and turning the axes; each gains one or two digits
_UNKNOWNS = 7
_SPARE_POINTS = 2  # with fewer beyond the unknowns, a small residual proves nothing
_RIDGE = 1e-12  # of the diagonal; settles the coefficients that the points leave open
_STEEPEST = 10.0  # g / a, the tangent of half a cone's opening; bounds k where a vanishes


class Quadrics(NamedTuple):
    """The level sets of  slope . p + p . bend p,  with p measured from an origin.

    Attributes:
        errors: The scatter of the points about each.
        heights: Their extent along its normal.
    """

    origins: np.ndarray
    slopes: np.ndarray
    bends: np.ndarray
    errors: np.ndarray
    heights: np.ndarray

    @staticmethod
    def planes(origins: np.ndarray, normals: np.ndarray) -> "Quadrics":
        """Without any error."""
        count = len(origins)
        return Quadrics(origins.copy(), -normals, np.zeros((count, 3, 3)), np.zeros(count), np.zeros(count))

    @property
    def is_exact(self) -> np.ndarray:
        """Whether the points lie on each."""
        return self.errors <= EXACT * self.heights

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Of points ``(n, points, 3)`` near each, to first order."""
        arms = points - self.origins[:, None]
        slopes, bent = self.slopes[:, None], arms @ self.bends
        return abs(np.vecdot(slopes + bent, arms)) / np.maximum(norm(slopes + 2 * bent, axis=2), np.finfo(float).eps)

    def chosen(self, rows: np.ndarray) -> "Quadrics":
        """Some of them."""
        return Quadrics(*(each[rows] for each in self))

    def towards(self, corners: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the mean of some corners ``(n, corners, 3)`` plus an offset: a unit normal, and the way along it.

        The way leads to the mean level of the corners, so that the error of a fit at them does not count.
        """
        middles = corners.mean(axis=1)
        arms = corners - middles[:, None]
        slopes, bent = self.slopes + 2 * np.matvec(self.bends, middles - self.origins), np.matvec(self.bends, offsets)
        levels = np.vecdot(slopes + bent, offsets) - np.vecdot(arms @ self.bends, arms).mean(axis=1)
        slopes += 2 * bent
        sizes = np.maximum(norm(slopes, axis=1), np.finfo(float).eps)
        return slopes / sizes[:, None], -levels / sizes


def _axes(normals: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """Rows x, y and z, with x along the tangent on which a quadratic form is greatest in size."""
    first = np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)])
    first /= norm(first, axis=1, keepdims=True)
    tangents = np.stack([first, np.cross(normals, first)], axis=1)
    (a, b), (_, c) = np.moveaxis(tangents @ bends @ tangents.mT, 0, 2)
    sign = np.where(a + c < 0, -1, 1)
    angles = np.arctan2(2 * b * sign, (a - c) * sign) / 2
    along = np.vecmat(np.column_stack([np.cos(angles), np.sin(angles)]), tangents)
    return np.stack([along, np.cross(normals, along), normals], axis=1)


def _cone_term(bends: np.ndarray) -> np.ndarray:
    """The coefficient k, from the form in the axes. It fades out from a cone to a sphere."""
    a, c, g = bends[:, 0, 0], bends[:, 1, 1], bends[:, 1, 2]
    divisors = np.where(a == 0, np.inf, a)
    return a * np.minimum(abs(g / divisors), _STEEPEST) ** 2 * (1 - c / divisors).clip(0, 1)


def fit(clouds: np.ndarray, start: Quadrics, spreads: np.ndarray, is_ruled: np.ndarray) -> Quadrics:
    """By least squares, to clouds ``(n, points, 3)``.

    Args:
        clouds: The points.
        start: Planes near their middles.
        spreads: Matrices whose greatest eigenvector is about the direction in which each surface turns most.
        is_ruled: Where the points lie on two rims, and so cannot tell c, which is then 0.
    """
    clouds, spare = clouds - start.origins[:, None], clouds.shape[1] - _UNKNOWNS
    origins, axes, k = np.zeros((len(clouds), 3)), _axes(-start.slopes, spreads), np.zeros(len(clouds))
    for _ in range(_ROUNDS):
        x, y, z = np.moveaxis(axes @ (clouds - origins[:, None]).mT, 1, 0)
        terms = [np.ones(x.shape), x, y, x**2 + z**2, 2 * x * y, y**2 * ~is_ruled[:, None], 2 * y * z * (spare > 0)]
        rows, wanted = np.stack(terms, axis=1), z + k[:, None] * z**2
        sizes = norm(rows, axis=2)
        sizes[sizes == 0] = 1
        rows /= sizes[:, :, None]
        scaled = np.linalg.solve(rows @ rows.mT + _RIDGE * np.eye(_UNKNOWNS), rows @ wanted[:, :, None])[:, :, 0]
        f, d, e, a, b, c, g = (scaled / sizes).T
        bends = axes.mT @ np.moveaxis(np.array([[a, b, 0 * a], [b, c, g], [0 * a, g, a - k]]), 2, 0) @ axes
        slopes = np.vecmat(np.column_stack([d, e, -np.ones(len(d))]), axes)
        steps = -slopes * (f / np.vecdot(slopes, slopes))[:, None]
        origins, slopes = origins + steps, slopes + 2 * np.matvec(bends, steps)
        axes = _axes(-slopes / norm(slopes, axis=1, keepdims=True), bends)
        k = _cone_term(axes @ bends @ axes.mT)
    heights = np.ptp(z, axis=1)
    errors = norm(np.vecmat(scaled, rows) - wanted, axis=1) / np.sqrt(spare) if spare >= _SPARE_POINTS else heights
    return Quadrics(start.origins + origins, slopes, bends, errors, heights)
