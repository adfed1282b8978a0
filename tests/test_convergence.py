"""No wrong state is called converged, and a failure names its cause."""

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from launch import ROOT, run

import cn_dolfinx as cn

COMM = MPI.COMM_WORLD
BEAM = [((0, 0), (4, 0.25))]
TWO_BLOCKS = [((0, 0.5), (1, 1.5)), ((0, -1), (1, 0))]
SOLVERS = pytest.mark.parametrize("solver", ["tao", "snes"])


class Rubber:
    def __init__(self, boxes, h, cell=dmesh.CellType.triangle):
        self.mesh = cn.create_box_union(COMM, boxes, h, cell)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1, (2,)))
        self.u, self.factor = fem.Function(self.V), fem.Constant(self.mesh, 1.0)
        self.y, self.load = ufl.SpatialCoordinate(self.mesh) + self.u, fem.Constant(self.mesh, 0.0)
        self.F = ufl.grad(self.y)
        self.log = ufl.ln(ufl.det(self.F))
        self.W = self.factor * (ufl.inner(self.F, self.F) / 2 - 1 - self.log + self.log**2 + self.load * self.u[1])
        self.energy = self.W * ufl.dx(degree=2)

    def hold(self, axis, at, value=(0, 0), component=None):
        return cn.dirichletbc(self.V, value, lambda p: np.isclose(p[axis], at), component)

    def extreme(self, sign=-1):
        return sign * COMM.allreduce((sign * self.u.x.array[1::2]).max(initial=-np.inf), op=MPI.MAX)

    def deflection(self):
        return max(self.extreme(1), -self.extreme(-1))


def cantilever(**options):
    m = Rubber(BEAM, 0.125)
    m.factor.value, m.load.value = 1e-6, 1e-3
    m.problem = cn.MinimizationProblem(m.energy, m.u, bcs=[m.hold(0, 0)], **options)
    return m


@pytest.mark.parallel
@SOLVERS
@pytest.mark.parametrize("push", [0.0, 0.02])
def test_principal_stretches_at_rest_are_named(solver, push):
    m = Rubber(BEAM, 0.25)
    C = m.F.T * m.F
    root = ufl.sqrt((C[0, 0] - C[1, 1]) ** 2 + 4 * C[0, 1] ** 2)
    W = (((ufl.tr(C) + root) / 2) ** 1.5 + ((ufl.tr(C) - root) / 2) ** 1.5 - 2) / 3 - m.log + m.log**2
    bcs = [m.hold(0, 0), m.hold(0, 4, (push, 0))]
    with pytest.raises(cn.ConvergenceError, match="NaN.*principal stretches"):
        cn.MinimizationProblem(W * ufl.dx(degree=2), m.u, bcs=bcs, solver=solver).solve()


@pytest.mark.parametrize("option", ["tao_gttol", "tao_grtol", "snes_rtol", "snes_stol"])
def test_one_tolerance_revives_no_other(option):
    m = cantilever(solver=option.split("_")[0], petsc_options={option: 1e-12})
    m.problem.solve()
    assert m.deflection() == pytest.approx(0.986, abs=1e-3)


@pytest.mark.parametrize("option", ["tao_gatol", "snes_atol"])
def test_a_tolerance_does_not_skip_the_probe_for_a_saddle(option):
    m = Rubber(BEAM, 0.125, None)
    bcs = [m.hold(0, 0), m.hold(0, 4, (-0.3, 0))]
    cn.MinimizationProblem(m.energy, m.u, bcs=bcs, solver=option.split("_")[0], petsc_options={option: 1e-8}).solve()
    assert m.deflection() == pytest.approx(0.62, abs=0.01)


ROOT_SADDLE = """
from mpi4py import MPI
import ufl
from dolfinx import fem, mesh as dmesh
import cn_dolfinx as cn

mesh = dmesh.create_unit_cube(MPI.COMM_WORLD, 32, 32, 32, dmesh.CellType.hexahedron)
V = fem.functionspace(mesh, ("Lagrange", 1))
u = fem.Function(V)
mesh.topology.create_connectivity(2, 3)
wall = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 2, dmesh.exterior_facet_indices(mesh.topology)), V)
energy = (ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - 35 * u**2 / 2 + u**4 / 4) * ufl.dx(degree=3)
assert abs(cn.MinimizationProblem(energy, u, bcs=[wall]).solve().energy + 2.232) < 1e-3
"""


