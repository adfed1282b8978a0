"""Problems from a size, for the present library and for earlier commits: they use only what all of these have."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import basix.ufl
import contact_cases as cases
import numpy as np
import shapes
import ufl
from dolfinx import fem

import cn_dolfinx as cn

ONE_INCREMENT = {"tolerance": 10.0}  # so that meshes of any size take the same increments


@dataclass
class Loaded:
    """A body in UFL, and its load steps.

    Attributes:
        function: The unknown: a displacement, or a mixed function whose ``energy`` has a saddle point.
        moved: Those of the ``bcs`` whose reaction is the force.
        load: The constant that takes the ``values`` in turn.
        stepping: More arguments of ``step_load``.
    """

    energy: ufl.Form
    function: fem.Function
    y: ufl.core.expr.Expr
    bcs: list
    moved: list
    load: fem.Constant
    values: np.ndarray
    friction: float
    stepping: dict = field(default_factory=dict)

    @property
    def unknowns(self) -> int:
        dofs = self.function.function_space.dofmap
        return dofs.index_map.size_global * dofs.index_map_bs

    def set_up(self, pc_type: str | None) -> None:
        """Make the term and the problem."""
        self.contact = cn.SurfaceContact(self.y, friction=self.friction)
        given = {"penalty": self.contact, "bcs": self.bcs, "petsc_options": {"pc_type": pc_type} if pc_type else {}}
        if self.function.ufl_element().is_mixed:
            self.problem = cn.NonlinearProblem(ufl.derivative(self.energy, self.function), self.function, **given)
        else:
            self.problem = cn.MinimizationProblem(self.energy, self.function, **given)


def _on_plane(axis, at):
    return lambda p: abs(p[axis] - at) < 1e-7


def from_case(case: cases.Case) -> Loaded:
    model = cases.Model(case)
    return Loaded(model.energy, model.u, model.y, model.bcs, model.moved, model.shift, model.loads(), case.friction)


def rubber(h: float) -> Loaded:
    """The crossed cylinders, incompressible, on Taylor-Hood elements."""
    case = cases.cylinders(h)
    mesh, cell = case.mesh, case.mesh.basix_cell()
    element = basix.ufl.mixed_element([basix.ufl.element("P", cell, 2, shape=(3,)), basix.ufl.element("P", cell, 1)])
    W = fem.functionspace(mesh, element)
    w, shift = fem.Function(W), fem.Constant(mesh, np.zeros(3))
    u, pressure = ufl.split(w)
    y = ufl.SpatialCoordinate(mesh) + u
    F = ufl.grad(y)
    J = ufl.det(F)
    energy = (cases.MU * ((ufl.inner(F, F) - 3) / 2 - ufl.ln(J)) + pressure * (J - 1)) * ufl.dx(degree=4)
    held = [cn.dirichletbc(W.sub(0), (0, 0, 0), _on_plane(*plane)) for plane in case.held]
    moved = [cn.dirichletbc(W.sub(0), shift, _on_plane(*plane)) for plane in case.moved]
    return Loaded(energy, w, y, held + moved, moved, shift, np.array(case.path, float), case.friction)


def bellows(h: float, folds: int = 3, steps: Sequence[float] = range(1, 11)) -> Loaded:
    """Half a rough bellows. In each load step it is bent by 6 degrees, and its axis is shortened by 3%."""
    length = shapes.BELLOWS_PITCH * folds
    mesh = shapes.bellows(h, MPI.COMM_WORLD, folds)
    V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
    u, x, step = fem.Function(V), ufl.SpatialCoordinate(mesh), fem.Constant(mesh, 0.0)
    F = ufl.grad(x + u)
    log = ufl.ln(ufl.det(F))
    energy = ((ufl.inner(F, F) - 3) / 2 - log + 10 * log**2) * ufl.dx(degree=4)
    # The axis becomes an arc, and the end stays normal to it. The small angle keeps its radius finite at the start.
    angle = np.radians(6) * step + 1e-9
    radius = fem.Constant(mesh, length) * (1 - 0.03 * step) / angle
    sideways = 2 * radius * ufl.sin(angle / 2) ** 2 + x[0] * ufl.cos(angle)
    end = ufl.as_vector([sideways, x[1], (radius - x[0]) * ufl.sin(angle)])
    moved = [cn.dirichletbc(V, end - x, _on_plane(2, length))]
    held = [cn.dirichletbc(V, (0, 0, 0), _on_plane(2, 0)), cn.dirichletbc(V, 0, _on_plane(1, 0), component=1)]
    return Loaded(energy, u, x + u, moved + held, moved, step, np.array(steps, float), 0.3)


def lattice(side: float) -> Loaded:
    return from_case(cases.lattice(int(side), storeys=min(int(side), 4)))


MODELS = {
    "foam": lambda h: from_case(cases.foam(h)),
    "notch": lambda h: from_case(cases.notch(h)),
    "rough_ironing": lambda h: from_case(cases.rough_ironing(h)),
    "cylinders": lambda h: from_case(cases.cylinders(h)),
    "rough_cylinders": lambda h: replace(from_case(replace(cases.cylinders(h), friction=0.3)), stepping=ONE_INCREMENT),
    "rubber": rubber,
    "lattice": lattice,
    "bellows": bellows,
    "nudged_bellows": lambda h: bellows(h, steps=[0.01]),
}
