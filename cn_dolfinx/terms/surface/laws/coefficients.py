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
from cn_dolfinx.terms.surface.geometry.columns import FACET, OTHER, OWN_S, RIGID, Contacts, S
from cn_dolfinx.terms.surface.geometry.shape import monomials

_DEFAULT = "default"
_ON_BORDER = 1e-6  # of a facet; a closest place on an edge or a corner is nearer to it


def _coefficient(value: Any) -> float:
    if (number := present_number("The coefficient of friction", value)) < 0:
        raise ValueError(f"The coefficient of friction must not be negative, but it is {number}.")
    return number


def _is_tagged(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and isinstance(key[0], MeshTags)


def _is_pair(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and all(_is_tagged(k) or isinstance(k, Obstacle) for k in key)


class Coefficients:
    """That of a pair of surfaces comes first, then an obstacle's, then the tagged facets', then the default.

    Of several of one rank, the least counts. Collective.

    Attributes:
        values: Those given, in their order, at the last :meth:`read`.
        numbers: Likewise, with None for those that can change.
    """

    def __init__(self, boundary: Boundary, obstacles: tuple[Obstacle, ...], given: Any) -> None:
        self._boundary, self._obstacles = boundary, obstacles
        self._given: dict[Any, Any] = dict(given) if isinstance(given, Mapping) else {_DEFAULT: given}
        self._pairs = [key for key in self._given if _is_pair(key)]
        sides = [side for key in self._given for side in (key if _is_pair(key) else [key])]
        with collective(boundary.comm):
            for side in sides:
                self._require_key(side)
            if any(isinstance(a, Obstacle) and isinstance(b, Obstacle) for a, b in self._pairs):
                raise ValueError("friction names a pair of two obstacles, but those do not touch each other.")
        tagged = list(filter(_is_tagged, sides))
        facets = cell_facets(boundary.y.mesh)[boundary.cells, boundary.sides] if tagged else boundary.cells
        self._rows = {key: np.isin(facets, key[0].find(key[1])) for key in tagged}
        for key, rows in self._rows.items():
            if not boundary.comm.allreduce(int(rows.sum())):
                raise ValueError(f"friction names the tag {key[1]}, which no facet of the boundary has.")
        # Whether each facet has the tag, and then whether each of its corners is on one that has.
        self._closures = {
            side: np.column_stack([rows := self._rows[side], boundary.vertex_sums(1.0 * rows[:, None]) > 0])
            for key in self._pairs
            for side in filter(_is_tagged, key)
        }
        self.numbers = [float(each) if isinstance(each, Real) else None for each in self._given.values()]
        self.read()

    def _require_key(self, key: Any) -> None:
        mesh = self._boundary.y.mesh
        if isinstance(key, Obstacle):
            if key not in self._obstacles:
                raise ValueError(f"friction names a {type(key).__name__} that is not among the obstacles.")
        elif _is_tagged(key):
            if key[0].dim != mesh.topology.dim - 1:
                raise ValueError(f"friction needs tags of facets, not of entities of the dimension {key[0].dim}.")
        elif key != _DEFAULT:
            raise TypeError(
                'A key of friction must be an obstacle, (facet_tags, value) or "default", or a pair of the first two '
                f"kinds, not {key!r}."
            )

    def read(self) -> None:
        """Take the present values of the constants."""
        with collective(self._boundary.comm):
            values = {key: _coefficient(value) for key, value in self._given.items()}
        self.values, self._default = list(values.values()), values.get(_DEFAULT, 0.0)
        self._of_obstacles = np.array([np.nan, *(values.get(each, np.nan) for each in self._obstacles)])
        self._of_facets = np.full(len(self._boundary), np.nan)
        for key, rows in self._rows.items():
            self._of_facets[rows] = np.fmin(self._of_facets[rows], values.get(key, np.nan))
        self._of_pairs = [values[key] for key in self._pairs]

    def _lie_on(self, side: Any, near: Neighbours, contacts: Contacts) -> np.ndarray:
        """Whether the own and the other place ``(2, pairs)`` lie on an obstacle, or on tagged facets or their rim."""
        (names, numbers), shape = contacts, self._boundary.shape
        obstacles = np.stack([-names[:, RIGID], names[:, RIGID]])
        if isinstance(side, Obstacle):
            return obstacles == self._obstacles.index(side) + 1
        marks = near.extended(self._closures[side])[names[:, [FACET, OTHER]].T]
        hats = np.stack([monomials(shape.exponents, numbers[:, k : k + 2]) @ shape.to_hats for k in (OWN_S, S)])
        is_far = hats < _ON_BORDER
        return (obstacles <= 0) & (marks[:, :, 0] | (is_far.any(axis=2) & (is_far | marks[:, :, 1:]).all(axis=2)))

    def of(self, near: Neighbours, contacts: Contacts) -> np.ndarray:
        """For each contact."""
        names, paired = contacts.names, np.full(len(contacts.names), np.nan)
        for key, value in zip(self._pairs, self._of_pairs, strict=True):
            first, second = (self._lie_on(side, near, contacts) for side in key)
            rows = (first & second[::-1]).any(axis=0)
            paired[rows] = np.fmin(paired[rows], value)
        of_facets, of_obstacles = near.extended(self._of_facets), self._of_obstacles[np.abs(names[:, RIGID])]
        tagged = np.fmin(of_facets[names[:, FACET]], of_facets[names[:, OTHER]])
        single = np.nan_to_num(np.where(np.isnan(of_obstacles), tagged, of_obstacles), nan=self._default)
        return np.where(np.isnan(paired), single, paired)
