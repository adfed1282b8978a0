"""The penalty stiffness and the activation distance, and how they follow the load.

Under a pressure p, a stiffness kappa and an activation distance delta leave the gap delta - p / kappa. So kappa comes
from the softer side, and delta from the pressure found: long enough to leave a gap, and no longer.
"""

from dataclasses import dataclass, replace

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.parallel import global_box, on_any_rank
from cn_dolfinx.injectivity.bernstein import simplex
from cn_dolfinx.injectivity.patches import round_off
from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.rest import Rest
from cn_dolfinx.terms.surface.detection.wedges import INSET
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, POINT, RIGID

_LONGEST = 0.005  # of a cell, which leaves room below the 1% that is promised
_LONGEST_REPAIRED = 0.0095
_STIFFNESS = 600  # shear moduli a cell: the penalty gives as much as 1/240 of a cell of the body
_SHEAR_PER_SECANT = 0.35  # just under mu / E, so that only a confined material gets a stiffer penalty
_LEAST_STRAIN = 1e-8  # a smaller one may be round-off, as where unloaded surfaces touch, and tells no stiffness
_PENETRATIONS = 2.5  # in an activation distance, which leaves 60% of it as the gap
_COLLOCATION_SHARE = 0.3  # of the distance; between smooth surfaces those points stay idle, and the pressure even
_WEDGE_SHARE = 0.5  # likewise, so that they bear before a Gauss point next to the tip finds its distance too short
_COLLOCATION_AREA = {2: 1 / 2, 3: 1 / 12}  # of a facet, so that those points together are as stiff as Gauss's
_OFF = 1.6  # the factor by which the distance may be off before it is set again
_TOO_SOFT = 2.0  # likewise for the stiffness, which may be too high by the square of that
_MOST_STIFFENING = 100.0  # at a time
_DEEP = 0.01  # of a cell: the penetration under a pressure of six shear moduli, which only a confined body bears
_UNBEARABLE = 1e3  # cells by which the natural stiffness would give; no solid bears such a pressure
_PATIENCE = 4  # adaptations; an ordinary increment needs one or two
_PLATEAU = 3  # cells over which the greatest pressure counts, so that the distance is even, and ahead of the contact
_LEAST_TAPER = {2: 0.02, 3: 0.002}  # about the distance of a facet's first Gauss point from the tip of a wedge
_LONGER = 3.0  # where the check has found surfaces to meet between their points
_INFLATED = 10.0  # times the distance for the load; the gap then changes forces by some percent on a coarse mesh
_PROVABLE = 1e-7  # of a cell; the check resolves this gap between curved surfaces, and between flat ones its round-off
_CLEAR = 1.5  # times that round-off, for the first repair; any gap adds to the closure, and so to a tiny force
_RUNG = 2**0.5  # the ratio of the values that a parameter may take; well within the factors by which it may be off


def _on_ladder(ratios: np.ndarray) -> np.ndarray:
    """The nearest powers of the rung, or 0.

    A slightly different model then gets the same parameters, so that a result is as smooth in its data as they allow.
    """
    with np.errstate(divide="ignore"):
        return _RUNG ** np.round(np.log(ratios) / np.log(_RUNG))


@dataclass(frozen=True)
class Parameters:
    """Those of each own facet.

    Attributes:
        natural: The stiffness that the material and the cells suggest, and ``stiffening`` the factor on it.
        distances: The gap at which the pressure begins; None before the first solve.
        margins: A factor on the distance that the pressure asks for, and ``least`` a bound on the result.
        closed: 1 at the corners ``(facets, corners)`` where the gap cannot open, towards which the distance tapers:
            the tip of a wedge, or a contact that Dirichlet conditions fix.
    """

    natural: np.ndarray
    stiffening: np.ndarray
    distances: np.ndarray | None
    margins: np.ndarray
    least: np.ndarray
    closed: np.ndarray

    @property
    def stiffness(self) -> np.ndarray:
        """The pressure for a unit penetration."""
        return self.natural * self.stiffening

    def unloaded(self) -> "Parameters":
        """With no activation distance. Surfaces then overlap a little, but at nearly the right pressure."""
        return replace(self, distances=np.zeros(len(self.natural)))

    def is_used(self) -> np.ndarray:
        """Whether a load has left its mark on each facet."""
        return (self.distances != 0) | (self.stiffening != 1) | (self.margins != 1)

    def table(self) -> np.ndarray:
        """What a checkpoint keeps: all but ``least``, as columns."""
        assert self.distances is not None
        return np.column_stack([self.natural, self.stiffening, self.distances, self.margins, self.closed])

    def with_table(self, table: np.ndarray) -> "Parameters":
        """The reverse of :meth:`table`."""
        natural, stiffening, distances, margins = table[:, :4].T
        return Parameters(natural, stiffening, distances, margins, self.least, table[:, 4:])


