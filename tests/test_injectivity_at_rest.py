"""Parts that overlap in the mesh itself, where two points of the body have one position."""

from mpi4py import MPI

import numpy as np
import pytest
import shapes
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType
from hypothesis import given
from hypothesis import strategies as st

import cn_dolfinx as cn

CELLS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
# The second box, beside the unit one. A plane takes the last two coordinates.
PLACES = {
    "askew": ((0.1, 0.1, 0.8), (1.1, 1.1, 1.8)),
    "flush sides": ((0, 0, 0.8), (1, 1, 1.8)),
    "edges through edges": ((0.5, 0.5, 0.5), (1.5, 1.5, 1.5)),
    "a cross": ((0, -1, 0.25), (1, 2, 0.75)),
    "the same place": ((0, 0, 0), (1, 1, 1)),
    "inside": ((0.25, 0.25, 0.25), (0.75, 0.75, 0.75)),
    "thin": ((0, 0, 1 - 1e-4), (1, 1, 2)),
}


def check(cell, boxes, counts, comm, turn=None, length=1.0, shift=0.0):
    """The report on the boxes, which are turned and scaled in the mesh, and shifted by u."""
    dim = CELLS[cell]
    mesh = shapes.grids([(*box, [n] * dim) for box, n in zip(boxes, counts, strict=True)], CellType[cell], comm)
    mesh.geometry.x[:, :dim] = length * mesh.geometry.x[:, :dim] @ (np.eye(dim) if turn is None else turn)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (dim,))))
    u.x.array[:] = shift * length
    return cn.check_injectivity(ufl.SpatialCoordinate(mesh) + u)


def common_box(boxes):
    return np.max([low for low, _ in boxes], axis=0), np.min([high for _, high in boxes], axis=0)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "cell", [pytest.param(cell, marks=[pytest.mark.parallel] * (cell == "quadrilateral")) for cell in CELLS]
)
def test_an_overlap_in_the_mesh_is_not_injective(cell, place):
    dim = CELLS[cell]
    boxes = np.array([((0, 0, 0), (1, 1, 1)), PLACES[place]])[..., -dim:]
    report, (low, high) = check(cell, boxes, (1, 1), MPI.COMM_WORLD), common_box(boxes)
    assert report.injective is False
    assert report.overlap == pytest.approx(np.prod(high - low), rel=0.01)
    assert ((low < report.witness) & (report.witness < high)).all()
    assert "two parts of the mesh at" in str(report)


@given(st.sampled_from(list(CELLS)), st.integers(0, 10**6))
@pytest.mark.long
def test_boxes_on_a_lattice_overlap_touch_or_are_apart(cell, seed):
    """On so coarse a lattice, sides, edges and corners often coincide."""
    random, dim = np.random.default_rng(seed), CELLS[cell]
    lows = random.integers(0, 3, (2, dim))
    boxes = np.stack([lows, lows + random.integers(1, 4, (2, dim))], axis=1)
    turn = np.linalg.qr(random.normal(size=(dim, dim)))[0] if random.random() < 0.5 else None
    length, shift = 10 ** random.uniform(-6, 4), random.choice([0, 0.3])
    report = check(cell, boxes, random.integers(1, 4, 2), MPI.COMM_SELF, turn, length, shift)
    low, high = common_box(boxes)
    assert report.injective is {1: False, 0: None, -1: True}[np.sign(high - low).min()]
    assert report.overlap / length**dim == pytest.approx(np.prod((high - low).clip(0)), rel=0.01, abs=1e-9)
