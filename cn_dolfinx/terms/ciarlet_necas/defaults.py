"""Completes the user's arguments with values that follow from the mesh."""

from dataclasses import dataclass

import numpy as np

from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.terms.ciarlet_necas.law import Law, Profile
from cn_dolfinx.terms.ciarlet_necas.resolution import Resolution
from cn_dolfinx.terms.ciarlet_necas.tuning import Settings, Tuner

_PLAIN_WEIGHT = 1.0  # with the default beta, it suits lengths and moduli near 1


@dataclass(frozen=True)
class Arguments:
    """Those of ``CiarletNecas``, checked. None stands for one that was left out."""

    eps: float | None
    beta: float | None
    weight: float | None
    smoothing: float | None
    quadrature: int | None
    max_distance: float | None
    maximum_norm: bool
    g: Profile


class Defaults:
    """A new penalty's parameters, for the mesh as it stands. Collective.

    Attributes:
        scale: The height of the pair function at the expected distance of contact.
    """

    def __init__(self, y: Deformation, given: Arguments) -> None:
        self._mesh, self._coordinates = y.mesh, y.mesh.geometry.x.copy()
        self.resolution = resolution = Resolution(y.mesh)
        cap = given.max_distance or (resolution.distance if given.eps is None else np.inf)
        with collective(y.comm):
            given.g.require_valid(min(cap, resolution.survey.diameter))
        distance = resolution.distance if cap == np.inf else cap
        self.scale = float(given.g.value(np.array([distance]))[0])
        eps = given.eps or resolution.default_eps(distance, given.quadrature)
        smoothing = self.scale / 2 if given.smoothing is None else given.smoothing
        self.law = Law(eps, smoothing, cap, given.maximum_norm, given.g)
        self.tuner = Tuner(resolution, self.law, y.dim)
        self.settings = Settings(
            eps,
            given.beta or resolution.default_beta(eps),
            _PLAIN_WEIGHT if given.weight is None else given.weight,
            given.quadrature or 1,
            eps * distance if given.eps is None and given.quadrature is None else np.inf,
        )

    def is_stale(self) -> bool:
        """Whether the mesh's coordinates have changed since."""
        return on_any_rank(self._mesh.comm, not np.array_equal(self._coordinates, self._mesh.geometry.x))
