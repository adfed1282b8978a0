"""The forces of friction at one deformation, and the history that an increment leaves to the next.

The motion w of a pair is that of its point, since the last increment, against the material point that it touches now.
The trial force is the last force less k w, in the tangent plane.

A point that was apart has flown before it touched, and that is no slip. The first Newton step of the increment tells
its motion p in free flight, of which the share (clearance) / (approach) is taken off w.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cn_dolfinx.terms.surface.assembly.state import State
from cn_dolfinx.terms.surface.detection.rigid import Poses, Rigid
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import FACET, POINT, RIGID, SOURCES, Named
from cn_dolfinx.terms.surface.geometry.kinematics import Kinematics
from cn_dolfinx.terms.surface.laws.coefficients import Coefficients
from cn_dolfinx.terms.surface.laws.friction import ReturnMap, over, tangential

_STICK = 0.1  # of the normal stiffness: a stuck surface gives as much as 1/24 of a cell of the body in shear
_GRAZING = 0.02  # the angle of approach below which the time of the first touch cannot be told
_RIDGE = 0.01  # keeps the fit to a point's pairs regular along their common normal


class Configuration(NamedTuple):
    """The own facets' coefficients, and the poses of the obstacles."""

    facets: np.ndarray
    poses: Poses


@dataclass(frozen=True)
class History:
    """What an increment leaves to the next.

    Attributes:
        dofs: The owned ones of y, and ``end`` the places that belong to them.
        forces: Of friction, on each point in contact.
        slips: The slip ``(facets, Gauss points)`` of all increments.
    """

    dofs: np.ndarray
    end: Configuration
    forces: Named
    slips: np.ndarray

    @staticmethod
    def empty(boundary: Boundary, poses: Poses) -> "History":
        """For a start at the present y. Collective."""
        none = Named(np.empty(0, np.int64), np.empty((0, boundary.dim)))
        return History(boundary.owned_dofs(), Configuration(boundary.deformed(), poses), none, 0 * boundary.weights)


