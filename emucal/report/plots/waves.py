"""The region, wave by wave."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from emucal.errors import ProblemError
from emucal.matching.population import Rule
from emucal.matching.region import Match
from emucal.matching.rules import Emulated
from emucal.problem.parameters import Shares
from emucal.problem.space import Space
from emucal.report.plots.canvas import house_style, sheet
from emucal.report.plots.projection import Projection, View
from emucal.report.plots.scales import Scale, narrowing, prior_draws, scale_of
from emucal.report.plots.style import BLUE, VERMILION, percent
from emucal.report.snapshot import Snapshot

_MOST_STEPS = 4
_WORK = 2e8  # kernel entries: about two seconds
_KNOWN = 500  # points of the region's population that are scored
_TITLE = "The region, wave by wave"
# Blue is left and orange is ruled out. The jump in lightness at the cutoff shows in grey too.
_SCORES = ListedColormap(
    np.vstack(
        [
            colormaps["Blues"](np.linspace(0.95, 0.55, 6)),
            colormaps["Oranges"](np.linspace(0.08, 0.45, 12)),
        ]
    )
)
_DEPTHS = ListedColormap(colormaps["Blues"](np.linspace(0.3, 1, 64))).with_extremes(under="0.94")


@dataclass(frozen=True)
class _Step:
    name: str
    rule: Rule
    volume: float

    @property
    def title(self) -> str:
        return f"{self.name}\n{f'{percent(self.volume)} left' if self.volume else 'empty'}"


@house_style()
def region(study: Snapshot) -> Figure:
    if study.region is None:
        raise ProblemError("There is no region to draw: no wave of history matching has ended.")
    space, match = study.problem.space, study.region._match
    every = _steps(study, match)
    steps = every if len(every) <= _MOST_STEPS else [*every[:2], *every[-2:]]
    prior = prior_draws(space)
    groups = _groups(space, prior, space.frame(match.population.points))
    probes = int(
        np.clip(_WORK / sum(_cost(step.rule) for step in steps) / len(groups), 1500, 16000)
    )
    projections = [Projection(space, scales, prior, match.population, probes) for scales in groups]
    known = [step.rule.score(space, match.population.points[:_KNOWN]) for step in steps]
    views = [
        [p.view(s.rule, k, last=s is steps[-1]) for s, k in zip(steps, known, strict=True)]
        for p in projections
    ]

    notes = ["The region is empty: every point is ruled out."] * (match.population.volume == 0)
    if space.dimension > len(groups[0]):
        notes.append(
            "Minimum implausibility is the least found over the other parameters, and optical "
            "depth is the share of their prior that is left."
        )
    notes.append(f"A point is ruled out from an implausibility of {match.rule.cutoff:g}.")
    if not study.by_wave:
        notes.append("Plain matching keeps only its last region, scored by the nearest run.")
    if len(steps) < len(match.waves):
        volumes = ", ".join(percent(row["volume"]) for row in match.waves[:30])
        notes.append(f"Left after each wave: {volumes}{', …' * (len(match.waves) > 30)}.")
    shown = len({scale.name for scales in groups for scale in scales})
    if shown < len(space.columns):
        notes.append(f"Showing the {shown} most narrowed of {len(space.columns)} parameters.")
    if len(groups[0]) == 1:
        return _curves(" ".join(notes), steps, groups[0][0], projections[0].edges[0], views[0])
    return _maps(" ".join(notes), steps, groups, projections, views)


def _steps(study: Snapshot, match: Match) -> list[_Step]:
    rows = list(enumerate(match.waves, 1))
    kept = [(i, row["volume"]) for i, row in rows if row["volume"] > 0 or i == len(rows)]
    steps = [
        _Step(f"wave {i}", rule, volume)
        for (i, volume), rule in zip(kept, study.by_wave, strict=False)
    ]
    last = match.rule
    if not isinstance(last, Emulated) or not steps:
        return [_Step(f"wave {len(rows)}", last, match.population.volume)]
    if len(last.banks) > len(steps) or last.stretch != 1:
        steps.append(_Step("after ABC", last, match.population.volume))
    return steps


def _cost(rule: Rule) -> float:
    """Kernel entries a point. The outputs of a series are predicted twice."""
    banks = rule.banks if isinstance(rule, Emulated) else []
    return 1 + sum(2 * len(bank.components) * len(bank.ids) for bank in banks)


def _groups(space: Space, prior: pd.DataFrame, found: pd.DataFrame) -> list[tuple[Scale, ...]]:
    """The parameters to look along: one alone, or up to three pairs."""
    # The second of two shares says nothing more than the first.
    mirrors = [
        space.columns_of(name)[1]
        for name, given in space.priors.items()
        if isinstance(given, Shares) and len(given.names) == 2
    ]
    weights = np.full(len(found), 1 / len(found))
    scales = [scale_of(space, c, found, weights) for c in space.columns if c not in mirrors]
    if len(scales) <= 3:
        return list(combinations(scales, min(len(scales), 2)))
    scales.sort(key=lambda scale: -narrowing(scale, prior, found, weights))
    return list(zip(scales[:6:2], scales[1:6:2], strict=False))


def _curves(
    note: str, steps: list[_Step], scale: Scale, edges: np.ndarray, views: list[View]
) -> Figure:
    figure, cutoff = sheet(_TITLE, note, 3.8), steps[0].rule.cutoff
    grid = figure.subplots(2, len(steps), squeeze=False, sharey="row", height_ratios=[3, 1])
    for (top, bottom), step, view in zip(grid.T, steps, views, strict=True):
        top.stairs(view.least.clip(max=3 * cutoff), edges, baseline=None, color=BLUE, lw=1.5)
        top.axhline(cutoff, color=VERMILION, ls="--", lw=1)
        top.set(title=step.title, ylim=(0, 3.1 * cutoff))
        bottom.stairs((view.least < cutoff) * 1.0, edges, fill=True, color=BLUE, lw=0.5)
        bottom.set_yticks([0, 1], ["out", "in"])
        for axes in (top, bottom):
            scale.apply(axes, "x", 95 // len(steps), named=axes is bottom)
    grid[0, 0].set_ylabel(f"implausibility, up to {3 * cutoff:g}")
    return figure


def _maps(
    note: str,
    steps: list[_Step],
    groups: list[tuple[Scale, ...]],
    projections: list[Projection],
    views: list[list[View]],
) -> Figure:
    n, cutoff = len(groups), steps[0].rule.cutoff
    height = 2.6 if n == 1 else 2.0
    figure = sheet(_TITLE, note, 2 * n * height + 0.4)
    grid = figure.subplots(2 * n, len(steps), squeeze=False)
    depths = np.concatenate([view.depth.ravel() for row in views for view in row])
    floor = 10 ** np.floor(np.log10(depths[depths > 0].min(initial=0.1)))
    scores = ScalarMappable(Normalize(0, 3 * cutoff), _SCORES)
    shares = ScalarMappable(LogNorm(floor, 1), _DEPTHS)

    for row, ((across, down), projection) in enumerate(zip(groups, projections, strict=True)):
        for column, view in enumerate(views[row]):
            # What is left, but too thin for the probes to measure, gets the palest blue.
            depth = np.maximum(view.depth, np.where(view.least < cutoff, 1.001, 0.1) * floor)
            top, bottom = grid[2 * row : 2 * row + 2, column]
            _mesh(top, projection, view.least.clip(max=3 * cutoff), scores)
            _mesh(bottom, projection, depth, shares)
            for axes in (top, bottom):
                across.apply(axes, "x", 80 // len(steps), named=axes is bottom)
                down.apply(axes, "y", int(10 * height), named=column == 0)
        bar: dict[str, Any] = {"aspect": 14, "pad": 0.02}
        ticks = cutoff * np.arange(4)
        figure.colorbar(
            scores,
            ax=grid[2 * row],
            label="minimum\nimplausibility",
            extend="max",
            ticks=ticks,
            **bar,
        )
        key = figure.colorbar(
            shares, ax=grid[2 * row + 1], label="optical depth\n(grey: none)", **bar
        )
        key.ax.yaxis.set_major_formatter(lambda share, _: percent(share))
        key.ax.yaxis.set_minor_locator(ticker.NullLocator())
    for axes, step in zip(grid[0], steps, strict=True):
        axes.set_title(step.title)
    return figure


def _mesh(axes: Axes, projection: Projection, values: np.ndarray, colours: ScalarMappable) -> None:
    # As an image, or a vector file would hold thousands of squares.
    x, y = projection.edges
    axes.pcolormesh(x, y, values.T, norm=colours.norm, cmap=colours.cmap, rasterized=True)
