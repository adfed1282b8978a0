"""Contacts whose gap the supports fix. No penalty could open it, and they bear the force."""

from weakref import WeakKeyDictionary

import numpy as np
from dolfinx import la

from cn_dolfinx.terms.surface.detection.neighbours import Neighbours
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.rollers import NO_ROLLERS, Rollers, find_rollers, flat_rollers
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, GAP, NORMAL, OTHER, OWN_S, POINT, RIGID, Contacts, S
from cn_dolfinx.terms.surface.geometry.shape import monomials

_IMMOBILE = 1e-3  # the change of a gap for unit changes of the free dofs; the first Gauss point has 50 times as much
_AT_CORNER = 0.999  # of a corner's linear function
_PARALLEL = 1e-9  # a squared sine, below which two supports of a node hold the same direction


def _freedoms(boundary: Boundary, free: np.ndarray, is_flat: np.ndarray) -> np.ndarray:
    """The projectors ``(facets, n, dim, dim)`` on the ways that nodes can move, from their free axes. Collective."""
    dim, projectors = boundary.dim, free[..., None] * np.eye(boundary.dim)
    if len(boundary.joints.rollers):
        sums, normals = la.vector(boundary.y.space.dofmap.index_map, dim**2), boundary.rest_frames[is_flat, 3 : 3 + dim]
        held = sums.array.reshape(-1, dim, dim)
        np.add.at(held, boundary.nodes[is_flat], normals[:, None, :, None] * normals[:, None, None])
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        rows = held.any(axis=(1, 2))[boundary.nodes]
        values, vectors = np.linalg.eigh(held[boundary.nodes[rows]] + np.eye(dim) - projectors[rows])
        projectors[rows] = vectors * (values < _PARALLEL)[:, None] @ vectors.swapaxes(1, 2)
    return projectors


class Supports:
    """Takes the owned fixed dofs, or None if they are not known. Methods are collective."""

    def __init__(self, boundary: Boundary, fixed: np.ndarray | None) -> None:
        self._boundary, self._free = boundary, None
        if fixed is not None:
            free = np.ones(boundary.y.space.dofmap.index_map.size_local * boundary.dim)
            free[fixed] = 0
            free = boundary.local_values(free).reshape(-1, boundary.dim)[boundary.nodes]
            self._free = _freedoms(boundary, free, is_flat := flat_rollers(boundary))
            self._held = (self._free.diagonal(axis1=2, axis2=3) < 1 - _PARALLEL).any(axis=1)
            self._rollers = find_rollers(boundary, ~free.any(axis=1), is_flat)
        # A sweep may have neighbours of its own, and must not displace those of the placement.
        self._near: WeakKeyDictionary[Neighbours, tuple[np.ndarray, Rollers, np.ndarray]] = WeakKeyDictionary()

    def _extended(self, near: Neighbours) -> tuple[np.ndarray, Rollers, np.ndarray]:
        """The freedoms and the rollers of the own facets and their neighbours, and whether each has any support."""
        assert self._free is not None
        if near not in self._near:
            facets, corners, valences = map(near.extended, self._rollers[:3])
            rollers = Rollers(facets, corners, valences, self._rollers.axes)
            self._near[near] = near.extended(self._free), rollers, near.extended(self._held.any(axis=1))
        return self._near[near]

    def rollers(self, near: Neighbours) -> Rollers:
        """Of the own facets and their neighbours."""
        return NO_ROLLERS if self._free is None else self._extended(near)[1]

    def held_axes(self) -> np.ndarray:
        """Whether each own facet has a fixed dof along each axis. Unknown supports may hold any. Local."""
        boundary = self._boundary
        held = np.ones((len(boundary), boundary.dim), dtype=bool) if self._free is None else self._held.copy()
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
        free, _, is_held = self._extended(near)
        rows = np.flatnonzero(is_held[names[:, FACET]] & is_held[names[:, OTHER]])
        if not len(rows):
            return contacts, corners
        mobility, normals = np.zeros(len(rows)), numbers[rows, NORMAL : NORMAL + boundary.dim]
        for column, place, counts in ((FACET, OWN_S, names[rows, RIGID] >= 0), (OTHER, S, names[rows, RIGID] <= 0)):
            facets, at = names[rows, column], monomials(shape.exponents, numbers[rows, place : place + 2])
            basis = np.einsum("rm,rmn->rn", at, boundary.tables[near.sides[facets]])
            mobility += counts * np.einsum("rn,rnk->r", abs(basis), abs(np.matvec(free[facets], normals[:, None])))
        if not len(supported := rows[mobility < _IMMOBILE]):
            return contacts, corners
        hats = monomials(shape.exponents, numbers[supported, OWN_S : OWN_S + 2]) @ shape.to_hats
        touches = numbers[supported, GAP] < widths[names[supported, FACET], names[supported, POINT]]
        np.add.at(corners, names[supported, FACET], (hats > _AT_CORNER) & touches[:, None])
        return contacts.chosen(np.delete(np.arange(len(names)), supported)), corners
