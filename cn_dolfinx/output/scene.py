"""The layout of a picture: the body, a title above it and a colour bar below. Lengths are in pixels."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from PIL import Image
from vtkmodules.vtkRenderingCore import vtkActor2D, vtkCoordinate, vtkImageMapper

from cn_dolfinx.output import captions
from cn_dolfinx.output.bands import band, loaded_part
from cn_dolfinx.output.files import atomic_path
from cn_dolfinx.output.support import Support
from cn_dolfinx.output.surface import Surface
from cn_dolfinx.output.view import View

_LARGEST_BODY = np.array([1600, 1400])
_MARGIN = 30
_PLAIN, _RIGID = "#9dbfdd", "#c4c4c4"
_LIGHT = (-0.1, 0.6, 1.0)  # from above, so that the three visible sides of a box differ
_BAND_WIDTH = 20  # several outlines wide, so that the colour still shows in a GIF of half the size
_CUT_BAND_WIDTH = 7  # to each side; on a cut the band lies over the zone of contact, of which it must hide little
_ROUND_OFF = 1e-9  # of the greatest value; what is smaller is the zero of a basis function
_FAINT = 0.02  # of the greatest colour; a pressure fades out over a whole facet, whose pale rest would hide the body
_GLASS = 0.3  # the opacity of a body that is seen through; four layers of it still differ from one
_HIDDEN_EDGES = 0.35  # of their usual opacity, as the edges of all those layers show
_PAIRED_FACES = 8  # more than the distance between two faces in contact, which is under 1% of a cell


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
        distance = 3 * pixel * _LARGEST_BODY[0] + 2 * extent[2]
        self.plotter.enable_parallel_projection()
        self.plotter.camera_position = [focus + distance * view.axes[2], focus, view.axes[1]]
        self.plotter.camera.parallel_scale = pixel * height / 2
        self._towards, self._pixel, self._clim = view.axes[2], pixel, _limits(*clim)
        self._depth = extent[2] / pixel

    def _add(self, name: str, mesh: pyvista.DataSet, lift: Any, **style: Any) -> None:
        """Add a mesh, moved towards the camera by ``lift`` pixels, which changes only what hides what."""
        mesh.points = mesh.points + self._pixel * np.reshape(lift, (-1, 1)) * self._towards
        self.plotter.add_mesh(mesh, name=name, reset_camera=False, render=False, **style)

    def _add_lines(self, name: str, segments: np.ndarray, lift: float, **style: Any) -> None:
        if len(segments):
            ends = np.arange(2 * len(segments)).reshape(-1, 2)
            lines = pyvista.PolyData(segments.reshape(-1, 3), lines=np.insert(ends, 0, 2, axis=1).ravel())
            self._add(name, lines, lift, color="black", lighting=False, **style)

    def _colours(self) -> dict[str, Any]:
        return {"scalars": "value", "cmap": captions.COLOURS, "clim": self._clim, "show_scalar_bar": False}

    def _rank(self, faces: pyvista.DataSet) -> np.ndarray:
        """A lift by which, where faces coincide, the greater value lies on top, in its true colour."""
        return np.interp(faces["value"], self._clim, (0, 1))

    def _add_unlit(self, name: str, faces: pyvista.DataSet, lift: Any, **style: Any) -> None:
        # Even without lighting, VTK scales the colours by the sum of ambient and diffuse.
        self._add(name, faces, lift, lighting=False, ambient=0, diffuse=1, **style)

    def _add_body(self, surface: Surface, is_coloured: bool, is_glass: bool) -> None:
        style = self._colours() if is_coloured else {"color": _PLAIN}
        if surface.skin is not None:
            lift = self._rank(surface.skin) if is_coloured else 0
            self._add(
                "skin", surface.skin, lift, ambient=0.68, diffuse=0.32, opacity=_GLASS if is_glass else 1, **style
            )
        if surface.section is not None:
            lift = 1 + (self._rank(surface.section) if is_coloured else 0)
            opacity = 0.6 if is_glass or (not is_coloured and surface.skin is None) else 1.0
            self._add_unlit("section", surface.section, lift, opacity=opacity, **style)
        # Edges fade as the cells shrink to a few pixels, where they would hide the colours.
        opacity = float(np.interp(surface.cell_size / self._pixel, (4, 40), (0, 0.4)))
        self._add_lines("edges", surface.edges, 4, opacity=opacity * (_HIDDEN_EDGES if is_glass else 1), line_width=1.5)
        self._add_lines("outline", surface.outline, 6, line_width=3.5 if surface.skin is None else 3)

    def _add_boundary_field(self, surface: Surface) -> None:
        greatest = min(max(map(abs, limits)) for limits in (surface.value_range(), self._clim))
        if surface.skin is None:
            ribbon = band(surface.rim, _ROUND_OFF * greatest, self._towards, _BAND_WIDTH * self._pixel)
            if ribbon is not None:
                # Between the edges and the outline.
                self._add_unlit("band", ribbon, 4.5 + self._rank(ribbon), **self._colours())
            return
        # A view along the zone of contact sees only the band, which lies on both sides of the cut's border.
        both_ways, least = np.concatenate([surface.rim, surface.rim[:, ::-1]]), _FAINT * greatest
        ribbon = band(both_ways, least, self._towards, _CUT_BAND_WIDTH * self._pixel)
        for name, faces in (("zone", loaded_part(surface.skin, least)), ("band", ribbon)):
            if faces is not None:
                # In front of the whole body, which would tint the colours.
                self._add_unlit(name, faces, self._depth + _PAIRED_FACES * (1 + self._rank(faces)), **self._colours())

    def _add_obstacle(self, name: str, piece: pyvista.PolyData, is_plane: bool) -> None:
        if is_plane:
            if len(piece.faces):
                self._add_unlit(name, pyvista.PolyData(piece.points, piece.faces), -1, color=_RIGID)
            edges = piece
        else:
            edges = piece.extract_feature_edges(50, manifold_edges=False, non_manifold_edges=False)
            self._add(name, piece, 0, color=_RIGID, ambient=0.5, diffuse=0.4, opacity=_GLASS)
        self._add_lines(f"{name} edges", edges.points[edges.lines.reshape(-1, 3)[:, 1:]], 3, line_width=2)

    def draw(self, surface: Surface, title: str | None, obstacles: list[pyvista.PolyData]) -> None:
        """Show a surface, and the pieces of obstacles, in place of the last ones."""
        plotter, width = self.plotter, self.plotter.window_size[0]
        for actor in list(plotter.actors.values()):
            plotter.remove_actor(actor, reset_camera=False, render=False)
        if surface.label is not None:
            _add_strip(plotter, captions.colour_bar_strip(width, surface.label, self._clim), at_top=False)
        on_boundary = surface.support is Support.BOUNDARY
        self._add_body(surface, surface.label is not None and not on_boundary, on_boundary and surface.skin is not None)
        if on_boundary:
            self._add_boundary_field(surface)
        for number, piece in enumerate(obstacles):
            self._add_obstacle(f"obstacle {number}", piece, surface.skin is None)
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
