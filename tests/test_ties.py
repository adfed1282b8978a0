"""Solves with parts that are tied on unlike meshes."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from parts import DIMS, assembly, grid, level, moved_by, piola, polar, solved, stack, taylor_hood, turn, uneven

import cn_dolfinx as cn
from verification.bodies import Body

H = np.array([[0.1, 0.05, 0.02], [-0.04, -0.08, 0.03], [0.06, 0.01, -0.1]])
LONG = pytest.mark.long


def outside(dim, length=1.0):
    """A marker for each face of the box."""
    return [lambda x, k=k, at=at: abs(x[k] / length - at) < 1e-9 for k in range(dim) for at in (0, 1)]


def off_affine(body, matrix):
    places, values = body.at_nodes(body.u)
    return abs(values / body.length - places[:, : body.dim] @ matrix.T).max()


@pytest.mark.parametrize(
    ("cell", "degree", "length", "as_residual"),
    [
        pytest.param("triangle", 2, 1.0, False, marks=pytest.mark.parallel),
        ("triangle", 2, 1e-3, True),
        ("quadrilateral", 1, 1e3, False),
        pytest.param("quadrilateral", 3, 1.0, False, marks=LONG),
        pytest.param("tetrahedron", 2, 1.0, False, marks=LONG),
        ("hexahedron", 1, 1.0, False),
    ],
)
def test_the_patch_test_holds_where_the_seam_reaches_the_supports(cell, degree, length, as_residual):
    dim = DIMS[cell]
    body, matrix = Body(stack(cell, (3, 2, 2), (4, 5, 2), uneven), degree, length), H[:dim, :dim]
    tie = cn.Tie(body.V, lambda x: np.isclose(x[dim - 1] / length, 0.5))
    solved(body.neo_hookean(), body.u, [tie, *(moved_by(body.V, matrix, k) for k in outside(dim, length))], as_residual)
    assert off_affine(body, matrix) < 1e-9


@pytest.mark.parametrize(
    ("cell", "counts"),
    [
        pytest.param("hexahedron", (2, 4), marks=pytest.mark.parallel),
        ("hexahedron", (4, 6)),
        pytest.param("tetrahedron", (2, 3), marks=LONG),
        ("quadrilateral", (2, 4)),
    ],
)
def test_parts_may_share_the_nodes_that_coincide(cell, counts):
    """As where a mesher merges them, or where one grid has hanging nodes."""
    dim = DIMS[cell]
    halves = [grid(cell, (n, n, 1), (0, 0, k / 2), (1, 1, (k + 1) / 2)) for k, n in enumerate(counts)]
    (below, lower), (above, upper) = halves
    body = Body(assembly(cell, (np.vstack([below, above + len(lower)]), np.vstack([lower, upper]))), 1)
    tie, matrix = cn.Tie(body.V, level(0.5, dim - 1)), H[:dim, :dim]
    solved(body.neo_hookean(), body.u, [tie, *(moved_by(body.V, matrix, k) for k in outside(dim))])
    assert off_affine(body, matrix) < 1e-9
    assert cn.check_injectivity(body.y, bcs=tie)


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("quadrilateral", 1), ("hexahedron", 1)])
def test_three_parts_carry_a_uniform_stress(cell, degree):
    dim = DIMS[cell]
    layers = [grid(cell, (n, n + 1, 1), (0, 0, k / 3), (1, 1, (k + 1) / 3)) for k, n in enumerate((3, 2, 4))]
    body = Body(assembly(cell, *layers), degree)
    ties = [cn.Tie(body.V, level(k / 3, dim - 1)) for k in (1, 2)]
    bcs = [body.hold(dim - 1, 1, -0.1, dim - 1), *(body.hold(k, 0, component=k) for k in range(dim))]
    problem = solved(body.neo_hookean(), body.u, [*ties, *bcs])
    matrix = np.diag(body.displacement_at([1.0] * dim))
    stress = piola(np.eye(dim) + matrix)
    assert off_affine(body, matrix) < 1e-9
    assert abs(stress[0, 0]) < 1e-8
    assert problem.reaction(bcs[0])[-1] == pytest.approx(stress[-1, -1], rel=1e-8)
    for tie in ties:
        assert problem.reaction(tie) == pytest.approx(-stress[-1], abs=1e-8)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.long
def test_the_patch_test_holds_in_a_body_of_revolution(degree):
    body = Body(stack("triangle", (3, 2), (5, 2), uneven), degree)
    body.touch(axisymmetric=True)
    tie, bcs = cn.Tie(body.V, level(0.5, 1)), [body.hold(1, 1, -0.01, 1), body.hold(1, 0, 0, 1), body.hold(0, 0, 0, 0)]
    problem = solved(body.hookean(1.0, 0.3), body.u, [tie, *bcs])
    assert off_affine(body, np.diag([0.003, -0.01])) < 1e-11
    assert problem.reaction(tie)[1] == pytest.approx(0.01 * np.pi, rel=1e-8)


def test_incompressible_parts_are_tied():
    w, residual = taylor_hood(stack("triangle", (3, 2), (5, 2), uneven))
    V = w.function_space.sub(0)
    bcs = [cn.dirichletbc(V, value, level(at, k), k) for value, at, k in [(-0.2, 1, 1), (0.0, 0, 1), (0.0, 0, 0)]]
    problem = cn.NonlinearProblem(residual, w, bcs=[tie := cn.Tie(V, level(0.5, 1)), *bcs])
    problem.solve()
    assert problem.reaction(tie)[1] == pytest.approx(0.8**-3 - 0.8, rel=1e-8)


def bush(counts, order, cell="triangle", layers=3):
    """Two rings, with the radii 0.5, 1 and 1.5; or one, for one count."""
    radii = np.linspace(0.5, 1.5, len(counts) + 1)
    rings = [
        grid(cell, (1, n, 2 * layers // len(counts)), (0, 0, a), (0.3, 1, b), polar, order)
        for n, a, b in zip(counts, radii, radii[1:], strict=False)
    ]
    body = Body(assembly(cell, *rings, order=order))
    return body, [cn.Tie(body.V, circle(1))] if len(counts) > 1 else []


def circle(radius):
    return lambda x: np.isclose(np.hypot(x[0], x[1]), radius)


def bush_force(counts, order):
    body, ties = bush(counts, order)
    bcs = [cn.dirichletbc(body.V, (0.1, 0.05), circle(0.5)), cn.dirichletbc(body.V, (0, 0), circle(1.5))]
    problem = solved(body.neo_hookean(), body.u, ties + bcs)
    return problem.reaction(bcs[0]), problem.reaction(ties)


@pytest.mark.parametrize(("order", "counts"), [(2, (24, 37)), (2, (31, 20)), (1, (48, 67))])
def test_a_curved_seam_gives_the_force_of_one_mesh(order, counts):
    (force, passed), (expected, _) = bush_force(counts, order), bush_force(counts[:1], order)
    assert np.linalg.norm(force - expected) < 3e-3 * np.linalg.norm(expected)
    assert passed == pytest.approx(force, rel=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_a_rigid_rotation_takes_no_force(order):
    (body, ties), matrix = bush((12, 17), order, layers=1), turn(2, 0.9) - np.eye(2)
    solved(body.neo_hookean(), body.u, [*ties, moved_by(body.V, matrix, circle(0.5))])
    assert off_affine(body, matrix) < 1e-8


def clamped(mesh, **options):
    body = Body(mesh)
    top = body.hold(body.dim - 1, 1, [0.05, -0.1, 0.02][: body.dim])
    bcs = [cn.Tie(body.V, level(0.5, body.dim - 1)), top, body.hold(body.dim - 1, 0)]
    return solved(body.neo_hookean(), body.u, bcs, **options).reaction(top)


def test_multigrid_finds_the_same_force():
    direct, iterative = (
        clamped(stack("triangle", (8, 4), (11, 5)), petsc_options={"pc_type": k}) for k in ("lu", "mg")
    )
    assert iterative == pytest.approx(direct, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("counts", [((1, 1), (1, 1)), ((4, 2), (7, 3))])
def test_the_ranks_do_not_matter(counts):
    alone, shared = (clamped(stack("triangle", *counts, comm=comm)) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    assert shared == pytest.approx(alone, rel=1e-8)


def test_supports_that_tear_a_seam_are_refused():
    body = Body(stack("triangle", (2, 1), (4, 1)))
    below, above = (lambda x, side=side: np.isclose(x[0], 0) & (side * (x[1] - 0.5) > -1e-9) for side in (-1, 1))
    bcs = [
        cn.dirichletbc(body.V, (0, 0), below),
        cn.dirichletbc(body.V, (0, 0.1), above),
        cn.Tie(body.V, level(0.5, 1)),
    ]
    with pytest.raises(ValueError, match=r"Near x = \(0, 0.5\), the Tie contradicts"):
        solved(body.neo_hookean(), body.u, bcs)


def test_a_grip_applies_a_remote_force():
    body = Body(assembly("triangle", grid("triangle", (3, 3))))
    tie = cn.Tie(body.V, level(1, 1), to=(grip := cn.RigidBody(force=(0.01, 0.02), moment=0)))
    problem = solved(body.neo_hookean(), body.u, [tie, body.hold(1, 0)])
    assert problem.reaction(tie) == pytest.approx([0.01, 0.02], rel=1e-6)
    assert body.displacement_at((1, 1)) == pytest.approx(
        grip.translation + (turn(2, grip.rotation) - np.eye(2)) @ [0.5, 0]
    )


def test_a_seam_that_reaches_a_bent_support_does_not_lock():
    def force(mesh, ties):
        body = Body(mesh, 1)
        bent = cn.dirichletbc(body.V, ufl.as_vector([0.05 * body.x[1] ** 3, 0, 0.1]), level(1, 0))
        bcs = [bent, body.hold(0, 0), *(cn.Tie(body.V, each) for each in ties)]
        return solved(body.neo_hookean(), body.u, bcs).reaction(bent)

    coarse, fine = (force(assembly("hexahedron", grid("hexahedron", (n, n, 4), warp=uneven)), []) for n in (4, 5))
    tied = force(stack("hexahedron", (4, 4, 2), (5, 5, 2), uneven), [level(0.5, 2)])
    assert (fine < tied).all()
    assert (tied < coarse).all()
