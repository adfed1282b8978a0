"""Polynomial maps of many cells, each at points ``(cells, points, dim)`` of its own."""

from typing import Any

import numpy as np

_NEWTON_STEPS = 20  # a cell of any use needs about five
_INVERTED = 1e-13  # of a cell's size; the misfit at which the inversion stops


def tabulated(element: Any, points: np.ndarray) -> np.ndarray:
    """The basis functions, along the last axis."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    return element.tabulate(0, flat).reshape(*points.shape[:-1], element.dim)


def evaluate(element: Any, coefficients: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values and the Jacobian matrices."""
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    table = element.tabulate(1, flat).reshape(1 + points.shape[2], *points.shape[:2], element.dim) @ coefficients
    return table[0], np.moveaxis(table[1:], 0, -1)


def invert(element: Any, coefficients: np.ndarray, targets: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The reference points with these images, also outside the cell, from a ``start`` for each cell; else NaN."""
    coefficients, targets = coefficients - coefficients[:, :1], targets - coefficients[:, :1]
    values, jacobians = evaluate(element, coefficients, start[:, None])
    points = start[:, None] + (targets - values) @ np.linalg.inv(jacobians[:, 0]).mT
    left, tolerances = np.arange(len(points)), _INVERTED * abs(coefficients).max(axis=(1, 2))
    for _ in range(_NEWTON_STEPS):
        misfits = targets[left] - tabulated(element, points[left]) @ coefficients[left]
        is_left = abs(misfits).max(axis=(1, 2)) > tolerances[left]
        if not len(left := left[is_left]):
            break
        jacobians = evaluate(element, coefficients[left], points[left])[1]
        points[left] += np.linalg.solve(jacobians, misfits[is_left, ..., None])[..., 0]
    points[left] = np.nan
    return points
