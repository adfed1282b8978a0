"""The facets near each of this rank's, from all ranks and periodic images, and what they were to each other at rest."""

from typing import NamedTuple

import numpy as np

from cn_dolfinx.core.native import compiled_bare
from cn_dolfinx.meshes.cells import midpoints
from cn_dolfinx.search.balls import meeting_balls
from cn_dolfinx.search.exchange import Route, add_rows
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.facets import dot, plus, row
from cn_dolfinx.terms.surface.geometry.lattice import image_names
from cn_dolfinx.terms.surface.geometry.seams import NO_RIMS, SEAM_RIM

# STRANGER: another body. DISTANT: the same body, and free to meet. SHEET: one smooth piece of surface, which meets
# itself only in a fold. BACKING: the two sides of a wall or of an outer corner, with the body between them; or
# any other two that never meet. SEAM: next to each other at a seam, at any angle, so that they too meet only in a fold.
# SCREEN: an excluded partner, which only tells that a point before it is outside.
STRANGER, DISTANT, SHEET, SEAM, BACKING, SCREEN = range(6)
TURNED = -0.3  # the cosine between normals below which the sides of a seam may touch; a right angle is well above it
_BESIDE = 1.1  # times the sum of two facets' radii; those that touch at rest have nearer centres, even if they misfit
NEAR = 5  # reaches at rest; a wall that is thicker would have to shrink to a fifth for its sides to be in reach
_SMOOTH = 0.3  # the cosine between normals down to which a surface counts as one sheet
FOLDED = -0.5  # the cosine between normals below which a sheet has folded onto itself
BEHIND = 0.05  # heights of a cell; the faces of a curved crack may overlap by less


