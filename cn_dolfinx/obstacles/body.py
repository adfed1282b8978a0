"""An obstacle that moves under loads."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from cn_dolfinx.obstacles.shapes import Obstacle
from cn_dolfinx.obstacles.solids import Faceted, HalfSpace, Solid
from cn_dolfinx.obstacles.values import present_number, present_vector
from cn_dolfinx.spaces.freedoms import Freedoms

MOTION = slice(-6, None)  # of a pose: the translation and the rotation vector, also in 2D with three components
_SMALL_ANGLE = 1e-4  # below which a series has all digits


def cross_matrix(vectors: np.ndarray) -> np.ndarray:
    """The matrices of ``np.cross(vector, .)``."""
    return np.cross(np.eye(3), vectors[..., None, :])


def spin_matrix(rotation: np.ndarray) -> np.ndarray:
    """From a change of a rotation vector to the small turn in space that it stands for."""
    angle, turn = np.linalg.norm(rotation), cross_matrix(rotation)
    if angle < _SMALL_ANGLE:
        return np.eye(3) + turn / 2 + turn @ turn / 6
    return np.eye(3) + (1 - np.cos(angle)) / angle**2 * turn + (angle - np.sin(angle)) / angle**3 * turn @ turn


def axes_of(dim: int) -> np.ndarray:
    """Those entries of a motion that a space has."""
    return np.arange(6) if dim == 3 else np.array([0, 1, 5])


def _entries(name: str, given: Any, count: int) -> list[Any]:
    if given is None:
        return [None] * count
    if isinstance(given, list | tuple | np.ndarray):
        entries = list(given)
    else:
        entries = [given[k] for k in range(given.ufl_shape[0])] if getattr(given, "ufl_shape", ()) else [given]
    if len(entries) != count:
        raise ValueError(f"The {name} of this RigidBody needs {count} entries, each a number or None, not {given!r}.")
    return entries


class RigidBody(Obstacle):
    """An obstacle that moves under loads, or with ``Tie(V, where, to=body)`` a stiff grip on some facets.

    Args:
        shape: A :class:`Plane`, :class:`Sphere`, :class:`Cylinder` or :class:`RigidSurface`; None for a grip alone.
        force: An entry for each axis. A number frees the axis, and None leaves it as the shape prescribes.
        moment: Likewise, about ``center``; in 2D one entry. Loads keep their direction in space. A body that is
            free about several axes can turn by less than a whole revolution.
        center: By default the shape's point or center. Without a shape, the centroid of the tied facets.

    Attributes:
        freedoms: The translation, and then the rotation.
    """

    def __init__(self, shape: Any = None, *, force: Any = None, moment: Any = None, center: Any = None) -> None:
        if shape is not None and (not isinstance(shape, Obstacle) or isinstance(shape, RigidBody)):
            raise TypeError(f"shape must be a Plane, Sphere, Cylinder or RigidSurface, or None, not {shape!r}.")
        self.shape: Any = shape
        self._first = np.empty(0) if shape is None else shape.pose()
        if center is not None:
            center = present_vector("The center of a RigidBody", center, None if shape is None else shape.dim)
        elif shape is not None:
            center = shape.middle(self._first)[: shape.dim]
        self.dim = len(center) if center is not None else self._dim_of(force, moment)
        self.center = None if center is None else np.pad(center, (0, 3 - self.dim))
        self._axes = axes_of(self.dim)
        self._loads = _entries("force", force, self.dim) + _entries("moment", moment, len(self._axes) - self.dim)
        is_free = np.array([each is not None for each in self._loads])
        self.freedoms = Freedoms(
            np.ones(len(is_free)), is_free, _Prescribed(shape, self._first, self.center, self._axes)
        )
        self.loads()

    @staticmethod
    def _dim_of(force: Any, moment: Any) -> int:
        def size(value: Any) -> int:
            return (
                len(value) if isinstance(value, list | tuple | np.ndarray) else (*getattr(value, "ufl_shape", ()), 1)[0]
            )

        if force is None and moment is None:
            raise ValueError("A RigidBody needs a shape, a center, a force or a moment.")
        return size(force) if force is not None else 2 if size(moment) == 1 else 3

    @property
    def translation(self) -> np.ndarray:
        """Of the center, since the body was made."""
        return self.freedoms.values[: self.dim].copy()

    @property
    def rotation(self) -> Any:
        """In 2D the angle, in radians. In 3D the axis times the angle."""
        return float(self.freedoms.values[2]) if self.dim == 2 else self.freedoms.values[3:].copy()

    def loads(self) -> np.ndarray:
        """The present force and moment, with 0 on the axes that are not free."""
        return np.array(
            [0.0 if each is None else present_number("A load of a RigidBody", each) for each in self._loads]
        )

    def motion(self, values: np.ndarray) -> np.ndarray:
        """Values of the freedoms as six numbers."""
        motion = np.zeros(6)
        motion[self._axes] = values
        return motion

    def pose(self) -> np.ndarray:
        """The shape's first pose in its present size, and the motion."""
        if self.shape is None:
            raise ValueError("A RigidBody without a shape is no obstacle. Tie facets to it, or give it a shape.")
        return np.append(self.shape.resized(self._first, self.shape.pose()), self.motion(self.freedoms.values))

    def followed(self, pose: np.ndarray) -> np.ndarray:
        """A pose with the present motion."""
        return np.append(pose[:-6], self.motion(self.freedoms.values))

    def _frame(self, pose: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and the shift of the motion."""
        turn = Rotation.from_rotvec(pose[MOTION][3:]).as_matrix()
        return turn, pose[MOTION][:3] + self.center - turn @ self.center

    def at(self, pose: np.ndarray) -> Solid:
        """The solid in a pose."""
        solid, (turn, shift) = self.shape.at(pose[:-6]), self._frame(pose)
        origin = turn @ solid.origin + shift
        if isinstance(solid, HalfSpace):
            return HalfSpace(origin, turn @ solid.normal)
        if isinstance(solid, Faceted):
            return replace(solid, origin=origin, turn=turn @ solid.turn)
        return replace(solid, origin=origin, axis=turn @ solid.axis)

    def carried(self, points: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """See :class:`Obstacle`."""
        (old_turn, old_shift), (turn, shift) = self._frame(start), self._frame(end)
        return self.shape.carried((points - old_shift) @ old_turn, start[:-6], end[:-6]) @ turn.T + shift

    def turn_matrix(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """See :class:`Obstacle`."""
        return self._frame(end)[0] @ self._frame(start)[0].T

    def turn(self, first: np.ndarray, second: np.ndarray) -> float:
        """See :class:`Obstacle`."""
        return float(np.linalg.norm(second[-3:] - first[-3:]))


class _Prescribed:
    """Gives the motion that a shape's constants ask for. It holds no body, which would make a cycle."""

    def __init__(self, shape: Any, first: np.ndarray, center: np.ndarray | None, axes: np.ndarray) -> None:
        self._shape, self._first, self._center, self._axes = shape, first, center, axes

    def __call__(self) -> np.ndarray:
        shape, first = self._shape, self._first
        if shape is None or self._center is None:
            return np.zeros(len(self._axes))
        pose = shape.resized(shape.pose(), first)
        moved = shape.carried(self._center[None], first, pose)[0] - self._center
        return np.append(moved, shape.rotation_between(first, pose))[self._axes]