class Friction:
    """Arrays have a row for each pair of a state, and leave its count out. The constructor is collective.

    Args:
        boundary: The own facets.
        state: The normal forces.
        rigid: The obstacles.
        coefficients: Of friction.
        history: Of the last increment.
        flight: Where the first Newton step of this one has led, if that is known.
    """

    def __init__(
        self,
        boundary: Boundary,
        state: State,
        rigid: Rigid,
        coefficients: Coefficients,
        history: History,
        flight: Configuration | None,
    ) -> None:
        self._boundary, self.state, self._rigid, self._history = boundary, state, rigid, history
        names, normals = state.contacts.names, state.pairs.normals
        self.coefficients = coefficients.of(state.pairs.neighbours, state.contacts) * state.is_on_surface
        self.springs, self.bounds = _STICK * state.springs, self.coefficients * state.forces
        self.least = np.where(self.coefficients > 0, self.springs * boundary.round_off[names[:, FACET]], -1.0)
        self._names = state.names[state.points] // SOURCES
        start = self._anchors(history.end)
        self._motions = state.pairs.jets(state.placement.facets, boundary.dim) - start
        self.was_touching = np.isin(self._names, history.forces.names)
        self._flights = 0 * start if flight is None else self._anchors(flight) - start

        flights = self._flights[:, 0]
        self._clearances = -state.penetrations - np.vecdot(normals, self._motions[:, 0])
        self._approaches = -np.vecdot(normals, flights)
        self._squares = self._approaches**2 + _GRAZING**2 * np.vecdot(flights, flights)
        is_new = ~self.was_touching & (self._clearances > 0)
        self._shares = over(is_new * self._clearances * self._approaches, self._squares).clip(0, 1)
        self._is_flying = (self._shares > 0) & (self._shares < 1)
        self.last_forces = history.forces.of(self._names)
        self._pulls = self.last_forces - self.springs[:, None] * (self._motions[:, 0] - self._shares[:, None] * flights)
        self.trials = tangential(self._pulls, normals)

    def _anchors(self, then: Configuration) -> np.ndarray:
        """The offsets and their tangents in a configuration, as the obstacles have carried them to the present."""
        jets, against = self.state.pairs.jets(then.facets, self._boundary.dim), self.state.contacts.names[:, RIGID]
        if len(rows := np.flatnonzero(against)):
            signs, dim = np.sign(against[rows, None, None]), jets.shape[1]
            ends = np.pad(signs * jets[rows], ((0, 0), (0, 0), (0, 3 - dim)))
            ends[:, 1:] += ends[:, :1]
            ends = self._rigid.carried(against[rows].repeat(dim), ends.reshape(-1, 3), then.poses, self._rigid.poses)
            ends = ends.reshape(-1, dim, 3)[:, :, :dim]
            ends[:, 1:] -= ends[:, :1]
            jets[rows] = signs * ends
        return jets

    @cached_property
    def law(self) -> ReturnMap:
        """Coulomb's, without multipliers."""
        return ReturnMap(self.trials, self.bounds, self.least)

    @property
    def foreseen_motions(self) -> np.ndarray:
        """The tangential motion of each pair in the first Newton step."""
        return tangential(self._flights[:, 0], self.state.pairs.normals)

    @property
    def energy(self) -> float:
        """What stick stores, and the work of slip in this increment. Collective."""
        return self._boundary.comm.allreduce(float(self.state.counts @ (self.law.potential / self.springs)))

    def geometric_change(self, kinematics: Kinematics) -> np.ndarray:
        """The derivative ``(pairs, dim, q)`` of the trial force, beyond -k dr. Only its tangential part counts."""
        normals, turns, shares = self.state.pairs.normals, kinematics.normals, self._shares[:, None]
        (motion, flight), (of_motion, of_flight) = zip(
            *(
                (each[:, 0], each[:, 1:].swapaxes(1, 2) @ kinematics.coordinates)
                for each in (self._motions, self._flights)
            ),
            strict=True,
        )
        of_clearance = -np.vecmat(motion, turns) - np.vecmat(normals, of_motion)
        of_approach = -np.vecmat(flight, turns) - np.vecmat(normals, of_flight)
        of_square = 2 * self._approaches[:, None] * of_approach + 2 * _GRAZING**2 * np.vecmat(flight, of_flight)
        of_share = (
            of_clearance * self._approaches[:, None] + self._clearances[:, None] * of_approach - shares * of_square
        )
        of_share = over(self._is_flying[:, None] * of_share, self._squares[:, None])
        change = of_motion - shares[:, None] * of_flight - flight[:, :, None] * of_share[:, None]
        return -self.springs[:, None, None] * change - np.vecdot(normals, self._pulls)[:, None, None] * turns

    @cached_property
    def _points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Their names, that of each pair, and the matrices from the sum of a point's forces to the one that it keeps.

        That is the force whose parts in the tangent planes of its pairs add up to their forces.
        """
        normals, counts = self.state.pairs.normals, self.state.counts[:, None, None]
        (names, points, sizes), dim = np.unique(self._names, return_inverse=True, return_counts=True), normals.shape[1]
        planes, matrices = np.zeros((len(names), dim, dim)), np.tile(np.eye(dim), (len(names), 1, 1))
        np.add.at(planes, points, counts * (np.eye(dim) - normals[:, :, None] * normals[:, None]))
        matrices[sizes > 1] = np.linalg.pinv(planes[sizes > 1], _RIDGE)
        return names, points, matrices

    def _sums(self, vectors: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self._points[0]), vectors.shape[1]))
        np.add.at(sums, self._points[1], vectors)
        return sums

    def _point_forces(self) -> Named:
        names, _, matrices = self._points
        return Named(names, np.matvec(matrices, self._sums(self.state.counts[:, None] * self.law.forces)))

    def history_weights(self, weights: Named) -> np.ndarray:
        """From weights on the forces that :meth:`history` keeps, those on the pairs' forces with their counts."""
        names, points, matrices = self._points
        return np.vecmat(weights.of(names), matrices)[points]

    def trial_weights(self, weights: np.ndarray) -> np.ndarray:
        """From the latter, the derivative of the weighted sum by the trial forces."""
        return self.state.counts[:, None] * np.vecmat(weights, self.law.by_trial(self.state.pairs.normals))

    def coefficient_weights(self, weights: np.ndarray) -> np.ndarray:
        """Likewise by the coefficients."""
        state = self.state
        return state.counts * state.forces * state.is_on_surface * np.vecdot(weights, self.law.by_bound)

    def flight_weights(self, weights: np.ndarray) -> np.ndarray:
        """Likewise by the flights."""
        trials, flights, shares = self.trial_weights(weights), self._flights[:, 0], self._shares[:, None]
        of_approach = (self._clearances - 2 * self._shares * self._approaches)[:, None] * self.state.pairs.normals
        of_share = over(-of_approach - 2 * _GRAZING**2 * shares * flights, self._squares[:, None])
        return self.springs[:, None] * (
            shares * trials + (self._is_flying * np.vecdot(trials, flights))[:, None] * of_share
        )

    def last_weights(self, weights: np.ndarray) -> tuple[Named, np.ndarray]:
        """Likewise by the forces of the last increment, and by the pairs' offsets at its end, for the same flights."""
        trials = self.trial_weights(weights)
        of_clearance = over(self._is_flying * self._approaches * np.vecdot(trials, self._flights[:, 0]), self._squares)
        starts = self.springs[:, None] * (trials + of_clearance[:, None] * self.state.pairs.normals)
        return Named(self._points[0], self._sums(trials * self.was_touching[:, None])), starts

    def history(self) -> History:
        """For the next increment. Collective."""
        state, slips = self.state, self._history.slips.copy()
        names = state.contacts.names
        rows = (names[:, POINT] < slips.shape[1]) & (state.forces > 0)
        np.add.at(
            slips, (names[rows, FACET], names[rows, POINT]), (state.counts * self.law.excess / self.springs)[rows]
        )
        end = Configuration(state.placement.facets, self._rigid.poses)
        return History(self._boundary.owned_dofs(), end, self._point_forces(), slips.clip(min=0))
