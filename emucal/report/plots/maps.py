"""Drawing a region's projections: curves along one parameter, and maps over two."""

from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, TwoSlopeNorm
from matplotlib.figure import Figure

from emucal.formatting import percent
from emucal.report.plots.canvas import sheet
from emucal.report.plots.projection import Projection, View
from emucal.report.plots.style import BLUE, VERMILION

_TITLE = "The region, wave by wave"
# Blue is left and orange is ruled out. The jump in lightness at the cutoff shows in grey too.
_SCORES = ListedColormap(
    np.vstack(
        [
            colormaps["Blues"](np.linspace(0.95, 0.55, 8)),
            colormaps["Oranges"](np.linspace(0.08, 0.5, 8)),
        ]
    )
)
_DEPTHS = ListedColormap(colormaps["Blues"](np.linspace(0.3, 1, 64))).with_extremes(under="0.94")


def curves(
    note: str,
    titles: list[str],
    along: Projection,
    views: list[View],
    cutoff: float,
    ceiling: float,
) -> Figure:
    (scale,), (edges,) = along.scales, along.edges
    figure = sheet(_TITLE, note, 3.8)
    grid = figure.subplots(2, len(titles), squeeze=False, sharey="row", height_ratios=[3, 1])
    for (top, bottom), title, view in zip(grid.T, titles, views, strict=True):
        top.stairs(view.least.clip(max=ceiling), edges, baseline=None, color=BLUE, lw=1.5)
        top.axhline(cutoff, color=VERMILION, ls="--", lw=1)
        top.set(title=title, ylim=(0, 1.03 * ceiling))
        bottom.stairs((view.least < cutoff) * 1.0, edges, fill=True, color=BLUE, lw=0.5)
        bottom.set_yticks([0, 1], ["out", "in"])
        for axes in (top, bottom):
            scale.apply(axes, "x", 90 // len(titles), named=axes is bottom)
    grid[0, 0].set_ylabel(f"implausibility, up to {ceiling:g}")
    return figure


def maps(
    note: str,
    titles: list[str],
    projections: list[Projection],
    views: list[list[View]],
    cutoff: float,
    ceiling: float,
) -> Figure:
    """A column a wave, and two rows a pair. With one wave, those two stand side by side."""
    n, alone = len(projections), len(titles) == 1
    height = 2.0 + 0.6 * (n == 1) + 0.6 * alone
    rows, columns = (n, 2) if alone else (2 * n, len(titles))
    figure = sheet(_TITLE, note, rows * height + 0.4)
    grid = figure.subplots(rows, columns, squeeze=False).reshape(n, 2, len(titles))
    depths = np.concatenate([view.depth.ravel() for row in views for view in row])
    floor = 10 ** np.floor(np.log10(depths[depths > 0].min(initial=0.1)))
    scores = ScalarMappable(TwoSlopeNorm(cutoff, 0, ceiling), _SCORES)
    shares = ScalarMappable(LogNorm(floor, 1), _DEPTHS)

    for (first, second), projection, row in zip(grid, projections, views, strict=True):
        across, down = projection.scales
        for column, view in enumerate(row):
            # What is left, but too thin for the probes to measure, gets the palest blue.
            depth = np.maximum(view.depth, np.where(view.least < cutoff, 1.001, 0.1) * floor)
            _mesh(first[column], projection, view.least.clip(max=ceiling), scores)
            _mesh(second[column], projection, depth, shares)
            for axes in (first[column], second[column]):
                across.apply(axes, "x", 70 // columns, named=alone or axes is second[column])
                down.apply(axes, "y", int(10 * height), named=column == 0)
        label, ticks = "minimum\nimplausibility", [0, cutoff, ceiling]
        figure.colorbar(scores, ax=first, label=label, extend="max", ticks=ticks, pad=0.02)
        key = figure.colorbar(shares, ax=second, label="optical depth\n(grey: none)", pad=0.02)
        key.ax.yaxis.set_major_formatter(lambda share, _: percent(share))
        key.ax.yaxis.set_minor_locator(ticker.NullLocator())
    for axes, title in zip(grid[0, 0], titles, strict=True):
        axes.set_title(title)
    return figure


def _mesh(axes: Axes, projection: Projection, values: np.ndarray, colours: ScalarMappable) -> None:
    # As an image, or a vector file would hold thousands of squares.
    x, y = projection.edges
    scale: dict[str, Any] = {"norm": colours.norm, "cmap": colours.cmap}
    axes.pcolormesh(x, y, values.T, **scale, rasterized=True)
