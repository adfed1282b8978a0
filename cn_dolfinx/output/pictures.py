"""Pictures of the deformed body."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from cn_dolfinx._parallel import collective, warn
from cn_dolfinx.output.files import atomic_path
from cn_dolfinx.output.grid import default_subdivisions, gather_patches
from cn_dolfinx.output.rendering import REMEDY, can_render
from cn_dolfinx.spaces.deformation import Deformation

if TYPE_CHECKING:
    import pyvista

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")


def _checked_limits(clim: Any) -> tuple[float, float]:
    try:
        low, high = map(float, clim)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low <= high < math.inf:
        raise ValueError(f"clim must be two finite numbers (low, high) with low <= high, but clim = {clim!r}.")
    return low, high


def plot(
    y: Any,
    field: fem.Function | None = None,
    path: str | os.PathLike[str] | None = None,
    *,
    title: str | None = None,
    clim: tuple[float, float] | None = None,
) -> "pyvista.Plotter | None":
    """Draw the deformed body from all ranks in one picture. No display is needed.

    Where parts of a 2D body overlap, the picture shows the edges of both and the greater value of the field.
    On a machine that cannot render, this warns and writes a ``.vtu`` file for ParaView beside ``path`` instead;
    without ``path`` it raises.

    Collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        field: A scalar Function on the same mesh, or a vector one for its magnitude. Its name labels the colour bar.
        path: A ``.png``, ``.jpg`` or ``.tif`` file. Missing folders are created.
        title: A line of text above the body.
        clim: The ends of the colour bar; by default the range of the field.

    Returns:
        Without ``path``, the PyVista plotter on rank 0. Otherwise None.
    """
    deformation = Deformation(y)
    comm, flat = deformation.comm, deformation.dim == 2
    with collective(comm):
        if isinstance(field, str | os.PathLike):
            raise TypeError(f"The second argument is the field. Write plot(y, path={str(field)!r}).")
        if path is not None and Path(path).suffix.lower() not in _SUFFIXES:
            raise ValueError(f"The suffix of {path} names no known picture format. Use one of {', '.join(_SUFFIXES)}.")
        clim = None if clim is None else _checked_limits(clim)
    fields = [] if field is None else [field]
    renders = comm.bcast(comm.rank == 0 and can_render())
    if path is None and not renders:
        raise RuntimeError(f"Cannot draw the body. {REMEDY} With a path, plot writes a .vtu file instead.")
    body = gather_patches(deformation, fields, boundary=renders and not flat)
    steps = default_subdivisions(deformation, fields)
    outline = gather_patches(deformation, boundary=True, subdivisions=steps) if flat else None

    plotter = None
    with collective(comm):
        if body is None:
            pass
        elif path is not None and not renders:
            substitute = Path(path).with_suffix(".vtu")
            with atomic_path(substitute) as temporary:
                body.grid().save(temporary)
            warn(f"Cannot draw {path}, so its data is in {substitute}, which ParaView opens. {REMEDY}")
        else:
            from cn_dolfinx.output import scene  # loads VTK, which is slow

            plotter = scene.compose(body, outline, title, clim, off_screen=path is not None)
            if path is not None:
                scene.save(plotter, path)
    return plotter if path is None else None
