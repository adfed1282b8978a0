"""An error on one rank is raised on all, and leaves the ranks in step."""

from contextlib import suppress
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
from dolfinx import fem
from models import body, neo_hookean, side

import cn_dolfinx as cn

COMM = MPI.COMM_WORLD
IS_LAST = COMM.rank == COMM.size - 1

pytestmark = [pytest.mark.parallel, pytest.mark.timeout(120)]


def block():
    m = body([((0, 0), (1, 1))], 1 / 4, degree=1)
    m.energy, m.push = neo_hookean(m), fem.Constant(m.mesh, 0.1)
    m.bcs = [cn.dirichletbc(m.V, (0, 0), side(1, 0)), cn.dirichletbc(m.V, (0, -m.push), side(1, 1))]
    return m


def fail_alone(problem):
    if IS_LAST:
        cn.Checkpoint(Path(__file__) / "state", comm=MPI.COMM_SELF)


def pass_on_a_shared_error_alone(problem):
    try:
        cn.Checkpoint(Path(__file__) / "state", comm=problem.u.function_space.mesh.comm)
    except OSError:
        if IS_LAST:
            raise


def fail_before_a_collective_call(problem):
    fail_alone(problem)
    problem.reaction(problem.bcs)


def fail_while_the_others_catch_the_error(problem):
    fail_alone(problem)
    for _ in range(2):
        with suppress(OSError):
            problem.reaction(problem.bcs)


@pytest.mark.parametrize(
    "fail",
    [fail_alone, pass_on_a_shared_error_alone, fail_before_a_collective_call, fail_while_the_others_catch_the_error],
)
def test_a_callback_fails_on_one_rank(fail):
    m = block()
    problem = cn.MinimizationProblem(m.energy, m.u, bcs=m.bcs)
    with pytest.raises(OSError, match="Cannot write"):
        cn.step_load(problem, m.push, [0.1], lambda value, result: fail(problem), check=False, progress=False)
    assert problem.reaction(m.bcs) == pytest.approx([0, 0], abs=1e-7)


class PlainSprings:
    """The energy |u|^2 / 2 of the dofs. On the last rank, the method named `failing` raises after its communication."""

    def __init__(self, u):
        self.u, self.failing = u, None

    def passing(self, name, result=None):
        if IS_LAST and name == self.failing:
            raise KeyError(name)
        return result

    def energy(self):
        return self.passing("energy", COMM.allreduce(np.sum(self.u.x.petsc_vec.array_r**2)) / 2)

    def gradient(self):
        self.passing("gradient", vector := self.u.x.petsc_vec.copy())
        return vector

    def mult(self, _, x, y):
        self.passing("mult", x.copy(y))

    def hessian_operator(self, convex=False):
        sizes = self.u.x.petsc_vec.getSizes()
        shell = PETSc.Mat().createPython((sizes, sizes), self, comm=self.u.function_space.mesh.comm)
        return self.passing("hessian_operator", shell.setUp())

    def preconditioner_blocks(self):
        return self.passing("preconditioner_blocks", (np.empty((0, 0), dtype=np.int32), np.empty((0, 0, 0))))

    def safe_step(self, step):
        return self.passing("safe_step", 1.0)


class Springs(PlainSprings, cn.Term):
    def begin(self, material, tune):
        self.passing("begin")


@pytest.mark.parametrize("solver", ["tao", "snes"])
@pytest.mark.parametrize("kind", [PlainSprings, Springs])
def test_a_term_fails_on_one_rank(kind, solver):
    m = block()
    term = kind(m.u)
    problem = cn.MinimizationProblem(m.energy, m.u, penalty=term, bcs=m.bcs, solver=solver)
    energy = problem.solve(check=False).energy
    m.u.x.array[:] = 0
    methods = ["energy", "gradient", "hessian_operator", "mult", "preconditioner_blocks", "safe_step"]
    for term.failing in methods + ["begin"] * (kind is Springs):
        with pytest.raises((KeyError, PETSc.Error)) as caught:
            problem.solve(check=False)
        # PETSc wraps what is raised in its callbacks.
        assert (caught.value.__cause__ or caught.value).args == (term.failing,)
        assert not m.u.x.array.any()
    term.failing = None
    assert problem.solve(check=False).energy == pytest.approx(energy, rel=1e-10)
    assert isinstance(problem.terms[0], cn.Term)
    assert kind is PlainSprings or problem.terms[0].u is m.u
