"""The facets near each of this rank's, from all ranks, and what they were to each other at rest."""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.core.native import compiled_bare
from cn_dolfinx.meshes.cells import midpoints
from cn_dolfinx.search.balls import meeting_balls
from cn_dolfinx.search.exchange import Route
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.facets import dot, plus, row

# STRANGER: another body. DISTANT: the same body, and free to meet. SHEET: one smooth piece of surface, which meets
# itself only in a fold. BACKING: the two sides of a wall or of an outer corner, with the body between them.
STRANGER, DISTANT, SHEET, BACKING = range(4)
NEAR = 5  # reaches at rest; a wall that is thicker would have to shrink to a fifth for its sides to be in reach
_SMOOTH = 0.3  # the cosine between normals down to which a surface counts as one sheet
FOLDED = -0.5  # the cosine between normals below which a sheet has folded onto itself
BEHIND = 0.05  # heights of a cell; the faces of a curved crack may overlap by less


class Pairs(NamedTuple):
    """For compiled code. The partners of own facet a are ``partners[starts[a] : starts[a + 1]]``, sorted by body.

    ``kinds`` and ``trusts`` belong to the pairs. A point that is deeper behind its partner than the trust is only on
    the far side of its own wall. ``rest`` has the undeformed facets, and ``cores`` the centres of their cells
    ``(facets, 1, 3)``; an obstacle has neither.
    """

    starts: np.ndarray
    partners: np.ndarray
    kinds: np.ndarray
    trusts: np.ndarray
    bodies: np.ndarray
    labels: np.ndarray
    valences: np.ndarray
    signs: np.ndarray
    sizes: np.ndarray
    heights: np.ndarray
    rest: np.ndarray
    cores: np.ndarray


@compiled_bare
def _classify(pairs: Pairs, frames: np.ndarray, reaches: np.ndarray) -> None:
    """Fill in the kinds and the trusts, from the undeformed centres, normals and radii."""
    for a in range(len(reaches)):
        centre, normal = (frames[a, 0], frames[a, 1], frames[a, 2]), (frames[a, 3], frames[a, 4], frames[a, 5])
        for pair in range(pairs.starts[a], pairs.starts[a + 1]):
            b = pairs.partners[pair]
            offset = plus((frames[b, 0], frames[b, 1], frames[b, 2]), -1.0, centre)
            other, distance = (frames[b, 3], frames[b, 4], frames[b, 5]), np.sqrt(dot(offset, offset))
            # At a knife edge a wall is as thin as a crack may overlap, but each cell is behind the other's facet.
            is_wall = dot(plus(row(pairs.cores, b, 0), -1.0, centre), normal) < 0
            is_wall &= dot(plus(plus(row(pairs.cores, a, 0), -1.0, centre), -1.0, offset), other) < 0
            slack, kind = BEHIND * min(pairs.heights[a], pairs.heights[b]), DISTANT
            if pairs.bodies[a] != pairs.bodies[b]:
                kind = STRANGER
            elif distance < frames[a, 6] + frames[b, 6] + NEAR * reaches[a]:
                if dot(normal, other) > _SMOOTH:
                    kind = SHEET
                elif max(dot(offset, normal), -dot(offset, other)) < (
                    0.0 if is_wall and dot(normal, other) < FOLDED else -slack
                ):
                    kind = BACKING
            pairs.kinds[pair], pairs.trusts[pair] = kind, distance / NEAR if dot(offset, other) > slack else np.inf


@compiled_bare
def _mark_within(pairs: Pairs, centres: np.ndarray, radii: np.ndarray, cells: float, is_within: np.ndarray) -> None:
    for a in range(len(pairs.starts) - 1):
        for pair in range(pairs.starts[a], pairs.starts[a + 1]):
            b = pairs.partners[pair]
            offset = centres[a, 0] - centres[b, 0], centres[a, 1] - centres[b, 1], centres[a, 2] - centres[b, 2]
            between = np.sqrt(dot(offset, offset)) - radii[a] - radii[b]
            is_within[pair] = between < cells * min(pairs.sizes[a], pairs.sizes[b])