class Controller:
    """Proposes parameters, and gives their values at the points. Methods are collective."""

    def __init__(self, boundary: Boundary, rest: Rest, gap: float, level: int, wedge_points: int) -> None:
        self._boundary, self._rest, self._gap, self._wedge_points = boundary, rest, gap, wedge_points
        # Curved faces can cross between a tip and their first points. In a solid, points on the angle prevent that.
        self._gauss, is_solid = boundary.weights.shape[1], boundary.dim == 3
        self._least_taper = np.full(len(boundary.shape.points), _LEAST_TAPER[2] * (1 if is_solid else _LONGER**level))
        if is_solid:
            self._least_taper[: self._gauss] = _LEAST_TAPER[3]

    def _natural(self, placement: Placement, moduli: np.ndarray) -> np.ndarray:
        """The stiffness for facets with these shear moduli, from the softer and coarser of the sides."""
        return -placement.greatest(-_STIFFNESS * moduli / self._boundary.sizes, 2)

    def moduli(self, given: Parameters) -> np.ndarray:
        """The reverse of that: about the shear modulus of the softer side at each facet."""
        return given.natural * self._boundary.sizes / _STIFFNESS

    def closed(self, placement: Placement, supported: np.ndarray | float = 0.0) -> np.ndarray:
        """See :class:`Parameters`."""
        return (self._boundary.vertex_sums(placement.wedge_corners() + supported) > 0).astype(float)

    def first(self, placement: Placement, moduli: np.ndarray) -> Parameters:
        """For a load that is not known."""
        ones = np.ones(len(moduli))
        return Parameters(self._natural(placement, moduli), ones, None, ones, 0 * ones, self.closed(placement))

    def _longest(self, placement: Placement, share: float) -> np.ndarray:
        return np.minimum(-placement.greatest(-share * self._boundary.sizes, 2), self._gap)

    def _tapers(self, given: Parameters) -> np.ndarray:
        return np.maximum(1 - given.closed @ self._boundary.shape.hats.T, self._least_taper)

    def _bare(self, given: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """At each point, the activation distance without the mesh's errors, and its share of that of the facet."""
        boundary, shares = self._boundary, self._tapers(given)
        # Where a repair has lengthened the distance, the Gauss points keep more of it as their gap, and so may these.
        unrepaired = boundary.smoothed(1 / given.margins)[:, self._gauss :]
        shares[:, self._gauss :] *= 1 - (1 - _COLLOCATION_SHARE) * unrepaired
        in_wedges = np.full((len(boundary), self._wedge_points), INSET * _WEDGE_SHARE)
        if given.distances is None:
            # The paper's rule, that two points keep a share of their distance at rest, leaves no force at rest.
            gaps = np.where(self._rest.offsets == 0, self._rest.gaps, 0).clip(min=0)
            distances = np.minimum(boundary.smoothed(np.minimum(_LONGEST * boundary.sizes, self._gap)), gaps / 2)
            distances[:, self._gauss :] *= _COLLOCATION_SHARE
            parts = distances, 0 * in_wedges
        else:
            parts = boundary.smoothed(given.distances) * shares, given.distances[:, None] * in_wedges
        return np.hstack(parts), np.hstack([shares, in_wedges])

    def at_points(self, given: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """The activation distance and the spring of each point. A point in a wedge stands for the whole taper."""
        boundary, gauss, offsets = self._boundary, self._gauss, self._rest.offsets
        distances, points, share = self._bare(given)[0], offsets.shape[1], _COLLOCATION_AREA[boundary.dim]
        distances[:, :gauss] += offsets[:, :gauss]
        distances[:, gauss:points] -= 2 * (abs(offsets).max(axis=1) + boundary.round_off)[:, None]
        areas = np.column_stack([boundary.weights, np.outer(boundary.areas, np.full(points - gauss, share))])
        springs = areas / boundary.smoothed(1 / given.stiffness) / self._tapers(given)
        in_wedges = np.outer(share * boundary.areas * given.stiffness / INSET**2, np.ones(self._wedge_points))
        # Both sides have points, and each bears half.
        return distances, np.hstack([springs, in_wedges]) / 2

    def _demands(self, given: Parameters, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each facet: the pressure that its distance must bear, its mean pressure, and whether it is too short."""
        boundary, names = self._boundary, state.contacts.names
        rows = (state.pressed > boundary.round_off[names[:, FACET]]) & (state.counts > 0)
        at = facets, _ = names[rows, FACET], names[rows, POINT]
        (distances, shares), is_short = self._bare(given), np.zeros(len(boundary), dtype=bool)
        is_short[facets[_PENETRATIONS * state.pressed[rows] > _OFF * distances[at]]] = True
        borne = state.is_on_surface * state.counts * state.forces * np.where(names[:, RIGID] == 0, 2, 1)
        means = np.bincount(names[:, FACET], borne, len(boundary)) / boundary.areas
        peaks, in_wedges = means.copy(), np.outer(given.stiffness, np.ones(self._wedge_points))
        stiffness = np.hstack([1 / boundary.smoothed(1 / given.stiffness), in_wedges])
        # With no distance yet, the collocation points bear too, and make the pressure at the Gauss points uneven.
        is_gauss = at[1] < self._gauss
        is_uneven = (given.distances == 0) & (np.bincount(facets, ~is_gauss, len(boundary)) > 0)
        demands = state.pressed[rows] * stiffness[at] / shares[at]
        np.maximum.at(peaks, facets, demands * ~(is_gauss & is_uneven[facets]))
        return peaks, means, is_short

    def balanced(self, given: Parameters, state: State, moduli: np.ndarray, adaptations: int) -> Parameters:
        """Those for the forces of a state near equilibrium; the given ones if they still serve.

        After many ``adaptations`` in one increment the stiffness only grows, and a distance may stay too long, so
        that they end.
        """
        boundary, placement = self._boundary, state.placement
        assert given.distances is not None
        if not state.count:
            return given
        peaks, means, is_short = self._demands(given, state)
        if on_any_rank(boundary.comm, (peaks > _UNBEARABLE * given.natural * boundary.sizes).any()):
            raise ConvergenceError(
                "The contact pressure grows without bound. Either the Dirichlet data force an overlap, or a sharp "
                "corner or fold bears it on one point, and needs rounding or a finer mesh.",
                Reason.OVERLAP,
            )
        pressures = _PENETRATIONS * placement.greatest(peaks, _PLATEAU)
        means, strains = placement.greatest(means, _PLATEAU), placement.greatest(boundary.strains(), _PLATEAU)
        natural, longest, old = self._natural(placement, moduli), self._longest(placement, _LONGEST), given.stiffness
        secant = _SHEAR_PER_SECANT * means / np.maximum(strains, _LEAST_STRAIN)
        confined = np.minimum(self._natural(placement, secant), _MOST_STIFFENING * old)
        bearing = _PENETRATIONS * placement.greatest(peaks, 1) / longest
        stiffness = np.maximum.reduce([natural, confined, bearing, old * (adaptations > _PATIENCE)])
        # Or else each increment would take a repair back, and need it again.
        longest = np.where(given.margins > 1, self._longest(placement, _LONGEST_REPAIRED), longest)
        distances = np.maximum(np.minimum(given.margins * pressures / stiffness, longest), given.least)
        is_long = given.distances > _OFF ** max(adaptations - _PATIENCE, 1) * distances + boundary.round_off
        is_unfit = (old * _TOO_SOFT < stiffness) | (old > _TOO_SOFT**2 * stiffness)
        if not on_any_rank(boundary.comm, (is_short | ((peaks > 0) & (is_long | is_unfit))).any()):
            return given
        if adaptations > _PATIENCE:
            may_shrink = placement.greatest(1.0 * (is_long & (peaks > 0)), _PLATEAU) > 0
            distances = np.where(may_shrink, distances, np.maximum(distances, given.distances))
        distances = np.maximum(longest * _on_ladder(distances / longest), given.least)
        return replace(given, natural=natural, stiffening=_on_ladder(stiffness / natural), distances=distances)

    def followed(self, given: Parameters, state: State, moduli: np.ndarray) -> Parameters:
        """Those for any iterate, with new wedges and softer partners; the given ones if there are none."""
        boundary, placement = self._boundary, state.placement
        if not state.count:
            return given
        natural, closed = self._natural(placement, moduli), self.closed(placement, state.found.supported)
        is_stale = (natural * _TOO_SOFT < given.natural) | (closed > given.closed).any(axis=1)
        if not on_any_rank(boundary.comm, is_stale[state.contacts.names[:, FACET]].any()):
            return given
        return replace(given, natural=natural, closed=np.maximum(closed, given.closed))

    def stiffened(self, given: Parameters, state: State) -> Parameters:
        """Those for the multipliers of any iterate; the given ones unless a confined body is far stiffer than they."""
        boundary, placement = self._boundary, state.placement
        if not state.count or given.distances is None:
            return given
        means = self._demands(given, state)[1]
        if not on_any_rank(boundary.comm, (means > _DEEP * given.stiffness * boundary.sizes).any()):
            return given
        bearing = _PENETRATIONS * placement.greatest(means, _PLATEAU) / self._longest(placement, _LONGEST)
        stiffness = np.minimum(bearing, _MOST_STIFFENING * given.natural)
        if not on_any_rank(boundary.comm, (stiffness > _TOO_SOFT * given.stiffness).any()):
            return given
        return replace(given, stiffening=np.maximum(_on_ladder(stiffness / given.natural), given.stiffening))

    def _least_gap(self, placement: Placement) -> float:
        """The least that the check can prove, with some room."""
        boundary = self._boundary
        box, degree = global_box(boundary.comm, placement.surface.points), boundary.y.degree
        basis = simplex(boundary.dim, degree * (2 if len(boundary.shape.corners) == 4 else 1))
        return _CLEAR * round_off(basis, float(abs(box).max()), float(np.ptp(box, axis=0).max()))

    def provable(self, placement: Placement) -> np.ndarray:
        """For each facet, a gap that the check can prove, however curved the surfaces are."""
        return np.maximum(_PROVABLE * self._boundary.sizes, self._least_gap(placement))

    def repaired(
        self, given: Parameters, placement: Placement, faulty: np.ndarray, depths: np.ndarray
    ) -> Parameters | None:
        """With longer distances round the faulty facets, which overlap by these depths; None at the longest."""
        boundary, distances = self._boundary, given.distances
        assert distances is not None
        # The collocation points, which begin at a share of the distance, must come between the surfaces.
        least = self._least_gap(placement)
        # The square keeps the second repair small too, and still spans all the way to a curved gap in four.
        gaps = np.clip(given.least**2 / least, least, self.provable(placement))
        wanted = np.maximum(_LONGER * distances, distances + depths / _COLLOCATION_SHARE) + gaps
        wanted = np.minimum(placement.greatest(faulty * wanted, _PLATEAU), self._longest(placement, _LONGEST_REPAIRED))
        if not on_any_rank(boundary.comm, (faulty & (wanted > distances)).any()):
            return None
        margins = given.margins * np.where((wanted > distances) & (distances > given.least), _LONGER, 1.0)
        return replace(
            given, distances=np.maximum(distances, wanted), least=np.maximum(given.least, wanted), margins=margins
        )

    def is_inflated(self, repaired: Parameters, last: Parameters) -> bool:
        """Whether a repair has made the distances longer by far than the load asks for."""
        assert repaired.distances is not None
        assert last.distances is not None
        floor = _INFLATED * (last.distances / last.margins + _PROVABLE * self._boundary.sizes)
        is_inflated = (repaired.least > last.least) & (last.distances > 0) & (repaired.distances > floor)
        return on_any_rank(self._boundary.comm, is_inflated.any())
