"""A steel clip is bent shut. Von Mises plasticity with hardening in plane strain, in plain DOLFINx."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

plate = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [20, 5]], [20, 5])
plate.geometry.x[:, 1] = np.interp(plate.geometry.x[:, 1], [0, 2, 3, 5], [0, 2, 2.5, 4.5])
cells = np.arange(plate.topology.index_map(2).size_local, dtype=np.int32)
slot = mesh.locate_entities(plate, 2, lambda x: (x[0] > 3.99) & (x[1] > 1.99) & (x[1] < 2.51))
domain = mesh.create_submesh(plate, 2, np.setdiff1d(cells, slot))[0]

V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
u, v = fem.Function(V), ufl.TestFunction(V)
tensors = fem.functionspace(domain, basix.ufl.quadrature_element(domain.basix_cell(), value_shape=(3, 3), degree=2))
scalars = fem.functionspace(domain, basix.ufl.quadrature_element(domain.basix_cell(), degree=2))
plastic_strain, cumulated = fem.Function(tensors), fem.Function(scalars)

E, nu, yield_stress, H = 210e3, 0.3, 250.0, 2e3
mu, kappa = E / (2 * (1 + nu)), E / (3 * (1 - 2 * nu))


def strain(v):
    e = ufl.sym(ufl.grad(v))
    return ufl.as_tensor([[e[0, 0], e[0, 1], 0], [e[0, 1], e[1, 1], 0], [0, 0, 0]])


trial = 2 * mu * ufl.dev(strain(u) - plastic_strain)
equivalent = ufl.sqrt(1.5 * ufl.inner(trial, trial) + 1e-10)
increment = ufl.max_value(equivalent - yield_stress - H * cumulated, 0) / (3 * mu + H)
flow = 1.5 * increment * trial / equivalent
stress = trial - 2 * mu * flow + kappa * ufl.tr(strain(u)) * ufl.Identity(3)

bottom = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0))
top = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 4.5) & (x[0] > 9.99))
tags = mesh.meshtags(domain, 1, np.sort(top), 1)
bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, bottom), V)]
pressure = fem.Constant(domain, 0.0)
dx = ufl.Measure("dx", domain=domain, metadata={"quadrature_degree": 2})
ds = ufl.Measure("ds", domain=domain, subdomain_data=tags)
residual = ufl.inner(stress, strain(v)) * dx + pressure * v[1] * ds(1)

options = {"snes_linesearch_type": "none", "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = NonlinearProblem(residual, u, bcs=bcs, petsc_options=options, petsc_options_prefix="clip_")

points = scalars.element.interpolation_points
new_strain, new_cumulated = fem.Expression(plastic_strain + flow, points), fem.Expression(cumulated + increment, points)
buffer = fem.Function(scalars)
for value in [1.0, 2.0, 2.3, 2.5, 2.6, 2.7, 2.8, 2.9, 3.0, 3.1, 3.2, 3.3]:
    pressure.value = value
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    buffer.interpolate(new_cumulated)
    plastic_strain.interpolate(new_strain)
    cumulated.x.array[:] = buffer.x.array

print("Deflection:", u.x.array[1::2].min())
