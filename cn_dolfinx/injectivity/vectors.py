"""Vectors of three numbers as tuples, which compiled code keeps in registers."""

import numpy as np

from cn_dolfinx.core.native import inline

Vector = tuple[float, float, float]


def in_space(points: np.ndarray) -> np.ndarray:
    """A contiguous copy with three coordinates along the last axis."""
    padded = np.zeros((*points.shape[:-1], 3))
    padded[..., : points.shape[-1]] = points
    return padded


@inline
def at(points: np.ndarray, row: int, column: int) -> Vector:
    return points[row, column, 0], points[row, column, 1], points[row, column, 2]


@inline
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inline
def scale_add(factor: float, a: Vector, b: Vector) -> Vector:
    return factor * a[0] + b[0], factor * a[1] + b[1], factor * a[2] + b[2]


@inline
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def cross(a: Vector, b: Vector) -> Vector:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
