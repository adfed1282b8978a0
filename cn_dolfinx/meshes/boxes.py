"""Meshes of unions of boxes."""

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import CellType, Mesh

from cn_dolfinx.core.checks import positive
from cn_dolfinx.core.limits import require_within
from cn_dolfinx.core.parallel import collective
from cn_dolfinx.meshes.building import distribute
from cn_dolfinx.meshes.cells import BOXES, SIMPLICES

Box = tuple[Sequence[float], Sequence[float]]


def _corners(boxes: Sequence[Box]) -> np.ndarray:
    wanted = "boxes must be a non-empty list of (lower corner, upper corner), all 2D or all 3D"
    try:
        corners = np.array(boxes, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}, not {boxes!r}.") from None
    if corners.shape[1:] not in ((2, 2), (2, 3)) or not np.isfinite(corners).all():
        raise ValueError(f"{wanted}, not {boxes!r}.")
    for lower, upper in corners:
        if (upper <= lower).any():
            raise ValueError(
                f"The box from {lower.tolist()} to {upper.tolist()} is empty. Give the lower corner first."
            )
    return corners


def _grid_indices(corners: np.ndarray, origin: np.ndarray, h: float) -> np.ndarray:
    steps = (corners - origin) / h
    indices = np.rint(steps).astype(np.int64)
    misfit = (abs(steps - indices) > 1e-6).any(axis=(1, 2)) | (indices[:, 0] == indices[:, 1]).any(axis=1)
    if misfit.any():
        lower, upper = corners[misfit.argmax()].tolist()
        raise ValueError(
            f"The box from {lower} to {upper} does not fit the grid of spacing h = {h:g} through {origin.tolist()}. "
            "Choose an h that divides all distances between corners."
        )
    return indices


def _cell_patterns(cell_type: CellType, dim: int) -> list[list[int]]:
    """The corners of the cells in one grid cube; bit k of a corner is its offset along axis k."""
    if cell_type in BOXES:
        return [list(range(2**dim))]
    # One simplex for each path along the edges to the opposite corner. Those of neighbouring cubes match.
    return [[0, *itertools.accumulate(1 << axis for axis in path)] for path in itertools.permutations(range(dim))]


def _grid_cells(indices: np.ndarray, cell_type: CellType) -> tuple[np.ndarray, np.ndarray]:
    dim = indices.shape[2]
    shape = tuple(indices[:, 1].max(axis=0) + 1)
    cubes = np.unique(
        np.concatenate([np.ravel_multi_index(np.ix_(*map(np.arange, *box)), shape).ravel() for box in indices])
    )
    offsets = np.array([np.ravel_multi_index([(c >> k) & 1 for k in range(dim)], shape) for c in range(2**dim)])
    patterns = offsets[_cell_patterns(cell_type, dim)]
    nodes, cells = np.unique(cubes[:, None, None] + patterns, return_inverse=True)
    return cells.reshape(-1, patterns.shape[1]), np.column_stack(np.unravel_index(nodes, shape))


def create_box_union(comm: MPI.Comm, boxes: Sequence[Box], h: float, cell_type: CellType | None = None) -> Mesh:
    """Mesh a union of boxes with a grid of spacing ``h``. Boxes that touch or overlap are joined.

    Collective.

    Args:
        comm: The ranks to distribute the mesh over.
        boxes: Pairs ``(lower corner, upper corner)``, in 2D or 3D.
        h: Grid spacing. All corners must lie on one grid.
        cell_type: Quadrilaterals or hexahedra by default.
    """
    with collective(comm):
        h = positive("h", h)
        corners = _corners(boxes)
        dim = corners.shape[2]
        allowed = (BOXES[dim - 2], SIMPLICES[dim - 2])
        cell_type = allowed[0] if cell_type is None else cell_type
        if cell_type not in allowed:
            raise ValueError(f"cell_type must be {allowed[0]} or {allowed[1]} for {dim}D boxes, not {cell_type!r}.")
        origin = corners[:, 0].min(axis=0)
        each = len(_cell_patterns(cell_type, dim))
        require_within(
            "cells", each * (np.diff(corners, axis=1) / h).prod(axis=2).sum(), "The mesh", "Choose a larger h"
        )
        indices = _grid_indices(corners, origin, h)
        if comm.rank == 0:
            cells, nodes = _grid_cells(indices, cell_type)
        else:
            cells, nodes = np.empty((0, len(_cell_patterns(cell_type, dim)[0]))), np.empty((0, dim))
    return distribute(comm, cell_type, cells, origin + h * nodes)
