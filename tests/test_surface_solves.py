"""Solves with SurfaceContact: coarse versions of `make verify`, and what the term promises."""

import warnings

from mpi4py import MPI

import cases
import contact_cases
import numpy as np
import pytest
import shapely
import shapes
import ufl
from bodies import Body
from dolfinx import fem
from dolfinx.mesh import CellType
from models import model_one

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
TRIANGLE, SQUARE = CellType.triangle, CellType.quadrilateral
TETRAHEDRON, CUBE = CellType.tetrahedron, CellType.hexahedron
SI = {"length": 1e-3, "modulus": 2e11}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_touches(body, h):
    report = body.results[-1].injectivity
    assert report
    assert report.depth == 0
    assert 0 < report.min_gap < 0.01 * h * body.length


@pytest.mark.parametrize(
    ("cell", "counts", "apart", "options"),
    [
        (TRIANGLE, (4, 6), 0, {}),
        (TRIANGLE, (4, 6), 0.0025, {"solver": "snes", **SI}),
        (TRIANGLE, (4, 6), 0.25, {"confined": True, "lam": 190}),
        (SQUARE, (2, 2), 0.5, {"degree": 1}),
        (TETRAHEDRON, (2, 3), 0, {}),
        (CUBE, (2, 3), 0.005, {"degree": 1}),
    ],
)
@pytest.mark.long_after(3)
def test_two_blocks_have_the_force_of_one(cell, counts, apart, options):
    body = cases.blocks([1e-4, 0.3, 0.01], apart, counts, cell, **options)
    assert np.abs(body.errors).max() < 0.01
    assert_touches(body, 0.02 / counts[0])


@pytest.mark.parametrize(("cell", "counts", "bound"), [(SQUARE, (5, 7), 0.02), (TETRAHEDRON, (2, 3), 0.03)])
def test_patch(cell, counts, bound):
    body = cases.patch(counts, cell=cell)
    assert max(body.error, body.pressure_error) < bound


def test_notch():
    body = cases.notch()
    assert body.reaction == pytest.approx(-0.1813, rel=0.005)
    assert body.steps <= 10
    assert_touches(body, 0.08)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "solve",
    [
        lambda comm: cases.notch(0.15, comm=comm),
        lambda comm: cases.pointed("ridge across ridge", CUBE, 2, degree=1, comm=comm),
    ],
    ids=["notch", "ridges"],
)
def test_ranks_change_nothing(solve):
    shared, alone = solve(WORLD), solve(MPI.COMM_SELF)
    assert shared.reaction == pytest.approx(alone.reaction, rel=1e-6, abs=1e-9)


def test_a_closed_crack_bears_as_no_crack_does():
    body = cases.crack(6)
    at_rest = body.results[0]
    assert (at_rest.iterations, at_rest.injectivity.injective, at_rest.injectivity.depth) == (0, None, 0)
    assert abs(body.error) < 0.002
    assert_touches(body, 1 / 6)
    body.solve(0)
    assert abs(body.u.x.array).max() < 1e-10


@pytest.mark.long
def test_a_foam_is_crushed_shut():
    body = cases.foam(steps=4)
    assert body.forces[0] == pytest.approx(-0.109, rel=0.03)
    assert body.forces[1] == pytest.approx(-0.206, rel=0.03)
    assert_touches(body, 0.1)
    # Shapely's own verdict on the deformed cells, each with 16 straight pieces an edge.
    corners = np.array([(0, 0), (1, 0), (0, 1), (0, 0)])
    rim = np.concatenate([np.linspace(a, b, 16, endpoint=False) for a, b in zip(corners, corners[1:], strict=False)])
    cells = np.arange(body.mesh.topology.index_map(2).size_local, dtype=np.int32)
    polygons = shapely.polygons(fem.Expression(body.y, rim).eval(body.mesh, cells))
    assert shapely.union_all(polygons).area == pytest.approx(shapely.area(polygons).sum(), rel=1e-7)


@pytest.mark.long
def test_a_crease_closes():
    body = cases.crease(0.03, steps=4, shrink=0.4)
    assert body.results[-1].penalty_energy > 0
    assert_touches(body, 0.03)


@pytest.mark.long
def test_a_crease_does_not_zigzag():
    """The turning of its contact forces is far stiffer than the convex likeness knows."""
    assert cases.crease(h=0.02, steps=5, **SI).steps < 250


def test_hertz():
    body = cases.hertz(0.06, push=0.15)
    assert abs(body.width_error) < 0.005
    assert body.pressure_error < 0.03


