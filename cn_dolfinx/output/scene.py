"""The layout of a picture: the body, a title above it and a colour bar below. Lengths are in pixels."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image
from vtkmodules.vtkRenderingCore import vtkActor2D, vtkCoordinate, vtkImageMapper

from cn_dolfinx.output import captions
from cn_dolfinx.output.files import atomic_path
from cn_dolfinx.output.grid import Patches

_LARGEST_BODY = np.array([1600, 1400])
_MARGIN = 30
_PLAIN = "#9dbfdd"


def _limits(values: np.ndarray, clim: tuple[float, float] | None) -> tuple[float, float]:
    """The ends of the colour bar, moved apart if they coincide."""
    low, high = clim or (float(values.min()), float(values.max()))
    if high - low > 1e-9 * max(abs(low), abs(high)):
        return (0.0 if 0 < low < 1e-9 * high else low), high
    return (0.0, 1.0) if high == 0 else (min(0.0, 2 * high), max(0.0, 2 * high))


def _view(dim: int) -> np.ndarray:
    """Unit vectors to the right, upwards and towards the camera."""
    if dim == 2:
        return np.eye(3)
    towards = np.array([0.45, -0.8, 0.4])
    right = np.cross([0, 0, 1], towards)
    axes = np.array([right, np.cross(towards, right), towards])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def _add_strip(plotter: pyvista.Plotter, pixels: np.ndarray, at_top: bool) -> None:
    """Put pixels at the middle of the window's upper or lower border, where they stay if it is resized."""
    height, width, _ = pixels.shape
    image = pyvista.ImageData(dimensions=(width, height, 1))
    image.point_data["colour"] = pixels[::-1].reshape(-1, 3)
    mapper, actor = vtkImageMapper(), vtkActor2D()
    mapper.SetInputData(image)
    mapper.SetColorWindow(255)
    mapper.SetColorLevel(127.5)
    actor.SetMapper(mapper)
    anchor = vtkCoordinate()
    anchor.SetCoordinateSystemToNormalizedViewport()
    anchor.SetValue(0.5, float(at_top))
    actor.GetPositionCoordinate().SetReferenceCoordinate(anchor)
    actor.SetPosition(-(width // 2), -height * at_top)
    plotter.add_actor(actor, reset_camera=False, name="title" if at_top else "colour bar")


def _frame(points: np.ndarray, dim: int, below: int, above: int, off_screen: bool | None) -> pyvista.Plotter:
    """A window that fits the body and free bands below and above it, with one scale on both axes."""
    view = _view(dim)
    seen = points @ view.T
    extent, centre = np.ptp(seen, axis=0), (seen.min(axis=0) + seen.max(axis=0)) / 2
    pixel = (extent[:2] / _LARGEST_BODY).max() or 1.0
    width, height = np.rint(extent[:2] / pixel).astype(int) + [2 * _MARGIN, 2 * _MARGIN + below + above]
    width = max(width, captions.LEAST_WIDTH) if below or above else width
    theme = pyvista.themes.DocumentTheme()
    plotter = pyvista.Plotter(off_screen=off_screen, window_size=[int(width), int(height)], theme=theme)
    focus = (centre + [0, pixel * (above - below) / 2, 0]) @ view
    plotter.enable_parallel_projection()
    plotter.camera_position = [focus + 3 * pixel * _LARGEST_BODY[0] * view[2] + extent[2] * view[2], focus, view[1]]
    plotter.camera.parallel_scale = pixel * height / 2
    return plotter


def compose(
    surface: Patches, outline: Patches | None, title: str | None, clim: tuple[float, float] | None, off_screen: bool
) -> pyvista.Plotter:
    """Draw a 2D body's cells with its outline, or a 3D body's boundary, coloured by its field if it has one."""
    grid, edges = surface.grid(), surface.edges()
    flat = outline is not None
    below, above = captions.BAR_HEIGHT * bool(surface.fields), captions.TITLE_HEIGHT * bool(title)
    plotter = _frame(grid.points, 2 if flat else 3, below, above, off_screen or None)
    style: dict[str, Any] = {"color": _PLAIN, "opacity": 0.6 if flat else 1.0}
    depth = 0.01 * grid.length
    for name, values in surface.fields.items():
        vector = values.shape[2] > 1
        scalars = (np.linalg.norm(values, axis=2) if vector else values).ravel()
        label, clim = f"{name} (magnitude)" if vector else name, _limits(scalars, clim)
        style = {"scalars": scalars, "cmap": captions.COLOURS, "clim": clim, "show_scalar_bar": False}
        _add_strip(plotter, captions.colour_bar_strip(plotter.window_size[0], label, clim), at_top=False)
        if flat:
            # Where parts overlap, the greater value lies on top, in its true colour, and the edges of both above it.
            grid.points[:, 2] = depth * np.interp(scalars, clim, (-2, -1))
    if flat and not surface.fields:
        grid.points[:, 2] = -depth
    # Even without lighting, VTK scales the colours by the sum of these two.
    ambient, diffuse = (0.0, 1.0) if flat else (0.5, 0.55)
    plotter.add_mesh(grid, lighting=not flat, ambient=ambient, diffuse=diffuse, name="body", **style)

    # Edges fade as the cells shrink to a few pixels, where they would hide the colours.
    pixel = 2 * plotter.camera.parallel_scale / plotter.window_size[1]
    cell = np.median(np.ptp(surface.points, axis=1).max(axis=1)) / pixel
    opacity = float(np.interp(cell, (4, 40), (0, 0.4)))
    if not flat:
        edges.points += 1.5 * pixel * _view(3)[2]
    plotter.add_mesh(edges, color="black", opacity=opacity, line_width=1.5, lighting=False, name="edges")
    if outline is not None:
        border = outline.edges().translate((0, 0, depth))
        plotter.add_mesh(border, color="black", line_width=3.5, lighting=False, name="outline")
    if title:
        _add_strip(plotter, captions.title_strip(plotter.window_size[0], title), at_top=True)
    plotter.reset_camera_clipping_range()
    return plotter


def save(plotter: pyvista.Plotter, path: str | os.PathLike[str]) -> None:
    """Render to a file, and close the plotter."""
    options: dict[str, Any] = {"quality": 95} if Path(path).suffix.lower() in (".jpg", ".jpeg") else {}
    try:
        with atomic_path(path) as temporary:
            Image.fromarray(plotter.screenshot()).save(temporary, dpi=(captions.DPI, captions.DPI), **options)
    finally:
        plotter.close()
