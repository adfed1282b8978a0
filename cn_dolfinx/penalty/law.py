"""The parameters of the pair function rho(rho(g(r)) - rho(g(d / eps)))."""

from dataclasses import dataclass

import numpy as np

from cn_dolfinx.penalty.tree import Rule

_NO_TABLE = np.empty((0, 4))
Shape = tuple[float, float, bool, float, int]


@dataclass(frozen=True)
class Law:
    """Everything that defines the pair function, for a reference distance r and a deformed distance d."""

    eps: float
    smoothing: float
    max_distance: float = np.inf
    maximum_norm: bool = False
    g: int = 1

    @property
    def rule(self) -> Rule:
        """What the search needs."""
        return self.eps, self.max_distance, self.maximum_norm

    @property
    def shape(self) -> Shape:
        """What the kernel needs: the rule, the smoothing, and the power in g."""
        return *self.rule, self.smoothing, self.g

    def table(self, pairs: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _NO_TABLE
