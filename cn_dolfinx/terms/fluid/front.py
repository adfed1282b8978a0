"""The motion of the wet front within one solve."""

import numpy as np

from cn_dolfinx.terms.fluid.network import Network
from cn_dolfinx.terms.fluid.sealing import Sealing, Wet, facing_points
from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.geometry.boundary import Boundary


class Front:
    """Proposes wet sets. Methods are collective.

    The pressure on a newly wet surface may tighten the seal ahead of it. So the front passes one layer of closed
    vertices at first, and twice as many after each equilibrium that has let it go on. Once a wet set has come back,
    the set only grows, so that the solve ends.

    Args:
        network: The ways over the boundary.
        source: The free facets that are always wet.
    """

    def __init__(self, network: Network, source: np.ndarray) -> None:
        self._network, self._source = network, source
        self._layers, self._only_grows = 1.0, False
        self._seen: set[tuple[bytes, bytes]] = set()

    def _wet(self, boundary: Boundary, state: State, facets: np.ndarray) -> Wet:
        return Wet(facets, facing_points(boundary, state, facets, self._network.free(boundary.keys)))

    def _flooded(self, costs: np.ndarray) -> np.ndarray:
        network, start = self._network, self._source
        return np.union1d(start, network.facets_at(network.flood(network.vertices_of(start), costs, self._layers)))

    def first(self, boundary: Boundary, state: State, last: Wet) -> Wet:
        """At the start of a solve: the last set, and all the untouched surface that is joined to the source."""
        costs = np.where(Sealing(boundary, state, self._network.labels).is_clear, 0.0, np.inf)
        facets = np.union1d(self._flooded(costs), self._network.free(last.facets))
        return self._wet(boundary, state, facets)

    def moved(self, boundary: Boundary, state: State, last: Wet, pressure: float) -> Wet:
        """Near an equilibrium under the last set. It is flooded anew from the source, so that the front can recede."""
        network, sealing = self._network, Sealing(boundary, state, self._network.labels)
        is_inside = ~network.vertices_of(network.others(last.facets))
        costs = np.where(sealing.is_open | is_inside, 0.0, 1.0)
        costs[~sealing.passable(pressure, last.loaded(boundary))] = np.inf
        facets = self._flooded(costs)
        # The facet on which contact begins is wet, though the fluid does not pass it.
        facets = np.union1d(facets, network.facets_at(network.vertices_of(facets) & sealing.is_open))
        new = self._wet(boundary, state, np.union1d(facets, last.facets) if self._only_grows else facets)
        if self._only_grows:
            new = new._replace(points=np.union1d(new.points, last.points))
        if new.fingerprint() != last.fingerprint():
            self._seen.add(last.fingerprint())
            is_repeated = new.fingerprint() in self._seen
            has_advanced = len(np.setdiff1d(facets, last.facets)) > 0
            self._layers = 2 * self._layers if has_advanced and not is_repeated else 1.0
            self._only_grows |= is_repeated
        return new
