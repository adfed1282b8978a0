"""What the kinds with ties, rollers, periods, a loaded tool or a fluid add to a problem."""

import numpy as np
from dolfinx.mesh import locate_entities_boundary
from shapes import occ

import cn_dolfinx as cn

FOOT = 0.15  # the height of the plate to which a figure is tied
STRESS = 0.03  # shear moduli, of a fluid or under a loaded tool


def add_foot(figure):
    """A wider plate under the figure, with a mesh of its own, which takes over the clamp."""
    occ.synchronize()
    left, *_, right, _, _ = np.array([occ.getBoundingBox(*each) for part in figure.parts for each in part]).T
    figure.parts.append([(2, occ.addRectangle(left.min() - 0.07, -FOOT, 0, right.max() - left.min() + 0.14, FOOT))])
    figure.base = lambda p: abs(p[1] + FOOT) < 1e-7


class Assembly:
    """Finds its facets while the mesh is still that of the figure. Collective.

    Attributes:
        couplings: For ``bcs``, and ``terms`` for ``penalty``, once :meth:`build` has made them.
    """

    def __init__(self, kind, mesh):
        x, self.kind = mesh.geometry.x[:, 0], kind
        left, right = (
            mesh.comm.allreduce(x.min(initial=np.inf), op=min),
            mesh.comm.allreduce(x.max(initial=-np.inf), op=max),
        )
        markers = {
            "tied": lambda p: abs(p[1]) < 1e-7,
            "rolling": lambda p: abs(p[1]) < 1e-7,
            "periodic": lambda p: np.minimum(p[0] - left, right - p[0]) < 1e-7,
            "wet": lambda p: p[0] - left < 1e-7,
        }
        self.marker = markers.get(kind, lambda p: np.zeros(p.shape[1], dtype=bool))
        self._facets, self._width = locate_entities_boundary(mesh, mesh.topology.dim - 1, self.marker), right - left
        self.couplings, self.terms = [], []

    def build(self, V, contact, length, pressure):
        dim = V.mesh.topology.dim
        if self.kind in ("tied", "rolling"):
            self.couplings.append((cn.Tie if self.kind == "tied" else cn.Roller)(V, self._facets))
        if self.kind == "periodic":
            self.couplings.append(cn.Periodic(V, [length * self._width * np.eye(dim)[0]], np.zeros((dim, dim))))
        if self.kind == "wet":
            self.terms.append(cn.FluidPressure(contact, pressure, self._facets))

    def fluid_forces(self, u):
        """On the local dofs."""
        forces = u.copy()
        forces.x.array[:] = 0
        for term in self.terms:
            gradient = term.gradient()
            forces.x.array[: gradient.getLocalSize()] = -gradient.array_r
            gradient.destroy()
        forces.x.scatter_forward()
        return forces.x.array
