"""Coulomb's law by return mapping, on plain arrays with a row for each contact pair.

The trial force is the one that would act if the point stuck. If it exceeds the bound b = mu * (normal force), the
point slips, and the force is scaled back to b.

Newton's method uses Alart and Curnier's augmented form, which has the same solutions. It decides between stick and
slip by a mean of the trial force and of the multiplier, the force that the last step has foreseen.
"""

from functools import cached_property

import numpy as np

_SLIPPING = 1 - 1e-6  # of the bound; a point that has slipped in the last increment is likely to go on


def tangential(vectors: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The parts of vectors in the tangent planes."""
    return vectors - np.vecdot(vectors, normals)[:, None] * normals


def over(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """Quotients, which are 0 where the denominator is."""
    return np.divide(numerators, denominators, out=np.zeros(np.shape(numerators)), where=denominators != 0)


class ReturnMap:
    """Takes trial forces ``(pairs, dim)`` and bounds.

    Args:
        trials: Tangential.
        bounds: b.
        least: A force that cannot be told from 0, so that a point with no load sticks; negative without friction.
        multipliers: Over b.
        weight: That of the trial force in the mean; 1 gives the plain law.
    """

    def __init__(
        self,
        trials: np.ndarray,
        bounds: np.ndarray,
        least: np.ndarray,
        multipliers: np.ndarray | float = 0.0,
        weight: float = 1.0,
    ) -> None:
        self.trials, self.bounds, self._weight = trials, bounds, weight
        means = weight * trials + (1 - weight) * bounds[:, None] * multipliers
        self._sizes = np.linalg.norm(means, axis=1)
        self.slips = (self._sizes >= _SLIPPING * bounds) & (self._sizes > weight * least)
        self.directions = over(means, self._sizes[:, None])
        self.forces = np.minimum(self._sizes, bounds)[:, None] * self.directions

    @property
    def excess(self) -> np.ndarray:
        """By how much the trial force exceeds the bound: the slip times the stiffness of stick."""
        return (self._sizes - self.bounds).clip(min=0)

    @property
    def potential(self) -> np.ndarray:
        """A convex function of the trial force, whose derivative at a fixed bound is the force."""
        return (self._sizes**2 - self.excess**2) / (2 * self._weight)

    @cached_property
    def by_bound(self) -> np.ndarray:
        """The derivative of the force in the bound."""
        return self.slips[:, None] * self.directions

    def by_trial(self, normals: np.ndarray) -> np.ndarray:
        """That ``(pairs, dim, dim)`` in the trial force, once the multiplier has been eliminated."""
        ratios = np.where(self.slips, over(self.bounds, self._sizes).clip(max=1), 1.0)
        factors = ratios * self._weight / (1 - ratios * (1 - self._weight))
        plane = np.eye(normals.shape[1]) - normals[:, :, None] * normals[:, None]
        return factors[:, None, None] * (plane - self.by_bound[:, :, None] * self.by_bound[:, None])
