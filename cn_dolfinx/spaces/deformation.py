"""The deformation y, given as a function or as x + u."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl.domain import extract_unique_domain

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.meshes.cells import CellMap, chunks, geometry_map, owned_cells, require_solid
from cn_dolfinx.spaces.nodes import function_map, require_supported

NOT_FINITE = "y holds NaN or infinite values. Check how it was set, or whether an earlier solve diverged."
DISPLACEMENT_HINT = "If this is a displacement u, pass `x + u`."


def _split(y: Any) -> tuple[fem.Function, bool]:
    if isinstance(y, fem.Function):
        return y, False
    if isinstance(y, ufl.classes.Sum):
        for x, u in (y.ufl_operands, y.ufl_operands[::-1]):
            if isinstance(x, ufl.SpatialCoordinate) and isinstance(u, fem.Function):
                if extract_unique_domain(x) != u.function_space.mesh.ufl_domain():
                    raise ValueError("In y = x + u, x and u belong to different meshes.")
                return u, True
    raise TypeError(
        "y must be a Function that holds the deformation, or `x + u` with x = ufl.SpatialCoordinate(mesh) and "
        f"a Function u, not {type(y).__name__}."
    )


class Deformation:
    """A view of y that follows later changes of its function."""

    def __init__(self, y: Any) -> None:
        self.function, self.is_displacement = _split(y)
        self.space = self.function.function_space
        self.mesh = self.space.mesh
        self.comm = self.mesh.comm
        self.dim = self.mesh.geometry.dim
        require_solid(self.mesh)
        require_supported(self.space, "y")
        if self.function.ufl_shape != (self.dim,):
            raise ValueError(f"y must be a vector with {self.dim} components, not of shape {self.function.ufl_shape}.")
        self.geometry = geometry_map(self.mesh)

    @property
    def parts(self) -> list[CellMap]:
        """The maps whose sum is y."""
        return [function_map(self.function), *([self.geometry] if self.is_displacement else [])]

    @property
    def degree(self) -> int:
        """Polynomial degree of y and x on the reference cell; along each axis, on boxes."""
        return max(self.space.element.basix_element.embedded_superdegree, self.geometry.element.degree)

    def values(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """y ``(cells, points, dim)`` at points of the reference cell."""
        return np.add.reduce([part.values(points, cells) for part in self.parts])

    def derivatives(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Reference derivatives ``(cells, points, dim, dim)`` of y."""
        return np.add.reduce([part.derivatives(points, cells) for part in self.parts])

    def _mean_stretch(self) -> float:
        midpoint = basix.geometry(self.mesh.basix_cell()).mean(axis=0, keepdims=True)
        sums = np.zeros(2)
        for cells in chunks(owned_cells(self.mesh)):
            sums += [
                np.linalg.norm(each.derivatives(midpoint, cells), axis=(2, 3)).sum() for each in (self, self.geometry)
            ]
        deformed, reference = self.comm.allreduce(sums)
        return deformed / reference

    def validate(self) -> None:
        """Update the ghosts, and raise if y is not finite or is plainly a displacement. Collective."""
        self.function.x.scatter_forward()
        if on_any_rank(self.comm, not np.isfinite(self.function.x.array).all()):
            raise ValueError(NOT_FINITE)
        if not self.is_displacement:
            stretch = self._mean_stretch()
            if stretch < 1e-12:
                raise ValueError(f"y maps the whole body to one point, or each part of it. {DISPLACEMENT_HINT}")
            if stretch < 0.1 - 1e-9:
                raise ValueError(f"y shrinks the body to {stretch:.1%} of its size. {DISPLACEMENT_HINT}")


def guess_deformation(u: fem.Function) -> Deformation | None:
    """Of ``u`` and ``x + u``, the one whose gradient is nearer to I; None if ``u`` cannot be either. Collective."""
    mesh = u.function_space.mesh
    if u.ufl_shape != (mesh.geometry.dim,) or mesh.geometry.dim != mesh.topology.dim:
        return None
    y = Deformation(u)
    midpoint, cells = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True), owned_cells(mesh)
    of_u, of_x = y.derivatives(midpoint, cells), y.geometry.derivatives(midpoint, cells)
    if mesh.comm.allreduce(((of_u - of_x) ** 2 - of_u**2).sum()) < 0:
        return y
    return Deformation(ufl.SpatialCoordinate(mesh) + u)
