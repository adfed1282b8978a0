"""Subdivision of reference cells."""

import itertools

import basix
import numpy as np


def reference_pieces(cell: basix.CellType, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A lattice of ``n`` steps an edge on a reference cell, and the corners of the pieces that fill the cell."""
    dim = len(basix.topology(cell)) - 1
    lattice = np.array(list(np.ndindex((n + 1,) * dim)))
    cubes = lattice[(lattice < n).all(axis=1), None]
    bits = (np.arange(2**dim)[:, None] >> np.arange(dim)) & 1
    if len(basix.geometry(cell)) == 2**dim:
        pieces = cubes + bits
    else:
        # The cubes' simplices with descending coordinates fill one large simplex, which a shear makes the reference.
        paths = [[0, *itertools.accumulate(1 << k for k in axes)] for axes in itertools.permutations(range(dim))]
        pieces = -np.diff(np.concatenate([cubes + bits[path] for path in paths]), append=0)
        pieces = pieces[(pieces >= 0).all(axis=(1, 2))]
        mirrored = np.linalg.det(pieces[:, 1:] - pieces[:, :1]) < 0
        pieces[mirrored, :2] = pieces[mirrored, 1::-1]
    points, corners = np.unique(pieces.reshape(-1, dim), axis=0, return_inverse=True)
    return points / n, corners.reshape(pieces.shape[:2])
