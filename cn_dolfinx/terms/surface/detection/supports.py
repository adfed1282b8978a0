"""Contacts whose gap Dirichlet conditions fix. No penalty could open it, and the supports bear the force."""

from weakref import WeakKeyDictionary

import numpy as np

from cn_dolfinx.terms.surface.detection.neighbours import Neighbours
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.rollers import NO_ROLLERS, Rollers, find_rollers
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, GAP, NORMAL, OTHER, OWN_S, POINT, RIGID, Contacts, S
from cn_dolfinx.terms.surface.geometry.shape import monomials

_IMMOBILE = 1e-3  # the change of a gap for unit changes of the free dofs; the first Gauss point has 50 times as much
_AT_CORNER = 0.999  # of a corner's linear function


class Supports:
    """Takes the owned fixed dofs, or None if they are not known. Methods are collective."""

    def __init__(self, boundary: Boundary, fixed: np.ndarray | None) -> None:
        self._boundary, self._free = boundary, None
        if fixed is not None:
            free = np.ones(boundary.y.space.dofmap.index_map.size_local * boundary.dim)
            free[fixed] = 0
            self._free = boundary.local_values(free).reshape(-1, boundary.dim)[boundary.nodes]
            self._rollers = find_rollers(boundary, ~self._free.any(axis=1))
        # A sweep may have neighbours of its own, and must not displace those of the placement.
        self._near: WeakKeyDictionary[Neighbours, tuple[np.ndarray, Rollers]] = WeakKeyDictionary()

    def _extended(self, near: Neighbours) -> tuple[np.ndarray, Rollers]:
        """The free dofs and the rollers of the own facets and their neighbours."""
        assert self._free is not None
        if near not in self._near:
            self._near[near] = near.extended(self._free), Rollers(*map(near.extended, self._rollers))
        return self._near[near]

    def rollers(self, near: Neighbours) -> Rollers:
        """Of the own facets and their neighbours."""
        return NO_ROLLERS if self._free is None else self._extended(near)[1]

    def held_axes(self) -> np.ndarray:
        """Whether each own facet has a fixed dof along each axis. Unknown supports may hold any. Local."""
        boundary = self._boundary
        held = np.ones((len(boundary), boundary.dim), dtype=bool) if self._free is None else ~self._free.all(axis=1)
        held[:, 0] |= boundary.is_axisymmetric
        return held

    def without_supported(
        self, placement: Placement, contacts: Contacts, widths: np.ndarray
    ) -> tuple[Contacts, np.ndarray]:
        """The contacts that can move, and the corners ``(facets, corners)`` of the touching ones that cannot."""
        boundary, shape, corners = self._boundary, self._boundary.shape, np.zeros(self._boundary.vertices.shape)
        if self._free is None:
            return contacts, corners
        near, (names, numbers) = placement.neighbours, contacts
        free = self._extended(near)[0]
        is_held = ~free.all(axis=(1, 2))
        rows = np.flatnonzero(is_held[names[:, FACET]] & is_held[names[:, OTHER]])
        if not len(rows):
            return contacts, corners
        mobility, normals = np.zeros(len(rows)), abs(numbers[rows, NORMAL : NORMAL + boundary.dim])
        for column, place, counts in ((FACET, OWN_S, names[rows, RIGID] >= 0), (OTHER, S, names[rows, RIGID] <= 0)):
            facets, at = names[rows, column], monomials(shape.exponents, numbers[rows, place : place + 2])
            basis = np.einsum("rm,rmn->rn", at, boundary.tables[near.sides[facets]])
            mobility += counts * np.einsum("rn,rnk,rk->r", abs(basis), free[facets], normals)
        supported = rows[mobility < _IMMOBILE]
        hats = monomials(shape.exponents, numbers[supported, OWN_S : OWN_S + 2]) @ shape.to_hats
        touches = numbers[supported, GAP] < widths[names[supported, FACET], names[supported, POINT]]
        np.add.at(corners, names[supported, FACET], (hats > _AT_CORNER) & touches[:, None])
        return contacts.chosen(np.delete(np.arange(len(names)), supported)), corners
