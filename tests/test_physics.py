"""Published contact cases: Hertz's closed form, the patch test, and FElupe's C-shape."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from test_demos import columns, demo_here  # noqa: F401

import cn_dolfinx as cn

# ruff: noqa: F811


def test_hertz(demo_here, tmp_path):
    demo_here("hertz --levels 2 --output .")
    table = columns(tmp_path, "hertz.csv")
    assert table["load"] == pytest.approx([10, 10], rel=1e-6)
    for name, exact in (("half_width", 0.96277), ("peak", 6.6124)):
        coarse, fine = abs(np.array(table[name]) / exact - 1)
        assert fine < min(coarse, 0.05)
    assert 0.96277 < table["extent"][1] < table["extent"][0]
    assert 0 < table["gap"][1] < table["reach"][1] < table["gap"][0]


def test_patch_test(demo_here, tmp_path):
    demo_here("patch_test --levels 1 --output .")
    table = columns(tmp_path, "patch_test.csv")
    assert table["error"][0] < 0.02
    # The estimate in docs/accuracy.md, for a pressure of 0.02 shear moduli and two points in a reach.
    assert table["gap"][0] / table["reach"][0] == pytest.approx(1 - (0.02 / 5.6) ** (2 / 7) - 1 / 4, abs=0.15)


def test_patch_test_with_free_sides(demo_here, tmp_path):
    demo_here("patch_test --free-sides --h 0.025 --levels 1 --output .")
    assert columns(tmp_path, "patch_test.csv")["error"][0] < 0.02


@pytest.mark.parametrize("h", [0.1, 0.025])
def test_c_shape(h):
    mesh = cn.create_box_union(MPI.COMM_SELF, [((0, 0), (1, 0.1)), ((0, 0), (0.1, 0.5)), ((0, 0.4), (1, 0.5))], h)
    V = fem.functionspace(mesh, ("Lagrange", 2, (2,)))
    u = fem.Function(V)
    y = ufl.SpatialCoordinate(mesh) + u
    mu, lam = fem.Constant(mesh, 5 / 14), fem.Constant(mesh, 5 / 3)
    F = ufl.grad(y)
    J = ufl.det(F)
    energy = (mu / 2 * (ufl.inner(F, F) - 2) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2) * ufl.dx(degree=4)

    def node(x1, x2):
        return fem.locate_dofs_geometrical(V, lambda p: np.isclose(p[0], x1) & np.isclose(p[1], x2))

    push = fem.dirichletbc(-0.62, 2 * node(1, 0.5) + 1, V.sub(1))
    clamp = cn.dirichletbc(V, (0, 0), lambda p: np.isclose(p[0], 0))
    penalty = cn.CiarletNecas(y)
    result = cn.MinimizationProblem(energy, u, penalty=penalty, bcs=[clamp, push]).solve(ensure_injective=True)

    (moved,), published = u.x.array.reshape(-1, 2)[node(1, 0.1)], np.array([-0.084, -0.420])
    error, gap = np.linalg.norm(moved - published), result.injectivity.min_gap
    print(f"h={h}  moved={moved}  error={error:.4f}  gap={gap:.4f}")
    assert 0 < gap < penalty.eps * penalty.max_distance < 0.05
    assert error < 0.05 * np.linalg.norm(published) + gap
