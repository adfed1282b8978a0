"""The mean displacement gradient H of a periodic cell, as the user gives it."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import null_space
from scipy.sparse import csr_array, hstack

from cn_dolfinx.couplings.rows import times_matrix
from cn_dolfinx.obstacles.values import present_number
from cn_dolfinx.spaces.constraint import Relations
from cn_dolfinx.spaces.freedoms import Freedoms

_UNUSED = 1e-12  # of the longest period; a component that is only round-off


def _items(value: Any) -> list[Any]:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    shape = getattr(value, "ufl_shape", ())
    return [value[(k, *[slice(None)] * (len(shape) - 1))] for k in range(shape[0])] if shape else []


def _targets(entries: list[Any]) -> np.ndarray:
    return np.array([0.0 if each is None else present_number("An entry of gradient", each) for each in entries])


def gradient_freedoms(gradient: Any, periods: np.ndarray) -> Freedoms:
    """The entries, row by row. Those that are None are free, if any period uses them."""
    dim, rows = periods.shape[1], [_items(row) for row in _items(gradient)]
    if [len(row) for row in rows] != [dim] * dim:
        raise ValueError(f"gradient must be a {dim} x {dim} matrix, with None for a free entry, not {gradient!r}.")
    entries, size = [each for row in rows for each in row], np.linalg.norm(periods, axis=1).max()
    _targets(entries)
    is_free = np.array([each is None for each in entries]) & np.tile(abs(periods).max(axis=0) > _UNUSED * size, dim)
    return Freedoms(np.full(dim**2, size), is_free, partial(_targets, entries))


def gauge(is_free: np.ndarray, periods: np.ndarray, place: np.ndarray, dofs: int) -> Relations:
    """The rows that make free entries unique: H_ij = H_ji against a rotation, and 0 for what no period feels."""
    dim, units = periods.shape[1], np.eye(len(is_free))
    i, j = np.triu_indices(dim, 1)
    upper, lower = dim * i + j, dim * j + i
    rows = (units[upper] - units[lower])[is_free[upper] & is_free[lower]]
    felt = np.concatenate([rows, units[~is_free], times_matrix(periods / abs(periods).max())])
    rows = np.concatenate([rows, null_space(felt, _UNUSED).T * is_free])
    matrix = csr_array(hstack([csr_array((len(rows), dofs)), csr_array(rows)]))
    return Relations(
        matrix, dofs + abs(rows).argmax(axis=1), np.tile(place, (len(rows), 1)), np.zeros((len(rows), dim))
    )
