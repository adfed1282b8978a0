"""The contact as Newton's method sees it: a primal-dual method whose multipliers are condensed point by point.

The penalty is so stiff that the forces of an iterate are far off, as the surfaces curve away from the step. The forces
that the last step's linear solve has foreseen are not. These multipliers decide which points press and which slip,
give the geometric terms of the tangent, and stand in the merit function. The equations stay those of the plain laws.
"""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.terms.surface.assembly.friction import Friction
from cn_dolfinx.terms.surface.assembly.pairs import ContactPairs
from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.assembly.tangent import Augmented, Tangent
from cn_dolfinx.terms.surface.geometry.columns import COUNT, FACET, GAP, KIND, OTHER, RIGID, Named, S, T
from cn_dolfinx.terms.surface.geometry.facets import FACE
from cn_dolfinx.terms.surface.geometry.shape import monomials
from cn_dolfinx.terms.surface.laws import normal
from cn_dolfinx.terms.surface.laws.friction import ReturnMap, over, tangential
from cn_dolfinx.terms.surface.model import Model

_SOFT = 0.03  # the weight of the gaps far from a solution: the augmentation is then some ten times as stiff as a cell
_MILD = 0.01  # and where the multipliers choose the pairs, so that a small error of the gaps opens none
_MISFIT = {True: 0.03, False: 0.1}  # of the forces' change in a sharp and a soft step; the next step repairs as much
_FAR = 0.4  # cells: after a longer relative motion, the gaps are too far off for their full stiffness
_ROOM = 0.5  # of the way to the border of a facet at a sharp corner
_SMALL = 0.05  # of a cell: a relative motion over which the gaps are linear enough for their full stiffness


class _Iterate(NamedTuple):
    """Multipliers, and the change of the offsets of all pairs in reach that they belong to.

    Attributes:
        shears: The forces of friction over their bounds.
    """

    forces: Named
    shears: Named
    motions: np.ndarray


def _multipliers(tangent: Tangent, forces: np.ndarray, motions: np.ndarray) -> _Iterate:
    """From the force on each pair of a tangent."""
    state, coefficients = tangent.state, 0.0 if tangent.friction is None else tangent.friction.coefficients
    sizes = np.vecdot(forces, state.pairs.normals)
    shears, bounds = state.sums(tangential(forces, state.pairs.normals)), state.sums(coefficients * sizes)
    shears = over(shears, (bounds > 0)[:, None] * bounds[:, None])
    return _Iterate(Named(state.names, state.sums(sizes)), Named(state.names, shears), motions)


