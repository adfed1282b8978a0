"""The thin elastic layer that stands between surfaces in contact, and how it follows the load.

Under a pressure p, a layer of width delta and stiffness kappa leaves the gap delta - p / kappa. So kappa comes from
the softer side, and delta from the pressure found: wide enough to leave a gap, and no wider.
"""

from dataclasses import dataclass, replace

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.parallel import on_any_rank
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.detection import COUNT, FACET, POINT, RIGID
from cn_dolfinx.terms.surface.placement import Placement
from cn_dolfinx.terms.surface.rest import Rest
from cn_dolfinx.terms.surface.state import State
from cn_dolfinx.terms.surface.wedges import INSET

WIDEST = 0.005  # of a cell, which leaves room below the 1% that is promised
_WIDEST_MENDED = 0.0095
_STIFFNESS = 600  # shear moduli a cell: the layer gives as much as 1/240 of a cell of the body
_SHEAR_PER_SECANT = 0.35  # just under mu / E, so that only a confined material gets a stiffer layer
_LEAST_STRAIN = 1e-8  # a smaller one may be round-off, as where unloaded surfaces touch, and tells no stiffness
_WIDTHS = 2.5  # times the squeeze, which leaves 60% of the width as the gap
_GUARD_SHARE = 0.3  # of the width; between smooth surfaces the guards stay idle, and the pressure even
_WEDGE_SHARE = 0.5  # likewise, so that they bear before a Gauss point next to the tip finds its layer too narrow
_GUARD_AREA = {2: 1 / 2, 3: 1 / 12}  # of a facet, so that the guards together are as stiff as the Gauss points
_TOO_NARROW, _TOO_WIDE = 1.6, 1.6  # the factors by which the width may be off before it is set again
_TOO_SOFT, _TOO_STIFF = 2.0, 4.0  # likewise for the stiffness
_MOST_STIFFENING = 100.0  # at a time
_UNBEARABLE = 1e3  # cells by which a layer of the natural stiffness would give; no solid bears such a pressure
_PATIENCE = 4  # adaptations; an ordinary solve needs one or two
_PLATEAU = 3  # cells over which the greatest pressure sets the width, so that it is even, and ahead of a moving contact
_LEAST_TAPER = 0.02  # about the distance of the first Gauss point of an edge from the tip of a wedge
_LEAST_IN_FACES = 0.002  # likewise in a triangle
_SINKING, _STIFFER = 0.05, 10.0  # a facet that goes on sinking below this share of a cell gets a stiffer layer
_DEEPER, _SINGLE_POINT = 1.05, 1 / 3  # the growth of a depth that counts as sinking, and the weight of one point
_SAG, _GREATEST_SAG = 3.0, 0.05  # times the overlap of the Gauss points, and of a cell
_WIDER = 3.0  # where the check has found surfaces to meet between their points
_INFLATED = 10.0  # times the width for the load; the gap then changes forces by some percent on a coarse mesh
SOFTER = 30  # while the contact is being found; the layer then gives as much as 1/8 of a cell
_ROUGH = 0.05  # of a cell; an iterate with a point this deep is far from the solution
_PROVABLE = 1e-7  # of a cell; the check resolves this gap