def pairs_within(pairs: Pairs, nets: np.ndarray, cells: float) -> np.ndarray:
    """The pairs whose balls are less than so many cells apart."""
    is_within = np.empty(len(pairs.partners), dtype=bool)
    _mark_within(pairs, *balls(nets), cells, is_within)
    return np.flatnonzero(is_within)


def balls(nets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centres and radii of balls that hold Bernstein nets."""
    centres = nets.mean(axis=1)
    offsets = nets - centres[:, None]
    return centres, np.sqrt(np.vecdot(offsets, offsets).max(axis=1))


class Neighbours:
    """The own facets and, numbered after them, those of other ranks whose balls meet theirs. Methods are collective.

    Args:
        boundary: The own facets.
        reaches: How deep inside another part each looks for its surface.
        centres: Of their balls.
        radii: Likewise.
        steps: By which the balls move.
    """

    def __init__(
        self,
        boundary: Boundary,
        reaches: np.ndarray,
        centres: np.ndarray,
        radii: np.ndarray,
        steps: np.ndarray | float = 0.0,
    ) -> None:
        self._boundary = boundary
        found, ids = meeting_balls(boundary.comm, centres, radii, steps)
        self._route = Route(boundary.comm, ids) if boundary.comm.size > 1 else None
        self.keys, self.sides, self.nodes, bodies, labels, valences, signs, sizes, heights = map(
            self.extended,
            (boundary.keys, boundary.sides, boundary.global_nodes, boundary.bodies, boundary.labels, boundary.valences)
            + (boundary.signs, boundary.sizes, boundary.heights),
        )
        order = np.lexsort((self.keys, bodies))
        self.owners, places = np.divmod(
            np.sort(found[:, 0] * len(order) + np.argsort(order)[found[:, 1]]), len(order) or 1
        )
        starts, partners = np.searchsorted(self.owners, np.arange(len(boundary) + 1)), order[places]
        kinds, trusts, rest = np.empty_like(partners), np.empty(len(partners)), self.extended(boundary.rest)
        cores = np.pad(midpoints(boundary.y.mesh, boundary.cells)[:, None], ((0, 0), (0, 0), (0, 3 - boundary.dim)))
        of_facets = bodies, labels, valences, signs, sizes, heights, rest, self.extended(cores)
        self.pairs = Pairs(starts, partners, kinds, trusts, *of_facets)
        _classify(self.pairs, self.extended(boundary.rest_frames), reaches)

    def extended(self, values: np.ndarray) -> np.ndarray:
        """An array over the own facets, followed by the rows of the others."""
        if self._route is None:
            return np.ascontiguousarray(values)
        rows = values[self._route.rows].reshape(-1, np.prod(values.shape[1:], dtype=int))
        return np.concatenate([values, self._route.fetch(rows).reshape(-1, *values.shape[1:])])

    def numbers_of(self, keys: np.ndarray) -> np.ndarray:
        """Of the facets with these keys; -1 for one that is out of reach."""
        order = np.argsort(self.keys)
        numbers = order[np.searchsorted(self.keys, keys, sorter=order).clip(max=len(order) - 1)]
        return np.where(self.keys[numbers] == keys, numbers, -1)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """An array over all the facets, with the others' rows added to those of their owners."""
        own = values[: len(self._boundary)].copy()
        if self._route is not None:
            others = values[len(own) :].reshape(-1, np.prod(values.shape[1:], dtype=int))
            own[self._route.rows] += self._route.send_back(others).reshape(-1, *values.shape[1:])
        return own

    def greatest(self, values: np.ndarray, chosen: np.ndarray, rounds: int = 1) -> np.ndarray:
        """For each own facet, the greatest of its value and those of the partners in the chosen pairs."""
        values, owners, partners = values.copy(), self.owners[chosen], self.pairs.partners[chosen]
        for _ in range(rounds):
            np.maximum.at(values, owners, self.extended(values)[partners])
        return values
