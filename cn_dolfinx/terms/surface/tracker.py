"""Keeps the state of the contact up to date with y and with the layer."""

import numpy as np

from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.spaces.deformation import NOT_FINITE
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.detection import FACET, GAP, POINT, Contacts, Sight, detect
from cn_dolfinx.terms.surface.forecast import Forecast
from cn_dolfinx.terms.surface.pins import Pins
from cn_dolfinx.terms.surface.placement import Placement
from cn_dolfinx.terms.surface.rest import Rest
from cn_dolfinx.terms.surface.ridges import Ridges
from cn_dolfinx.terms.surface.rigid import Rigid
from cn_dolfinx.terms.surface.state import State
from cn_dolfinx.terms.surface.sweep import Sweep
from cn_dolfinx.terms.surface.wedges import Wedges

_WORTH_A_SOLVE = 0.7  # a step of which more is safe is taken as it is


class Tracker:
    """Methods are collective.

    Attributes:
        holds_ridges: Whether the crossings of edges and the guards in wedges change only by :meth:`renew_ridges`.
        forecasts: The contacts that count beside those of the state, while a step is being chosen.
        springs: The layer's, at the points.
        expected: The size of each point's forces, as Newton's steps have foreseen it; None before the first.
        pinned: The corners ``(facets, corners)`` whose contact in the last state is left out, as it cannot move.
    """

    def __init__(self, boundary: Boundary, rest: Rest, rigid: Rigid) -> None:
        self._boundary, self._rest, self._rigid = boundary, rest, rigid
        self._pins, self.pinned = Pins(boundary, None), np.zeros(boundary.vertices.shape)
        self._placement: Placement | None = None
        self._found: tuple[Contacts, np.ndarray] | None = None
        self._state: State | None = None
        self._ridges = Ridges(boundary)
        self._wedges = Wedges(boundary) if boundary.dim == 3 else None
        self._dofs = np.empty(0)
        self.holds_ridges = False
        self.forecasts: list[Forecast] = []
        self._sweep: Sweep | None = None
        self.expected: np.ndarray | None = None

    def set_layer(self, widths: np.ndarray, springs: np.ndarray, in_wedges: tuple[np.ndarray, np.ndarray]) -> None:
        """Take the values at the points, and the same two for the guards in each facet's wedges."""
        self._in_wedges = in_wedges
        self._widths, self.springs, self._found, self._state = widths, springs, None, None

    def set_fixed(self, fixed: np.ndarray | None) -> None:
        """Take the owned dofs that Dirichlet conditions fix."""
        self._pins = Pins(self._boundary, fixed)
        self.forget()

    def forget(self) -> None:
        """Find the contacts again, as the obstacles have moved."""
        self._found = self._state = None

    def carry_over(self, old: State) -> None:
        """Until y moves, keep the Gauss points' contacts of a state under the last layer, whatever their gaps.

        A narrower layer would open them all. With them, one Newton step takes the surfaces to their new distance.
        """
        names, numbers = old.contacts
        is_gauss, widths = (
            names[:, POINT] < len(self._boundary.shape.weights),
            self._widths[names[:, FACET], names[:, POINT]],
        )
        kept = is_gauss | ~np.isin(names[:, FACET], names[is_gauss, FACET]) | (numbers[:, GAP] > widths)
        self._state = self._state_of(old.placement, old.contacts.chosen(kept), old.gaps, sticky=True)

    def expect(self, step: np.ndarray, share: float) -> None:
        """Move the expected forces a share of the way to those of the linearised layer after a step of the facets.

        In so stiff a layer, the forces of an iterate are far off, as the surfaces curve away from the step. The
        linearised ones are not, and give a far better Hessian, as the multipliers of a primal-dual method do.
        """
        state = self.state()
        closing = np.vecdot(state.links.offsets(step), state.links.normals)
        after = state.at_points((abs(state.springs) * (state.squeezes - closing)).clip(min=0))
        before = state.at_points(abs(state.forces)) if self.expected is None else self.expected
        self.expected = before + min(share, 1.0) * (after - before)

    def sweep(self, step: np.ndarray) -> Sweep:
        """Of a step of the facets from the present y."""
        state, last = self.state(), self._sweep
        if (
            last is None
            or last.placement is not state.placement
            or on_any_rank(self._boundary.comm, (last.step != step).any())
        ):
            last = self._sweep = Sweep(
                self._boundary, self._rest.reaches, self._pins, state.placement, step, (-state.gaps).clip(min=0)
            )
        return last

    def look_ahead(self, step: np.ndarray, softer: float) -> bool:
        """Forecast the contacts that a step of the facets would make, ``softer`` than the layer; True if any is new."""
        boundary, sweep, state = self._boundary, self.sweep(step), self.state()
        if sweep.fraction > _WORTH_A_SOLVE:
            return False
        is_free = state.at_points(abs(state.springs)) == 0
        for forecast in self.forecasts:
            is_free[forecast.points] = False
        new = Forecast.of(boundary, sweep, is_free, self._widths, self.springs / softer)
        if is_new := on_any_rank(boundary.comm, len(new.springs)):
            self.forecasts = [*(forecast.pressed_after(boundary, step) for forecast in self.forecasts), new]
        return is_new

    def placement(self) -> Placement:
        """At the present y."""
        boundary, last, dofs = self._boundary, self._placement, self._boundary.dofs()
        if last is not None and not on_any_rank(boundary.comm, not np.array_equal(dofs, self._dofs)):
            return last
        facets = boundary.deformed()
        if on_any_rank(boundary.comm, not np.isfinite(facets).all()):
            raise ValueError(NOT_FINITE)
        self._placement, self._found, self._state = Placement(boundary, self._rest.reaches, facets, last), None, None
        self._dofs = dofs
        return self._placement

    def state(self) -> State:
        """At the present y."""
        boundary, placement = self._boundary, self.placement()
        if self._state is not None:
            return self._state
        if self._found is None:
            rest, rollers = self._rest, self._pins.rollers(placement.neighbours)
            sight = Sight(self._widths + boundary.round_off[:, None], rest.reaches, rest.trust, rollers)
            contacts, gaps = detect(boundary.shape, placement.surface, placement.neighbours.pairs, sight)
            contacts = contacts.joined(self._rigid.contacts(placement, sight, gaps))
            contacts, self.pinned = self._pins.without_pinned(placement, contacts)
            self._found = contacts, gaps
            if boundary.dim == 3 and not self.holds_ridges:
                self._choose_ridges(placement, self._found[1])
        contacts, gaps = self._found
        self._state = self._state_of(placement, contacts.joined(self._ridges.contacts(placement)), gaps)
        return self._state

    def _state_of(self, placement: Placement, contacts: Contacts, gaps: np.ndarray, sticky: bool = False) -> State:
        wedges = self._wedge_state(placement)
        return State(self._boundary, placement, contacts, gaps, self._widths, self.springs, sticky, wedges)

    def _wedge_state(self, placement: Placement) -> State | None:
        if self._wedges is None:
            return None
        contacts, size = self._wedges.contacts(placement), (len(self._boundary), len(self._wedges))
        if not on_any_rank(self._boundary.comm, len(contacts.names)):
            return None
        gaps, widths, springs = (np.broadcast_to(np.c_[each], size) for each in (np.inf, *self._in_wedges))
        return State(self._boundary, placement, contacts, gaps, widths, springs)

    def renew_ridges(self, from_scratch: bool = False) -> None:
        """Drop the crossings that have left their edges, or all, and take up new ones; likewise in wedges."""
        if self._boundary.dim == 3:
            if from_scratch:
                self._ridges, self._wedges = Ridges(self._boundary), Wedges(self._boundary)
            state = self.state()
            self._choose_ridges(state.placement, state.gaps)
            self._state = None

    def _choose_ridges(self, placement: Placement, gaps: np.ndarray) -> None:
        assert self._wedges is not None
        self._ridges.choose(placement, self._widths, gaps)
        self._wedges.choose(placement)
