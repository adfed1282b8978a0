"""The life of the fluid from one solve to the next: its pressure, and what is wet."""

from typing import Any

import numpy as np

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.obstacles.values import present_number
from cn_dolfinx.terms.fluid.front import Front
from cn_dolfinx.terms.fluid.load import FollowerLoad
from cn_dolfinx.terms.fluid.network import Network
from cn_dolfinx.terms.fluid.sealing import Wet
from cn_dolfinx.terms.fluid.supports import barred_facets
from cn_dolfinx.terms.surface.term import SurfaceContact


class Fluid:
    """Methods are collective.

    Attributes:
        source: The keys of the facets on which it starts.
        wet: It is replaced, never changed.
    """

    def __init__(self, contact: SurfaceContact, pressure: Any, source: np.ndarray) -> None:
        self.contact, self._given, self.source = contact, pressure, source
        self._front: Front | None = None
        self._pressure = self._read()
        self.wet = self._before = Wet(self._free_source(contact.boundary.joints.hidden), source[:0])
        self._load: tuple[Any, Wet, float, FollowerLoad] | None = None

    def _read(self) -> float:
        with collective(self.contact.boundary.comm):
            if (pressure := present_number("pressure", self._given)) < 0:
                raise ValueError(f"pressure must not be negative, but it is {pressure:g}. A fluid cannot pull.")
        return pressure

    def _free_source(self, barred: np.ndarray) -> np.ndarray:
        if not len(source := np.setdiff1d(self.source, barred)):
            raise ValueError(
                "The fluid starts on no facet: all those in `where` are excluded, tied, periodic or held by a support. "
                "Mark a part of the free surface."
            )
        return source

    @property
    def pressure(self) -> float:
        """That at the start of the solve, or outside of one the present value."""
        return self._read() if self._front is None else self._pressure

    def load(self) -> FollowerLoad:
        """On the present wet set."""
        boundary, pressure, kept = self.contact.boundary, self.pressure, self._load
        if kept is None or kept[0] is not boundary or kept[1] is not self.wet or kept[2] != pressure:
            kept = boundary, self.wet, pressure, FollowerLoad(boundary, pressure * self.wet.loaded(boundary))
        self._load = kept
        return kept[3]

    def begin(self, fixed: np.ndarray) -> None:
        """Start a solve in which Dirichlet conditions fix these owned dofs of the function that holds y."""
        self._before, self._pressure, boundary = self.wet, self._read(), self.contact.boundary
        barred = barred_facets(boundary, boundary.y.embedding.own(fixed))
        self._front = Front(Network(boundary.y.mesh, boundary.joints, barred), self._free_source(barred))
        self.wet = self._front.first(boundary, self.contact.present_forces().state, self.wet)

    def update(self, is_balanced: bool) -> bool:
        """Near an equilibrium, move the front, and tell whether the load has changed."""
        if (forces := self.contact.iterate_forces()) is None:
            raise ValueError("The contact of a FluidPressure must be in the same problem: penalty=[contact, fluid].")
        if not is_balanced or self._front is None:
            return False
        last, self.wet = self.wet, self._front.moved(self.contact.boundary, forces.state, self.wet, self._pressure)
        return self._pressure > 0 and self.wet.fingerprint() != last.fingerprint()

    def return_to(self, wet: Wet) -> None:
        """End any solve, with this wet set."""
        self.wet, self._front = wet, None

    def roll_back(self) -> None:
        """Go back to the state before :meth:`begin`."""
        self.return_to(self._before)
