"""A slotted beam in 3D, with a traction on the tagged top of its upper arm. Plain DOLFINx."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

box = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [8, 1, 3]], [8, 1, 3], mesh.CellType.hexahedron)
cells = np.arange(box.topology.index_map(3).size_local, dtype=np.int32)
slot = mesh.locate_entities(box, 3, lambda x: (x[0] > 0.99) & (x[2] > 0.99) & (x[2] < 2.01))
domain = mesh.create_submesh(box, 3, np.setdiff1d(cells, slot))[0]
V = fem.functionspace(domain, ("Lagrange", 2, (domain.geometry.dim,)))

fdim = domain.topology.dim - 1
bottom = mesh.locate_entities_boundary(domain, fdim, lambda x: np.isclose(x[2], 0))
top = mesh.locate_entities_boundary(domain, fdim, lambda x: np.isclose(x[2], 3))
facets = np.hstack([bottom, top])
values = np.hstack([np.full_like(bottom, 1), np.full_like(top, 2)])
order = np.argsort(facets)
facet_tag = mesh.meshtags(domain, fdim, facets[order], values[order])

zero = np.zeros(domain.geometry.dim, dtype=default_scalar_type)
bcs = [fem.dirichletbc(zero, fem.locate_dofs_topological(V, facet_tag.dim, facet_tag.find(1)), V)]
T = fem.Constant(domain, default_scalar_type((0, 0, 0)))

u, v = fem.Function(V), ufl.TestFunction(V)
F = ufl.variable(ufl.Identity(3) + ufl.grad(u))
J = ufl.det(F)
E, nu = 1.0e4, 0.3
mu, lmbda = fem.Constant(domain, E / (2 * (1 + nu))), fem.Constant(domain, E * nu / ((1 + nu) * (1 - 2 * nu)))
psi = mu / 2 * (ufl.tr(F.T * F) - 3) - mu * ufl.ln(J) + lmbda / 2 * ufl.ln(J) ** 2
P = ufl.diff(psi, F)

metadata = {"quadrature_degree": 4}
ds = ufl.Measure("ds", domain=domain, subdomain_data=facet_tag, metadata=metadata)
dx = ufl.Measure("dx", domain=domain, metadata=metadata)
residual = ufl.inner(ufl.grad(v), P) * dx - ufl.inner(v, T) * ds(2)

options = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "none",
    "snes_atol": 1e-8,
    "snes_rtol": 1e-8,
    "snes_stol": 1e-8,
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
}
problem = NonlinearProblem(residual, u, bcs=bcs, petsc_options=options, petsc_options_prefix="beam_")

for n in range(1, 4):
    T.value[2] = -1.5 * n
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    print(f"Step {n}: {problem.solver.getIterationNumber()} iterations")
