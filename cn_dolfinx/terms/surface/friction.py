"""Friction over one solve, and its history between solves.

The slip of a point is its motion, since the last solve, against the material point that it touches now. The potential
of :class:`Grip` lags behind the contact, so it is renewed at each iterate until the two agree.
"""

from dataclasses import dataclass, replace

import numpy as np

from cn_dolfinx.terms.surface import detection as d
from cn_dolfinx.terms.surface.boundary import Boundary
from cn_dolfinx.terms.surface.coefficients import Coefficients
from cn_dolfinx.terms.surface.geometry import CROSSING
from cn_dolfinx.terms.surface.grip import Grip, Shear, across, looked_up, over
from cn_dolfinx.terms.surface.links import Links
from cn_dolfinx.terms.surface.rigid import Poses, Rigid
from cn_dolfinx.terms.surface.state import State

_STICK = 0.1  # of the layer's stiffness: a stuck surface gives as much as 1/24 of a cell of the body in shear
_SETTLED = 1e-7  # of the normal forces, by which the forces of friction may lag
_MOST_GROWTH = 2.0  # of the friction in a step; where all slips, a step is wild, and so are the forces that it foresees
_POINTS = 1 << 13  # more than any facet has
_SLOTS = 2  # what a point can touch beside the obstacles: a facet, and an edge that crosses its own


@dataclass(frozen=True)
class History:
    """What a solve leaves to the next.

    Attributes:
        facets: The own facets' coefficients, and ``poses`` those of the obstacles.
        names: Those of the rows of its grip, and ``forces`` their forces.
        slips: The slip ``(facets, Gauss points)`` of all solves.
    """

    facets: np.ndarray
    poses: Poses
    names: np.ndarray
    forces: np.ndarray
    slips: np.ndarray

    @staticmethod
    def at_rest(boundary: Boundary, poses: Poses) -> "History":
        """Before the first solve."""
        return History(boundary.deformed(), poses, np.empty(0, np.int64), np.empty((0, 3)), 0 * boundary.weights)

    def at_gauss_points(self) -> "History":
        """Without the guards, whose numbers change with their level."""
        kept = self.names // (_SLOTS + len(self.poses)) % _POINTS < self.slips.shape[1]
        return replace(self, names=self.names[kept], forces=self.forces[kept])

    def facet_keys(self) -> np.ndarray:
        """The facet of each name."""
        return self.names // (_POINTS * (_SLOTS + len(self.poses)))


