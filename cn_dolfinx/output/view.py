"""The direction of view, and the plane that cuts a 3D body."""

from dataclasses import dataclass
from typing import Any

import numpy as np

# The side from which each axis is seen, so that the other two point to the right and upwards.
_SIDES = {"x": (1.0, 0.0, 0.0), "y": (0.0, -1.0, 0.0), "z": (0.0, 0.0, 1.0)}
_TILT = np.array([0.45, 0.4, 0.8])


@dataclass(frozen=True)
class View:
    """How a body is seen.

    Attributes:
        axes: Unit vectors to the right, upwards and towards the camera, as rows.
        normal: The unit normal of the cut, which points into the removed half; None without a cut.
        point: A point of the cut; None for the middle of the body.
    """

    axes: np.ndarray
    normal: np.ndarray | None = None
    point: np.ndarray | None = None

    def kept(self, pieces: list[Any]) -> list[Any]:
        """PyVista's surfaces, without what the cut removes."""
        if self.normal is not None:
            pieces = [each.clip(self.normal, origin=self.point) for each in pieces]
        return [each for each in pieces if each.n_cells]

    def widened(self, bounds: np.ndarray, pieces: list[Any]) -> np.ndarray:
        """Least and greatest coordinates ``(2, 3)`` along the axes, which hold some surfaces too."""
        seen = np.concatenate([bounds, *(each.points @ self.axes.T for each in pieces)])
        return np.array([seen.min(axis=0), seen.max(axis=0)])


def _vector(value: Any) -> np.ndarray:
    vector = np.array(value, dtype=float)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise ValueError
    return vector


def _direction(value: Any) -> np.ndarray:
    vector = _vector(_SIDES.get(value) if isinstance(value, str) else value)
    if not vector.any():
        raise ValueError
    return vector / np.linalg.norm(vector)


def _axes(towards: np.ndarray, tilted: bool) -> np.ndarray:
    up = np.eye(3)[1 if abs(towards[2]) > abs(towards[:2]).max() else 2]

    def facing(direction: np.ndarray) -> np.ndarray:
        right = np.cross(up, direction)
        axes = np.array([right, np.cross(direction, right), direction])
        return axes / np.linalg.norm(axes, axis=1, keepdims=True)

    return facing(_TILT @ facing(towards) if tilted else towards)


def choose_view(dim: int, cut: Any, view: Any) -> View:
    """Check and combine the user's ``cut`` and ``view``."""
    if dim == 2:
        for name, value in (("cut", cut), ("view", view)):
            if value is not None:
                raise ValueError(f"{name} = {value!r} needs a 3D body, but this one is 2D. Leave {name} out.")
        return View(np.eye(3))
    point = normal = None
    try:
        if isinstance(cut, str):
            normal = _direction(cut)
        elif cut is not None:
            point, normal = cut
            point, normal = _vector(point), _direction(normal)
    except (TypeError, ValueError):
        raise ValueError(
            f'cut must be "x", "y", "z", or (point, normal) with three finite numbers each and a normal that is not '
            f"zero, but cut = {cut!r}."
        ) from None
    try:
        towards = _direction(view if view is not None else "y" if normal is None else normal)
    except (TypeError, ValueError):
        raise ValueError(
            f'view must be "x", "y", "z", or three finite numbers that point towards the camera, but view = {view!r}.'
        ) from None
    axes = _axes(towards, tilted=view is None or isinstance(view, str))
    return View(axes, -normal if normal is not None and normal @ axes[2] < 0 else normal, point)
