"""Finds a contact that the straight facets of a curved surface falsify."""

import numpy as np

from cn_dolfinx.core.parallel import global_max, on_any_rank
from cn_dolfinx.curving.boundary import SHARP, facet_bulges, facet_element, has_curved_facets
from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, NORMAL, OTHER, OWN_S, OWN_T, RIGID, S, T
from cn_dolfinx.terms.surface.geometry.facets import TOP
from cn_dolfinx.terms.surface.geometry.shape import monomials
from cn_dolfinx.terms.surface.model import Model

_CREDIBLE = 0.3  # of a bulge; with a greater error, the vertices lie on no smooth surface, and the polygon is meant
_COMPARABLE = 0.05  # of the closure; the mean deviation is 2/3 of the greatest, so the force is then off by 3%
_FACING = 0.7  # the cosine down to which a facet bears a force; the side of a pin that stands on its end does not
_NOTABLE = 0.1  # of a body's contact force; the rounded rim of a flat punch bears less
_NEAR = 3  # cells over which the greatest interference or clearance counts
_YOUNG_PER_SHEAR = 2.6  # at Poisson's ratio 0.3


def _deviations(boundary: Boundary) -> np.ndarray:
    """The height of the smooth surface above the quadratic nodes of each own facet."""
    mesh = boundary.y.mesh
    heights = np.zeros((len(boundary), facet_element(mesh).dim))
    if not has_curved_facets(mesh):
        offsets, errors = facet_bulges(mesh, SHARP)
        heights[:, -offsets.shape[1] :] = np.matvec(offsets, boundary.rest_frames[:, 3 : 3 + boundary.dim])
        heights[errors > _CREDIBLE * abs(heights).max(axis=1)] = 0
    return heights


def _gap_errors(boundary: Boundary, deviations: np.ndarray, state: State) -> np.ndarray:
    """By how much smooth surfaces would change the gap at each pair. Facets that nest in each other cancel."""
    names, numbers = state.contacts
    heights, element = state.placement.neighbours.extended(deviations), facet_element(boundary.y.mesh)
    here, highest = np.zeros((2, len(names)))
    for side, place, counts in ((FACET, [OWN_S, OWN_T], True), (OTHER, [S, T], names[:, RIGID] == 0)):
        cosines = np.vecdot(state.placement.surface.prisms[names[:, side], TOP, :3], numbers[:, NORMAL : NORMAL + 3])
        nodal = heights[names[:, side]] * (counts & (abs(cosines) > _FACING))[:, None]
        if len(names):
            here += np.vecdot(element.tabulate(0, numbers[:, place[: boundary.dim - 1]].copy())[0, :, :, 0], nodal)
        # Where only vertices touch, the error is in the middles, which do not.
        highest += nodal.max(axis=1) + nodal.min(axis=1)
    return np.maximum(abs(here), abs(highest))


def _rest_gaps(model: Model, state: State) -> np.ndarray:
    """For each own facet, the greatest interference or clearance that the pairs near it had at rest."""
    boundary, rigid, placement, (names, numbers) = model.boundary, model.rigid, state.placement, state.contacts
    own, other = (monomials(boundary.shape.exponents, numbers[:, place]) for place in ([OWN_S, OWN_T], [S, T]))
    rest, places = placement.neighbours.pairs.rest, np.vecmat(own, placement.facets[names[:, FACET]])
    partners = np.where(
        names[:, [RIGID]] == 0,
        np.vecmat(other, rest[names[:, OTHER]]),
        rigid.carried(names[:, RIGID], places, rigid.poses, rigid.first),
    )
    offsets, gaps = np.vecmat(own, rest[names[:, FACET]]) - partners, np.zeros(len(boundary))
    np.maximum.at(gaps, names[:, FACET], abs(np.vecdot(offsets, numbers[:, NORMAL : NORMAL + 3])))
    return placement.greatest(gaps, _NEAR)


def _body_sums(boundary: Boundary, values: np.ndarray) -> np.ndarray:
    """For each own facet, the sum over its body."""
    comm, bodies = boundary.comm, boundary.bodies
    return comm.allreduce(np.bincount(bodies, values, int(global_max(comm, bodies)) + 1).astype(float))[bodies]


def _indentations(model: Model, forces: np.ndarray) -> np.ndarray:
    """How far a solid gives under these forces on the own facets: the mean pressure, over E, times the width."""
    boundary, girths = model.boundary, model.boundary.cell_girths()
    moduli = _YOUNG_PER_SHEAR * model.controller.moduli(model.parameters)
    widths = np.sqrt(_body_sums(boundary, boundary.areas * (forces > 0))) if boundary.dim == 3 else 1.0
    return _body_sums(boundary, forces / girths / moduli) / np.maximum(widths, np.finfo(float).tiny)


class Faceting:
    """Holds the deviation of the facets, which it finds once for a mesh, against what the contact closes."""

    def __init__(self) -> None:
        self._boundary: Boundary | None = None
        self._deviations = np.empty(0)

    def warning(self, model: Model, state: State) -> str:
        """For the forces of a state, or nothing. Collective."""
        if model.boundary is not self._boundary:
            self._boundary, self._deviations = model.boundary, _deviations(model.boundary)
        if not on_any_rank(model.boundary.comm, self._deviations.any()):
            return ""
        boundary, names = model.boundary, state.contacts.names
        facets, errors = names[:, FACET], _gap_errors(boundary, self._deviations, state)
        # Between facets, the points of each side bear half.
        forces = state.counts.clip(min=0) * state.forces * state.is_on_surface * np.where(names[:, RIGID] == 0, 2, 1)
        borne = np.bincount(facets, forces, len(boundary))
        closures = np.maximum(_rest_gaps(model, state), _indentations(model, borne))
        is_false = (errors > _COMPARABLE * closures[facets]) & (forces > 0)
        is_notable = _body_sums(
            boundary, np.bincount(facets, forces * is_false, len(boundary))
        ) > _NOTABLE * _body_sums(boundary, borne)
        worst = np.zeros(len(boundary))
        np.maximum.at(worst, facets, errors * is_false)
        error, place = boundary.greatest_with_place(worst * is_notable)
        if error <= 0:
            return ""
        return (
            f"Near x = {place}, straight cells stand for a curved surface, and falsify the gap by {error:.2g}. That is "
            "comparable with the interference, clearance or indentation there, so the contact's pressure and force "
            "may be far off. Use `mesh = curve_mesh(mesh)`, or mesh with cells of order 2."
        )