@dataclass(frozen=True)
class Setting:
    """The layer on each own facet.

    Attributes:
        natural: The stiffness that the material and the cells suggest, and ``stiffening`` the factor on it.
        widths: The gap at which the pressure begins; None before the first solve.
        margins: A factor on the width that the pressure asks for, and ``least`` a bound on the result.
        hinges: 1 at the corners ``(facets, corners)`` where the gap cannot open, towards which the layer tapers: the
            tip of a wedge, or a contact that Dirichlet conditions pin.
        sags: How far the guards stand back while the layer is too narrow for its load. At flush sides, a guard that has
            sunk in with the Gauss points would be pushed out sideways.
        is_soft: Whether the layer is far softer than all this says, as the contact is still being found.
    """

    natural: np.ndarray
    stiffening: np.ndarray
    widths: np.ndarray | None
    margins: np.ndarray
    least: np.ndarray
    hinges: np.ndarray
    sags: np.ndarray
    is_soft: bool = False

    @property
    def stiffness(self) -> np.ndarray:
        """The pressure for a unit squeeze."""
        return self.natural * self.stiffening / (SOFTER if self.is_soft else 1)

    def unloaded(self) -> "Setting":
        """With no width. Surfaces then overlap a little, but at nearly the right pressure under any load."""
        return replace(self, widths=np.zeros(len(self.natural)))

    def is_used(self) -> np.ndarray:
        """Whether a load has left its mark on each facet."""
        return (self.widths != 0) | (self.stiffening != 1) | (self.margins != 1)

    def table(self) -> np.ndarray:
        """What a checkpoint keeps: ``natural``, ``stiffening``, ``widths``, ``margins`` and ``hinges`` as columns."""
        assert self.widths is not None
        return np.column_stack([self.natural, self.stiffening, self.widths, self.margins, self.hinges])

    def with_table(self, table: np.ndarray) -> "Setting":
        """The reverse of :meth:`table`."""
        natural, stiffening, widths, margins = table[:, :4].T
        return replace(
            self, natural=natural, stiffening=stiffening, widths=widths, margins=margins, hinges=table[:, 4:]
        )


