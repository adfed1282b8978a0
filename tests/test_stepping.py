"""Load stepping."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import body, model_one

import cn_dolfinx as cn


def test_steps_start_warm_and_reach_the_reference(capsys):
    m, seen = model_one(0.0), []
    results = cn.step_load(m.problem, m.m2, [0.4, 0.5, 0.6, 0.7, 0.7], lambda *both: seen.append(both))
    energies = [0, 0.43408115, 2.44047128, 7.14350031, 7.14350031]
    assert [result.energy for result in results] == pytest.approx(energies, rel=1e-6, abs=1e-12)
    assert seen == list(zip([0.4, 0.5, 0.6, 0.7, 0.7], results, strict=True))
    assert results[-1].iterations == 0
    assert "5/5" not in capsys.readouterr().out


def springs():
    """The minimum is u = load. The energy is NaN unless u is within 1 of the load, and the load below 10."""
    m = body([((0, 0), (1, 1))], 1 / 2, degree=1)
    m.load = fem.Constant(m.mesh, np.zeros(2))
    stretch = m.u - m.load
    energy = (-ufl.ln(1 - ufl.dot(stretch, stretch)) + ufl.sqrt(10 - m.load[0])) * ufl.dx(degree=2)
    m.problem = cn.MinimizationProblem(energy, m.u, deformation=m.y)
    return m


@pytest.mark.parallel
def test_a_failing_step_is_cut_back():
    m, seen = springs(), []
    cn.step_load(m.problem, m.load, [(3, 4)], lambda value, _: seen.append(tuple(value)), progress=False)
    assert seen == [(3, 4)]
    assert m.u.x.array.reshape(-1, 2) - (3, 4) == pytest.approx(0, abs=1e-8)


@pytest.mark.parallel
def test_an_unreachable_load_leaves_the_last_good_state():
    m = springs()
    m.load.value = m.u.x.array.reshape(-1, 2)[:] = (9, 0)
    with pytest.raises(cn.ConvergenceError, match="however small the step"):
        cn.step_load(m.problem, m.load, [(10.7, 0)], progress=False)
    assert 9.98 < m.load.value[0] <= 10
    assert m.u.x.array.reshape(-1, 2) - m.load.value == pytest.approx(0, abs=1e-8)


@pytest.mark.parallel
def test_an_error_in_one_ranks_callback_is_raised_on_all():
    def callback(value, result):
        if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
            raise KeyError("from the callback")

    m = springs()
    with pytest.raises(KeyError, match="from the callback"):
        cn.step_load(m.problem, m.load, [(0.5, 0), (1, 0)], callback, progress=False)
    assert m.load.value == pytest.approx([0.5, 0])


def test_bad_arguments_are_named():
    m = springs()
    with pytest.raises(TypeError, match="must be a fem.Constant"):
        cn.step_load(m.problem, 1.0, [1.0])
    for values in ([], [1.0], [(np.nan, 0)], 3, ["many"]):
        with pytest.raises(ValueError, match="values must be"):
            cn.step_load(m.problem, m.load, values)