@pytest.mark.long
def test_ironing_has_no_false_friction():
    body = cases.ironing(steps=(4, 6), slide=0.3)
    assert body.ripple < 0.002
    assert body.most_steps <= 15
    assert body.reaction[1] == pytest.approx(-0.189, rel=0.01)


@pytest.mark.long
def test_the_softer_side_sets_the_stiffness():
    assert cases.ironing(ratio=1e4, lam=190, steps=(10, 6), slide=0.12).most_steps <= 15


@pytest.mark.parametrize(("pressure", "interference", "bound"), [(1e-4, 0, 0.01), (0, 0.05, 0.02)])
def test_rings_have_the_pressure_of_lame(pressure, interference, bound):
    body = cases.rings(0.1, pressure, interference)
    assert body.error < bound
    assert body.results[-1].injectivity.depth < 0.005 * 0.1


def test_c_shape():
    assert cases.c_shape(0.05).tip == pytest.approx([-0.076, -0.4068], rel=0.03)


@pytest.mark.parametrize(
    ("kind", "cell", "options"),
    [
        ("corner on face", TRIANGLE, {}),
        ("corner on corner", TRIANGLE, {"offset": 0}),
        ("corner on face", TETRAHEDRON, {"n": 2, "push": 1e-4}),
        ("corner on corner", CUBE, {"n": 2, "offset": 0.01, "degree": 1}),
        ("ridge across ridge", TETRAHEDRON, {"n": 2}),
        ("ridge across ridge", CUBE, {"n": 4, "offset": 0, "degree": 1}),
    ],
)
@pytest.mark.long_after(3)
def test_corners_and_ridges_bear(kind, cell, options):
    body = cases.pointed(kind, cell, **options)
    assert_touches(body, 1 / options.get("n", 4))
    assert body.reaction[-1] < 0
    assert body.reaction == pytest.approx(-body.opposite, rel=1e-6, abs=1e-9 * abs(body.reaction[-1]))


@pytest.mark.long
def test_thin_sheets_take_each_other_along():
    """The step is 12 times as long as a sheet and its gap are thick."""
    body = cases.sheets(cell=TRIANGLE, degree=1)
    assert body.tip[1] < -0.45
    assert_touches(body, 0.1)


@pytest.mark.long
def test_bfs_with_a_second_gradient():
    m = model_one(0.7)
    contact = cn.SurfaceContact(m.y)
    result = cn.MinimizationProblem(m.energy, m.u, penalty=contact, bcs=m.bcs).solve(ensure_injective=True)
    assert 0 < result.injectivity.min_gap < 0.01 / 8
    assert result.energy < m.problem.solve().energy


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "options"), [(TRIANGLE, {}), (CUBE, {"degree": 1}), (TETRAHEDRON, {"degree": 1})])
@pytest.mark.long_after(1)
def test_the_traction_balances_the_reaction(cell, options):
    body = cases.blocks([0.2], 0.25, (3, 4), cell, **options)
    last, F, traction = body.dim - 1, ufl.grad(body.y), body.contact.traction()
    area = ufl.cofac(F) * ufl.FacetNormal(body.mesh)
    force = traction[last] * ufl.sqrt(ufl.dot(area, area))
    for lowest, highest in ((0.7, 2), (0.7, 0.75 + 1e-9)):
        low, high = (fem.Constant(body.mesh, float(end)) for end in (lowest, highest))
        part = ufl.conditional(ufl.And(body.x[last] > low, body.x[last] < high), force, 0)
        assert body.integral(part * ufl.ds(degree=6)) == pytest.approx(-body.force(body.top)[last], rel=1e-5)
    points, pressures = body.nodal_pressures()
    assert not pressures[abs(points[:, last] - 0.625) > 0.38].any()
    assert pressures.min() >= 0


@pytest.mark.long
def test_no_shift_need_outweigh_the_negative_stiffness_of_contact():
    """That of a point next to a vertex has no bound. The foam buckles, so its own stiffness needs a shift."""

    class NextToVertices(cn.SurfaceContact):
        def preconditioner_matrix(self, convex):
            matrix = super().preconditioner_matrix(convex)
            if matrix is not None and not convex:
                matrix.scale(-1e9)
            return matrix

    body = Body(shapes.foam(0.2, WORLD))
    body.contact = NextToVertices(body.y)
    body.set_up(body.neo_hookean(), [body.hold(1, 0), body.hold(1, 3, [0, -1.35])])
    body.solve(0)
    assert_touches(body, 0.2)


@pytest.mark.long
def test_a_lattice_is_crushed():
    """Once the plates touch, it bears more than its two columns of posts would without Poisson's effect."""
    model = contact_cases.Model(contact_cases.lattice(2, 2))
    model.set_up()
    force, steps = model.solve()
    stretch = 1.375 / 1.75
    assert -force[2] > 2 * 0.5**2 * contact_cases.MU * (1 / stretch - stretch)
    assert model.contact.energy() > 0
    assert steps < 30


