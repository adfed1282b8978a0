"""Pictures of the deformed body."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dolfinx import fem

from cn_dolfinx.core.parallel import collective, warn
from cn_dolfinx.output.files import require_writable
from cn_dolfinx.output.grid import gather_patches
from cn_dolfinx.output.obstacles import pieces, present_solids, surroundings
from cn_dolfinx.output.rendering import REMEDY, can_render
from cn_dolfinx.output.steps import save_grid
from cn_dolfinx.output.surface import checked_fields, gather_surface
from cn_dolfinx.output.view import choose_view
from cn_dolfinx.spaces.deformation import Deformation

if TYPE_CHECKING:
    import pyvista

_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")


def checked_limits(clim: Any) -> tuple[float, float] | None:
    """The user's ends of the colour bar, as two numbers."""
    if clim is None:
        return None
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
    cut: Any = None,
    view: Any = None,
    obstacles: Any = None,
) -> "pyvista.Plotter | None":
    """Draw the deformed body from all ranks in one picture. No display is needed.

    Where parts overlap in 2D or on a cut, the picture shows the edges of both and the greater value of the field.
    A Lagrange field that is zero at all inner nodes, such as a contact pressure, is drawn where it is not zero: as a
    band along the edge in 2D, and on the surface of a see-through body in 3D.
    On a machine that cannot render, this warns and writes a ``.vtu`` file for ParaView beside ``path`` instead;
    without ``path`` it raises.

    Collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        field: A scalar Function on the same mesh, or a vector one for its magnitude. Its name labels the colour bar.
        path: A ``.png``, ``.jpg`` or ``.tif`` file. Missing folders are created.
        title: A line of text above the body.
        clim: The ends of the colour bar; by default the range of the field on what is drawn.
        cut: In 3D, a plane that removes the half towards the camera: "x", "y" or "z" for the middle of the deformed
            body along that axis, or ``(point, normal)``.
        view: In 3D, "x", "y" or "z" for an oblique view along that axis, or a vector towards the camera.
            By default the camera faces the cut, or is "y". The z axis points up, or y in a view mainly along z.
        obstacles: Those to draw near the body; by default those of the contact that ``field`` comes from.

    Returns:
        Without ``path``, the PyVista plotter on rank 0. Otherwise None.
    """
    deformation = Deformation(y)
    comm = deformation.comm
    with collective(comm):
        if isinstance(field, str | os.PathLike):
            raise TypeError(f"The second argument is the field. Write plot(y, path={str(field)!r}).")
        if path is not None and Path(path).suffix.lower() not in _SUFFIXES:
            raise ValueError(f"The suffix of {path} names no known picture format. Use one of {', '.join(_SUFFIXES)}.")
        clim, seen = checked_limits(clim), choose_view(deformation.dim, cut, view)
        solids = present_solids(obstacles, [field], deformation.dim)
        if path is not None and comm.rank == 0:
            require_writable(path)
    fields = checked_fields(deformation, field)
    if not comm.bcast(comm.rank == 0 and can_render()):
        if path is None:
            raise RuntimeError(f"Cannot draw the body. {REMEDY} With a path, plot writes a .vtu file instead.")
        body, substitute = gather_patches(deformation, fields), Path(path).with_suffix(".vtu")
        with collective(comm):
            if body is not None:
                save_grid(body.grid(), substitute)
                warn(f"Cannot draw {path}, so its data is in {substitute}, which ParaView opens. {REMEDY}")
        return None

    surface, seen = gather_surface(deformation, fields, seen)
    plotter = None
    with collective(comm):
        if surface is not None:
            from cn_dolfinx.output.scene import Scene  # loads VTK, which is slow

            limits = clim or surface.value_range()
            rigid = seen.kept(pieces(solids, surroundings(surface.box()), deformation.dim))
            bounds = seen.widened(surface.bounds(seen), rigid)
            scene = Scene(seen, bounds, limits, bool(fields), bool(title), off_screen=path is not None)
            scene.draw(surface, title, rigid)
            if path is None:
                plotter = scene.plotter
            else:
                scene.save(path)
    return plotter
