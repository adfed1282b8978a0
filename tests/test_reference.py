"""The solvers reach the minima that a separate NumPy and SciPy implementation with an all-pairs sum finds."""

from mpi4py import MPI

import pytest
import ufl
from models import model_one, model_two, overlap_boxes, position

# h, eps, beta, m2: total energy, penalty
MODEL_ONE = {
    (1 / 8, 1 / 4, 1.8, 0.4): (0, 0),
    (1 / 8, 1 / 4, 1.8, 0.5): (0.43408115, 0.04577846),
    (1 / 8, 1 / 4, 1.8, 0.6): (2.44047128, 0.68560978),
    (1 / 8, 1 / 4, 1.8, 0.7): (7.14350031, 1.48520010),
    (1 / 8, 1 / 4, 2.2, 0.4): (0, 0),
    (1 / 8, 1 / 4, 2.2, 0.5): (0.45435965, 0.02859489),
    (1 / 8, 1 / 4, 2.2, 0.6): (2.72005172, 0.42708956),
    (1 / 8, 1 / 4, 2.2, 0.7): (7.85101124, 1.06675911),
    (1 / 16, 1 / 4, 1.8, 0.7): (7.25301315, 1.49005685),
    (1 / 16, 1 / 8, 1.8, 0.6): (1.50710370, 0.02814286),
    (1 / 16, 1 / 8, 1.8, 0.7): (5.50428077, 0.47232613),
}
# eps, weight: total energy, x2 of the upper jaw's inner tip
MODEL_TWO = {
    (1 / 2, 1): (0.60616359, 0.173),
    (1 / 2, 0.1): (0.57900221, 0.089),
    (1 / 4, 0.1): (0.53833748, 0.039),
    (1 / 2, 0.01): (0.51426818, -0.109),
    (1 / 4, 0.01): (0.50793298, -0.068),
}
SOLVERS = pytest.mark.parametrize("solver", ["tao", "snes"])


@pytest.mark.parametrize(("h", "eps", "beta", "m2"), MODEL_ONE)
@pytest.mark.parametrize(("solver", "overlapping"), [("tao", False), ("snes", True)])
@pytest.mark.long_after(4)
def test_model_one(h, eps, beta, m2, solver, overlapping):
    m = model_one(m2, h, eps, beta, solver=solver)
    if overlapping:
        overlap_boxes(m, m2)
    result = m.problem.solve()
    assert (result.energy, result.penalty_energy) == pytest.approx(MODEL_ONE[h, eps, beta, m2], rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(("solver", "overlapping"), [("tao", True), ("snes", False)])
def test_model_one_with_the_starts_swapped(solver, overlapping):
    test_model_one(1 / 8, 1 / 4, 1.8, 0.7, solver, overlapping)


@pytest.mark.long
def test_model_one_with_the_papers_quadrature():
    assert model_one(0.6, dx=ufl.dx(degree=3)).problem.solve().energy == pytest.approx(2.44036535, rel=1e-6)


@pytest.mark.parametrize(
    ("eps", "weight", "solver"), [*((*case, "tao") for case in MODEL_TWO), (1 / 2, 1, "snes"), (1 / 4, 0.1, "snes")]
)
@pytest.mark.long_after(3)
def test_model_two(eps, weight, solver):
    m = model_two(weight, eps, solver=solver)
    energy, tip = MODEL_TWO[eps, weight]
    assert m.problem.solve().energy == pytest.approx(energy, rel=1e-6)
    assert position(m, (2, 0.5))[1] == pytest.approx(tip, abs=1e-3)


@SOLVERS
@pytest.mark.long_after(1)
def test_model_two_prefers_the_minimum_to_the_symmetric_saddle(solver):
    m = model_two(1, 1 / 4, solver=solver)
    assert m.problem.solve().energy == pytest.approx(0.54532356, rel=1e-6)
    tips = sorted(abs(position(m, (2, x2))[1]) for x2 in (0.5, -0.5))
    assert tips == pytest.approx([0.006, 0.134], abs=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("model", "point"),
    [
        (lambda comm: model_one(0.7, comm=comm), (0, 0.5)),
        (lambda comm: model_two(0.1, 0.5, 1 / 4, comm=comm), (2, 0.5)),
    ],
    ids=["model_one", "model_two"],
)
def test_any_number_of_ranks_agrees_with_one(model, point):
    def solve(comm):
        m = model(comm)
        result = m.problem.solve()
        return [result.energy, result.penalty_energy, *position(m, point)]

    world = MPI.COMM_WORLD
    alone = world.bcast(solve(MPI.COMM_SELF) if world.rank == 0 else None)
    assert solve(world) == pytest.approx(alone, rel=1e-8, abs=1e-8)
