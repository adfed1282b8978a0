"""Relations between dofs, from those between nodes."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array, hstack, kron, vstack

from cn_dolfinx.spaces.constraint import Relations


def sparse(values: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    """From arrays that broadcast. Repeated entries add up."""
    values, rows, columns = (each.ravel() for each in np.broadcast_arrays(values, rows, columns))
    return csr_array((values, (rows, columns)), shape)


def picking(nodes: np.ndarray, total: int) -> csr_array:
    """The matrix that reads some nodes."""
    return csr_array((np.ones(len(nodes)), (np.arange(len(nodes)), nodes)), (len(nodes), total))


def times_matrix(vectors: np.ndarray) -> np.ndarray:
    """The rows, for each vector a and each axis, that give A a from the entries of A."""
    dim = vectors.shape[1]
    return np.einsum("ik,nj->nikj", np.eye(dim), vectors).reshape(-1, dim**2)


def for_each_axis(
    matrix: csr_array, nodes: np.ndarray, places: np.ndarray, shares: np.ndarray, tail: np.ndarray | None = None
) -> Relations:
    """``matrix @ u = tail @ q`` for the nodes' vectors u. The resultant has the multipliers times ``shares``."""
    dim = places.shape[1]
    scales = 1 / abs(matrix).max(axis=1).toarray().clip(min=1).repeat(dim)
    parts = [kron(matrix, eye_array(dim), format="csr"), *([] if tail is None else [csr_array(-tail)])]
    rows = csr_array(diags_array(scales) @ hstack(parts, format="csr"))
    rows.eliminate_zeros()
    resultants = scales[:, None] * np.kron(shares[:, None], np.eye(dim))
    return Relations(rows, (dim * nodes[:, None] + np.arange(dim)).ravel(), places.repeat(dim, axis=0), resultants)


def along(directions: np.ndarray, nodes: np.ndarray, places: np.ndarray, columns: int) -> Relations:
    """``direction . u(node) = 0`` for unit vectors."""
    count, dim = directions.shape
    dofs = dim * nodes[:, None] + np.arange(dim)
    rows = csr_array((directions.flatten(), (np.arange(count).repeat(dim), dofs.ravel())), (count, columns))
    rows.eliminate_zeros()
    return Relations(rows, dim * nodes + abs(directions).argmax(axis=1), places, directions)


def stacked(parts: Sequence[Relations]) -> Relations:
    """All their rows."""
    matrices, *others = zip(*parts, strict=True)
    return Relations(csr_array(vstack(matrices)), *map(np.concatenate, others))
