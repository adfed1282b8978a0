"""Sets and tightens the penalty's parameters, for ``solve(ensure_injective=True)``."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError
from cn_dolfinx.core.parallel import global_max, global_min
from cn_dolfinx.injectivity.check import Report
from cn_dolfinx.terms.ciarlet_necas.law import Law
from cn_dolfinx.terms.ciarlet_necas.resolution import GREATEST_EPS, RESOLVED, SPACINGS, Resolution

_CAPACITY = 3.0  # shear moduli of pressure that the penalty bears when two flat surfaces meet
_STIFFER = 10.0  # few attempts find the weight, and the gap hardly depends on it
_SHELLS = 64  # integrate the pair function to better than a percent
_NO_STIFFNESS = 1e-9  # of the greatest modulus: less than a gel beside steel, so round-off or a filler
_SAME_MODULUS = 1e-6  # relative; far above the rounding, which depends on the number of ranks
SHARP_CONTACT = "SurfaceContact(y) in place of CiarletNecas(y) also closes holes, notches, cracks and creases."


@dataclass(frozen=True)
class Settings:
    """All that can change in a penalty.

    Attributes:
        order: The least points an axis in any cell.
        reach: The cells have the points to resolve this reach; inf if only ``order`` counts.
        tuned: Whether the weight comes from the body's stiffness.
        least_modulus: That of the softest cell when it was tuned; None if unknown, as in an older checkpoint.
        total_modulus: The sum over all cells then, which tells a change in the stiffer ones.
    """

    eps: float
    beta: float
    weight: float
    order: int
    reach: float
    tuned: bool = False
    least_modulus: float | None = None
    total_modulus: float | None = None

    def suits(self, least: float, total: float) -> bool:
        """Whether these settings were tuned for a body with such moduli, as far as is known."""
        pairs = (self.least_modulus, least), (self.total_modulus, total)
        return self.tuned and all(old is None or math.isclose(old, new, rel_tol=_SAME_MODULUS) for old, new in pairs)


class Tuner:
    """Proposes settings. All methods are collective."""

    def __init__(self, resolution: Resolution, law: Law, dim: int) -> None:
        self._resolution, self._law, self._dim = resolution, law, dim
        self._distance = min(resolution.distance, law.max_distance)

    def orders(self, settings: Settings) -> np.ndarray:
        """The points an axis in each owned cell."""
        return np.maximum(self._resolution.orders(settings.reach), settings.order)

    def capacity(self, settings: Settings) -> float:
        """The pressure between two flat surfaces that meet: the pair function, integrated over y - y'."""
        t = (np.arange(_SHELLS) + 0.5) / _SHELLS * self._distance

        def ramp(values: np.ndarray) -> np.ndarray:
            bent = np.clip(values, 0, self._law.smoothing)
            return np.maximum(values, 0) - bent + bent**2 / max(2 * self._law.smoothing, 1e-300)

        heights = ramp(self._law.g.value(np.append(t, self._distance)))
        shells = 2 * (self._dim - 1) * math.pi * t ** (self._dim - 1) * self._distance / _SHELLS
        return settings.weight * settings.eps**-settings.beta * float(ramp(heights[-1] - heights[:-1]) @ shells)

    def _with_eps(self, settings: Settings, eps: float) -> Settings:
        """Another eps, with the same capacity."""
        return replace(settings, eps=eps, weight=settings.weight * (eps / settings.eps) ** settings.beta)

    def _resolved(self, settings: Settings, distance: float) -> Settings:
        """With more points, and if those would be too many a larger eps, for contact at a reference distance."""
        eps = max(settings.eps, min(self._resolution.least_reach / distance, GREATEST_EPS))
        reach = max(eps * distance, self._resolution.least_reach)
        return replace(self._with_eps(settings, eps), reach=min(settings.reach, reach))

    def moduli(self, cell_moduli: np.ndarray) -> tuple[float, float]:
        """The least shear modulus of the cells that have one, or 0, and the sum over them.

        The softer side of a contact limits its pressure. And a weight that is too low is noticed and raised, while one
        that is too high only makes the contact rough and the solve slow.
        """
        comm, moduli = self._resolution.comm, abs(cell_moduli[: len(self._resolution.survey.sizes)])
        moduli = moduli[np.isfinite(moduli)]
        moduli = moduli[moduli > _NO_STIFFNESS * global_max(comm, moduli)]
        total = comm.allreduce(float(moduli.sum()))
        return min(global_min(comm, moduli), total), total

    def prepared(self, settings: Settings, modulus: float, is_weight_given: bool) -> Settings:
        """Resolved, and with the weight for a body of this shear modulus. A higher weight of the user's stays."""
        new = settings
        if self._resolution.coverage(new.eps, self._law.max_distance, self.orders(new)) < RESOLVED * SPACINGS:
            new = self._resolved(new, self._distance)
        weight = float(_CAPACITY * modulus / self.capacity(replace(new, weight=1.0)))
        return replace(new, weight=max(weight, new.weight * is_weight_given) or 1.0, tuned=True)

    def tighter(self, settings: Settings, report: Report | None, is_in_contact: bool) -> Settings:
        """The next settings, after a solve that ended with this report, or was given up as too soft."""
        if report is not None and report.min_det <= 0:
            if is_in_contact and (wider := self._wider(settings)) is not None:
                return wider
            advice = (
                "The penalty cannot prevent that: the energy must resist compression there. "
                "Raise its quadrature degree, spread a point load, or refine the mesh."
                if report.witness
                else "No cell was found to be inverted. A finer mesh may let the check decide."
            )
            raise ConvergenceError(f"The result is {report}. {advice}" + f" {SHARP_CONTACT}" * is_in_contact)
        # Only an overlap on which the penalty acts can give way to a higher weight.
        if report is not None and report.injective is None and not (report.depth > 0 and is_in_contact):
            raise ConvergenceError(
                f"The result is {report}. No overlap is proved, so the penalty is not tightened. "
                f"A plain solve() accepts an undecided result. {SHARP_CONTACT}"
            )
        if report is not None and report.witness:
            distance = math.dist(*report.witness)
            if (finer := self._finer(settings, distance)) is None:
                raise ConvergenceError(
                    f"The result is {report}. These points start only {distance:.3g} apart, too close for the penalty "
                    "to act. Mesh the parts apart and start from a shifted u, round off the crease, or refine there. "
                    f"{SHARP_CONTACT}"
                )
            if finer != settings:
                return finer
        return replace(settings, weight=_STIFFER * settings.weight)

    def _finer(self, settings: Settings, distance: float) -> Settings | None:
        """Resolved for an overlap of points at this reference distance; None if the mesh cannot resolve that."""
        resolution, distance = self._resolution, min(distance, self._law.max_distance)
        if GREATEST_EPS * distance < resolution.least_reach / SPACINGS:
            return None
        before = self.orders(settings)
        spacing = global_max(resolution.comm, (resolution.survey.sizes / before)[resolution.survey.cells])
        return (
            settings if settings.eps * distance >= RESOLVED * SPACINGS * spacing else self._resolved(settings, distance)
        )

    def _wider(self, settings: Settings) -> Settings | None:
        """With a longer reach, which spreads the contact force; None if eps is at its greatest."""
        return self._with_eps(settings, min(2 * settings.eps, GREATEST_EPS)) if settings.eps < GREATEST_EPS else None
