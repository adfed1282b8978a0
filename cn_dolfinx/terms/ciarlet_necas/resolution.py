"""Chooses the penalty's reach and quadrature from the mesh.

The sum over points stands for the integral only where the reach, eps min(|x - x'|, max_distance), spans about two
spacings of the points. With less than one, two bodies can overlap with their points out of each other's reach.
"""

import math
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from cn_dolfinx.core.parallel import global_max, global_min
from cn_dolfinx.meshes.survey import survey

SPACINGS = 2.0  # in one reach
RESOLVED = 0.9  # a reach this much too short still counts, as cells are uneven
_DEFAULT_EPS, GREATEST_EPS = 0.25, 0.5  # the paper's values; beyond the second, plain compression is penalised
_FREE_POINTS = 100_000  # cost little on any mesh
_AFFORDABLE_ORDER = 4  # so many points an axis cost about as much as the cell's share of a solve
_SIZE_SLACK = 0.0731  # cells this much too large get no extra row of points; no regular mesh has this very excess
_MOST_ORDER = 1000  # keeps the count of points finite, for the limit on it to judge
_EPS_STEP = 1.25  # by which the default eps grows until the points are affordable
_DEFAULT_GAIN = 200  # eps^-beta, with which a weight of 1 holds a modulus of 1


class Resolution:
    """The relation between a mesh and a penalty on it. All methods are collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.comm, self._dim = mesh.comm, mesh.topology.dim
        self.survey = survey(mesh)
        self._gap = global_min(self.comm, self.survey.gaps)
        self._finest_order = 8 if self._dim == 2 else 4
        self.least_reach = SPACINGS * self.survey.fine_size / self._finest_order
        self.affordable_points = _FREE_POINTS + _AFFORDABLE_ORDER**self._dim * self.comm.allreduce(
            len(self.survey.sizes)
        )

    @cached_property
    def distance(self) -> float:
        """The least reference distance at which contact is expected: across a gap, or round a fold."""
        return max(min(self._gap, 2 * self.survey.thickness), self.least_reach / _DEFAULT_EPS)

    def orders(self, reach: float) -> np.ndarray:
        """For each owned cell, the points an axis that resolve a reach. Inner cells meet only in deep overlaps."""
        orders = np.ceil(self.survey.sizes * SPACINGS / reach - _SIZE_SLACK).clip(1, _MOST_ORDER).astype(int)
        return np.where(self.survey.at_surface, orders, np.minimum(orders, self._finest_order // 2))

    def point_count(self, orders: np.ndarray) -> int:
        """The points on all ranks."""
        return self.comm.allreduce(int((orders**self._dim).sum()))

    def default_eps(self, distance: float, order: int | None) -> float:
        """The eps that the boundary's finer cells resolve; larger if the coarse ones would need too many points."""
        if order is not None:
            coarse = global_max(self.comm, self.survey.sizes[self.survey.cells])
            return min(GREATEST_EPS, SPACINGS * coarse / order / distance)
        eps = min(_DEFAULT_EPS, SPACINGS * self.survey.fine_size / distance)
        while eps < GREATEST_EPS / _EPS_STEP and self.point_count(self.orders(eps * distance)) > self.affordable_points:
            eps *= _EPS_STEP
        return eps

    def default_beta(self, eps: float) -> float:
        """Above d, as the theory asks, and more on a coarse mesh, so that a weight of 1 suits moduli near 1."""
        return float(
            np.clip(math.log(_DEFAULT_GAIN) / -math.log(min(eps, GREATEST_EPS)), self._dim + 0.2, self._dim + 2)
        )

    def coverage(self, eps: float, max_distance: float, orders: np.ndarray) -> float:
        """The least reach in spacings, over the facets that lie apart."""
        survey = self.survey
        spacings = (survey.sizes / orders)[survey.cells]
        apart = survey.gaps >= survey.sizes[survey.cells] / 2
        distances = np.minimum(np.minimum(survey.gaps + spacings, survey.diameter / 2), max_distance)
        return global_min(self.comm, (eps * distances / spacings)[apart])
