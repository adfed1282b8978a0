"""Each fault ends in a result or a clear error, and never in a hang."""

import gc
import os
import signal
from pathlib import Path

from mpi4py import MPI

import pytest
from launch import ROOT, run
from models import BOXES, body, model_one, paper_energy, side

import cn_dolfinx as cn

SQUARE = [((0, 0), (1, 1))]


def test_a_failed_solve_keeps_the_last_solution_and_the_penalty():
    m = model_one(0.55, h=1 / 4)
    energy = m.problem.solve().energy
    good, penalty = m.u.x.array.copy(), str(m.penalty)
    hasty = cn.MinimizationProblem(m.energy, m.u, penalty=m.penalty, bcs=m.bcs, petsc_options={"tao_max_it": 1})
    m.m2.value = 0.8
    with pytest.raises(cn.ConvergenceError):
        hasty.solve(ensure_injective=True)
    assert (m.u.x.array.tolist(), str(m.penalty)) == (good.tolist(), penalty)
    m.m2.value = 0.55
    assert m.problem.solve().energy == pytest.approx(energy, rel=1e-10)


STUCK = """
from models import MPI, cn, model_one

def callback(value, result):
    if MPI.COMM_WORLD.rank == 1:
        raise KeyError("from the callback")
    {call}

m = model_one(0.0, h=1 / 2)
cn.step_load(m.problem, m.m2, [0.1], callback)
"""


@pytest.mark.parametrize("call", ["MPI.COMM_WORLD.allreduce(1)", "m.problem.reaction(m.bcs)"])
@pytest.mark.long
def test_a_callback_fails_on_one_rank_while_the_others_communicate(call):
    script, env = STUCK.format(call=call), {"CN_DOLFINX_ERROR_TIMEOUT": 1}
    process = run(["-c", script], ranks=2, cwd=ROOT / "tests", env=env, check=False, timeout=200)
    assert process.returncode != 0
    assert "KeyError: 'from the callback'" in process.stderr


@pytest.mark.parallel
def test_one_cell_from_the_defaults_to_a_picture(shared_path):
    m = body(SQUARE, 1)
    penalty, bcs = cn.CiarletNecas(m.y), [cn.dirichletbc(m.V, (0, 0), side(1, 0))]
    result = cn.MinimizationProblem(paper_energy(m, 0.5), m.u, penalty=penalty, bcs=bcs).solve(ensure_injective=True)
    assert result.energy < 0.249
    assert result.penalty_energy == 0
    assert cn.check_injectivity(m.y)
    cn.plot(m.y, penalty.density(), shared_path / "cell.png")
    assert (shared_path / "cell.png").stat().st_size > 1000


@pytest.mark.parallel
def test_unwritable_folders_and_limits_are_refused_on_all_ranks(shared_path, monkeypatch):
    m = model_one(0.0, h=1 / 4)
    (shared_path / "file").touch()
    folder = shared_path / "file" / "out"
    for create in (
        lambda: cn.Checkpoint(folder / "state"),
        lambda: cn.TimeSeries(m.y, folder / "series.pvd"),
        lambda: cn.Animation(m.y, folder / "film.gif"),
    ):
        with pytest.raises(OSError, match=f"Cannot write {folder}"):
            create()

    with pytest.raises(ValueError, match="4,000,000,000,000 cells.*limits.cells"):
        cn.create_box_union(MPI.COMM_WORLD, BOXES, 1e-6)
    with pytest.raises(ValueError, match="limits.points"):
        cn.CiarletNecas(m.y, 0.25, quadrature=100_000)
    cn.interpolate(m.u, (0, -0.9 * m.x[1]))
    m.penalty.hessian().destroy()
    monkeypatch.setattr(cn.limits, "pairs", 1)
    with pytest.raises(ValueError, match="beyond the limit of 1.*limits.pairs"):
        m.penalty.hessian()


@pytest.mark.parametrize("solver", ["tao", "snes"])
def test_a_body_that_nothing_holds(solver):
    m = body(SQUARE, 1 / 2)
    problem = cn.MinimizationProblem(paper_energy(m, 0.1), m.u, penalty=cn.CiarletNecas(m.y), solver=solver)
    with pytest.raises(cn.ConvergenceError, match="hold|Dirichlet"):
        problem.solve()
    assert not m.u.x.array.any()
    m.load.value = 0
    cn.interpolate(m.u, 0.1 * m.x)
    result = problem.solve()
    assert result.energy == pytest.approx(0, abs=1e-10)
    assert result.injectivity


COMPILE = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh
from cn_dolfinx.core.forms import compile_form

square = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)
print("area", round(fem.assemble_scalar(compile_form(1 * ufl.dx(square), square.comm)), 9))
"""


@pytest.mark.long
def test_a_form_cache_that_a_killed_run_left_locked(tmp_path):
    compiler = tmp_path / "cc"
    compiler.write_text("#!/bin/sh\nkill -9 $PPID\n")
    compiler.chmod(0o755)
    env = {"XDG_CACHE_HOME": tmp_path}
    assert run(["-c", COMPILE], env=env | {"CC": compiler}, check=False).returncode == -signal.SIGKILL
    assert list(tmp_path.rglob("*.c"))
    assert not list(tmp_path.rglob("*.c.cached"))
    assert "area 1.0" in run(["-c", COMPILE], env=env).stdout


def resident_megabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def free_communicators():
    """How many more MPI grants, up to a number beyond MPICH's 2048."""
    taken = []
    try:
        while len(taken) < 4096:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.long
def test_200_solves_leak_nothing():
    def solve(count):
        for number in range(count):
            if number % 20 == 0:
                m = model_one(0.0, h=1 / 2, eps=0.5, solver="snes" if number % 40 else "tao")
            m.m2.value = 0.45 + 0.001 * (number % 2)
            assert m.problem.solve(check=number % 5 == 0).penalty_energy > 0

    solve(40)
    memory, communicators = resident_megabytes(), free_communicators()
    solve(200)
    assert resident_megabytes() - memory < 5
    assert free_communicators() >= communicators


LINGERING = """
import copy
from models import body, side, paper_energy, cn

class Keeper(cn.CiarletNecas):
    def safe_step(self, step):
        if m.mesh.comm.rank == 0:
            kept.append(copy.copy(step))  # a second handle, as a traceback keeps
        return super().safe_step(step)

m, kept = body([((0, 0), (1, 1))], 1 / 4), []
bcs = [cn.dirichletbc(m.V, (0, 0), side(1, 0))]
problem = cn.MinimizationProblem(paper_energy(m, 0.5), m.u, penalty=Keeper(m.y), bcs=bcs)
problem.solve()
kept.clear()
problem.solve()
"""


@pytest.mark.long
def test_a_petsc_object_that_outlives_the_solve_on_one_rank_causes_no_hang():
    run(["-c", LINGERING], ranks=2, timeout=120, cwd=ROOT / "tests")
