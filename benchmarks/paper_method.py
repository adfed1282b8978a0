"""Model I at h = 1/32 and eps = 1/4, against TAO's lmvm on a compiled sum over all pairs. It takes minutes."""

import time

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse
import ufl
from baselines import all_pairs
from common import midpoints, model_one, overlapping, report, seconds, solve_from_coarse
from dolfinx import fem

from cn_dolfinx.core.forms import compile_form

H, EPS, PATIENCE = 1 / 32, 1 / 4, 80
model_one(1 / 8, EPS).problem.solve()

m, results = overlapping(H, EPS), []
start = m.u.x.petsc_vec.copy()
ours = seconds(lambda: results.append(m.problem.solve()))
staged = seconds(lambda: results.append(solve_from_coarse(m, overlapping(4 * H, EPS, quadrature=4))))
goal = results[0].energy
assert np.isclose(results[1].energy, goal, rtol=1e-10)
report(f"ours: {ours:.1f} s, {results[0].iterations} steps; from h = 1/8: {staged:.1f} s; energy {goal:.10f}")

energy, residual = (compile_form(form, m.mesh.comm) for form in (m.energy, ufl.derivative(m.energy, m.u)))
basis = m.V.element.basix_element.tabulate(0, np.full((1, 2), 0.5)).ravel()
B = scipy.sparse.csr_array((np.tile(basis, m.cells), m.V.dofmap.list.ravel(), 16 * np.arange(m.cells + 1)))
x, fixed = midpoints(m)[0], np.concatenate([bc.dof_indices()[0] for bc in m.bcs])
factor = H**4 * EPS**-3.8


def objective(_, dofs, gradient):
    m.u.x.array[:] = dofs.array_r
    value, forces = all_pairs(x, np.ascontiguousarray(x + (B @ dofs.array_r.reshape(-1, 2)).T), EPS, 0.1)
    total = factor * (B.T @ forces.T).ravel()
    fem.assemble_vector(total, residual)
    total[fixed] = 0
    gradient.array[:] = total
    return fem.assemble_scalar(energy) + factor * value


def monitor(tao):
    if tao.getObjectiveValue() <= goal * (1 + 1e-8) or time.perf_counter() - began > PATIENCE * ours:
        tao.setConvergedReason(PETSc.TAO.Reason.CONVERGED_USER)


assert np.isclose(objective(None, m.u.x.petsc_vec.copy(), start.duplicate()), goal, rtol=1e-12)
tao = PETSc.TAO().create(MPI.COMM_SELF)
tao.setType("lmvm")
tao.setObjectiveGradient(objective, start.duplicate())
tao.setTolerances(0.0, 0.0, 0.0)
tao.setMaximumIterations(10**8)
tao.setMaximumFunctionEvaluations(10**9)
tao.setMonitor(monitor)
began = time.perf_counter()
tao.solve(start)
theirs, error = time.perf_counter() - began, tao.getObjectiveValue() / goal - 1
report(
    f"lmvm: {theirs:.0f} s, {tao.getIterationNumber()} steps, {error:.1e} above our energy: "
    f"{'' if error <= 1e-8 else 'stopped, so more than '}{theirs / ours:.0f}x; from h = 1/8: {theirs / staged:.0f}x"
)
