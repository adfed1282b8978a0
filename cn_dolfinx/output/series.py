"""A time series for ParaView."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective
from cn_dolfinx.obstacles.shapes import obstacle_list
from cn_dolfinx.obstacles.solids import Solid
from cn_dolfinx.output.grid import default_subdivisions, gather_patches, highest_degree, validate
from cn_dolfinx.output.obstacles import pieces, present_solids, surroundings
from cn_dolfinx.output.steps import Steps
from cn_dolfinx.spaces.deformation import Deformation


def _checked_time(t: Any) -> float:
    try:
        time = float(t)
    except (TypeError, ValueError, NotImplementedError):
        raise TypeError(f"The time must be a number, not {type(t).__name__}. Call write(t, *fields).") from None
    if not math.isfinite(time):
        raise ValueError(f"The time must be finite, but t = {time}.")
    return time


def _check_names(y: Deformation, fields: Sequence[fem.Function]) -> None:
    owners = {"displacement": y.function if y.is_displacement else None}
    for field in fields:
        if not field.name.strip():
            raise ValueError("A field has an empty name. Set `field.name`.")
        if owners.setdefault(field.name, field) is not field:
            raise ValueError(
                f"Two fields have the name {field.name!r}. Give each its own with `field.name = ...`; "
                "'displacement' is taken by y - x, which is always written."
            )


class TimeSeries:
    """The deformed body and its fields over time, as a ``.pvd`` file for ParaView.

    The steps of ``name.pvd`` are ``.vtu`` files in the folder ``name_steps``. The series is complete after every
    write, and needs no closing.

    Collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        path: A ``.pvd`` file. Missing folders are created, and one that cannot be written raises here.
        append: Continue the series at ``path``, if there is one. Otherwise the first write replaces it.
        obstacles: Those to write, near the body, as a second series ``name_obstacles.pvd``; by default those of the
            contact that the fields come from.
    """

    def __init__(self, y: Any, path: str | os.PathLike[str], *, append: bool = False, obstacles: Any = None) -> None:
        self._y, self._append = Deformation(y), append
        self._rigid: Steps | None = None
        with collective(self._y.comm):
            self._path = Path(path).absolute()
            if self._path.suffix != ".pvd":
                raise ValueError(f"A time series needs a path that ends in .pvd, not {path}.")
            self._obstacles = None if obstacles is None else obstacle_list(obstacles, self._y.dim)
            if self._y.comm.rank == 0:
                self._body = Steps(self._path, append)

    def write(self, t: float, *fields: fem.Function) -> None:
        """Add the present state at time ``t``, in place of any step with that time. Collective.

        Args:
            t: A time or a load.
            fields: Scalar, vector or tensor Functions in BFS, Lagrange or DG spaces, each with its own name.
                The field ``displacement``, y - x, is always written. A Lagrange field that is zero at all inner nodes,
                such as a contact pressure, is written as zero everywhere off the boundary.
        """
        y = self._y
        validate(y, fields)
        with collective(y.comm):
            time = _checked_time(t)
            _check_names(y, fields)
            solids = present_solids(self._obstacles, fields, y.dim)
        degree = highest_degree(y, fields)
        subdivisions = 1 if degree == 1 else max(2, min(default_subdivisions(y, fields), 2 * degree))
        patches = gather_patches(y, fields, subdivisions=subdivisions, displacement=True)
        with collective(y.comm):
            if patches is not None:
                self._body.store(time, patches.grid())
                if solids:
                    self._write_obstacles(time, solids, patches.points.reshape(-1, 3))

    def _write_obstacles(self, time: float, solids: dict[int, Solid], points: np.ndarray) -> None:
        import pyvista

        self._rigid = self._rigid or Steps(self._path.with_stem(f"{self._path.stem}_obstacles"), self._append)
        near = pieces(solids, surroundings(np.array([points.min(axis=0), points.max(axis=0)])), self._y.dim)
        grids = [each.cast_to_unstructured_grid() for each in near]
        self._rigid.store(time, pyvista.merge(grids, merge_points=False) if grids else pyvista.UnstructuredGrid())
