"""Meshes of unions of boxes."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import CellType, exterior_facet_indices
from hypothesis import given, settings
from hypothesis import strategies as st

import cn_dolfinx as cn
from cn_dolfinx.meshes.cells import bounding_box, cell_volumes, owned_cells

PINCERS = [((-3, -1.5), (-2, 1.5)), ((-3, 0.5), (2, 1.5)), ((-3, -1.5), (2, -0.5))]
SQUARE = [((0, 0), (1, 1))]


def volume(mesh):
    return mesh.comm.allreduce(cell_volumes(mesh, owned_cells(mesh)).sum())


def boundary_facets(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return mesh.comm.allreduce(len(exterior_facet_indices(mesh.topology)))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cell_type", "cells", "facets"),
    [
        (CellType.quadrilateral, 44, 48),
        (CellType.triangle, 88, 48),
        (CellType.hexahedron, 88, 2 * 44 + 2 * 48),
        (CellType.tetrahedron, 6 * 88, 2 * (2 * 44 + 2 * 48)),
    ],
)
def test_overlapping_boxes_make_one_conforming_body(cell_type, cells, facets):
    flat = cell_type in (CellType.quadrilateral, CellType.triangle)
    boxes = PINCERS if flat else [((*lower, 0), (*upper, 1)) for lower, upper in PINCERS]
    mesh = cn.create_box_union(MPI.COMM_WORLD, boxes, 0.5, cell_type)
    assert mesh.topology.cell_type == cell_type
    assert mesh.topology.index_map(mesh.topology.dim).size_global == cells
    assert volume(mesh) == pytest.approx(11, rel=1e-13)
    assert boundary_facets(mesh) == facets
    np.testing.assert_allclose(np.array(bounding_box(mesh))[:, :2], [(-3, -1.5), (2, 1.5)])


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "cell_type"), [(2, CellType.quadrilateral), (3, CellType.hexahedron)])
def test_one_cell_leaves_other_ranks_empty(dim, cell_type):
    mesh = cn.create_box_union(MPI.COMM_WORLD, [((0,) * dim, (2,) * dim)], 2)
    assert mesh.topology.cell_type == cell_type
    assert volume(mesh) == pytest.approx(2**dim)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.lists(st.tuples(*[st.integers(0, 6)] * 2, *[st.integers(1, 4)] * 2), min_size=1, max_size=4))
def test_area_and_perimeter_match_a_bitmap(rectangles):
    h, shift = 0.1, np.array([-0.37, 12.3])
    bitmap = np.zeros((12, 12), dtype=int)
    for i, j, width, height in rectangles:
        bitmap[1 + i : 1 + i + width, 1 + j : 1 + j + height] = 1
    boxes = [(shift + h * np.array([i, j]), shift + h * np.array([i + a, j + b])) for i, j, a, b in rectangles]
    mesh = cn.create_box_union(MPI.COMM_SELF, boxes, h)
    assert volume(mesh) == pytest.approx(h**2 * bitmap.sum())
    assert boundary_facets(mesh) == sum(abs(np.diff(bitmap, axis=axis)).sum() for axis in (0, 1))


@pytest.mark.parametrize(
    ("boxes", "h", "cell_type", "message"),
    [
        pytest.param(SQUARE, 0.3, None, "does not fit the grid of spacing h = 0.3", marks=pytest.mark.parallel),
        (SQUARE, 1e9, None, "does not fit the grid"),
        ([*SQUARE, ((2.25, 0), (3.25, 1))], 0.5, None, r"from \[2.25, 0.0\].*does not fit"),
        (SQUARE, 0, None, "h must be finite and positive"),
        (SQUARE, np.nan, None, "h must be finite and positive"),
        ([], 1, None, "non-empty list"),
        (SQUARE[0], 1, None, "non-empty list"),
        ([*SQUARE, ((0, 0, 0), (1, 1, 1))], 1, None, "all 2D or all 3D"),
        ([((0, 0), (1, np.inf))], 1, None, "non-empty list"),
        ([((0, 1), (1, 0))], 1, None, "lower corner first"),
        (SQUARE, 1, CellType.tetrahedron, "cell_type must be"),
    ],
)
def test_bad_input_is_refused(boxes, h, cell_type, message):
    with pytest.raises(ValueError, match=message):
        cn.create_box_union(MPI.COMM_WORLD, boxes, h, cell_type)
