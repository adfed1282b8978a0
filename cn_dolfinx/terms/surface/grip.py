"""Coulomb's law as a potential, for one choice of the places in contact, their normals and their normal forces.

With the trial stretch s, the stiffness k and the bound b = mu * (normal force), the force is -k s while k |s| <= b,
and -b s / |s| beyond.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cn_dolfinx.terms.surface.links import Links

_SLIPPING = 1 - 1e-6  # of the bound; a point that has slipped in the last solve is likely to go on


def across(vectors: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The tangential parts of vectors."""
    return vectors - np.vecdot(vectors, normals)[:, None] * normals


def over(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Quotients, which are 0 where the denominator is."""
    return np.divide(numerators, denominators, out=np.zeros(np.shape(numerators)), where=denominators != 0)


def looked_up(names: np.ndarray, values: np.ndarray, wanted: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The values of the wanted ones among sorted names."""
    if not len(names):
        return missing
    places = np.searchsorted(names, wanted).clip(max=len(names) - 1)
    return np.where((names[places] == wanted).reshape(-1, *[1] * (values.ndim - 1)), values[places], missing)


@dataclass(frozen=True)
class Grip:
    """One row for each own point and what it touches.

    Attributes:
        links: The two places, and the normal.
        names: Sorted; they do not depend on the ranks.
        shifts: The stretch, less the tangential part of the link's offset.
        springs: k.
        bounds: b.
        guesses: The force over -b that the last Newton step has foreseen.
        round_off: A stretch that cannot be told from 0; negative without friction, where even a point at rest slips.
    """

    links: Links
    names: np.ndarray
    shifts: np.ndarray
    springs: np.ndarray
    bounds: np.ndarray
    guesses: np.ndarray
    round_off: np.ndarray


class Shear:
    """A grip at some coefficients of the own facets. Collective."""

    def __init__(self, grip: Grip, facets: np.ndarray) -> None:
        self.grip, self.facets = grip, facets
        self.stretches = across(grip.links.offsets(facets), grip.links.normals) + grip.shifts
        self._lengths = np.linalg.norm(self.stretches, axis=1)
        self._sizes = np.minimum(grip.springs * self._lengths, grip.bounds)
        self.forces = -over(self._sizes, self._lengths)[:, None] * self.stretches

    @property
    def slips(self) -> np.ndarray:
        """The parts of the stretches that are not elastic."""
        return (self._lengths - self._sizes / self.grip.springs).clip(min=0)

    @property
    def energy(self) -> float:
        """On this rank."""
        return float((self._sizes * (self._lengths - self._sizes / self.grip.springs / 2)).sum())

    @cached_property
    def gradient(self) -> np.ndarray:
        """In the owned dofs. Collective."""
        return self.grip.links.dof_forces(-self.forces)

    @cached_property
    def stiffness(self) -> np.ndarray:
        """The second derivative ``(rows, 3, 3)`` in s, once the guesses are right.

        Until then a guess takes the place of one factor s / |s|, as in the primal-dual Newton method of Chan, Golub and
        Mulet. That brings a point back to rest after it has overshot, where the exact derivative would be 0.
        """
        grip, normals = self.grip, self.grip.links.normals
        plane = np.eye(3) - normals[:, :, None] * normals[:, None]
        slipping = (grip.springs * self._lengths >= _SLIPPING * grip.bounds) & (self._lengths > grip.round_off)
        along = grip.guesses[:, :, None] * over(self.stretches, self._lengths[:, None])[:, None]
        sliding = over(grip.bounds, self._lengths)[:, None, None] * (plane - (along + along.swapaxes(1, 2)) / 2)
        return np.where(slipping[:, None, None], sliding, grip.springs[:, None, None] * plane)