class Layer:
    """Proposes settings, and gives their values at the points. Methods are collective."""

    def __init__(self, boundary: Boundary, rest: Rest, gap: float, level: int) -> None:
        self._boundary, self._rest, self._gap = boundary, rest, gap
        # Curved faces can cross between a tip and their first points. In a solid, guards on the angle prevent that.
        self._gauss, is_solid = boundary.weights.shape[1], boundary.dim == 3
        self._least_taper = np.full(len(boundary.shape.points), _LEAST_TAPER * (1 if is_solid else _WIDER**level))
        if is_solid:
            self._least_taper[: self._gauss] = _LEAST_IN_FACES

    def natural(self, placement: Placement, moduli: np.ndarray) -> np.ndarray:
        """The stiffness for facets with these shear moduli, from the softer and coarser of the sides."""
        return -placement.greatest(-_STIFFNESS * moduli / self._boundary.sizes, 2)

    def hinges(self, placement: Placement, pinned: np.ndarray | float = 0.0) -> np.ndarray:
        """See :class:`Setting`."""
        return (self._boundary.vertex_sums(placement.wedge_corners() + pinned) > 0).astype(float)

    def first(self, placement: Placement, moduli: np.ndarray) -> Setting:
        """For a load that is not known."""
        ones = np.ones(len(moduli))
        return Setting(self.natural(placement, moduli), ones, None, ones, 0 * ones, self.hinges(placement), 0 * ones)

    def _widest(self, placement: Placement, share: float) -> np.ndarray:
        return np.minimum(-placement.greatest(-share * self._boundary.sizes, 2), self._gap)

    def _tapers(self, setting: Setting) -> np.ndarray:
        return np.maximum(1 - setting.hinges @ self._boundary.shape.hats.T, self._least_taper)

    def _bare_widths(self, setting: Setting) -> np.ndarray:
        boundary = self._boundary
        if setting.widths is None:
            # The paper's rule, that two points keep a share of their distance at rest, leaves no force at rest.
            gaps = np.where(self._rest.offsets == 0, self._rest.gaps, 0).clip(min=0)
            widths = np.minimum(boundary.smoothed(np.minimum(WIDEST * boundary.sizes, self._gap)), gaps / 2)
        else:
            widths = boundary.smoothed(setting.widths) * self._tapers(setting)
        widths[:, self._gauss :] *= _GUARD_SHARE
        return widths

    def at_points(self, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
        """The width and the spring of each point."""
        boundary, gauss, offsets = self._boundary, self._gauss, self._rest.offsets
        widths = self._bare_widths(setting)
        widths[:, :gauss] += offsets[:, :gauss]
        widths[:, gauss:] -= (2 * (abs(offsets).max(axis=1) + boundary.round_off) + setting.sags)[:, None]
        guards = np.full(widths.shape[1] - gauss, _GUARD_AREA[boundary.dim])
        areas = np.column_stack([boundary.weights, np.outer(boundary.areas, guards)])
        # Both sides have points, and each bears half.
        return widths, areas / 2 / boundary.smoothed(1 / setting.stiffness) / self._tapers(setting)

    def in_wedges(self, setting: Setting) -> tuple[np.ndarray, np.ndarray]:
        """The same for each facet's guards on an angle, each of which stands for the taper over the whole facet."""
        widths = 0 * setting.natural if setting.widths is None else setting.widths
        return INSET * _WEDGE_SHARE * widths, _GUARD_AREA[3] * self._boundary.areas / 2 * setting.stiffness / INSET**2

    def _demands(self, setting: Setting, state: State) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each facet: the pressure that its width must bear, its mean pressure, and whether it is too narrow."""
        boundary, contacts = self._boundary, state.contacts
        round_off = boundary.round_off[contacts.names[:, FACET]]
        pressed = (state.squeezes > round_off) & (contacts.numbers[:, COUNT] > 0)
        at = facets, points = contacts.names[pressed, FACET], contacts.names[pressed, POINT]
        narrow = np.zeros(len(boundary), dtype=bool)
        narrow[facets[_WIDTHS * state.squeezes[pressed] > _TOO_NARROW * self._bare_widths(setting)[at]]] = True
        squeezes = state.squeezes[pressed] / np.where(points < self._gauss, 1.0, _GUARD_SHARE)
        stiffness = 1 / boundary.smoothed(1 / setting.stiffness)
        borne = state.forces * np.where(contacts.names[:, RIGID] == 0, 2, 1)
        means = np.bincount(contacts.names[:, FACET], borne, len(boundary)) / boundary.areas
        peaks = means.copy()
        np.maximum.at(peaks, facets, squeezes * stiffness[at] / self._tapers(setting)[at])
        if (wedges := state.wedges) is not None:
            facets = wedges.contacts.names[:, FACET]
            squeezes = np.where(wedges.squeezes > boundary.round_off[facets], wedges.squeezes, 0.0)
            narrow[facets[_WIDTHS * squeezes > _TOO_NARROW * self.in_wedges(setting)[0][facets]]] = True
            np.maximum.at(peaks, facets, squeezes / (INSET * _WEDGE_SHARE) * setting.stiffness[facets])
        return peaks, means, narrow

    def balanced(self, setting: Setting, state: State, moduli: np.ndarray, adaptations: int) -> Setting:
        """The setting for the forces of a state near equilibrium; the given one if it still serves.

        After many ``adaptations`` in one solve the layer only grows stiffer, and may stay wider, so that they end.
        """
        boundary, placement = self._boundary, state.placement
        assert setting.widths is not None
        peaks, means, narrow = self._demands(setting, state)
        if on_any_rank(boundary.comm, (peaks > _UNBEARABLE * setting.natural * boundary.sizes).any()):
            raise ConvergenceError(
                "The contact pressure grows without bound. Either the Dirichlet data force an overlap, or a sharp "
                "corner or fold bears it on one point, and needs rounding or a finer mesh."
            )
        pressures = _WIDTHS * placement.greatest(peaks, _PLATEAU)
        means, strains = placement.greatest(means, _PLATEAU), placement.greatest(boundary.strains(), _PLATEAU)
        natural, widest, old = (
            self.natural(placement, moduli),
            self._widest(placement, WIDEST),
            setting.natural * setting.stiffening,
        )
        secant = _SHEAR_PER_SECANT * means / np.maximum(strains, _LEAST_STRAIN)
        confined = np.minimum(self.natural(placement, secant), _MOST_STIFFENING * old)
        stiffness = np.maximum.reduce(
            [natural, confined, setting.margins * _WIDTHS * placement.greatest(peaks, 1) / widest]
        )
        stiffness = np.maximum(stiffness, old) if adaptations > _PATIENCE else stiffness
        widths = np.maximum(np.minimum(setting.margins * pressures / stiffness, widest), setting.least)
        wide = setting.widths > _TOO_WIDE ** max(adaptations - _PATIENCE, 1) * widths + boundary.round_off
        unfit = (old * _TOO_SOFT < stiffness) | (old > _TOO_STIFF * stiffness)
        is_wrong = narrow | (setting.sags > 0) | ((peaks > 0) & (wide | unfit))
        if not on_any_rank(boundary.comm, setting.is_soft or is_wrong.any()):
            return setting
        if adaptations > _PATIENCE:
            widths = np.where(
                placement.greatest(1.0 * (wide & (peaks > 0)), _PLATEAU) > 0, widths, np.maximum(widths, setting.widths)
            )
        return replace(
            setting, natural=natural, stiffening=stiffness / natural, widths=widths, sags=0 * widths, is_soft=False
        )

    def softened(self, setting: Setting, state: State) -> Setting:
        """A soft layer for an iterate that is far off, on which Newton's steps are longer; else the given one."""
        is_rough = on_any_rank(self._boundary.comm, (state.gaps.min(axis=1) < -_ROUGH * self._boundary.sizes).any())
        return replace(setting, is_soft=True) if is_rough and not setting.is_soft else setting

    def depths(self, state: State) -> np.ndarray:
        """How far each facet has sunk into another part. One point counts less, as a wild step may put it there."""
        return np.maximum(-np.median(state.gaps[:, : self._gauss], axis=1), -state.gaps.min(axis=1) * _SINGLE_POINT)

    def followed(
        self, setting: Setting, state: State, moduli: np.ndarray, last_depths: np.ndarray, pinned: np.ndarray
    ) -> Setting:
        """The setting for any iterate: with new wedges, softer partners, and points that sink; else the given one."""
        boundary, placement = self._boundary, state.placement
        if not state.count:
            return setting
        active = np.isin(np.arange(len(boundary)), state.contacts.names[:, FACET])
        natural, hinges = self.natural(placement, moduli), np.maximum(self.hinges(placement, pinned), setting.hinges)
        depths = self.depths(state)
        sinking = (depths > np.maximum(_SINKING * boundary.sizes, _DEEPER * last_depths)) & (
            last_depths > _SINKING / 2 * boundary.sizes
        )
        stale = (natural * _TOO_SOFT < setting.natural) | (hinges > setting.hinges).any(axis=1) | sinking
        overlaps = placement.greatest(-np.median((state.gaps - self._rest.offsets)[:, : self._gauss], axis=1), 1)
        sagging = (overlaps > setting.sags + boundary.round_off) & (setting.sags < _GREATEST_SAG * boundary.sizes)
        is_guarded = np.isin(
            np.arange(len(boundary)), state.contacts.names[state.contacts.names[:, POINT] >= self._gauss, FACET]
        )
        if not on_any_rank(boundary.comm, ((stale & active) | (sagging & is_guarded)).any()):
            return setting
        stiffer = placement.greatest(np.where(sinking, _STIFFER, 1.0), _PLATEAU)
        sags = np.maximum(setting.sags, np.minimum(_SAG * overlaps, _GREATEST_SAG * boundary.sizes))
        return replace(setting, natural=natural, hinges=hinges, sags=sags, stiffening=setting.stiffening * stiffer)

    def mended(self, setting: Setting, placement: Placement, faulty: np.ndarray, depths: np.ndarray) -> Setting | None:
        """With a wider layer round the faulty facets, which overlap by these depths; None if it is at its widest."""
        boundary, widths = self._boundary, setting.widths
        assert widths is not None
        # The guards, which begin at a share of the width, must come between the surfaces.
        wanted = np.maximum(_WIDER * widths, widths + depths / _GUARD_SHARE) + _PROVABLE * boundary.sizes
        wanted = np.minimum(placement.greatest(faulty * wanted, _PLATEAU), self._widest(placement, _WIDEST_MENDED))
        if not on_any_rank(boundary.comm, (faulty & (wanted > widths)).any()):
            return None
        margins = setting.margins * np.where((wanted > widths) & (widths > setting.least), _WIDER, 1.0)
        return replace(
            setting, widths=np.maximum(widths, wanted), least=np.maximum(setting.least, wanted), margins=margins
        )

    def is_inflated(self, mended: Setting, last: Setting) -> bool:
        """Whether mending has made the layer wider by far than the load asks for."""
        assert mended.widths is not None
        assert last.widths is not None
        floor = _INFLATED * (last.widths / last.margins + _PROVABLE * self._boundary.sizes)
        return on_any_rank(
            self._boundary.comm, ((mended.least > last.least) & (last.widths > 0) & (mended.widths > floor)).any()
        )