class Pairs(NamedTuple):
    """For compiled code. The partners of own facet a are ``partners[starts[a] : starts[a + 1]]``, sorted by body.

    ``kinds`` and ``trusts`` belong to the pairs. A point that is deeper behind its partner than the trust is only on
    the far side of its own wall. ``rest`` has the undeformed facets, and ``cores`` the centres of their cells
    ``(facets, 1, 3)``; an obstacle has neither. ``valences`` and ``rims`` are those of :class:`seams.Rims`.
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
    rims: np.ndarray = NO_RIMS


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
    """The own facets and, numbered after them, the periodic images and other ranks' facets whose balls meet theirs.

    Methods are collective.

    Args:
        boundary: The own facets.
        reaches: How deep inside another part each looks for its surface.
        centres: Of their balls.
        radii: Likewise.
        steps: By which the balls move.
        periods: Of a periodic cell ``(2, k, 3)``, and their change in that step.

    Attributes:
        counts: By how many of each period ``(facets, k)`` each facet is shifted from its source.
        keys: Of the facets. An image has one of its own.
        is_hidden: Whether each makes no contact. One that is glued is nobody's partner.
    """

    def __init__(
        self,
        boundary: Boundary,
        reaches: np.ndarray,
        centres: np.ndarray,
        radii: np.ndarray,
        steps: np.ndarray | float = 0.0,
        periods: np.ndarray | None = None,
    ) -> None:
        self._boundary = boundary
        found = self._search(centres, radii, np.broadcast_to(steps, centres.shape), periods)
        self.keys, self.sides, self.nodes, bodies, labels, valences, signs, sizes, heights = map(
            self.extended,
            (boundary.keys, boundary.sides, boundary.global_nodes, boundary.bodies, boundary.labels)
            + (boundary.rims.valences, boundary.signs, boundary.sizes, boundary.heights),
        )
        cores = np.pad(midpoints(boundary.y.mesh, boundary.cells)[:, None], ((0, 0), (0, 0), (0, 3 - boundary.dim)))
        rest, cores, frames = self.placed(boundary.rest), self.extended(cores), self.extended(boundary.rest_frames)
        if boundary.lattice is not None:
            self.keys, labels = image_names(self.keys, self.counts), image_names(labels, self.counts)
            shifts = self.counts @ boundary.lattice.periods(boundary.rest)
            cores[:, 0] += shifts
            frames[:, :3] += shifts
        rims, self.is_hidden = NO_RIMS, np.zeros(len(rest), dtype=bool)
        if len(boundary.joints.hidden):
            self.is_hidden = self.extended(boundary.is_hidden)
            found, rims = found[~self.extended(boundary.is_glued)[found[:, 1]]], self.extended(boundary.rims.kinds)
        order = np.lexsort((self.keys, bodies))
        self.owners, places = np.divmod(
            np.sort(found[:, 0] * len(order) + np.argsort(order)[found[:, 1]]), len(order) or 1
        )
        starts, partners = np.searchsorted(self.owners, np.arange(len(boundary) + 1)), order[places]
        kinds, trusts = np.empty_like(partners), np.empty(len(partners))
        of_facets = bodies, labels, valences, signs, sizes, heights, rest, cores, rims
        self.pairs = Pairs(starts, partners, kinds, trusts, *of_facets)
        _classify(self.pairs, frames, reaches)
        if len(boundary.joints.hidden):
            self._classify_at_rims(frames)

    def _search(
        self, centres: np.ndarray, radii: np.ndarray, steps: np.ndarray, periods: np.ndarray | None
    ) -> np.ndarray:
        """Find the sources of the further facets, and return the pairs ``(n, 2)``."""
        boundary, own = self._boundary, len(centres)
        sources, counts = np.arange(own), np.zeros((own, 0), dtype=np.int64)
        if boundary.lattice is not None and periods is not None:
            rows, shifts = boundary.lattice.images(periods[0], periods[1], centres, radii, steps)
            sources = np.concatenate([sources, rows[kept := ~boundary.is_glued[rows]]])
            counts = np.pad(shifts[kept], ((own, 0), (0, 0)))
            centres, steps = centres[sources] + counts @ periods[0], steps[sources] + counts @ periods[1]
        found, ids = meeting_balls(boundary.comm, centres, radii[sources], steps, own)
        images = np.empty(0, dtype=np.int64)
        if len(sources) > own:
            is_used = np.bincount(found[:, 1], minlength=len(sources) + len(ids)) > 0
            is_used[:own] = True
            images, found[:, 1] = own + np.flatnonzero(is_used[own : len(sources)]), np.cumsum(is_used)[found[:, 1]] - 1
        self._sources, self.counts = sources[images], np.concatenate([counts[:own], counts[images]])
        self._route = Route(boundary.comm, ids) if boundary.comm.size > 1 else None
        if self._route is not None:
            self._offered, others = sources[self._route.rows], np.zeros((len(ids), 0), dtype=np.int64)
            self.counts = np.concatenate(
                [self.counts, others if periods is None else self._route.fetch(counts[self._route.rows])]
            )
        return found

    def _classify_at_rims(self, frames: np.ndarray) -> None:
        """Correct the kinds of the pairs with a hidden facet, and of those across a seam."""
        pairs, is_hidden = self.pairs, self.is_hidden
        at_seam, kinds = (pairs.rims == SEAM_RIM).any(axis=(1, 2)), pairs.kinds
        kinds[is_hidden[self.owners]] = BACKING
        rows = np.flatnonzero((kinds != BACKING) & (at_seam[self.owners] | (at_seam | is_hidden)[pairs.partners]))
        a, b = self.owners[rows], pairs.partners[rows]
        is_beside = np.linalg.norm(frames[a, :3] - frames[b, :3], axis=1) < _BESIDE * (frames[a, 6] + frames[b, 6])
        is_beside &= kinds[rows] != STRANGER
        kinds[rows[is_beside & ~(pairs.labels[a, :, None] == pairs.labels[b, None]).any(axis=(1, 2))]] = SEAM
        kinds[rows[is_hidden[b]]] = np.where(is_beside, BACKING, SCREEN)[is_hidden[b]]

    def extended(self, values: np.ndarray) -> np.ndarray:
        """An array over the own facets, followed by the rows of the others. An image has that of its source."""
        if self._route is None and self._boundary.lattice is None:
            return np.ascontiguousarray(values)
        parts = [values, values[self._sources]]
        if self._route is not None:
            rows = values[self._offered].reshape(-1, np.prod(values.shape[1:], dtype=int))
            parts.append(self._route.fetch(rows).reshape(-1, *values.shape[1:]))
        return np.concatenate(parts)

    def placed(self, facets: np.ndarray) -> np.ndarray:
        """Like :meth:`extended` for coefficients, of places or of steps, with each image shifted by their periods."""
        extended, lattice = self.extended(facets), self._boundary.lattice
        if lattice is not None:
            extended[:, 0] += self.counts @ lattice.periods(facets)
        return extended

    def numbers_of(self, keys: np.ndarray) -> np.ndarray:
        """Of the facets with these keys; -1 for one that is out of reach."""
        order = np.argsort(self.keys)
        numbers = order[np.searchsorted(self.keys, keys, sorter=order).clip(max=len(order) - 1)]
        return np.where(self.keys[numbers] == keys, numbers, -1)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """An array over all the facets, with the others' rows added to those of their owners."""
        own = values[: len(self._boundary)].copy()
        others = values[len(own) :].reshape(-1, width := np.prod(values.shape[1:], dtype=int))
        add_rows(self._sources, others[: len(self._sources)], own.reshape(-1, width))
        if self._route is not None:
            add_rows(self._offered, self._route.send_back(others[len(self._sources) :]), own.reshape(-1, width))
        return own

    def greatest(self, values: np.ndarray, chosen: np.ndarray, rounds: int = 1) -> np.ndarray:
        """For each own facet, the greatest of its value and those of the partners in the chosen pairs."""
        values, owners, partners = values.copy(), self.owners[chosen], self.pairs.partners[chosen]
        for _ in range(rounds):
            np.maximum.at(values, owners, self.extended(values)[partners])
        return values
