"""What the cases share: a displacement on a mesh in any units, materials, and ways to read a result."""

import numpy as np
import ufl
from dolfinx import fem, geometry

import cn_dolfinx as cn
from cn_dolfinx.meshes.bodies import cell_vertices, vertex_bodies

MU, LAMBDA = 0.38, 0.58


class Body:
    """A case has its own units, and is solved with lengths and moduli multiplied by ``length`` and ``modulus``."""

    def __init__(self, mesh, degree=2, length=1.0, modulus=1.0, **options):
        mesh.geometry.x[:] *= length
        self.mesh, self.dim, self.length, self.modulus, self.options = mesh, mesh.geometry.dim, length, modulus, options
        self.V = cn.bfs_space(mesh) if degree == "bfs" else fem.functionspace(mesh, ("Lagrange", degree, (self.dim,)))
        self.u, self.x = fem.Function(self.V), ufl.SpatialCoordinate(mesh)
        self.y, self.dx = self.x + self.u, ufl.dx(degree=6 if degree in (3, "bfs") else 4)
        self.contact, self.load = cn.SurfaceContact(self.y), fem.Constant(mesh, 0.0)
        self.ring = None

    def touch(self, **arguments):
        """Take a term with more arguments."""
        self.contact = cn.SurfaceContact(self.y, **arguments)
        self.ring = cn.Axisymmetry(self.y) if arguments.get("axisymmetric") else None

    def by_part(self, inside, value, other):
        """A function that has one value in the part whose cells' middles are all ``inside``, and another elsewhere."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        cells = function.function_space.dofmap.list[:, 0]
        parts = vertex_bodies(self.mesh)[cell_vertices(self.mesh)[:, 0]]
        outside = ~inside(function.function_space.tabulate_dof_coordinates()[cells].T / self.length)
        others = np.concatenate(self.mesh.comm.allgather(np.unique(parts[outside])))
        function.x.array[cells] = np.where(np.isin(parts, others), other, value)
        return function

    def _moduli(self, values):
        unit = fem.Constant(self.mesh, float(self.modulus))
        return [
            unit * (each if isinstance(each, ufl.core.expr.Expr) else fem.Constant(self.mesh, float(each)))
            for each in values
        ]

    def neo_hookean(self, mu=MU, lam=LAMBDA):
        (mu, lam), F = self._moduli([mu, lam]), ufl.grad(self.y)
        log = ufl.ln(ufl.det(F))
        return (mu / 2 * (ufl.inner(F, F) - self.dim) - mu * log + lam / 2 * log**2) * self.dx

    def stress(self, young, poisson):
        """Hooke's, in plane strain in 2D."""
        mu, lam = self._moduli([young / (2 + 2 * poisson), young * poisson / (1 + poisson) / (1 - 2 * poisson)])
        strain = self.strain()
        return 2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(strain.ufl_shape[0])

    def strain(self):
        return ufl.sym((self.ring or ufl).grad(self.u))

    def hookean(self, young, poisson):
        return (
            ufl.inner(self.stress(young, poisson), self.strain()) / 2 * (self.ring.weight if self.ring else 1) * self.dx
        )

    def hold(self, axis, at, value=0.0, component=None):
        """A condition on the facets in a plane. Without a component, ``value`` is a vector or 0."""
        value = [0.0] * self.dim if component is None and not isinstance(value, list) else value
        scale = fem.Constant(self.mesh, float(self.length))
        value = scale * (ufl.as_vector(value) if component is None else value)
        return cn.dirichletbc(self.V, value, lambda p: abs(p[axis] / self.length - at) < 1e-7, component)

    def set_up(self, energy, bcs):
        options = dict(self.options, penalty=self.contact, bcs=bcs)
        if options.pop("as_residual", False):
            self.problem = cn.NonlinearProblem(ufl.derivative(energy, self.u), self.u, **options)
        else:
            self.problem = cn.MinimizationProblem(energy, self.u, **options)
        self.results = []

    def solve(self, *loads, callback=None):
        """Go through the loads, and hold each result to the promise on overlaps."""
        for load in loads:
            self.load.value = load
            self.results.append(self.problem.solve())
            if callback:
                callback()
        return self.results[-1]

    @property
    def steps(self):
        return sum(result.iterations for result in self.results)

    def force(self, bc):
        return self.problem.reaction(bc) / self._unit_force

    def force_on(self, obstacle):
        return self.contact.force_on(obstacle) / self._unit_force

    @property
    def _unit_force(self):
        return self.modulus * self.length ** (2 if self.ring else self.dim - 1)

    def integral(self, integrand):
        return self.mesh.comm.allreduce(fem.assemble_scalar(fem.form(integrand)))

    def at_nodes(self, function):
        """The nodes of a function, and its values there, on all ranks."""
        V, comm = function.function_space, self.mesh.comm
        owned = V.dofmap.index_map.size_local
        points, values = V.tabulate_dof_coordinates() / self.length, function.x.array.reshape(-1, V.dofmap.bs)
        return tuple(np.concatenate(comm.allgather(each[:owned])) for each in (points, values))

    def nodal_pressures(self):
        points, pressures = self.at_nodes(self.contact.pressure())
        return points, pressures[:, 0] / self.modulus

    def displacement_at(self, point):
        points = np.pad(np.array([point], float), ((0, 0), (0, 3 - self.dim))) * self.length
        near = geometry.compute_collisions_points(
            geometry.bb_tree(self.mesh, self.dim, padding=1e-9 * self.length), points
        )
        cells = near.links(0)
        found = self.mesh.comm.allgather(self.u.eval(points, cells[:1]) if len(cells) else None)
        return next(value for value in found if value is not None).ravel() / self.length
