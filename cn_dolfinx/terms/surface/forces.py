"""The normal forces and those of friction, together."""

from petsc4py import PETSc

import numpy as np

from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.detection import FACET, POINT, RIGID
from cn_dolfinx.terms.surface.fields import Loads
from cn_dolfinx.terms.surface.forecast import Forecast
from cn_dolfinx.terms.surface.grip import Shear
from cn_dolfinx.terms.surface.links import Links, matrix_of
from cn_dolfinx.terms.surface.rigid import Rigid
from cn_dolfinx.terms.surface.state import State


class Forces:
    """At one deformation. Methods are collective."""

    def __init__(self, boundary: Boundary, state: State, shear: Shear | None, forecasts: list[Forecast]) -> None:
        self._forecasts = forecasts
        self._boundary, self.state, self._shears = boundary, state, [] if shear is None else [shear]

    @property
    def normal(self) -> Loads:
        """The forces of the layer."""
        return [(self.state.links, self.state.pushes)]

    @property
    def tangential(self) -> Loads:
        """Those of friction."""
        return [(shear.grip.links, shear.forces) for shear in self._shears]

    def energy(self) -> float:
        """On all ranks."""
        of_friction = sum(self._boundary.comm.allreduce(shear.energy) for shear in self._shears)
        return sum(part.energy for part in self.state.parts) + of_friction

    def gradient(self) -> np.ndarray:
        """In the owned dofs."""
        others = [each.gradient for group in (self.state.parts[1:], self._shears, self._forecasts) for each in group]
        return sum(others, self.state.gradient)

    def hessian(self, convex: bool, expected: np.ndarray | None) -> PETSc.Mat:
        """As a new matrix."""
        of_friction = [shear.grip.links.spring_entries(shear.stiffness) for shear in self._shears]
        ahead = [forecast.hessian for forecast in self._forecasts]
        in_wedges = [part.hessian(convex, None) for part in self.state.parts[1:]]
        return matrix_of(self._boundary, [self.state.hessian(convex, expected), *in_wedges, *of_friction, *ahead])

    def on_obstacle(self, number: int) -> np.ndarray:
        """The total force."""
        total = np.add.reduce([links.force_on(forces, number) for links, forces in self.normal + self.tangential])
        total[0] *= not self._boundary.is_axisymmetric
        return total[: self._boundary.dim]

    def motion(self, rigid: Rigid) -> np.ndarray:
        """The change of the gradient, by the springs alone, as the obstacles go the rest of their way."""
        state = self.state

        def closing(links: Links) -> np.ndarray:
            names = links.contacts.names
            velocities = rigid.velocities(
                names[:, RIGID], state.placement.surface.points[names[:, FACET], names[:, POINT]]
            )
            return -np.sign(names[:, RIGID, None]) * velocities

        normals = state.links.normals
        pushes = (state.springs.clip(min=0) * np.vecdot(closing(state.links), normals))[:, None] * normals
        change = state.links.dof_forces(pushes)
        for shear in self._shears:
            change += shear.grip.links.dof_forces(np.matvec(shear.stiffness, closing(shear.grip.links)))
        return change
