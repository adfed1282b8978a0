"""The obstacles that users make. Their numbers may be ``fem.Constant``s, or UFL expressions of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from cn_dolfinx.obstacles.polyhedron import load_polyhedron
from cn_dolfinx.obstacles.solids import Faceted, HalfSpace, Round, Solid
from cn_dolfinx.obstacles.values import present_number, present_vector


def _padded(vector: np.ndarray) -> np.ndarray:
    return np.pad(vector, (0, 3 - len(vector)))


def _direction(name: str, vector: np.ndarray) -> np.ndarray:
    if not vector.any():
        raise ValueError(f"{name} must not be zero.")
    vector = vector / abs(vector).max()
    return vector / np.linalg.norm(vector)


def _radius(value: Any) -> float:
    if (radius := present_number("The radius", value)) <= 0:
        raise ValueError(f"The radius must be positive, not {radius}. To hold the body within, pass inside=True.")
    return radius


class Obstacle(ABC):
    """A rigid solid. Its *pose* is the array of the numbers that place it; between two poses it moves linearly in them.

    Attributes:
        dim: The dimension of its space.
    """

    dim: int

    @abstractmethod
    def pose(self) -> np.ndarray:
        """From the present values of its constants."""

    @abstractmethod
    def at(self, pose: np.ndarray) -> Solid:
        """The solid in a pose."""

    def carried(self, points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Where its material points ``(n, 3)`` go from one pose to another."""
        return self.at(start).carried(points, self.at(end))  # type: ignore[arg-type]

    def turn_matrix(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Of its rotation from one pose to another."""
        return Rotation.from_rotvec(self.rotation_between(start, end)).as_matrix()

    def followed(self, pose: np.ndarray) -> np.ndarray:
        """A pose with the present values of what the solver finds, if it finds anything."""
        return pose

    def middle(self, pose: np.ndarray) -> np.ndarray:
        """The point by which it is placed."""
        return pose[:3]

    def resized(self, pose: np.ndarray, like: np.ndarray) -> np.ndarray:
        """One pose, with the radius of another."""
        return np.append(pose[:-1], like[-1]) if isinstance(self.at(pose), Round) else pose

    def rotation_between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The rotation vector from one pose to another."""
        return Rotation.align_vectors(second[3:6], first[3:6])[0].as_rotvec() if len(first) >= 6 else np.zeros(3)

    def turn(self, first: np.ndarray, second: np.ndarray) -> float:
        """About the angle between two poses, whose entries 3 to 5 are a direction or a rotation."""
        return float(np.linalg.norm(second[3:6] - first[3:6])) if len(first) >= 6 else 0.0


class Plane(Obstacle):
    """A wall through ``point``. The body stays on the side that ``normal`` points to."""

    def __init__(self, point: Any, normal: Any) -> None:
        self._point, self._normal, self.dim = point, normal, len(present_vector("The point of a Plane", point))
        self.pose()

    def pose(self) -> np.ndarray:
        """The point and the unit normal."""
        point, name = present_vector("The point of a Plane", self._point), "The normal of a Plane"
        return np.concatenate([_padded(point), _padded(_direction(name, present_vector(name, self._normal, self.dim)))])

    def at(self, pose: np.ndarray) -> HalfSpace:
        """The solid in a pose."""
        return HalfSpace(pose[:3], _direction("On its way from the last solve, the normal of a Plane", pose[3:]))


class Sphere(Obstacle):
    """A ball, or in 2D a disc. With ``inside=True`` the body is held within it."""

    def __init__(self, center: Any, radius: Any, *, inside: bool = False) -> None:
        self._center, self._radius, self._inside = center, radius, bool(inside)
        self.dim = len(present_vector("The center of a Sphere", center))
        self.pose()

    def pose(self) -> np.ndarray:
        """The centre and the radius."""
        return np.append(_padded(present_vector("The center of a Sphere", self._center)), _radius(self._radius))

    def at(self, pose: np.ndarray) -> Round:
        """The solid in a pose."""
        return Round(pose[:3], np.zeros(3), pose[3], self._inside)


class Cylinder(Obstacle):
    """An endless cylinder in 3D, whose axis goes through ``point``. With ``inside=True`` the body is held within it."""

    dim = 3

    def __init__(self, point: Any, axis: Any, radius: Any, *, inside: bool = False) -> None:
        self._point, self._axis, self._radius, self._inside = point, axis, radius, bool(inside)
        self.pose()

    def pose(self) -> np.ndarray:
        """The point, the unit axis and the radius."""
        point, name = present_vector("The point of a Cylinder (in 2D, use a Sphere)", self._point, 3), "The axis"
        return np.concatenate([point, _direction(name, present_vector(name, self._axis, 3)), [_radius(self._radius)]])

    def at(self, pose: np.ndarray) -> Round:
        """The solid in a pose."""
        axis = _direction("On its way from the last solve, the axis of a Cylinder", pose[3:6])
        return Round(pose[:3], axis, pose[6], self._inside)


class RigidSurface(Obstacle):
    """A surface of triangles, or in 2D a polyline. It is first turned about ``center``, and then moved.

    A closed surface is a solid. An open one is a wall, whose front is the side on which the body starts.

    Args:
        source: An STL, OBJ or PLY file, or ``(points, facets)``; in 2D also the points of a polyline alone.
        translation: A vector.
        rotation: In 2D an angle, in radians. In 3D the axis times the angle.
        center: Of the rotation; by default the origin.
        inside: Hold the body within a closed surface.
    """

    def __init__(
        self, source: Any, translation: Any = None, rotation: Any = None, *, center: Any = None, inside: bool = False
    ) -> None:
        self._polyhedron, self._inside = load_polyhedron(source), bool(inside)
        self.dim, self._has_center = self._polyhedron.facets.shape[1], center is not None
        self._translation, self._center = (
            np.zeros(self.dim) if each is None else each for each in (translation, center)
        )
        self._rotation = (0.0 if self.dim == 2 else np.zeros(3)) if rotation is None else rotation
        self.pose()

    def pose(self) -> np.ndarray:
        """The translation, the rotation as a vector, and its centre."""
        translation = present_vector("The translation", self._translation, self.dim)
        center = present_vector("The center", self._center, self.dim)
        if self.dim == 2:
            rotation = np.array([0, 0, present_number("In 2D, the rotation", self._rotation)])
        else:
            rotation = present_vector("The rotation, the axis times the angle,", self._rotation, 3)
        return np.concatenate([_padded(translation), rotation, _padded(center)])

    def at(self, pose: np.ndarray) -> Faceted:
        """The solid in a pose."""
        turn = Rotation.from_rotvec(pose[3:6]).as_matrix()
        return Faceted(self._polyhedron, pose[:3] + pose[6:] - turn @ pose[6:], turn, self._inside)

    def middle(self, pose: np.ndarray) -> np.ndarray:
        """The center of its rotation, or without one that of the box round its points."""
        if self._has_center:
            return pose[:3] + pose[6:]
        points = self._polyhedron.points
        return self.at(pose).placed((points.min(axis=0) + points.max(axis=0))[None] / 2)[0]

    def rotation_between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """See :class:`Obstacle`. About one axis, it may be of many turns."""
        if np.linalg.norm(np.cross(first[3:6], second[3:6])) == 0:
            return second[3:6] - first[3:6]
        return (Rotation.from_rotvec(second[3:6]) * Rotation.from_rotvec(first[3:6]).inv()).as_rotvec()


def obstacle_list(obstacles: Any, dim: int) -> tuple[Obstacle, ...]:
    """One obstacle or several, checked against the dimension of a mesh."""
    listed = tuple(obstacles) if isinstance(obstacles, Iterable) else () if obstacles is None else (obstacles,)
    for obstacle in listed:
        if not isinstance(obstacle, Obstacle):
            raise TypeError(
                f"obstacles must hold a Plane, Sphere, Cylinder, RigidSurface or RigidBody, not {obstacle!r}."
            )
        if obstacle.dim != dim:
            raise ValueError(
                f"The {type(obstacle).__name__} has the wrong dimension: it is {obstacle.dim}D, the mesh {dim}D."
            )
    if len(set(listed)) < len(listed):
        raise ValueError("obstacles holds the same obstacle twice.")
    return listed


def obstacle_name(obstacles: tuple[Obstacle, ...], number: int) -> str:
    """What messages call one of several obstacles."""
    return f"the {type(obstacles[number]).__name__}" + f" (obstacle {number})" * (len(obstacles) > 1)
