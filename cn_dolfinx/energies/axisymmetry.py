"""The kinematics and the measures of a body of revolution."""

from typing import Any

import ufl

from cn_dolfinx.meshes.meridian import require_meridian
from cn_dolfinx.spaces.deformation import Deformation


class RingMeasure:
    """A measure times a weight. Like a UFL measure, it is called to choose a subdomain or a quadrature."""

    def __init__(self, weight: Any, measure: ufl.Measure) -> None:
        self._weight, self._measure = weight, measure

    def __call__(self, *arguments: Any, **keywords: Any) -> "RingMeasure":
        """With the arguments of ``ufl.Measure``'s call."""
        return RingMeasure(self._weight, self._measure(*arguments, **keywords))

    def __rmul__(self, integrand: Any) -> ufl.Form:
        return integrand * self._weight * self._measure


class Axisymmetry:
    """Lets a model of a section be written as in 3D, with the components (radial, axial, hoop). Collective.

    Args:
        y: The deformation of the section, on a mesh with x[0] as the radius.

    Attributes:
        F: The 3 x 3 deformation gradient.
        weight: 2 pi x[0], the length of the ring through a point.
        dx: The measure of the whole body, and ``ds`` that of its surface.
    """

    def __init__(self, y: Any) -> None:
        mesh = Deformation(y).mesh
        require_meridian(mesh)
        self._radius = ufl.SpatialCoordinate(mesh)[0]
        self.F, self.weight = self.grad(y), 2 * ufl.pi * self._radius
        self.dx, self.ds = (RingMeasure(self.weight, ufl.Measure(name, domain=mesh)) for name in ("dx", "ds"))

    def grad(self, v: Any) -> Any:
        """The 3 x 3 gradient of a field of (radial, axial) vectors, such as a displacement or a test function."""
        if getattr(v, "ufl_shape", None) != (2,):
            raise ValueError(f"grad needs a vector of a radial and an axial component, not {v!r}.")
        plane, r = ufl.grad(v), self._radius
        # On the axis, where a picture may ask for it, v[0] / r has this limit.
        hoop = ufl.conditional(r > 0, v[0] / ufl.conditional(r > 0, r, 1), plane[0, 0])
        return ufl.as_matrix([[plane[0, 0], plane[0, 1], 0], [plane[1, 0], plane[1, 1], 0], [0, 0, hoop]])
