"""Coulomb friction, against closed forms and other programs, and its history."""

from mpi4py import MPI
from petsc4py import PETSc

import cases
import numpy as np
import pytest
import shapes
import tools
from bodies import Body
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary, meshtags
from test_surface_solves import CUBE, SI, SQUARE, TETRAHEDRON, TRIANGLE

import cn_dolfinx as cn

WORLD = MPI.COMM_WORLD
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("options", [{}, {"mu": 0.8, "below": 0.1, "cell": TRIANGLE, **SI}, {"cell": CUBE, "n": 2}])
@pytest.mark.long_after(1)
def test_a_block_on_an_incline(options):
    assert tools.incline(0.98, **options).error < 1e-6
    with pytest.raises(cn.ConvergenceError, match="slides away"):
        tools.incline(1.02, **options)


@pytest.mark.long
def test_a_stuck_block_does_not_creep():
    assert tools.incline(0.9, holds=100, n=4).creep < 1e-6


@pytest.mark.parametrize(
    ("path", "options"),
    [
        ([[0.05], [0.3], [0.1]], SI),
        ([[0.05], [-0.1]], {"by_plane": True, "solver": "snes"}),
        ([[0.3, 0.2]], {"cell": TETRAHEDRON, "n": 2}),
        ([[0.5, 0], [0, 0.5], [-0.5, 0]], {"cell": CUBE, "n": 2, "degree": 1}),
    ],
)
@pytest.mark.long_after(2)
def test_a_dragged_block(path, options):
    body = tools.drag(path, **options)
    assert body.ratios == pytest.approx(1, abs=0.005)
    assert body.cosines == pytest.approx(1, abs=1e-3)
    assert body.imbalance < 1e-6
    way = np.linalg.norm(np.diff([np.zeros(body.dim - 1), *path], axis=0), axis=1).sum()
    assert body.at_nodes(body.contact.slip())[1].max() / body.length == pytest.approx(way, abs=0.02)


@pytest.mark.long
def test_cattaneo_and_mindlin():
    body = tools.cattaneo(0.05, cycles=False)
    assert abs(body.stick_error) < 1
    assert body.shear_error < 0.1


@pytest.mark.long
def test_ironing():
    body = cases.ironing(mu=0.3, steps=(4, 4), slide=0.2)
    assert body.reaction == pytest.approx([0.0588, -0.1892], rel=0.02)  # GetFEM's, at the end of a longer slide
    assert body.most_steps <= 25


@pytest.mark.parametrize(("mu", "sinking"), [(0, -0.13294), (0.1, -0.13079)])
@pytest.mark.long
def test_the_rounded_punch_of_code_aster(mu, sinking):
    assert tools.punch(4.0, mu).sinking == pytest.approx(sinking, rel=0.03)


def test_each_obstacle_and_each_tag_has_its_coefficient():
    parts = [((x, 0), (x + 1, 0.25), (4, 1)) for x in (0, 2, 4)] + [((-1, -0.25), (3.5, 0), (9, 1))]
    body = Body(shapes.grids(parts, SQUARE, WORLD))
    facets = locate_entities_boundary(body.mesh, 1, lambda p: (p[0] > 1.9) & (p[0] < 3.1) & (p[1] > -0.1))
    tags, rough = meshtags(body.mesh, 1, np.sort(facets), 7), fem.Constant(body.mesh, 0.0)
    table = cn.RigidSurface([(3.7, 0), (6, 0)])
    body.touch(obstacles=table, friction={table: rough, (tags, 7): 0.2, "default": 0.1})
    rough.value = 0.4
    tops = [
        cn.dirichletbc(body.V, (body.load, -1e-3), lambda p, x=x: (p[1] > 0.24) & (abs(p[0] - x - 0.5) < 0.6))
        for x in (0, 2, 4)
    ]
    body.set_up(body.neo_hookean(), [body.hold(1, -0.25), *tops])
    body.solve(0, 0.02)
    assert [-np.divide(*body.force(top)) for top in tops] == pytest.approx([0.1, 0.2, 0.4], rel=0.01)


def sheared(values, comm, checkpoint=None, cell=TRIANGLE, n=4):
    """A block that is pressed on a plane and sheared, partly stuck, so that its force depends on the way."""
    body = tools.block(cell, n, comm)
    body.shift, body.plane = fem.Constant(body.mesh, np.zeros(2)), tools.floor(body)
    body.touch(obstacles=body.plane, friction=0.3)
    body.top = body.hold(1, 0.25, list(body.shift))
    body.set_up(body.neo_hookean(), [body.top])
    body.go = lambda values: cn.step_load(body.problem, body.shift, values, checkpoint=checkpoint, progress=False)
    body.go(values)
    return body


def figures(body):
    return [*body.force_on(body.plane), body.at_nodes(body.contact.slip())[1].max()]


PATH = [(0, -0.01), (0.03, -0.01), (0.022, -0.01)]


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "n"), [(TRIANGLE, 4), (SQUARE, 1)], ids=["shared", "empty ranks"])
def test_a_resumed_run_has_the_history(shared_path, cell, n):
    whole = figures(sheared(PATH, WORLD, None, cell, n))
    assert abs(whole[0] - figures(sheared(PATH[::2], WORLD, None, cell, n))[0]) > 0.1 * abs(whole[1])
    if WORLD.rank == 0:
        sheared(PATH[:2], MPI.COMM_SELF, cn.Checkpoint(shared_path / "state", comm=MPI.COMM_SELF), cell, n)
    WORLD.barrier()
    for _ in ("goes on", "is finished"):
        resumed = sheared(PATH, WORLD, cn.Checkpoint(shared_path / "state"), cell, n)
        assert figures(resumed) == pytest.approx(whole, rel=1e-5)


def test_a_failed_solve_leaves_the_history():
    body = sheared(PATH[:2], WORLD)
    before = figures(body)
    broken = cn.MinimizationProblem(
        body.neo_hookean(), body.u, penalty=body.contact, bcs=body.top, petsc_options={"tao_type": "unknown"}
    )
    body.shift.value = (-0.5, -0.03)  # the block gets there before TAO starts
    with pytest.raises(PETSc.Error):
        broken.solve()
    body.shift.value = PATH[1]
    assert figures(body) == pytest.approx(before, rel=1e-6)
    body.go(PATH[2:])
    assert figures(body) == pytest.approx(figures(sheared(PATH, WORLD)), rel=1e-6)


@pytest.mark.long
def test_a_cut_back_keeps_the_history_of_its_good_steps():
    body = tools.incline(0, n=4)
    with pytest.raises(cn.ConvergenceError, match="cannot go from.*slides away"):
        cn.step_load(body.problem, body.gravity, [(0.0041, -0.01)], progress=False)
    assert body.gravity.value[0] == pytest.approx(0.003, rel=0.02)
    assert body.force_on(body.plane) == pytest.approx(0.25 * body.gravity.value, rel=1e-5)
