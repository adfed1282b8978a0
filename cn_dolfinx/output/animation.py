"""An animation of a loading."""

import math
import os
import pickle
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from functools import reduce
from pathlib import Path
from types import TracebackType
from typing import IO, Any, Self

import numpy as np
from dolfinx import fem

from cn_dolfinx.core.parallel import collective, warn
from cn_dolfinx.obstacles.shapes import obstacle_list
from cn_dolfinx.obstacles.solids import Solid
from cn_dolfinx.output.files import atomic_path, require_writable
from cn_dolfinx.output.obstacles import pieces, present_solids, surroundings
from cn_dolfinx.output.pictures import checked_limits
from cn_dolfinx.output.rendering import REMEDY, can_render
from cn_dolfinx.output.series import TimeSeries
from cn_dolfinx.output.support import Support
from cn_dolfinx.output.surface import checked_fields, gather_surface
from cn_dolfinx.output.view import View, choose_view
from cn_dolfinx.spaces.deformation import Deformation


def _write_gif(frames: Iterable[np.ndarray], path: Path, fps: float) -> None:
    """Write frame by frame, as ``Image.save`` would hold them all in memory."""
    from PIL import GifImagePlugin, Image

    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        for pixels in frames:
            image = Image.fromarray(pixels).reduce(2).quantize(256, Image.Quantize.MAXCOVERAGE)
            if file.tell() == 0:
                file.writelines(GifImagePlugin.getheader(image.copy(), info={"loop": 0})[0])
            file.writelines(GifImagePlugin.getdata(image, duration=10 * round(100 / fps), include_color_table=True))
        file.write(b";")


