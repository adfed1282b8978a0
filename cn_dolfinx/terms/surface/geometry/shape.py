"""The reference facet: its polynomials, and the points that feel contact."""

import functools
import itertools
import math
from typing import NamedTuple

import basix
import numpy as np

_EXTRA_DEGREE = {2: 11, 3: 6}  # beyond that of a mass matrix, as the other side's basis has kinks within the facet


class Shape(NamedTuple):
    """A segment, triangle or square with the coordinates (s, t); on a segment t = 0.

    Attributes:
        exponents: Of s and t in each monomial, in rising order with t running fastest.
        corners: Their coordinates.
        edges: The two corners of each edge, counter-clockwise. A segment's "edges" are its ends, each named twice.
        net_corners: The places of the corners among the Bernstein coefficients.
        points: First the Gauss points, which carry the pressure. Then the collocation points, on the corners and
            edges, and from level 1 on also inside.
        weights: Of the Gauss points.
        hats: The linear function of each corner at the points ``(points, corners)``.
        edge_middles: The collocation point in the middle of each edge.
        at_points: The monomials at the points.
        to_net: Turns the coefficients of the monomials into Bernstein's, whose convex hull holds the facet.
        to_hats: The coefficients ``(monomials, corners)`` of the linear functions.
    """

    exponents: np.ndarray
    corners: np.ndarray
    edges: np.ndarray
    net_corners: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    hats: np.ndarray
    edge_middles: np.ndarray
    at_points: np.ndarray
    to_net: np.ndarray
    to_hats: np.ndarray


def monomials(exponents: np.ndarray, points: np.ndarray, along: int | None = None) -> np.ndarray:
    """Their values ``(points, monomials)``, or their derivatives along an axis."""
    if along is None:
        s, t = (np.vander(each, exponents.max() + 1, increasing=True) for each in points.T)
        return s.take(exponents[:, 0], axis=1) * t.take(exponents[:, 1], axis=1)
    return exponents[:, along] * monomials((exponents - np.eye(2, dtype=int)[along]).clip(min=0), points)


def _bernstein(exponents: np.ndarray, points: np.ndarray, is_square: bool) -> np.ndarray:
    degree, (i, j), (s, t) = exponents.max(), exponents.T, points.T[:, :, None]
    ways = np.vectorize(math.comb)
    if is_square:
        return ways(degree, i) * ways(degree, j) * s**i * t**j * (1 - s) ** (degree - i) * (1 - t) ** (degree - j)
    return ways(degree, i) * ways(degree - i, j) * s**i * t**j * (1 - s - t) ** (degree - i - j)


def _in_plane(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 2 - points.shape[1])))


@functools.cache
def facet_shape(cell: basix.CellType, degree: int, level: int = 0) -> Shape:
    """The facet of a cell, for polynomials of a degree. Each level has four times the collocation points."""
    dim = basix.geometry(cell).shape[1]
    facet = basix.cell.subentity_types(cell)[dim - 1][0]
    corners = _in_plane(basix.geometry(facet))
    is_square = len(corners) == 4
    powers = itertools.product(range(degree + 1), range(degree + 1 if dim == 3 else 1))
    exponents = np.array([power for power in powers if is_square or sum(power) <= degree])
    edges = np.array(
        {2: [(0, 0), (1, 1)], 3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 3), (3, 2), (2, 0)]}[len(corners)]
    )
    gauss, weights = basix.make_quadrature(facet, 2 * degree + _EXTRA_DEGREE[dim])
    steps = 2 * degree * 2 ** (level if dim == 3 else 2 * level)
    grid = _in_plane(basix.create_lattice(facet, steps, basix.LatticeType.equispaced, True))
    is_on_rim = (grid.min(axis=1) < 0.5 / steps) | (
        (grid.max(axis=1) if is_square else grid.sum(axis=1)) > 1 - 0.5 / steps
    )
    # On a segment the Gauss points are so dense that only finer collocation points add anything.
    collocation = grid if level else corners if dim == 2 else grid[is_on_rim]
    points = np.concatenate([_in_plane(gauss), collocation])
    lattice = exponents / degree
    linear = basix.create_element(basix.ElementFamily.P, facet, 1)
    hats, lattice_hats = (linear.tabulate(0, at[:, : dim - 1].copy())[0, :, :, 0] for at in (points, lattice))

    def places(wanted: np.ndarray, among: np.ndarray) -> np.ndarray:
        return abs(wanted[:, None] - among).sum(axis=2).argmin(axis=1)

    return Shape(
        exponents,
        corners,
        edges,
        places(corners, lattice),
        points,
        weights,
        np.ascontiguousarray(hats.round(14)),
        len(gauss) + places(corners[edges].mean(axis=1), points[len(gauss) :]),
        monomials(exponents, points),
        np.linalg.solve(_bernstein(exponents, lattice, is_square), monomials(exponents, lattice)),
        np.linalg.solve(monomials(exponents, lattice), lattice_hats),
    )