def test_the_gap_can_be_bounded():
    body, bcs = cases.stack(TRIANGLE, (4, 6), 0.1)
    body.contact = cn.SurfaceContact(body.y, gap=1e-6)
    body.set_up(body.neo_hookean(), bcs)
    assert 0 < body.solve(0.3).injectivity.min_gap < 1e-6


def test_each_contact_follows_its_own_load():
    parts = [((x, z), (x + 1, z + 0.5), (4 + int(2 * z), 2)) for x in (0, 5) for z in (0, 0.5)]
    body = Body(shapes.grids(parts, TRIANGLE, WORLD))
    strains = {0: 0.2, 5: 1e-4}
    tops = [
        cn.dirichletbc(body.V, (0, -strain), lambda p, x=x: (p[1] > 0.99) & (abs(p[0] - x - 0.5) < 1))
        for x, strain in strains.items()
    ]
    body.set_up(body.hookean(1, 0), [body.hold(1, 0), *tops])
    body.solve(0)
    assert [body.force(top)[1] for top in tops] == pytest.approx([-0.2, -1e-4], rel=0.01)


@pytest.mark.parallel
def test_an_overlap_that_the_data_force_is_named_and_nothing_is_lost():
    body, bcs = cases.stack(TRIANGLE, (2, 3), 0.25, degree=1)
    body.set_up(body.neo_hookean(), bcs)
    body.solve(0.3)
    dofs, energy = body.u.x.array.copy(), body.contact.energy()
    faces = [body.hold(1, 0.5, 0, 1), body.hold(1, 0.75, -0.27, 1)]
    with pytest.raises(cn.ConvergenceError, match=r"Dirichlet data.* near x = \([\d.]+, 0.(5|75)\d*\)"):
        cn.MinimizationProblem(body.neo_hookean(), body.u, penalty=body.contact, bcs=bcs + faces).solve()
    assert np.array_equal(body.u.x.array, dofs)
    assert body.contact.energy() == energy


def test_a_mesh_that_overlaps_deeply_is_refused():
    body = Body(shapes.grids([((0, 0), (3, 3), (12, 12)), ((1, 1), (2, 2), (4, 4))], SQUARE, WORLD), degree=1)
    body.set_up(body.neo_hookean(), [body.hold(1, 0), body.hold(1, 1)])
    with pytest.raises(cn.ConvergenceError, match="Near x = .* too deep to undo"):
        body.solve(0)


@pytest.mark.parallel
def test_a_resumed_run_gives_the_same_answer(shared_path):
    def run(values, comm, name):
        body = cases.notch(0.15, loads=(0,), comm=comm, modulus=50.0)
        checkpoint = name and cn.Checkpoint(shared_path / name, comm=comm)
        cn.step_load(body.problem, body.load, values, checkpoint=checkpoint, progress=False)
        return body.force(body.end)[0], body.contact.energy(), body.nodal_pressures()[1].max()

    values = [0.1, 0.2, 0.21]
    whole = run(values, WORLD, None)
    if WORLD.rank == 0:
        run(values[:2], MPI.COMM_SELF, "state")
    WORLD.barrier()
    for _ in ("goes on", "is finished"):
        assert run(values, WORLD, "state") == pytest.approx(whole, rel=1e-7)


def test_a_checkpoint_of_the_other_term_is_refused(tmp_path):
    m = model_one(0.3, h=1 / 4)
    sharp = cn.MinimizationProblem(m.energy, m.u, penalty=cn.SurfaceContact(m.y), bcs=m.bcs)
    for name, (first, second) in {"a": (m.problem, sharp), "b": (sharp, m.problem)}.items():
        cn.step_load(first, m.m2, [0.3], checkpoint=cn.Checkpoint(tmp_path / name))
        with pytest.raises(ValueError, match="another kind of term"):
            cn.step_load(second, m.m2, [0.3], checkpoint=cn.Checkpoint(tmp_path / name))


def test_the_volume_penalty_points_to_this_term():
    body = Body(shapes.grids([((0, z), (1, z + 0.5), (4, 2)) for z in (0, 0.5)], SQUARE, WORLD), degree=1)
    with warnings.catch_warnings(action="ignore"):
        body.contact = cn.CiarletNecas(body.y)
    body.set_up(body.neo_hookean(), [body.hold(1, 0), body.hold(1, 1, [0, -0.1])])
    with pytest.raises(cn.ConvergenceError, match="SurfaceContact"):
        body.problem.solve(ensure_injective=True)
