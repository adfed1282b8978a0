"""Titles and colour bars as strips of pixels. Matplotlib draws them, as VTK has neither ticks nor Greek letters."""

import functools

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

DPI = 300
BAR_HEIGHT, TITLE_HEIGHT, LEAST_WIDTH = 210, 90, 1100
# Light at zero, where most of a penalty density is, and nowhere too dark for the edges to show.
COLOURS = LinearSegmentedColormap.from_list("cn_dolfinx", matplotlib.colormaps["YlOrRd"](np.linspace(0, 0.92, 256)))
_BAR_WIDTH, _FONT_SIZE = 900, 11


def _strip(width: int, height: int, text: str, baseline: int) -> Figure:
    """A white figure with a centred line of text, which shrinks if it would not fit."""
    figure = Figure(((width + 0.5) / DPI, (height + 0.5) / DPI), DPI, facecolor="white")
    figure.set_layout_engine("none")
    FigureCanvasAgg(figure)
    line = figure.text(0.5, baseline / height, text, ha="center", size=_FONT_SIZE, color="black")
    line.set_fontsize(_FONT_SIZE * min(1, 0.95 * width / max(line.get_window_extent().width, 1)))
    return figure


def _pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[:, :, :3]


def title_strip(width: int, title: str) -> np.ndarray:
    """RGB pixels ``(TITLE_HEIGHT, width, 3)``, from the top row down."""
    return _pixels(_strip(width, TITLE_HEIGHT, title, 20))


@functools.lru_cache(maxsize=1)
def colour_bar_strip(width: int, label: str, clim: tuple[float, float]) -> np.ndarray:
    """RGB pixels ``(BAR_HEIGHT, width, 3)``, from the top row down."""
    figure = _strip(width, BAR_HEIGHT, label, 35)
    axes = figure.add_axes(((1 - _BAR_WIDTH / width) / 2, 160 / BAR_HEIGHT, _BAR_WIDTH / width, 40 / BAR_HEIGHT))
    numbers = ScalarFormatter(useMathText=True)
    numbers.set_powerlimits((-3, 4))
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3)
    figure.colorbar(
        ScalarMappable(Normalize(*clim), COLOURS), axes, orientation="horizontal", ticks=ticks, format=numbers
    )
    axes.tick_params(labelsize=_FONT_SIZE - 1.5, pad=2, length=3, colors="black")
    axes.xaxis.get_offset_text().set(size=_FONT_SIZE - 1.5, color="black")
    return _pixels(figure)
