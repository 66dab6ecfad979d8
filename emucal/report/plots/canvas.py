"""A figure that looks the same whatever the user's rcParams, with a title, a note and a key."""

import io
import math
import re
import textwrap
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

WIDTH = 9.0  # inches

# How a figure is saved stays the user's choice, and so do the fonts behind a generic family.
_RESET = re.compile(
    r"(axes|figure|grid|hatch|image|legend|lines|markers|patch|path|pcolor(mesh)?|scatter|text)\."
    r"|[xy](axis|tick)\.|errorbar|timezone|font\.(style|weight|stretch|variant)"
)
_SETTINGS: dict[Any, Any] = {
    key: matplotlib.rcParamsDefault[key] for key in matplotlib.rcParamsDefault if _RESET.match(key)
} | {
    "text.parse_math": False,  # names are drawn as typed
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-4, 6),
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "legend.frameon": False,
}
_LOCK = threading.RLock()  # rcParams are global, and the service draws in threads


@contextmanager
def house_style() -> Iterator[None]:
    """Also a decorator. The user's fonts supply the glyphs that matplotlib's own lacks."""
    with _LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        fonts = list(dict.fromkeys(["DejaVu Sans", *matplotlib.rcParams["font.family"]]))
        with matplotlib.rc_context(_SETTINGS | {"font.family": fonts}):
            yield


class Sheet(Figure):
    """Ticks are made when a figure is drawn, so the style must hold then too."""

    def draw(self, renderer: Any) -> None:
        with house_style():
            super().draw(renderer)

    def get_tightbbox(self, *args: Any, **kwargs: Any) -> Any:
        with house_style():
            return super().get_tightbbox(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """A notebook shows a plain Figure only once pyplot has been used."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def sheet(title: str, note: str, height: float, key: Sequence[Artist] = ()) -> Figure:
    """`height` is the inches left for panels, between the note and the key."""
    lines = textwrap.wrap(note, 128)
    columns = len(key) if len(key) <= 4 else min(math.ceil(len(key) / 2), 4)
    above = 0.45 + 0.16 * len(lines)
    below = 0.12 + 0.2 * math.ceil(len(key) / columns) if key else 0.02
    whole = above + height + below
    rect = (0.01, below / whole, 0.97, height / whole)
    figure = Sheet(figsize=(WIDTH, whole), layout=ConstrainedLayoutEngine(rect=rect, w_pad=0.09))
    figure.text(0.015, 1 - 0.1 / whole, title, size=12, weight="bold", va="top")
    figure.text(0.015, 1 - 0.36 / whole, "\n".join(lines), size=8.5, color="0.3", va="top")
    if key:
        figure.legend(handles=key, loc="lower center", ncols=columns, fontsize=8.5)
    return figure


def panels(
    title: str, note: str, count: int, key: Sequence[Artist] = (), height: float = 2.4
) -> tuple[Figure, list[Axes], int]:
    """A sheet of `count` panels, and how many characters of a title fit over one."""
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    figure = sheet(title, note, max(rows * height, 3.2), key)
    grid = figure.add_gridspec(rows, columns)
    return figure, [figure.add_subplot(grid[i]) for i in range(count)], 90 // columns
