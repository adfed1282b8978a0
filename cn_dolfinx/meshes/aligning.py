"""Local axes for cells that a mesher has turned or mirrored."""

import itertools
from typing import Any

import numpy as np
from dolfinx.mesh import CellType
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from cn_dolfinx.meshes.building import coordinate_element
from cn_dolfinx.meshes.cells import BOXES, CellMap, determinant

SNAP = 1e-6  # of a cell's edge


def _axes(element: Any, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    centre = element.points.mean(axis=0, keepdims=True)
    return CellMap(element, cells, points).derivatives(centre, np.arange(len(cells)))[:, 0]


def _renumbering(element: Any, symmetry: np.ndarray) -> np.ndarray:
    """The order of a cell's nodes that multiplies its Jacobian by a symmetry of the reference cell."""
    nodes = element.points - element.points.mean(axis=0)
    return np.linalg.norm((nodes @ symmetry.T)[:, None] - nodes, axis=2).argmin(axis=1)


def _rotations(dim: int) -> np.ndarray:
    orders, signs = itertools.permutations(np.eye(dim)), itertools.product((1, -1), repeat=dim)
    matrices = np.array([np.array(order) * sign for order, sign in itertools.product(orders, signs)])
    return matrices[determinant(matrices) > 0]


def _bodies(cells: np.ndarray, size: int) -> list[np.ndarray]:
    """The cells of each connected part."""
    links = (np.repeat(cells[:, 0], cells.shape[1]), cells.ravel())
    labels = connected_components(coo_array((np.ones(cells.size), links), (size, size)), directed=False)[1][cells[:, 0]]
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _snap(element: Any, cells: np.ndarray, points: np.ndarray) -> None:
    """If a body is a uniform grid but for noise, remove the noise.

    Gmsh misplaces nodes by some 1e-12 of a curve's length, which on a fine grid is more than BFS allows.
    """
    axes = _axes(element, cells, points)
    step = axes.mean(axis=0) / element.degree
    tolerance = SNAP * np.linalg.norm(axes[0], axis=0).min()
    if abs(axes - axes[0]).max() > tolerance:
        return
    nodes, uses = np.unique(cells, return_counts=True)
    # The corners of the body are points of the geometry, which are exact and must stay where they are.
    corners = (uses == 1) & np.isin(nodes, cells[:, : 2 ** len(step)])
    offsets = points[nodes] - (origin := points[nodes[corners.argmax()]].copy())
    indices = np.linalg.solve(step, offsets.T).T.round()
    exact = origin + indices @ np.linalg.lstsq(indices[corners], offsets[corners])[0]
    error = abs(exact - points[nodes])
    if error.max() < tolerance:
        points[nodes] = np.where(error > 2e-15 * abs(exact).max(), exact, points[nodes])


def align(cell_type: CellType, degree: int, cells: np.ndarray, points: np.ndarray) -> None:
    """Give all cells a positive Jacobian, and the cells of each rectangular grid the same axes, in place."""
    dim = points.shape[1]
    element = coordinate_element(cell_type, degree, dim).basix_element
    axes = _axes(element, cells, points)
    volumes = determinant(axes)
    flat = abs(volumes) <= 1e-14 * np.linalg.norm(axes, axis=1).prod(axis=1)
    if flat.any():
        where = points[cells[flat.argmax()]].mean(axis=0)
        raise ValueError(f"{flat.sum()} of its cells have no volume, the first at {where}. Mesh the body again.")
    mirror = np.eye(dim)[[1, 0, 2][:dim]]
    cells[volumes < 0] = cells[volumes < 0][:, _renumbering(element, mirror)]
    if cell_type not in BOXES:
        return

    axes[volumes < 0] = axes[volumes < 0] @ mirror
    directions = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    rotations = _rotations(dim)
    orders = np.array([_renumbering(element, rotation) for rotation in rotations])
    for body in _bodies(cells, len(points)):
        choices = directions[body[0]] @ rotations
        target = choices[np.trace(choices, axis1=1, axis2=2).argmax()]
        scores = directions[body].reshape(len(body), -1) @ (target @ rotations.mT).reshape(len(rotations), -1).T
        cells[body] = np.take_along_axis(cells[body], orders[scores.argmax(axis=1)], axis=1)
        _snap(element, cells[body], points)