@pytest.mark.long
def test_a_saddle_that_only_the_root_of_the_factor_shows_is_left():
    run(["-c", ROOT_SADDLE], ranks=2, cwd=ROOT)


@pytest.mark.parallel
@pytest.mark.parametrize("term", [cn.CiarletNecas, cn.SurfaceContact])
@pytest.mark.long
def test_a_clamped_part_without_energy_is_rigid(term):
    m = Rubber(TWO_BLOCKS, 0.25)
    upper = dmesh.locate_entities(m.mesh, 2, lambda p: p[1] > 0.25)
    dx = ufl.dx(1, domain=m.mesh, subdomain_data=dmesh.meshtags(m.mesh, 2, upper, 1), degree=2)
    rigid = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(m.V, lambda p: p[1] < 0.25), m.V)
    bcs = [m.hold(1, 1.5, (0, -0.6)), rigid]
    without = cn.MinimizationProblem(m.W * dx, m.u, penalty=term(m.y), bcs=bcs).solve().energy
    m.u.x.array[:] = 0
    assert without > 0
    assert without == pytest.approx(cn.MinimizationProblem(m.energy, m.u, penalty=term(m.y), bcs=bcs).solve().energy)


class Spring(cn.Term):
    """Of zero length, between two nodes of different parts."""

    def __init__(self, u, nodes):
        self.u, self.nodes = u, np.array([nodes], dtype=np.int32)
        self.block = np.kron([[1.0, -1], [-1, 1]], np.eye(2))
        self.dofs = (2 * self.nodes.T + [0, 1]).ravel().astype(np.int32)

    def energy(self):
        values = self.u.x.array[self.dofs]
        return values @ self.block @ values / 2

    def gradient(self):
        vector = PETSc.Vec().createSeq(len(self.u.x.array))
        vector.array[:] = 0
        vector.array[self.dofs] = self.block @ self.u.x.array[self.dofs]
        return vector

    def hessian_operator(self, convex=False):
        matrix = PETSc.Mat().createAIJ(2 * [len(self.u.x.array)], nnz=4).setUp()
        matrix.setValues(self.dofs, self.dofs, self.block)
        matrix.assemble()
        return matrix

    def preconditioner_blocks(self):
        return self.nodes, self.block[None]


def test_a_block_may_couple_two_cells():
    m = Rubber(TWO_BLOCKS, 0.25)
    ends = [fem.locate_dofs_geometrical(m.V, lambda p, y=y: np.hypot(p[0], p[1] - y) < 1e-9)[0] for y in (0, 0.5)]
    top, bottom = m.hold(1, 1.5, (0, 0.3)), m.hold(1, -1)
    problem = cn.MinimizationProblem(m.energy, m.u, penalty=Spring(m.u, ends), bcs=[top, bottom])
    problem.solve()
    lower, upper = m.u.x.array.reshape(-1, 2)[ends]
    assert upper[1] - lower[1] > 0.01
    assert problem.reaction(top) == pytest.approx(upper - lower, abs=1e-9)


@pytest.mark.parallel
def test_a_factorisation_without_workspace_is_tried_again():
    m = cantilever(petsc_options={"mat_mumps_icntl_14": -90})
    m.problem.solve()
    assert m.deflection() == pytest.approx(0.986, abs=1e-3)


@pytest.mark.parallel
def test_a_factorisation_without_memory_says_so():
    m = Rubber([((0, 0), (1, 1))], 1 / 150)
    m.load.value = 0.1
    problem = cn.MinimizationProblem(m.energy, m.u, bcs=[m.hold(0, 0)], petsc_options={"mat_mumps_icntl_23": 1})
    with pytest.raises(cn.ConvergenceError, match="out of memory.*mat_mumps_icntl_23"):
        problem.solve()


@pytest.mark.parametrize(
    "options", [{"tao_nls_ksp_rtol": 1e-3}, {"tao_nls_pc_type": "jacobi"}, {"ksp_norm_type": "unpreconditioned"}]
)
def test_an_option_without_effect_is_reported(options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))} has no effect"):
        cantilever(petsc_options=options).problem.solve()


