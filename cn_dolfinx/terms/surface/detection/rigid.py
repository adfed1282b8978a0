"""The obstacles on their way from the poses of the last solve to those that their constants ask for."""

from mpi4py import MPI

import numpy as np

from cn_dolfinx.core.errors import ConvergenceError, Reason
from cn_dolfinx.core.parallel import collective, on_any_rank
from cn_dolfinx.obstacles.body import MOTION, RigidBody
from cn_dolfinx.obstacles.shapes import Obstacle, obstacle_name
from cn_dolfinx.obstacles.solids import Faceted, HalfSpace, Solid
from cn_dolfinx.terms.surface.detection.distances import Cells, Distance, PlaneDistance, RoundDistance
from cn_dolfinx.terms.surface.detection.faceted import FacetedDistance
from cn_dolfinx.terms.surface.detection.neighbours import balls
from cn_dolfinx.terms.surface.detection.placement import Placement
from cn_dolfinx.terms.surface.detection.points import Sight
from cn_dolfinx.terms.surface.geometry import columns as c
from cn_dolfinx.terms.surface.geometry.boundary import Boundary
from cn_dolfinx.terms.surface.geometry.columns import Contacts

Poses = list[np.ndarray]

_DEEP = 0.6  # of a cell; a shrink fit may start half a cell deep
_SHARP_TRAVEL = 0.3  # of a cell, in one step near a sharp tip, which stays nearer to the face that it enters by
_INSTANT = 1e-6  # of the way, for a velocity by differences
_TURNING_STRIDES = 16  # the least, for an obstacle that moves, as it may turn
_MOST_STRIDES = 300  # bounds the cost of a wild step
_BISECTIONS = 40  # enough to shorten a step over a million bodies to a share of a cell


def same_poses(first: Poses, second: Poses) -> bool:
    """Whether all obstacles are in the same places."""
    return all(map(np.array_equal, first, second))


def read_poses(comm: MPI.Comm, obstacles: tuple[Obstacle, ...]) -> Poses:
    """From the present values of their constants, on rank 0. Collective."""
    if not obstacles:
        return []
    with collective(comm):
        poses = [obstacle.pose() for obstacle in obstacles]
    return comm.bcast(poses)


