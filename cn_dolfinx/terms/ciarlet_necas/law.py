"""The parameters of the pair function rho(rho(g(r)) - rho(g(d / eps)))."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cn_dolfinx.search.tree import Rule

_NO_TABLE = np.empty((0, 4))
Shape = tuple[float, float, bool, float, int]
Real = Callable[[np.ndarray], np.ndarray]


class Profile:
    """The function g, with two derivatives.

    Attributes:
        power: 1 or 2 for the powers of t that the kernel knows, and 0 for a function of the user's.
    """

    def __init__(self, g: Any) -> None:
        self.power = g if not isinstance(g, bool) and isinstance(g, int) and g in (1, 2) else 0
        self._derivatives: tuple[Real, Real] | None = None
        if self.power:
            self.value: Real = lambda t: t**g
        elif callable(g):
            self.value = g
        elif isinstance(g, tuple) and len(g) == 3 and all(map(callable, g)):
            self.value, self._derivatives = g[0], g[1:]
        else:
            raise TypeError(f"g must be 1 (for t), 2 (for t^2), a function, or a tuple (g, g', g''), not {g!r}.")

    def _slope(self, t: np.ndarray) -> np.ndarray:
        # A complex step has no cancellation, so this is exact to round-off.
        return np.imag(self.value(t * (1 + 1e-20j))) / (1e-20 * t)

    def derivatives(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g' and g'' at t > 0."""
        if self._derivatives:
            return self._derivatives[0](t), self._derivatives[1](t)
        return self._slope(t), (self._slope(t * (1 + 1e-5)) - self._slope(t * (1 - 1e-5))) / (2e-5 * t)

    def require_valid(self, length: float) -> None:
        """Raise unless g starts at 0, increases, and has the derivatives that we find, up to a length."""
        t = length * np.arange(98) / 97
        try:
            values = np.asarray(self.value(t), dtype=float).reshape(t.shape)
        except (TypeError, ValueError) as error:
            raise TypeError(f"g must map a NumPy array to one of the same shape, but: {error}") from error
        if not (np.isfinite(values).all() and values[0] == 0 and values[1] > 0 and (np.diff(values) >= 0).all()):
            raise ValueError(f"g must be finite and increasing on [0, {length:.3g}], with g(0) = 0.")
        t, values = t[1:], values[1:]
        differences = (self.value(t * (1 + 1e-6)) - self.value(t * (1 - 1e-6))) / (2e-6 * t)
        try:
            right = (abs(self.derivatives(t)[0] - differences) <= 1e-4 * (differences + values / t)).mean() > 0.95
        except (TypeError, ValueError):
            right = False
        if not right:
            raise ValueError(
                "The derivative of g disagrees with its differences. A single function must accept complex arrays, "
                "as NumPy's analytic functions do; otherwise pass the tuple (g, g', g'')."
            )


@dataclass(frozen=True)
class Law:
    """Everything that defines the pair function, for a reference distance r and a deformed distance d."""

    eps: float
    smoothing: float
    max_distance: float
    maximum_norm: bool
    g: Profile

    @property
    def rule(self) -> Rule:
        """What the search needs."""
        return self.eps, self.max_distance, self.maximum_norm

    @property
    def shape(self) -> Shape:
        """What the kernel needs: the rule, the smoothing, and the power in g."""
        return *self.rule, self.smoothing, self.g.power

    def table(self, pairs: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """For a g of the user's, each pair's g(r), and g with two derivatives at d / eps."""
        if self.g.power or not len(pairs):
            return _NO_TABLE
        order = np.inf if self.maximum_norm else 2
        r, d = (np.linalg.norm(z[:, pairs[:, 0]] - z[:, pairs[:, 1]], order, axis=0) for z in (x, y))
        r, t = np.minimum(r, self.max_distance), d / self.eps
        table = np.empty((len(pairs), 4))
        table[:, 0], table[:, 1] = self.g.value(r), self.g.value(t)
        table[:, 2], table[:, 3] = self.g.derivatives(np.maximum(t, 1e-6 * r))
        if not np.isfinite(table).all():
            raise ValueError("g, or a derivative of it, is NaN or infinite at a distance that occurs.")
        return table
