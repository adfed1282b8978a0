"""The deformed periods of a periodic cell, and the images of its facets that come near it."""

import itertools

import numpy as np

from cn_dolfinx.core.parallel import global_box
from cn_dolfinx.spaces.deformation import Deformation
from cn_dolfinx.spaces.joints import Periods

_LONGEST_STEP = 0.5  # periods, by which a period may change in one step, or a facet move within the cell
_MOST_IMAGES = 1 << 10  # along one period; it bounds the integers in the name of an image
_NAMES = (1 << 31) + 1  # more than there are facets or vertices; odd, so that the low digits of names differ too


def image_names(names: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Distinct ones for the images of facets or vertices ``(rows, ...)``, so many periods ``(rows, k)`` away."""
    codes = counts % _MOST_IMAGES @ _MOST_IMAGES ** np.arange(counts.shape[1])
    return (names.T + _NAMES * codes).T


class Lattice:
    """The periods are linear in the coefficients of the facets, be those positions or steps. Methods are collective.

    Args:
        y: The deformation.
        periods: How they follow from its nodes.
        nodes: The global ones ``(facets, n)`` of the own facets.
        duals: For each own facet, the map ``(facets, n, monomials)`` from its coefficients to its nodes' values.

    Attributes:
        nodes: The global ones of the periods, and ``weights`` ``(k, nodes)`` theirs.
    """

    def __init__(self, y: Deformation, periods: Periods, nodes: np.ndarray, duals: np.ndarray) -> None:
        self._comm, self._owned = y.comm, y.space.dofmap.index_map.local_range
        self.nodes, self.weights = np.asarray(periods.nodes, np.int64), np.asarray(periods.weights, float)
        self._facets, places, which = np.nonzero(nodes[:, :, None] == self.nodes)
        holders = y.comm.allreduce(np.bincount(which, minlength=len(self.nodes)))
        if not holders.all():
            raise ValueError("Contact needs periods that follow from nodes on the boundary.")
        self._reader = (self.weights / holders)[:, which, None] * duals[self._facets, places]

    def periods(self, facets: np.ndarray) -> np.ndarray:
        """Those ``(k, 3)`` that belong to coefficients of the own facets."""
        return self._comm.allreduce(np.einsum("kfm,fmd->kd", self._reader, facets[self._facets]))

    def add_forces(self, forces: np.ndarray, owned: np.ndarray) -> None:
        """Add this rank's forces on the periods ``(k, dim)`` to those on the owned nodes ``(nodes, dim)``."""
        (first, end), at_nodes = self._owned, self.weights.T @ self._comm.allreduce(forces)
        rows = (self.nodes >= first) & (self.nodes < end)
        np.add.at(owned, self.nodes[rows] - first, at_nodes[rows])

    def _drifts(self, duals: np.ndarray, changes: np.ndarray, centres: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """How far each ball moves against the others, in periods, beyond what the change of those carries it."""
        drifts = (steps - centres @ duals @ changes) @ duals
        return abs(drifts - global_box(self._comm, drifts).mean(axis=0))

    def safe_fraction(self, facets: np.ndarray, step: np.ndarray) -> float:
        """Of a step of the own facets, on which only a few images come near."""
        duals, changes = np.linalg.pinv(self.periods(facets)), self.periods(step)
        drift = global_box(self._comm, self._drifts(duals, changes, facets[:, 0], step[:, 0])).max()
        strain = abs(np.linalg.eigvals(abs(changes @ duals))).max()
        return _LONGEST_STEP / max(strain, drift, _LONGEST_STEP)

    def images(
        self, periods: np.ndarray, changes: np.ndarray, centres: np.ndarray, radii: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The own balls whose images may meet any ball on a safe step, and by how many periods each is shifted."""
        duals = np.linalg.pinv(periods)
        places, margins = centres @ duals, np.outer(radii, np.linalg.norm(duals, axis=0))
        # The Neumann series bounds how far the periods shrink on the way.
        growth = np.linalg.inv(np.eye(len(periods)) - abs(changes @ duals))
        margins = (margins + self._drifts(duals, changes, centres, steps)) @ growth
        low, high = global_box(self._comm, np.stack([places - margins, places + margins]))
        first, last = np.ceil(low - places - margins), np.floor(high - places + margins)
        spans = np.maximum(-first, last).max(axis=0, initial=0).astype(int)
        counts = np.array([n for n in itertools.product(*(range(-k, k + 1) for k in spans)) if any(n)], np.int64)
        counts = counts.reshape(-1, len(periods))
        rows, which = np.nonzero(((first[:, None] <= counts) & (counts <= last[:, None])).all(axis=2))
        return rows, counts[which]