class Rigid:
    """Methods are collective.

    Attributes:
        first: The poses in which the obstacles were given.
        poses: The present ones.
        targets: Those to reach.
        bodies: The number of each that moves under loads, and ``changes`` those of its freedoms in the present step.
    """

    def __init__(self, boundary: Boundary, obstacles: tuple[Obstacle, ...], first: Poses, level: int) -> None:
        self._boundary, self._obstacles = boundary, obstacles
        self.first = self.poses = self.targets = first
        self.bodies = {each: k for k, each in enumerate(obstacles) if isinstance(each, RigidBody)}
        self.changes: dict[RigidBody, np.ndarray] = {}
        self._distances: list[Distance] = [
            FacetedDistance(boundary, solid, level)
            if isinstance(solid, Faceted)
            else (PlaneDistance if isinstance(solid, HalfSpace) else RoundDistance)(boundary)
            for solid in self.solids_at(first)
        ]

    def solids_at(self, poses: Poses) -> list[Solid]:
        """The obstacles in some poses."""
        return [obstacle.at(pose) for obstacle, pose in zip(self._obstacles, poses, strict=True)]

    def followed(self, poses: Poses) -> Poses:
        """With the rigid bodies where the solver has them."""
        return [obstacle.followed(pose) for obstacle, pose in zip(self._obstacles, poses, strict=True)]

    def ends(self, is_moving: bool) -> Poses:
        """The poses after the present step, in which the other obstacles may go the rest of their way."""
        ends = list(self.targets if is_moving else self.poses)
        for body, change in self.changes.items():
            if body in self.bodies:
                ends[self.bodies[body]] = ends[self.bodies[body]].copy()
                ends[self.bodies[body]][MOTION] += body.motion(change)
        return ends

    def on_the_way(self, fraction: float, ends: Poses | None = None) -> Poses:
        """The poses after a fraction of the way that is left, by default to the targets."""
        ends = self.targets if ends is None else ends
        if fraction == 1:
            return ends
        return [pose + fraction * (end - pose) for pose, end in zip(self.poses, ends, strict=True)]

    def gaps(self, facets: np.ndarray, poses: Poses, reaches: np.ndarray) -> np.ndarray:
        """``(obstacles, facets, points)``, for some coefficients of the own facets."""
        points = self._boundary.shape.at_points @ facets
        gaps = [self._distances[k].gaps(solid, points, reaches) for k, solid in enumerate(self.solids_at(poses))]
        return np.reshape(gaps, (len(gaps), *points.shape[:2]))

    def _deep_start(self, facets: np.ndarray, poses: Poses, reaches: np.ndarray) -> str:
        """Where the body is deep inside an obstacle, or nothing."""
        boundary, points = self._boundary, self._boundary.shape.at_points @ facets
        for k, (gaps, solid) in enumerate(zip(self.gaps(facets, poses, reaches), self.solids_at(poses), strict=True)):
            depths = np.where(self._distances[k].swallows(solid, points), np.inf, -gaps.min(axis=1) / boundary.sizes)
            depth, place = boundary.greatest_with_place(depths)
            if depth > _DEEP:
                return f"{obstacle_name(self._obstacles, k)}, near x = {place}"
        return ""

    def start(self, facets: np.ndarray, last: Poses, reaches: np.ndarray) -> None:
        """Set out from the last poses; if u has been set to a state that they do not fit, from others."""
        self.targets = read_poses(self._boundary.comm, self._obstacles)
        for distance in self._distances:
            distance.forget()
        for poses in (last, self.first, self.targets):
            if not (place := self._deep_start(facets, poses, reaches)):
                self.poses = poses
                return
        raise ValueError(
            f"The body starts deep inside {place}: by more than half a cell. Check on which side of it the body should "
            "be. To press it in, start it outside, and move it with a fem.Constant."
        )

    def require_large_enough(self, placement: Placement) -> None:
        """Raise if an obstacle has reached a facet that cannot feel it."""
        centres, radii = balls(placement.surface.nets[: len(self._boundary)])
        for k, (distance, solid) in enumerate(zip(self._distances, self.solids_at(self.poses), strict=True)):
            is_small = distance.is_too_small(solid)
            if on_any_rank(self._boundary.comm, is_small.any()):
                is_near = is_small & (distance.from_sharp(solid, centres, radii) < radii)
                found, place = self._boundary.greatest_with_place(1.0 * is_near)
                if found > 0:
                    raise ConvergenceError(
                        f"Near x = {place}, {obstacle_name(self._obstacles, k)} is much smaller than the cells, and "
                        "would slip into the body. Refine the mesh there, to cells no larger than its diameter.",
                        Reason.OVERLAP,
                    )

    def contacts(self, placement: Placement, sight: Sight, gaps: np.ndarray) -> Contacts:
        """With all obstacles. The least gaps of the own points are lowered in place."""
        found = Contacts.blank(0)
        for k, (distance, solid) in enumerate(zip(self._distances, self.solids_at(self.poses), strict=True), 1):
            (contacts, own_gaps), tips = (
                distance.contacts(solid, placement, sight),
                distance.tips(solid, placement, sight),
            )
            names, numbers = contacts
            names[:, c.OTHER], names[:, c.RIGID], tips.names[:, c.RIGID] = names[:, c.FACET], k, -k
            numbers[:, c.OWN_S : c.OWN_S + 2] = self._boundary.shape.points[names[:, c.POINT]]
            np.minimum(gaps, own_gaps, out=gaps)
            np.minimum.at(gaps, (tips.names[:, c.FACET], tips.names[:, c.POINT]), tips.numbers[:, c.GAP])
            found = found.joined(contacts).joined(tips)
        return found

    def crossings(self, placement: Placement) -> Contacts:
        """Of the obstacles' edges with those of the facets. Local."""
        found = Contacts.blank(0)
        for k, (distance, solid) in enumerate(zip(self._distances, self.solids_at(self.poses), strict=True), 1):
            contacts = distance.crossings(solid, placement)
            contacts.names[:, c.OTHER], contacts.names[:, c.RIGID] = contacts.names[:, c.FACET], k
            found = found.joined(contacts)
        return found

    def choose_crossings(self, placement: Placement, entry: np.ndarray) -> None:
        """See :meth:`edge_edge.Crossings.choose`. Local."""
        for distance, solid in zip(self._distances, self.solids_at(self.poses), strict=True):
            distance.choose_crossings(solid, placement, entry)

    def carried(self, rigid: np.ndarray, points: np.ndarray, start: Poses, end: Poses) -> np.ndarray:
        """Points as the obstacles move them, given the column RIGID of each."""
        moved = points.copy()
        for k, obstacle in enumerate(self._obstacles):
            rows = abs(rigid) == k + 1
            moved[rows] = obstacle.carried(points[rows], start[k], end[k])
        return moved

    def turn_since(self, poses: Poses) -> float:
        """The greatest angle by which an obstacle has turned."""
        turns = (each.turn(old, new) for each, old, new in zip(self._obstacles, poses, self.poses, strict=True))
        return max(turns, default=0.0)

    def velocities(
        self, rigid: np.ndarray, points: np.ndarray, time: float = 0.0, ends: Poses | None = None
    ) -> np.ndarray:
        """Likewise, their change for the whole way that is left, at the rate that it has at a fraction of it."""
        return (
            self.carried(rigid, points, self.on_the_way(time, ends), self.on_the_way(time + _INSTANT, ends)) - points
        ) / _INSTANT

    def offset_changes(self, placement: Placement, contacts: Contacts) -> np.ndarray:
        """Those of some pairs ``(pairs, dim)``, as the obstacles go the rest of their way."""
        rows, dim = np.flatnonzero(contacts.names[:, c.RIGID]), self._boundary.dim
        names, changes = contacts.names[rows], np.zeros((len(contacts.names), dim))
        velocities = self.velocities(names[:, c.RIGID], placement.surface.points[names[:, c.FACET], names[:, c.POINT]])
        changes[rows] = -np.sign(names[:, c.RIGID, None]) * velocities[:, :dim]
        return changes

    def safe_fraction(
        self, facets: np.ndarray, step: np.ndarray, reaches: np.ndarray, allowed: np.ndarray, depths: np.ndarray,
        is_moving: bool,
    ) -> float:  # fmt: skip
        """The fraction of a step of the own facets, and if ``is_moving`` of the obstacles, that sinks nothing deep.

        ``depths`` are those of the facets' points at its start.
        """
        if not self._distances:
            return 1.0
        boundary = self._boundary
        travel = np.maximum(
            _SHARP_TRAVEL * np.minimum(boundary.sizes, boundary.heights) - depths.max(axis=1), allowed / 2
        )
        ends = self.ends(is_moving)
        fractions = [self._sweep(k, facets, step, reaches, allowed, travel, ends) for k in range(len(ends))]
        return boundary.comm.allreduce(min(fractions), op=MPI.MIN)

    def _sweep(
        self, k: int, facets: np.ndarray, step: np.ndarray, reaches: np.ndarray, allowed: np.ndarray,
        travel: np.ndarray, ends: Poses,
    ) -> float:  # fmt: skip
        boundary, distance, is_moving = self._boundary, self._distances[k], not np.array_equal(self.poses[k], ends[k])
        points, motion = boundary.shape.at_points @ facets, boundary.shape.at_points @ step
        (centres, radii), relative = balls(points), [motion]
        if is_moving:
            rigid = np.full(points.size // 3, k + 1)
            places = [(time, (points + time * motion).reshape(-1, 3)) for time in (0.0, 0.5, 1.0)]
            relative = [motion - self.velocities(rigid, at, time, ends).reshape(motion.shape) for time, at in places]
        speeds = np.sqrt(np.max([np.vecdot(each, each).max(axis=1) for each in relative], axis=0)) + boundary.round_off
        solid = self._obstacles[k].at(self.poses[k])
        room = (distance.from_sharp(solid, centres, radii + speeds) - radii).clip(min=0) + travel
        end = float((room / speeds).min(initial=1.0))
        rows, strides = np.flatnonzero(speeds * end > allowed / 2), distance.strides(solid, allowed)

        def gaps_at(time: float) -> np.ndarray:
            there = self._obstacles[k].at(self.on_the_way(time, ends)[k])
            moved = time * motion[rows]
            gaps = distance.gaps(
                there,
                points[rows] + moved,
                reaches[rows],
                Cells(cells.centres[rows] + moved.mean(axis=1), cells.normals[rows]),
            )
            return np.where(np.isinf(gaps), reaches[rows, None], gaps)

        if not len(rows):
            return end
        cells = Cells.of(boundary, facets)
        time, gaps = 0.0, gaps_at(0.0)
        levels = np.minimum(-allowed[rows, None], gaps - allowed[rows, None] / 2)
        for _ in range(_MOST_STRIDES):
            clear = (gaps - levels).min(axis=1)
            may_sink = clear < (end - time) * speeds[rows]
            if time >= end or not may_sink.any():
                return end
            rows, levels, clear = rows[may_sink], levels[may_sink], clear[may_sink]
            stride = (np.maximum(clear, strides[rows]) / speeds[rows]).min()
            last, time = time, min(time + (min(stride, 1 / _TURNING_STRIDES) if is_moving else stride), end)
            if ((gaps := gaps_at(time)) < levels).any():
                # A time at which some point is nearly down at its level will do.
                for _ in range(_BISECTIONS):
                    spare = ((gaps_at(middle := (last + time) / 2) - levels) / allowed[rows, None]).min()
                    if 0 <= spare < 1 / 4:
                        return middle
                    last, time = (last, middle) if spare < 0 else (middle, time)
                return last
        return time
