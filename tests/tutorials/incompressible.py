"""A block of incompressible rubber with a flat hole is pressed. Taylor-Hood elements in plain DOLFINx."""

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from dolfinx.io.gmsh import model_to_mesh

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
block, _ = gmsh.model.occ.cut(
    [(2, gmsh.model.occ.addRectangle(-20, -10, 0, 40, 20))], [(2, gmsh.model.occ.addDisk(0, 0, 0, 10, 2))]
)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(2, [block[0][1]], 1)
gmsh.option.setNumber("Mesh.MeshSizeMax", 2.0)
gmsh.model.mesh.generate(2)
domain = model_to_mesh(gmsh.model, MPI.COMM_WORLD, 0, gdim=2).mesh
gmsh.finalize()

P2 = basix.ufl.element("Lagrange", domain.basix_cell(), 2, shape=(2,))
P1 = basix.ufl.element("Lagrange", domain.basix_cell(), 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([P2, P1]))
w = fem.Function(W)
u, p = ufl.split(w)
v, q = ufl.TestFunctions(W)

V, _ = W.sub(0).collapse()
fixed, moved = fem.Function(V), fem.Function(V)
bcs = []
for value, height in ((fixed, -10), (moved, 10)):
    facets = mesh.locate_entities_boundary(domain, 1, lambda x, height=height: np.isclose(x[1], height))
    bcs.append(fem.dirichletbc(value, fem.locate_dofs_topological((W.sub(0), V), 1, facets), W.sub(0)))

mu = fem.Constant(domain, 0.4)
F = ufl.Identity(2) + ufl.grad(u)
J = ufl.det(F)
P = mu * (F - ufl.inv(F).T) - p * J * ufl.inv(F).T
dx = ufl.Measure("dx", domain=domain, metadata={"quadrature_degree": 4})
residual = ufl.inner(P, ufl.grad(v)) * dx + (J - 1) * q * dx

options = {"snes_rtol": 1e-8, "ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = NonlinearProblem(residual, w, bcs=bcs, petsc_options=options, petsc_options_prefix="rubber_")

for travel in np.linspace(0.5, 3, 6):
    moved.interpolate(lambda x, travel=travel: np.stack([0 * x[0], -travel + 0 * x[0]]))
    problem.solve()
    assert problem.solver.getConvergedReason() > 0

displacement = w.sub(0).collapse()
print("Greatest pressure:", w.sub(1).collapse().x.array.max())
