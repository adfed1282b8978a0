"""Model I at h = 1/32 and eps = 1/16, against one assembly and one factorisation of the Hessian."""

import cProfile
import pstats

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from common import model_one, report, seconds, solve_from_coarse
from dolfinx.fem import petsc

from cn_dolfinx.core.forms import compile_form

H, EPS = 1 / 32, 1 / 16
model_one(1 / 8, EPS, quadrature=4).problem.solve()

m, results = model_one(H, EPS), []
direct = seconds(lambda: results.append(m.problem.solve()))

# The form is compiled with the solver's own flags, which make it twice as fast as DOLFINx's default.
form = compile_form(ufl.derivative(ufl.derivative(m.energy, m.u), m.u), m.mesh.comm)
K = petsc.create_matrix(form)


def assemble_and_factorise():
    K.zeroEntries()
    petsc.assemble_matrix(K, form, bcs=m.bcs)
    K.assemble()
    pc = PETSc.PC().create(MPI.COMM_SELF)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setOperators(K)
    pc.setUp()
    pc.destroy()


assemble_and_factorise()
unit = seconds(assemble_and_factorise, 5)

# The coarse mesh has the same points of the penalty, so the contact settles there. Building it counts too.
m = model_one(H, EPS)
staged = seconds(lambda: results.append(solve_from_coarse(m, model_one(4 * H, EPS, quadrature=4))))
report(f"one assembly and factorisation: {unit:.2f} s")
for name, time, result in zip(["the identity", "h = 1/8"], [direct, staged], results, strict=True):
    report(f"from {name}: {time:.1f} s, {time / unit:.1f}x, {result.iterations} steps, energy {result.energy:.8f}")

profile = cProfile.Profile()
profile.runcall(model_one(H, EPS).problem.solve)
stats = pstats.Stats(profile)
penalty = sum(
    call[3]
    for (file, _, _), (*_, callers) in stats.stats.items()
    for (caller, _, _), call in callers.items()
    if "cn_dolfinx/penalty" in file and "cn_dolfinx/solvers" in caller
)
report(f"the penalty's share of the solve from the identity: {penalty / stats.total_tt:.1%}")
