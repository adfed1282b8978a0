"""The choice of a step, on terms whose solutions are known."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import cn_dolfinx as cn
from cn_dolfinx.solvers.newton.linesearch import step_length


class Push(cn.Term):
    """A uniform force on a bed of unit springs, which thus moves by that force."""

    def __init__(self, force):
        mesh = dmesh.create_unit_interval(MPI.COMM_SELF, 4)
        self.u, self.force = fem.Function(fem.functionspace(mesh, ("Lagrange", 1))), force
        self.weights = fem.assemble_vector(fem.form(ufl.TestFunction(self.u.function_space) * ufl.dx)).array

    def solve(self):
        return cn.MinimizationProblem(self.u**2 / 2 * ufl.dx, self.u, penalty=self).solve(check=False)

    def springs(self, stiffness):
        return PETSc.Mat().createAIJ(5, csr=(range(6), range(5), stiffness * self.weights), comm=MPI.COMM_SELF)

    def energy(self):
        return -self.force * self.weights @ self.u.x.array

    def gradient(self):
        return PETSc.Vec().createWithArray(-self.force * self.weights, comm=MPI.COMM_SELF)

    def hessian_operator(self, convex=False):
        return self.springs(0)


@pytest.mark.parametrize(("wall", "stiffness"), [(0.9, 100), (0.95, 500), (0.8, 30)])
def test_a_step_that_has_run_into_a_wall_is_shortened(wall, stiffness):
    """The whole step gains up to half of what can be gained, and the first trials fall short of it."""

    def at(t):
        depth = max(t - wall, 0)
        return -t + stiffness * depth**2 / 2, -1 + stiffness * depth

    assert at(step_length(at, -1.0, 1.0)[0])[0] < 0.75 * at(wall + 1 / stiffness)[0]


def test_a_forecast_that_leaves_no_step_is_ignored():
    class Wary(Push):
        """Allows a tenth of the way, and foresees a wall that is not there."""

        is_stiff, wall = True, 0.0

        def safe_step(self, step):
            return 0.1 / max(abs(step.array_r).max(), 0.1)

        def look_ahead(self, step):
            self.wall = 0.0 if step is None else 1e4
            return step is not None

        def hessian_operator(self, convex=False):
            return self.springs(self.wall)

        preconditioner_matrix = hessian_operator

    term = Wary(1.0)
    assert term.solve().iterations <= 12
    assert term.u.x.array == pytest.approx(1)


def test_rounds_leave_a_state_whose_lagged_forces_feed_themselves():
    class Jam(Push):
        """Its force grows faster than the springs', up to 1."""

        is_lagged, held = True, 0.0

        def wanted(self, step=0):
            return min(1.2 * self.weights @ (self.u.x.array + step) + 1e-3, 1)

        def anticipate(self, step, share):
            self.force = self.held + share * (self.wanted(step) - self.held)

        def catch_up(self):
            self.held = self.force
            return not np.isclose(self.force, self.wanted(), rtol=1e-9)

    term = Jam(0.0)
    term.solve()
    assert term.u.x.array == pytest.approx(1)
