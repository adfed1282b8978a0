"""The contact problems that all solvers are given, and our own solve of them."""

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
import shapes
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, Mesh

import cn_dolfinx as cn
from cn_dolfinx.meshes.cells import local_cells, midpoints

MU, LAMBDA = 0.38, 0.58


@dataclass
class Case:
    """A neo-Hookean body of degree 2 with clamped faces, some of which move along a path of straight legs.

    Attributes:
        held: The planes ``(axis, position)`` of the faces that stay, and ``moved`` of those that move.
        guides: The planes along which faces slide.
        path: The displacement at the end of each leg.
        steps: Our load steps on each leg.
        stiffer: The factor on the moduli above the plane x[1] = 0.
        getfem: Its augmentation, release distance, quadrature order, degree of the multipliers, and least number of
            steps on each leg. Also the box that holds the contact surfaces, and the plane (normal, offset) that divides
            them into slave and master.
    """

    mesh: Mesh
    held: list
    moved: list
    path: list
    steps: list
    friction: float = 0.0
    stiffer: float = 1.0
    quadrature: int = 4
    getfem: dict = field(default_factory=dict)
    guides: list = field(default_factory=list)

    def factors(self) -> np.ndarray:
        """On the moduli of each cell."""
        return np.where(midpoints(self.mesh, local_cells(self.mesh))[:, 1] > 0, self.stiffer, 1.0)


def _getfem(augmentation, release, order, steps, box, divide=None):
    names = "multipliers", "augmentation", "release", "order", "steps", "box", "divide"
    return dict(zip(names, (1, augmentation, release, order, steps, box, divide), strict=True))


def foam(h=0.1, comm=MPI.COMM_WORLD):
    getfem = _getfem(1, 0.05, 8, [80], [(-1, 0), (4, 3)])
    return Case(shapes.foam(h, comm), [(1, 0)], [(1, 3)], [(0, -1.35)], [1], getfem=getfem)


def notch(h=0.08, comm=MPI.COMM_WORLD):
    getfem = _getfem(1, 0.3, 4, [20], [(0.9, 0.3), (1.1, 0.999)], (1, 0, 1))
    return Case(shapes.notch(h, comm), [(0, 0)], [(0, 2)], [(-0.3, 0)], [1], getfem=getfem)


def ironing(h=0.1, comm=MPI.COMM_WORLD, friction=0.0):
    path, steps = [(0, -0.2), (1.2, -0.2)], [1, 3] if friction else [1, 1]
    getfem = _getfem(10, 0.3, 8, [20, 60], [(0, -0.01), (4, 0.5)], (0, 1, 0.0005))
    return Case(shapes.iron(h, comm), [(1, -1)], [(1, 0.501)], path, steps, friction, 10, getfem=getfem)


def rough_ironing(h=0.1, comm=MPI.COMM_WORLD):
    return ironing(h, comm, 0.3)


def fine_rough_ironing(h=0.025, comm=MPI.COMM_WORLD):
    """In two load steps, and for GetFEM in the longest that still gain time."""
    case = rough_ironing(h, comm)
    return replace(case, steps=[1, 1], getfem=case.getfem | {"steps": [5, 20]})


def block(n=20, comm=MPI.COMM_WORLD):
    """A block is pressed on a slab and sheared, until most of it slips."""
    parts = [((0, -0.5), (2, 0), (2 * n, n // 2)), ((0.513, 0.001), (1.513, 0.501), (n, n // 2))]
    mesh = shapes.grids(parts, CellType.triangle, comm)
    return Case(mesh, [(1, -0.5)], [(1, 0.501)], [(0, -0.03), (0.05, -0.03)], [1, 1], 0.3)


def cylinders(h=0.35, comm=MPI.COMM_WORLD):
    held, moved = [(0, -2), (0, 2)], [(1, -2), (1, 2)]
    getfem = _getfem(1, 0.5, 5, [10], [(-1.2, -1.2, -0.8), (1.2, 1.2, 0.8)], (0, 0, 1, 0))
    return Case(shapes.cylinders(h, comm), held, moved, [(0, 0, -0.6)], [1], quadrature=3, getfem=getfem)


def lattice(side, storeys, h=0.25, comm=MPI.COMM_WORLD):
    """Between smooth walls, crushed to half its height."""
    mesh = shapes.lattice(h, comm, side, storeys)
    height = comm.allreduce(mesh.geometry.x[:, 2].max(initial=0), op=MPI.MAX)
    walls = [(axis, at) for axis in (0, 1) for at in (0, side)]
    return Case(mesh, [(2, 0)], [(2, height)], [(0, 0, -height / 2)], [1], quadrature=5, guides=walls)


class Model:
    """A case in UFL."""

    def __init__(self, case: Case, degree: int = 2) -> None:
        mesh, dim = case.mesh, case.mesh.geometry.dim
        self.case, self.V = case, fem.functionspace(mesh, ("Lagrange", degree, (dim,)))
        self.u, self.shift = fem.Function(self.V), fem.Constant(mesh, np.zeros(dim))
        self.y, factor = ufl.SpatialCoordinate(mesh) + self.u, fem.Function(fem.functionspace(mesh, ("DG", 0)))
        factor.x.array[factor.function_space.dofmap.list[:, 0]] = case.factors()
        F = ufl.grad(self.y)
        log = ufl.ln(ufl.det(F))
        density = MU / 2 * (ufl.inner(F, F) - dim) - MU * log + LAMBDA / 2 * log**2
        self.energy = factor * density * ufl.dx(degree=case.quadrature)
        self.moved = [self._clamp(self.shift, *plane) for plane in case.moved]
        self.bcs = [self._clamp(np.zeros(dim), *plane) for plane in case.held] + self.moved
        self.bcs += [fem.dirichletbc(0.0, dim * self._nodes(k, at) + k, self.V.sub(k)) for k, at in case.guides]
        self.unknowns = self.V.dofmap.index_map.size_global * dim

    def _nodes(self, axis, at):
        return fem.locate_dofs_geometrical(self.V, lambda p: abs(p[axis] - at) < 1e-7)

    def _clamp(self, value, axis, at):
        return fem.dirichletbc(value, self._nodes(axis, at), self.V)

    def loads(self) -> np.ndarray:
        """The displacement at the end of each of our load steps."""
        ends = np.array(self.case.path, float)
        legs = zip([0 * ends[0], *ends], ends, self.case.steps, strict=False)
        return np.concatenate([np.linspace(start, end, count + 1)[1:] for start, end, count in legs])

    def set_up(self) -> None:
        """Load the compiled forms."""
        self.contact = cn.SurfaceContact(self.y, friction=self.case.friction)
        self.problem = cn.MinimizationProblem(self.energy, self.u, penalty=self.contact, bcs=self.bcs)

    def solve(self) -> tuple[np.ndarray, int]:
        """The force on the moved faces, and the number of Newton steps. Each load step is checked."""
        results = cn.step_load(self.problem, self.shift, self.loads(), progress=False)
        return self.problem.reaction(self.moved), sum(result.iterations for result in results)