def test_our_defaults_reach_no_other_solver():
    seen = []

    class Nested(cn.CiarletNecas):
        def safe_step(self, step):
            ksp = PETSc.KSP().create()
            ksp.setFromOptions()
            seen.append((ksp.getType(), ksp.getPC().getType()))
            ksp.destroy()
            return super().safe_step(step)

    m, before = Rubber(TWO_BLOCKS, 0.25), PETSc.Options().getAll()
    m.load.value = 0.1
    bcs = [m.hold(0, 0)]
    cn.MinimizationProblem(m.energy, m.u, penalty=Nested(m.y), bcs=bcs, petsc_options={"ksp_type": "cg"}).solve()
    assert seen
    assert not {name for pair in seen for name in pair} & {"cg", "stcg", "cholesky"}
    assert PETSc.Options().getAll() == before


@SOLVERS
def test_no_energy_is_asked_for_beyond_a_safe_step(solver):
    """The term allows no Newton step at all, so TAO falls back on the gradient."""
    m, visited = Rubber(TWO_BLOCKS, 0.25), []
    m.load.value = 0.1

    class Fence(Spring):
        def energy(self):
            visited.append(m.deflection())
            return super().energy()

        def safe_step(self, step):
            return 0.0

    with pytest.raises(cn.ConvergenceError):
        cn.MinimizationProblem(m.energy, m.u, penalty=Fence(m.u, [0, 1]), bcs=[m.hold(0, 0)], solver=solver).solve()
    assert max(visited) < 1e-11


@pytest.mark.parallel
@SOLVERS
def test_bounds_give_the_obstacle_problem_of_a_string(solver):
    mesh = dmesh.create_unit_interval(COMM, 200)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, x = fem.Function(V), V.tabulate_dof_coordinates()[:, 0]
    ends = fem.dirichletbc(0.0, np.flatnonzero(abs(x - 0.5) > 0.499).astype(np.int32), V)
    energy = (u.dx(0) ** 2 / 2 + 2 * u) * ufl.dx
    cn.MinimizationProblem(energy, u, bcs=[ends], bounds=(-0.09, None), solver=solver).solve()
    assert u.x.array == pytest.approx((0.3 - np.minimum(x, 1 - x)).clip(min=0) ** 2 - 0.09, abs=1e-9)


@pytest.mark.parallel
@SOLVERS
@pytest.mark.parametrize("term", [cn.SurfaceContact, cn.CiarletNecas])
def test_bounds_serve_with_dirichlet_data_and_contact(solver, term):
    """A bound stands for the rollers under the lower block."""
    forces = []
    for is_bounded in (False, True):
        m = Rubber(TWO_BLOCKS, 0.25)
        lower, bcs = fem.Function(m.V), [m.hold(1, 1.5, -0.7, 1), m.hold(0, 0, 0, 0)]
        lower.interpolate(lambda p: np.array([p[0], -1 - p[1]]))
        lower.x.array[::2] = -np.inf
        options = {"bounds": (lower, None)} if is_bounded else {}
        bcs += [] if is_bounded else [m.hold(1, -1, 0, 1)]
        problem = cn.MinimizationProblem(m.energy, m.u, penalty=term(m.y), bcs=bcs, solver=solver, **options)
        assert problem.solve(ensure_injective=True).injectivity
        forces.append(problem.reaction(bcs[0])[1])
    assert forces[0] < -0.1
    assert forces[1] == pytest.approx(forces[0], rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "lower one first"),
        ({"bounds": (np.nan, None)}, "NaN"),
        ({"bounds": (0.1, None)}, "Dirichlet value lies outside"),
        ({"bounds": (-1, 1), "petsc_options": {"tao_type": "nls"}}, "ignores bounds"),
    ],
)
def test_bad_bounds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cantilever(**options).problem.solve()


def test_an_inverted_curved_cell_is_blamed_on_the_mesh():
    nodes = np.array([(0, 0), (1, 0), (0, 1), (0.5, 0.5), (0, 0.5), (0.5, 0.45)], float)
    element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    mesh = dmesh.create_mesh(COMM, np.arange(6)[None], ufl.Mesh(element), nodes)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2, (2,))))
    energy, y = ufl.inner(ufl.grad(u), ufl.grad(u)) * ufl.dx(degree=2), ufl.SpatialCoordinate(mesh) + u
    bcs = [cn.dirichletbc(u.function_space, (0.1, 0), lambda p: p[0] < 1e-9)]
    with pytest.raises(cn.ConvergenceError, match="In the mesh, the cell at .* is inverted"):
        cn.MinimizationProblem(energy, u, penalty=cn.SurfaceContact(y), bcs=bcs).solve()
