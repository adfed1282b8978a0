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
from cn_dolfinx.output.surface import Surface
from cn_dolfinx.output.view import View

_LARGEST_BODY = np.array([1600, 1400])
_MARGIN = 30
_PLAIN = "#9dbfdd"
_LIGHT = (-0.1, 0.6, 1.0)  # from above, so that the three visible sides of a box differ


def _limits(low: float, high: float) -> tuple[float, float]:
    """The ends of the colour bar, moved apart if they coincide."""
    if low > high:
        return 0.0, 1.0
    if high - low > 1e-9 * max(abs(low), abs(high)):
        return (0.0 if 0 < low < 1e-9 * high else low), high
    return (0.0, 1.0) if high == 0 else (min(0.0, 2 * high), max(0.0, 2 * high))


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
    plotter.add_actor(actor, reset_camera=False, render=False, name="title" if at_top else "colour bar")


class Scene:
    """A window with a fixed camera and colour scale, and one scale of length on both axes.

    Args:
        view: The direction of view.
        bounds: What must fit in, as least and greatest coordinates ``(2, 3)`` along the axes of the view.
        clim: The ends of the colour bar.
        labelled: Whether to leave room for the colour bar.
        titled: Whether to leave room for a title.
        off_screen: Whether the window is never to be shown.
    """

    def __init__(
        self, view: View, bounds: np.ndarray, clim: tuple[float, float], labelled: bool, titled: bool, off_screen: bool
    ) -> None:
        below, above = captions.BAR_HEIGHT * labelled, captions.TITLE_HEIGHT * titled
        extent, centre = bounds[1] - bounds[0], bounds.mean(axis=0)
        pixel = (extent[:2] / _LARGEST_BODY).max() or 1.0
        width, height = np.rint(extent[:2] / pixel).astype(int) + [2 * _MARGIN, 2 * _MARGIN + below + above]
        width = max(width, captions.LEAST_WIDTH) if below or above else width
        self.plotter = pyvista.Plotter(
            off_screen=off_screen or None,
            window_size=[int(width), int(height)],
            theme=pyvista.themes.DocumentTheme(),
            lighting="none",
        )
        self.plotter.add_light(pyvista.Light(position=_LIGHT, light_type="camera light"))
        focus = (centre + [0, pixel * (above - below) / 2, 0]) @ view.axes
        distance = 3 * pixel * _LARGEST_BODY[0] + extent[2]
        self.plotter.enable_parallel_projection()
        self.plotter.camera_position = [focus + distance * view.axes[2], focus, view.axes[1]]
        self.plotter.camera.parallel_scale = pixel * height / 2
        self._towards, self._pixel, self._clim = view.axes[2], pixel, _limits(*clim)

    def _add(self, name: str, mesh: pyvista.DataSet, lift: Any, **style: Any) -> None:
        """Add a mesh, moved towards the camera by ``lift`` pixels, which changes only what hides what."""
        mesh.points = mesh.points + self._pixel * np.reshape(lift, (-1, 1)) * self._towards
        self.plotter.add_mesh(mesh, name=name, reset_camera=False, render=False, **style)

    def _add_lines(self, name: str, segments: np.ndarray, lift: float, **style: Any) -> None:
        if len(segments):
            ends = np.arange(2 * len(segments)).reshape(-1, 2)
            lines = pyvista.PolyData(segments.reshape(-1, 3), lines=np.insert(ends, 0, 2, axis=1).ravel())
            self._add(name, lines, lift, color="black", lighting=False, **style)

    def draw(self, surface: Surface, title: str | None) -> None:
        """Show a surface in place of the last one."""
        plotter, width = self.plotter, self.plotter.window_size[0]
        for actor in list(plotter.actors.values()):
            plotter.remove_actor(actor, reset_camera=False, render=False)
        style: dict[str, Any] = {"color": _PLAIN}
        if surface.label is not None:
            style = {"scalars": "value", "cmap": captions.COLOURS, "clim": self._clim, "show_scalar_bar": False}
            _add_strip(plotter, captions.colour_bar_strip(width, surface.label, self._clim), at_top=False)

        def rank(faces: pyvista.DataSet) -> Any:
            # Where faces coincide, the greater value lies on top, in its true colour, and the edges of both above it.
            return 0 if surface.label is None else np.interp(faces["value"], self._clim, (0, 1))

        if surface.skin is not None:
            self._add("skin", surface.skin, rank(surface.skin), ambient=0.68, diffuse=0.32, **style)
        if surface.section is not None:
            lift = 1 + rank(surface.section)
            opacity = 0.6 if surface.label is None and surface.skin is None else 1.0
            # Even without lighting, VTK scales the colours by the sum of ambient and diffuse.
            self._add("section", surface.section, lift, lighting=False, ambient=0, diffuse=1, opacity=opacity, **style)
        # Edges fade as the cells shrink to a few pixels, where they would hide the colours.
        opacity = float(np.interp(surface.cell_size / self._pixel, (4, 40), (0, 0.4)))
        self._add_lines("edges", surface.edges, 4, opacity=opacity, line_width=1.5)
        self._add_lines("outline", surface.outline, 6, line_width=3.5 if surface.skin is None else 3)
        if title:
            _add_strip(plotter, captions.title_strip(width, title), at_top=True)
        plotter.renderer.ResetCameraClippingRange()

    def pixels(self) -> np.ndarray:
        """Render to RGB pixels."""
        self.plotter.render()
        return self.plotter.screenshot()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Render to a file, and close the window."""
        options: dict[str, Any] = {"quality": 95} if Path(path).suffix.lower() in (".jpg", ".jpeg") else {}
        try:
            with atomic_path(path) as temporary:
                Image.fromarray(self.pixels()).save(temporary, dpi=(captions.DPI, captions.DPI), **options)
        finally:
            self.plotter.close()