class Animation:
    """A GIF of the deformed body, with one camera and one colour scale for all frames.

    Use it in a ``with`` block. The file is written when the block ends, also by an exception.
    On a machine that cannot render, this warns and writes a :class:`TimeSeries` beside ``path`` instead.

    Collective.

    Args:
        y: A Function that holds the deformation, or ``x + u``.
        path: A ``.gif`` file. Missing folders are created, and one that cannot be written raises here.
        clim: The ends of the colour bar; by default the range over all frames.
        cut: As in :func:`plot`. The plane stays where it is in the first frame.
        view: As in :func:`plot`.
        fps: Frames a second.
        obstacles: As in :func:`plot`.
    """

    def __init__(
        self,
        y: Any,
        path: str | os.PathLike[str],
        *,
        clim: tuple[float, float] | None = None,
        cut: Any = None,
        view: Any = None,
        fps: float = 10,
        obstacles: Any = None,
    ) -> None:
        self._y = Deformation(y)
        comm = self._y.comm
        with collective(comm):
            self._path = Path(path).absolute()
            if self._path.suffix.lower() != ".gif":
                raise ValueError(f"An animation needs a path that ends in .gif, not {path}.")
            if not (isinstance(fps, int | float | np.number) and 0.01 <= float(fps) <= 50):
                raise ValueError(f"A GIF plays from 0.01 to 50 frames a second, but fps = {fps!r}.")
            self._clim: tuple[float, float] | None = checked_limits(clim)
            self._view: View = choose_view(self._y.dim, cut, view)
            self._obstacles = None if obstacles is None else obstacle_list(obstacles, self._y.dim)
            if comm.rank == 0:
                require_writable(self._path)
        self._fps: float = float(fps)
        self._count: int = 0
        self._closed: bool = False
        self._block: ExitStack = ExitStack()
        self._bounds: np.ndarray = np.array([[math.inf] * 3, [-math.inf] * 3])
        self._box: np.ndarray = self._bounds.copy()
        self._solids: list[dict[int, Solid]] = []
        self._range: tuple[float, float] = (math.inf, -math.inf)
        self._labelled: bool = False
        self._titled: bool = False
        self._boundary_labels: set[str] = set()
        # The camera and the scale are known only at the end. Until then the frames wait in a file without a name.
        self._spool: IO[bytes] | None = None
        self._starts: list[int] = []
        self._series: TimeSeries | None = None
        if not comm.bcast(comm.rank == 0 and can_render()):
            substitute = self._path.with_name(f"{self._path.stem}_frames.pvd")
            self._series = TimeSeries(y, substitute, obstacles=self._obstacles)
            with collective(comm):
                if comm.rank == 0:
                    warn(f"Cannot draw {path}, so its data goes to {substitute}, which ParaView opens. {REMEDY}")

    def add(self, field: fem.Function | None = None, title: str | None = None) -> None:
        """Add the present state as a frame, with a field and a title as in :func:`plot`. Collective."""
        with collective(self._y.comm):
            if self._closed:
                raise RuntimeError(f"The animation {self._path} is closed. Add frames inside its `with` block.")
        fields = checked_fields(self._y, field)
        if self._series is not None:
            self._series.write(self._count, *fields)
        else:
            surface, self._view = gather_surface(self._y, fields, self._view, must_cut=self._count == 0)
            with collective(self._y.comm):
                solids = present_solids(self._obstacles, fields, self._y.dim)
                if surface is not None:
                    self._keep(surface, None if title is None else str(title))
                    self._solids.append(solids)
        self._count += 1

    def _keep(self, surface: Any, title: str | None) -> None:
        if self._spool is None:
            self._spool = tempfile.TemporaryFile(dir=self._path.parent)  # noqa: SIM115
        start = self._spool.tell()
        pickle.dump((surface, title), self._spool)
        self._spool.flush()
        (lower, upper), (low, high) = surface.bounds(self._view), surface.value_range()
        self._bounds = np.array([np.minimum(self._bounds[0], lower), np.maximum(self._bounds[1], upper)])
        self._box = np.array([np.minimum(self._box[0], surface.box()[0]), np.maximum(self._box[1], surface.box()[1])])
        self._range = min(self._range[0], low), max(self._range[1], high)
        self._labelled |= surface.label is not None
        self._titled |= bool(title)
        if surface.support is Support.BOUNDARY:
            self._boundary_labels.add(surface.label)
        self._starts.append(start)

    def _render(self, spool: IO[bytes]) -> None:
        from cn_dolfinx.output.scene import Scene  # loads VTK, which is slow

        def rigid(solids: dict[int, Solid]) -> list[Any]:
            return self._view.kept(pieces(solids, surroundings(self._box), self._y.dim))

        bounds = reduce(self._view.widened, map(rigid, self._solids), self._bounds)
        scene = Scene(self._view, bounds, self._clim or self._range, self._labelled, self._titled, True)

        def frame(start: int, solids: dict[int, Solid]) -> np.ndarray:
            spool.seek(start)
            surface, title = pickle.load(spool)
            # Before the first contact a pressure is zero, and only the other frames tell that it is one.
            if surface.support is Support.NOWHERE and surface.label in self._boundary_labels:
                surface = replace(surface, support=Support.BOUNDARY)
            scene.draw(surface, title, rigid(solids))
            return scene.pixels()

        try:
            _write_gif(map(frame, self._starts, self._solids), self._path, self._fps)
        finally:
            scene.plotter.close()

    def close(self) -> None:
        """Write the file, as the end of the ``with`` block does. Without frames, nothing is written. Collective."""
        spool, self._spool, self._closed = self._spool, None, True
        with collective(self._y.comm):
            if spool is not None:
                with spool:
                    if self._starts:
                        self._render(spool)

    def __enter__(self) -> Self:
        # The ranks agree on an error first, so that none gives up waiting while rank 0 renders.
        self._block.callback(self.close)
        self._block.enter_context(collective(self._y.comm))
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is not None:
            self._block.__exit__(type(error), error, traceback)
            return
        with self._block:
            if self._count == 0 and self._y.comm.rank == 0:
                warn(f"{self._path} is not written, as it has no frames. Call add() inside the `with` block.")
