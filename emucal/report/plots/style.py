"""The colours, labels and ticks that all the figures share."""

import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, SKY, PURPLE = "#E69F00", "#56B4E9", "#CC79A7"
GREY = "#C8C8C8"


def fitted(text: str, width: int, lines: int = 3) -> str:
    """Wrapped. Too long a name loses its middle, since similar names tend to differ at an end."""
    width = max(int(width * len(text) / (sum(map(_breadth, text)) or 1)), 2)
    if len(text) > (room := width * lines):
        text = f"{text[: room // 2]}…{text[1 - room // 2 :]}"
    wrapped = textwrap.wrap(text, width)
    # Breaking between words wastes room. A title can spare a line for that; a row's label cannot.
    if len(wrapped) > lines + (lines > 2):
        wrapped = [text[i : i + width] for i in range(0, len(text), width)]
    return "\n".join(wrapped)


def _breadth(character: str) -> float:
    if character in "MWmw%@" or unicodedata.east_asian_width(character) in "WF":
        return 1.6
    return 1.2 if character.isupper() else 1


def round_ticks(most: int, *, whole: bool = False) -> ticker.Locator:
    return ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2 - whole)


def log_ticks(axis: Axis, low: float, high: float) -> None:
    """Plain numbers: matplotlib's own labels are mathtext, which is switched off."""
    if high > 100 * low:
        axis.set_major_locator(ticker.LogLocator(numticks=4))
    elif high > 5 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    else:
        axis.set_major_locator(round_ticks(3))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def label_rows(axes: Axes, labels: Sequence[str]) -> None:
    axes.set_yticks(range(len(labels)), labels)
    axes.set_ylim(len(labels) - 0.5, -0.5)
    axes.tick_params(axis="y", length=0)


def say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="0.4")
    axes.set(xticks=[], yticks=[])


def dot(label: str, colour: Any, marker: str = "o") -> Line2D:
    """An entry of a key."""
    return Line2D([], [], label=label, color=colour, marker=marker, markersize=5, ls="none")


def thinned(rows: np.ndarray, most: int) -> np.ndarray:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]
