"""Solves sparse linear relations for some of their columns. Local, and alike on all ranks."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, vstack

_NO_ENTRY = 1e-11  # of a row's first size; what round-off leaves of terms that cancel
_LEAST_PIVOT = 1e-3  # likewise; a row with no more says nothing new, and would magnify the error of the others
_PREFERRED = 0.3  # of the greatest entry, down to which the given pivot stays


class Eliminated(NamedTuple):
    """``x[slaves] = weights @ x``, in which no slave has a weight.

    Attributes:
        left: What remains of the other rows, whose numbers are ``rows``. They hold only if the kept columns fit.
    """

    slaves: np.ndarray
    weights: csr_array
    rows: np.ndarray
    left: csr_array


def _cleaned(matrix: csr_array) -> csr_array:
    matrix.data[abs(matrix.data) < _NO_ENTRY] = 0
    matrix.eliminate_zeros()
    return matrix


def _pivots(matrix: csr_array, preferred: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """For each row, or -1."""
    entries, pivots = matrix.tocoo(), np.full(matrix.shape[0], -1)
    sizes = abs(entries.data) * ~is_kept[entries.col]
    merits = sizes * np.where(entries.col == preferred[entries.row], 1 / _PREFERRED, 1)
    order = np.flatnonzero(sizes > _LEAST_PIVOT)
    order = order[np.argsort(merits[order], kind="stable")]
    pivots[entries.row[order]] = entries.col[order]
    return pivots


def _independent(matrix: csr_array, pivots: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Rows of which none has another's pivot: those that outrank all that they are in conflict with."""
    rows = np.flatnonzero(pivots >= 0)
    conflicts = matrix[rows][:, pivots[rows]].tocoo()
    first, second = rows[conflicts.row], rows[conflicts.col]
    beaten = np.where(ranks[first] > ranks[second], first, second)[first != second]
    return np.setdiff1d(rows, beaten)


def eliminate(matrix: csr_array, preferred: np.ndarray, is_kept: np.ndarray) -> Eliminated:
    """Gaussian elimination of ``matrix @ x = 0``, many rows at a time. Columns that are kept become no slaves."""
    size, rows = matrix.shape[1], np.arange(matrix.shape[0])
    slaves, weights, matrix = rows[:0], csr_array((0, size)), _cleaned(matrix.copy())
    # In a random order, a chain of rows along an edge needs few rounds.
    ranks = np.random.default_rng(0).permutation(len(rows))
    while len(chosen := _independent(matrix, pivots := _pivots(matrix, preferred[rows], is_kept), ranks[rows])):
        new, places = pivots[chosen], np.arange(len(chosen))
        units = csr_array((np.ones(len(new)), (places, new)), (len(new), size))
        solved = diags_array(1 / matrix[chosen, new]) @ matrix[chosen]
        substitution, others = eye_array(size) - units.T @ solved, np.delete(np.arange(len(rows)), chosen)
        weights = _cleaned(csr_array(vstack([weights @ substitution, units - solved])))
        slaves, rows, matrix = np.append(slaves, new), rows[others], _cleaned(csr_array(matrix[others] @ substitution))
    return Eliminated(slaves, weights, rows, matrix)
