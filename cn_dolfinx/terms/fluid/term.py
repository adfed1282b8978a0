"""The pressure of a fluid that spreads over the boundary until contact seals it."""

from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import CellType

from cn_dolfinx.obstacles.field import BoundaryField
from cn_dolfinx.spaces.dirichlet import Where, facet_keys
from cn_dolfinx.terms.adapter import Adapter
from cn_dolfinx.terms.base import Material, Term
from cn_dolfinx.terms.fluid.adapter import FluidAdapter
from cn_dolfinx.terms.fluid.fluid import Fluid
from cn_dolfinx.terms.fluid.sealing import Wet
from cn_dolfinx.terms.surface.term import SurfaceContact


class FluidPressure(Term):
    """A pressure on the deformed surface, which spreads from a source until the contact pressure exceeds it.

    Pass it with its contact, as ``penalty=[contact, fluid]``. The wet surface is found within each solve, facet by
    facet, and shrinks again when the pressure falls. Facets that are excluded, tied, periodic, or held along their
    normal by a support take no fluid, and so bound it. Obstacles and rigid bodies feel none of its pressure.
    All methods read the present y, and are collective.

    Args:
        contact: That of the body.
        pressure: A number, a Constant, or a UFL expression of Constants, which is read at each solve.
        where: The facets that are always wet, given as to :func:`dirichletbc`. The fluid spreads along surfaces and
            across ties, so mark a facet of each separate part that it presses on.
    """

    is_stiff = True

    def __init__(self, contact: SurfaceContact, pressure: Any, where: Where) -> None:
        if not isinstance(contact, SurfaceContact):
            raise TypeError(f"contact must be a SurfaceContact, not {contact!r}.")
        self.y, self._y = contact.y, contact.boundary.y
        self._fluid = Fluid(contact, pressure, facet_keys(self._y.mesh, where, "The fluid's source `where`"))
        self._scalars: fem.FunctionSpace | None = None

    def __str__(self) -> str:
        return "fluid pressure"

    def wet(self) -> fem.Function:
        """A Lagrange function that is 1 at the nodes of the wet facets, and 0 at all others."""
        contact, mesh = self._fluid.contact, self._y.mesh
        # With a node inside each facet, a dry one shows also between wet ones.
        degree, boundary = 3 if mesh.topology.cell_type == CellType.tetrahedron else 2, contact.boundary
        self._scalars = V = self._scalars or fem.functionspace(mesh, ("Lagrange", degree))
        closures = np.array(V.element.basix_element.entity_closure_dofs[boundary.dim - 1])
        function, rows = BoundaryField(V, "wet", contact.obstacles), np.isin(boundary.keys, self._fluid.wet.facets)
        function.x.array[V.dofmap.list[boundary.cells[rows, None], closures[boundary.sides[rows]]]] = 1
        function.x.scatter_reverse(la.InsertMode.add)
        function.x.scatter_forward()
        function.x.array[:] = function.x.array > 0
        return function

    def reaches(self, where: Where) -> bool:
        """Whether any of some facets is wet. For those on the far side of a seal, that is a leak."""
        return bool(np.isin(facet_keys(self._y.mesh, where, "where"), self._fluid.wet.facets).any())

    def energy(self) -> float:
        """0, as a pressure on a part of the surface has no potential."""
        return 0.0

    def gradient(self) -> PETSc.Vec:
        """The pressure's part of the residual, as a new vector. Dirichlet rows are not touched."""
        return self._y.holder_vector(self._fluid.load().residual())

    def hessian(self) -> PETSc.Mat:
        """The derivative of :meth:`gradient` on a fixed wet surface, as a new AIJ matrix. It is unsymmetric."""
        matrix, skew = (self._fluid.load().tangent(is_symmetric) for is_symmetric in (True, False))
        matrix.axpy(1.0, skew, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        skew.destroy()
        return self._y.embedding.matrix(matrix)

    def hessian_operator(self, convex: bool = False) -> PETSc.Mat:
        """The symmetric part of :meth:`hessian`; also if ``convex``, as it balances the stiffness of the stresses."""
        return self._y.embedding.matrix(self._fluid.load().tangent(is_symmetric=True))

    def preconditioner_matrix(self, convex: bool) -> PETSc.Mat | None:
        """:meth:`hessian_operator`, if there is any pressure."""
        return self.hessian_operator(convex) if self._fluid.pressure else None

    def newton_adapter(self, guarded: Term) -> Adapter:
        """For our solvers alone."""
        return FluidAdapter(guarded, self._fluid)

    def begin(self, material: Material, tune: bool) -> None:
        """Read the pressure, and flood the open surface."""
        self._fluid.begin(material.fixed_dofs())

    def update(self, is_balanced: bool) -> bool:
        """Near an equilibrium, move the wet front."""
        return self._fluid.update(is_balanced)

    def commit(self) -> None:
        """Keep the wet surface."""
        self._fluid.return_to(self._fluid.wet)

    def roll_back(self) -> None:
        """Take the wet surface back."""
        self._fluid.roll_back()

    def saved_state(self) -> dict[str, Any]:
        """The source and the wet surface."""
        return {"term": "FluidPressure", "source": self._fluid.source, **self._fluid.wet._asdict()}

    def differences(self, saved: dict[str, Any]) -> list[str]:
        """Whether the source differs."""
        if saved.get("term") != "FluidPressure":
            return ["another kind of term, not a FluidPressure"]
        return [] if np.array_equal(saved["source"], self._fluid.source) else ["a fluid on other facets"]

    def restore(self, saved: dict[str, Any]) -> None:
        """Take the saved wet surface."""
        self._fluid.return_to(Wet(*(np.array(saved[name], dtype=np.int64) for name in Wet._fields)))
