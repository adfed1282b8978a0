"""The coefficients of friction, as users give them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from dolfinx.mesh import MeshTags

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.meshes.cells import cell_facets
from cn_dolfinx.obstacles.shapes import Obstacle
from cn_dolfinx.obstacles.values import present_number
from cn_dolfinx.terms.surface.detection.neighbours import Neighbours
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, OTHER, RIGID

_DEFAULT = "default"


def _coefficient(value: Any) -> float:
    if (number := present_number("The coefficient of friction", value)) < 0:
        raise ValueError(f"The coefficient of friction must not be negative, but it is {number}.")
    return number


class Coefficients:
    """An obstacle's own coefficient comes first, then the least of the tagged facets', then the default. Collective.

    Attributes:
        values: Those given, in their order, at the last :meth:`read`.
        numbers: Likewise, with None for those that can change.
    """

    def __init__(self, boundary: Boundary, obstacles: tuple[Obstacle, ...], given: Any) -> None:
        self._boundary, self._obstacles = boundary, obstacles
        self._given = dict(given) if isinstance(given, Mapping) else {_DEFAULT: given}
        tagged = [key for key in self._given if isinstance(key, tuple)]
        facets = cell_facets(boundary.y.mesh)[boundary.cells, boundary.sides] if tagged else boundary.cells
        with collective(boundary.comm):
            for key in self._given:
                self._require_key(key)
        self._rows = {key: np.isin(facets, key[0].find(key[1])) for key in tagged}
        for key, rows in self._rows.items():
            if not boundary.comm.allreduce(int(rows.sum())):
                raise ValueError(f"friction names the tag {key[1]}, which no facet of the boundary has.")
        self.numbers = [float(each) if isinstance(each, Real) else None for each in self._given.values()]
        self.read()

    def _require_key(self, key: Any) -> None:
        mesh = self._boundary.y.mesh
        if isinstance(key, Obstacle):
            if key not in self._obstacles:
                raise ValueError(f"friction names a {type(key).__name__} that is not among the obstacles.")
        elif isinstance(key, tuple) and len(key) == 2 and isinstance(key[0], MeshTags):
            if key[0].dim != mesh.topology.dim - 1:
                raise ValueError(f"friction needs tags of facets, not of entities of the dimension {key[0].dim}.")
        elif key != _DEFAULT:
            raise TypeError(f'A key of friction must be an obstacle, (facet_tags, value) or "default", not {key!r}.')

    def read(self) -> None:
        """Take the present values of the constants."""
        with collective(self._boundary.comm):
            values = {key: _coefficient(value) for key, value in self._given.items()}
        self.values, self._default = list(values.values()), values.get(_DEFAULT, 0.0)
        self._of_obstacles = np.array([np.nan, *(values.get(each, np.nan) for each in self._obstacles)])
        self._of_facets = np.full(len(self._boundary), np.nan)
        for key, rows in self._rows.items():
            self._of_facets[rows] = np.fmin(self._of_facets[rows], values[key])

    def of(self, near: Neighbours, names: np.ndarray) -> np.ndarray:
        """For each contact."""
        of_facets, of_obstacles = near.extended(self._of_facets), self._of_obstacles[np.abs(names[:, RIGID])]
        tagged = np.fmin(of_facets[names[:, FACET]], of_facets[names[:, OTHER]])
        return np.nan_to_num(np.where(np.isnan(of_obstacles), tagged, of_obstacles), nan=self._default)