class Multipliers:
    """Those of one increment. Methods are collective.

    Attributes:
        tangent: At the last iterate.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.tangent, self._weight = model, (plain := model.plain()), _SOFT
        self._has_moved, self._slid = False, 0.0
        self._kept = _multipliers(plain, plain.loads / plain.state.counts[:, None], np.empty(0))

    @property
    def is_soft(self) -> bool:
        """Whether the forces of the tangent come from steps, far more than from the gaps."""
        return self._has_moved and self._weight < 1

    def _trials(self, friction: Friction, preloads: np.ndarray) -> np.ndarray:
        """The augmented trial forces before the step."""
        state = friction.state
        shears = self._kept.shears.of(state.names)[state.points]
        shears /= np.maximum(np.linalg.norm(shears, axis=1, keepdims=True), 1)
        held = tangential(
            (friction.coefficients * state.springs * preloads[state.rows])[:, None] * shears, state.pairs.normals
        )
        return self._weight * friction.trials + (1 - self._weight) * held

    def _find_rooms(self) -> np.ndarray:
        """How far each pair may slide while its tangent plane stands for the surface.

        A point that slides under a sharp corner meets the plane of the face ahead, but not the face. A step that
        stopped there would leave the corner caught on the point.
        """
        boundary, (names, numbers) = self._model.boundary, self._springs.found.contacts
        at_corners = self._pairs.neighbours.extended(np.where(boundary.has_sharp_corner, boundary.sizes, -1.0))
        sizes, is_mesh = at_corners[names[:, OTHER]], names[:, RIGID] == 0
        hats = monomials(boundary.shape.exponents, numbers[:, [S, T]]) @ boundary.shape.to_hats
        rooms = np.where(is_mesh & (sizes > 0), _ROOM * sizes * hats.min(axis=1), np.inf)
        rooms[names[:, KIND] != FACE] = 0
        is_near = normal.augmented(self._springs.penetrations, self._preloads, _MILD) > -self._round_off
        return np.where(is_near | (self._preloads > 0), np.inf, rooms)

    def _may_meet(self, motions: np.ndarray) -> np.ndarray:
        return np.linalg.norm(tangential(motions, self._pairs.normals), axis=1) < self._rooms

    def _tangent(self, last: _Iterate) -> Tangent:
        """With the pairs that press and slip after a linear solve."""
        model, springs, weight = self._model, self._springs, self._weight
        before = normal.augmented(springs.penetrations, self._preloads, weight)
        after, mild = before - weight * np.vecdot(self._pairs.normals, last.motions), _MILD / weight
        after[~self._may_meet(last.motions)] = -np.inf
        if self._is_first:
            pressed = normal.augmented(after, springs.preloads(last.forces), mild)
        else:
            pressed = after * np.where(self.tangent.state.rows, 1, mild)
        state = State(model.boundary, springs, pressed, self._has_moved or not self._is_first)
        shares = over(self._preloads[state.rows], state.pressed).clip(0, 1)
        trials = law = None
        if (friction := model.friction(state)) is not None:
            trials, normals = self._trials(friction, self._preloads), state.pairs.normals
            moved = trials - weight * friction.springs[:, None] * tangential(last.motions[state.rows], normals)
            shears = tangential(last.shears.of(state.names)[state.points], normals)
            law = ReturnMap(moved, friction.bounds, weight * friction.least, shears, mild)
        return Tangent(
            model.boundary, state, friction, Augmented(weight, state.springs * before[state.rows], trials, shares, law)
        )

    def linearise(self, is_sharp: bool) -> None:
        """Move to the present y."""
        model = self._model
        self._springs = springs = model.in_reach()
        self._round_off = model.boundary.round_off[springs.found.contacts.names[:, FACET]]
        self._pairs = ContactPairs(model.boundary, springs.found.placement.neighbours, springs.found.contacts)
        self._preloads, self._is_first = springs.preloads(self._kept.forces).clip(min=0), True
        if not (self._has_moved or is_sharp):
            # A start that overlaps has forces that say nothing about those of the solution.
            self._preloads = np.minimum(
                self._preloads, (springs.penetrations + springs.found.contacts.numbers[:, GAP]).clip(min=0)
            )
        self._weight = 1.0 if is_sharp and self._slid < _FAR else _SOFT
        self._base, self._rooms = np.zeros(self._pairs.normals.shape), self._find_rooms()
        self.tangent = self._tangent(self._kept._replace(motions=self._base))

    def aim(self, step: np.ndarray, way: float) -> None:
        """Take note of a Newton step of the facets, in which the obstacles go a share of the rest of their way."""
        tangent, motions, self._step = self.tangent, self._model.offsets(self._pairs, step), step
        if way:
            motions += way * self._model.rigid.offset_changes(tangent.state.placement, self._pairs.contacts)
        self._after = tangent.forces_after(motions[tangent.state.rows])
        self._aim = _multipliers(tangent, self._after, motions)

    def fits(self) -> bool:
        """Whether the forces of that step nearly obey the laws, relative to their change in it."""
        old, aim = self.tangent, self._aim
        self._is_first = False
        new = self._tangent(aim)
        misfits = np.zeros(aim.motions.shape)
        misfits[old.state.rows] = old.state.counts[:, None] * self._after
        misfits[new.state.rows] -= new.loads
        change = abs(aim.forces.values - self._kept.forces.of(aim.forces.names).clip(min=0)).sum()
        noise = (self._springs.stiffness * self._round_off)[old.state.rows].sum()
        allowed = _MISFIT[self._weight == 1] * change + noise
        return self._model.boundary.comm.allreduce(abs(misfits).sum() - allowed) <= 0

    def sharpen(self) -> bool:
        """Give the gaps their full stiffness if that step is short, and tell whether it must be solved again."""
        if self._weight == 1 or self._motion() > _SMALL:
            return False
        self._weight, self._is_first = 1.0, True
        self.tangent = self._tangent(self._aim)
        return True

    def misfit_slope(self, share: float) -> float:
        """At a share of the way from the last revision to that step, what the wrong pairs take from the slope."""
        springs, opening = self._springs, np.vecdot(self._pairs.normals, self._aim.motions - self._base)
        before = normal.augmented(springs.penetrations, self._preloads, self._weight)
        pressed = before - self._weight * (np.vecdot(self._pairs.normals, self._base) + share * opening)
        wrong = pressed.clip(min=0) * self._may_meet(self._aim.motions) - pressed * self.tangent.state.rows
        slope = -(springs.stiffness * self._pairs.contacts.numbers[:, COUNT] * wrong) @ opening
        return self._model.boundary.comm.allreduce(float(slope) + self._reversal_slope(share))

    def _reversal_slope(self, share: float) -> float:
        """The part of that which comes from pairs whose slip stops, and then turns round. Local."""
        state, friction, law = self.tangent.state, self.tangent.friction, self.tangent.law
        if friction is None or law is None:
            return 0.0
        motions = np.vecdot(law.by_bound, (self._aim.motions - self._base)[state.rows])
        first = np.vecdot(law.by_bound, law.trials)
        last = first - share * self._weight * friction.springs * motions
        return float(
            -(state.counts * motions) @ (last.clip(-law.bounds, law.bounds) - first.clip(-law.bounds, law.bounds))
        )

    def revise(self, share: float) -> None:
        """Take the pairs that press and slip at a share of that way."""
        self._base = self._base + share * (self._aim.motions - self._base)
        self.tangent = self._tangent(self._aim._replace(motions=self._base))

    def _motion(self) -> float:
        """That of the pairs in the step, in cells, as a mean by their forces."""
        state, boundary = self.tangent.state, self._model.boundary
        loads = self._aim.forces.values.clip(min=0)[state.points]
        cells = np.linalg.norm(self._aim.motions[state.rows], axis=1) / boundary.sizes[state.contacts.names[:, FACET]]
        total, moved = boundary.comm.allreduce(np.array([loads.sum(), loads @ cells**2]))
        return np.sqrt(moved / total) if total else np.inf

    def merit(self, length: float) -> tuple[float, float]:
        """The augmented Lagrangian and its slope, with y at a length of the step."""
        model, start, friction, springs = self._model, self.tangent.state, self.tangent.friction, self._model.in_reach()
        weight, forces = self._weight, self._kept.forces
        pressed = normal.augmented(springs.penetrations, springs.preloads(forces).clip(min=0), weight)
        state = State(model.boundary, springs, pressed)
        slope, stored = -np.vecdot(state.pushes, model.offsets(state.pairs, self._step)).sum(), 0.0
        if friction is not None:
            # Friction has a potential while the pairs, their normals and their normal forces stay the same.
            normals, stiffness = start.pairs.normals, self._weight * friction.springs
            motions, bounds = tangential(self._aim.motions[start.rows], normals), np.vecdot(self._after, normals)
            trials = self._trials(friction, self._preloads) - length * stiffness[:, None] * motions
            law = ReturnMap(trials, friction.coefficients * bounds.clip(min=0), friction.least)
            stored, slope = (
                start.counts @ (law.potential / stiffness),
                slope - start.counts @ np.vecdot(law.forces, motions),
            )
        stored, slope = model.boundary.comm.allreduce(np.array([stored, slope]))
        return state.energy / weight + stored, slope

    def advance(self, length: float) -> None:
        """Take the multipliers as far along the step as y has gone."""
        names, share = np.union1d(self._kept.forces.names, self._aim.forces.names), min(length, 1.0)
        forces, shears = (
            Named(names, (1 - share) * old.of(names) + share * new.of(names))
            for old, new in zip(self._kept[:2], self._aim[:2], strict=True)
        )
        self._has_moved, self._slid = True, length * np.nan_to_num(self._motion(), posinf=0.0)
        self._kept = _Iterate(forces, shears, np.empty(0))
