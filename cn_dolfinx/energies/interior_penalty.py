"""The C0 interior-penalty form of the integral of sigma * Phi(D^2 u), for a convex Phi of degree s.

Each side of an interior facet adds sigma t [Phi(G - theta J / t) - Phi(G)]: in a layer of thickness t, the cell's
G = D^2 u gives way to one that includes the share theta of the kink J. The energy cannot be negative as long as
the layers take away no more than their cell holds.
"""

import math
from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.energies.trace_bound import trace_bounds
from cn_dolfinx.meshes.cells import BOXES, cell_volumes, connect_facets, geometry_map, local_cells


def _require_ghosts(mesh: Mesh) -> None:
    connect_facets(mesh)
    dim = mesh.topology.dim
    neighbours = np.diff(mesh.topology.connectivity(dim - 1, dim).offsets)
    if on_any_rank(mesh.comm, (neighbours[mesh.topology.interprocess_facets()] < 2).any()):
        raise ValueError(
            "The mesh has no ghost cells, which the facet terms of the second gradient need on several ranks. "
            "Create it with ghost_mode=GhostMode.shared_facet, or with a partitioner for that mode."
        )


def _degrees(V: fem.FunctionSpace, s: float, asked: int) -> tuple[int, int]:
    """The quadrature degrees of cells and facets."""
    mesh, k = V.mesh, V.ufl_element().degree
    if mesh.topology.cell_type in BOXES:
        cells = facets = 2 * k + 1
    else:
        cells = 2 * math.ceil(s / 2 * (k - 2 if geometry_map(mesh).element.degree == 1 else k - 1))
        facets = cells + 2
    cells = max(cells, asked)
    # Some rules for tetrahedra have a negative weight.
    while basix.make_quadrature(mesh.basix_cell(), cells)[1].min() < 0:
        cells += 1
    return cells, facets


def interior_penalty_energy(
    u: fem.Function, sigma: Any, s: float, Phi: Callable[[Any], Any], dx: ufl.Measure, factor: float
) -> ufl.Form:
    """The cell and facet terms, for ``u`` in a Lagrange space of degree 2 or more. Collective."""
    mesh = u.function_space.mesh
    _require_ghosts(mesh)
    cell_degree, facet_degree = _degrees(u.function_space, s, dx.metadata().get("quadrature_degree", 0))
    t = fem.Function(fem.functionspace(mesh, ("DG", 0)), name="layer thickness")
    with collective(mesh.comm):
        bounds = trace_bounds(u.function_space, s, cell_degree, facet_degree)
    t.x.array[t.function_space.dofmap.list[:, 0]] = 1 / (factor * bounds)

    G, n, x = ufl.grad(ufl.grad(u)), ufl.FacetNormal(mesh), ufl.SpatialCoordinate(mesh)
    # u is continuous, so only its normal derivative jumps.
    kink = ufl.outer(ufl.jump(ufl.grad(u), n), ufl.outer(n("+"), n("+")))
    if isinstance(sigma, ufl.core.expr.Expr) and not isinstance(sigma, fem.Constant):
        # On the facet itself, a condition on x would give both sides the same value.
        depth = fem.Function(t.function_space, name="cell size")
        depth.x.array[t.function_space.dofmap.list[:, 0]] = cell_volumes(mesh, local_cells(mesh)) ** (1 / len(n))
        inside = ufl.replace(sigma, {x: x - 1e-6 * depth * n})
        sigmas = [inside("+"), inside("-")]
        roots = [ufl.max_value(value, 1e-200) ** (1 / (s - 1)) for value in sigmas]
    else:
        sigmas, roots = [sigma, sigma], [1, 1]
    # These shares make the kink cheapest. The softer side takes more, and a side with sigma = 0 takes it all.
    width = t("+") * roots[1] + t("-") * roots[0]
    facets = sum(
        value * t(side) * (Phi(G(side) - other / width * kink) - Phi(G(side)))
        for side, value, other in zip("+-", sigmas, roots[::-1], strict=True)
    )
    cells = dx(domain=mesh, metadata={"quadrature_degree": cell_degree})
    return sigma * Phi(G) * cells + facets * ufl.dS(domain=mesh, degree=facet_degree)