def _turned(vectors: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Into the tangent planes, with their lengths."""
    parts = across(vectors, normals)
    return parts * over(np.linalg.norm(vectors, axis=1), np.linalg.norm(parts, axis=1))[:, None]


class _Groups:
    """The contacts of a state, joined for each point and what it touches. Collective."""

    def __init__(self, boundary: Boundary, state: State, obstacles: int) -> None:
        (names, _), self.state = state.contacts, state
        slots = np.where(names[:, d.RIGID] == 0, names[:, d.KIND] == CROSSING, _SLOTS - 1 + abs(names[:, d.RIGID]))
        labels = (boundary.keys[names[:, d.FACET]] * _POINTS + names[:, d.POINT]) * (_SLOTS + obstacles) + slots
        weights = state.forces.clip(min=0) + state.springs.clip(min=0) * boundary.round_off[names[:, d.FACET]]
        order = np.lexsort((-weights, labels))
        self.names, first = np.unique(labels[order], return_index=True)
        self._groups, self.leaders = np.searchsorted(self.names, labels), order[first]
        # Against an obstacle the force acts at the own point, also where a tip has made it.
        pushes = state.links.normals * np.where(names[:, d.RIGID] < 0, -1, 1)[:, None]
        normals = np.zeros((len(first), 3))
        np.add.at(normals, self._groups, weights[:, None] * pushes)
        normals = over(normals, np.linalg.norm(normals, axis=1, keepdims=True))
        self._cosines, contacts = np.vecdot(pushes, normals[self._groups]), state.contacts.chosen(self.leaders)
        contacts.numbers[:, d.NORMAL : d.NORMAL + 3] = normals
        is_rigid = contacts.names[:, d.RIGID] != 0
        contacts.names[:, d.RIGID] = abs(contacts.names[:, d.RIGID])
        contacts.names[is_rigid, d.OTHER] = contacts.names[is_rigid, d.FACET]
        self.links = Links(boundary, state.placement.neighbours, contacts)

    def sums(self, forces: np.ndarray) -> np.ndarray:
        """The normal force of each group, from those of the contacts."""
        return np.bincount(self._groups, forces * self._cosines, len(self.names)).clip(min=0)


class Friction:
    """Methods are collective.

    Attributes:
        history: It is replaced, never changed.
    """

    def __init__(self, boundary: Boundary, rigid: Rigid, coefficients: Coefficients, history: History) -> None:
        self._boundary, self._rigid, self._coefficients, self.history = boundary, rigid, coefficients, history
        self._shear: Shear | None = None
        self._steady_at: Poses | None = None

    @property
    def is_acting(self) -> bool:
        """Whether any coefficient is positive."""
        return any(self._coefficients.values)

    @property
    def has_grip(self) -> bool:
        """Whether :meth:`shear` can be called."""
        return self._shear is not None

    def restart(self, history: History) -> None:
        """Go on from a history."""
        self.history, self._shear, self._steady_at = history, None, None

    def steady(self) -> None:
        """Until the obstacles move or the solve ends, let each point's stretch follow the iterates.

        The tangential part of the motion since the last solve includes a share of the flight before the first touch.
        That share jumps where the normal does, and then no state may agree with its own friction.
        """
        self._steady_at = self._rigid.poses

    def _carried(self, state: State, groups: _Groups, shifts: np.ndarray) -> np.ndarray:
        """The shifts that keep the present grip's stretches, where it has any."""
        old, links = self.shear(state), groups.links
        offsets = across(links.offsets(state.placement.facets), links.normals)
        stretches = looked_up(old.grip.names, old.stretches, groups.names, offsets + shifts)
        return _turned(stretches, links.normals) - offsets

    def _exact(self, state: State, springs: np.ndarray) -> tuple[Shear, _Groups, np.ndarray]:
        """Coulomb's law at a state, given the layer's springs at the points; the groups; and their coefficients."""
        history, rigid, boundary = self.history, self._rigid, self._boundary
        groups = _Groups(boundary, state, len(rigid.poses))
        links, names = groups.links, groups.links.contacts.names
        coefficients, against = self._coefficients.of(links.neighbours, names), names[:, d.RIGID]
        stiffness = _STICK * springs[names[:, d.FACET], names[:, d.POINT]] * np.where(against == 0, 1, 2)
        kept = looked_up(history.names, history.forces, groups.names, np.zeros((len(names), 3)))
        turned = _turned(kept, links.normals)
        anchors = rigid.carried(against, links.offsets(history.facets), history.poses, rigid.poses)
        shifts, bounds = -turned / stiffness[:, None] - across(anchors, links.normals), groups.sums(state.forces)
        shifts = self._carried(state, groups, shifts) if self._steady_at is rigid.poses else shifts
        round_off = np.where(coefficients > 0, boundary.round_off[names[:, d.FACET]], -1.0)
        grip = Grip(links, groups.names, shifts, stiffness, coefficients * bounds, shifts, round_off)
        shear = Shear(grip, state.placement.facets)
        shear.grip = replace(grip, guesses=-over(shear.forces, grip.bounds[:, None]))
        return shear, groups, coefficients

    def shear(self, state: State) -> Shear:
        """The present grip at a state."""
        assert self._shear is not None
        if self._shear.facets is not state.placement.facets:
            self._shear = Shear(self._shear.grip, state.placement.facets)
        return self._shear

    def reset(self, state: State, springs: np.ndarray) -> None:
        """Take Coulomb's law at a state."""
        self._shear, self._groups, self._mu = self._exact(state, springs)
        self._linearised = self._shear

    def follow(self, state: State, springs: np.ndarray) -> None:
        """Like :meth:`reset`, unless that was done at this very state."""
        if self._shear is None or self._groups.state is not state:
            self.reset(state, springs)

    def _lags(self, old: Shear, new: Shear, state: State) -> bool:
        matched = looked_up(old.grip.names, old.forces, new.grip.names, 0 * new.forces)
        lag = abs(new.forces - matched).sum() + abs(old.forces[~np.isin(old.grip.names, new.grip.names)]).sum()
        noise = abs(state.springs) * self._boundary.round_off[state.contacts.names[:, d.FACET]] * _STICK
        return self._boundary.comm.allreduce(lag - (_SETTLED * abs(state.forces) + noise).sum()) > 0

    def renew(self, state: State, springs: np.ndarray) -> bool:
        """Move the grip to an iterate, unless it agrees with it already, and tell whether it has changed."""
        old = self.shear(state)
        self.reset(state, springs)
        new = self.shear(state)
        if not self._lags(old, new, state):
            # Even so slight a change would spoil the last digits of a line search.
            self._shear = old
            return False
        # The forces of so stiff a layer are far off at an iterate. The bounds change only as steps foresee them.
        grip, last = new.grip, old.grip
        bounds = looked_up(last.names, last.bounds, grip.names, 0 * grip.bounds)
        guesses = across(looked_up(last.names, last.guesses, grip.names, 0 * grip.guesses), grip.links.normals)
        self._linearised = self._shear = Shear(replace(grip, bounds=bounds, guesses=guesses), new.facets)
        return True

    def anticipate(self, state: State, springs: np.ndarray, step: np.ndarray, share: float) -> None:
        """Go a share of the way to the normal forces that the contacts of a state have after a step of the facets."""
        if self._groups.state is not state:
            self.renew(state, springs)
        base = self._linearised
        closing = np.vecdot(state.links.offsets(step), state.links.normals)
        wanted = self._mu * self._groups.sums(state.forces - state.springs * closing)
        parts = wanted, self._mu * self._groups.sums(state.forces), base.grip.bounds
        total, *present = self._boundary.comm.allreduce(np.array([part.sum() for part in parts]))
        wanted *= min(1.0, _MOST_GROWTH * max(present) / (total or 1.0))
        # A load that has moved on to the next point has left the last one at once.
        bounds = np.where(base.grip.bounds > 0, base.grip.bounds + share * (wanted - base.grip.bounds), wanted)
        pulls = np.matvec(base.stiffness, base.grip.links.offsets(step)) - base.forces
        guesses = over(pulls, np.maximum(np.linalg.norm(pulls, axis=1), base.grip.bounds)[:, None])
        self._shear = Shear(replace(base.grip, bounds=bounds, guesses=guesses), base.facets)

    def commit(self, state: State, springs: np.ndarray) -> None:
        """Make a state the start of the next solve."""
        shear, groups, _ = self._exact(state, springs)
        names, slips = groups.links.contacts.names, self.history.slips.copy()
        rows = (names[:, d.POINT] < slips.shape[1]) & (groups.sums(state.forces) > 0)
        np.add.at(slips, (names[rows, d.FACET], names[rows, d.POINT]), shear.slips[rows])
        pulls = shear.forces.any(axis=1)
        self.restart(History(shear.facets, self._rigid.poses, groups.names[pulls], shear.forces[pulls], slips))
