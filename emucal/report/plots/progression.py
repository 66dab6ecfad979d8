"""The runs' outputs against the targets, stage by stage."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from emucal.problem.problem import Problem
from emucal.report.plots import targets
from emucal.report.plots.canvas import house_style, panels
from emucal.report.plots.stages import grouped
from emucal.report.plots.style import BLUE, SKY, dot, fitted, thinned
from emucal.report.snapshot import Snapshot

_MOST_STAGES = 6
_MOST_DOTS = 150
_MOST_LINES = 30
_MOST_TIMES = 300
_LATER_IS_DARKER = LinearSegmentedColormap.from_list("stages", ["0.66", SKY, BLUE, "#14143C"])


@house_style()
def outputs(study: Snapshot) -> Figure:
    problem, runs = study.problem, targets.good_runs(study)
    labels = grouped(study.runs.info["stage"].loc[runs.ids], _MOST_STAGES, rounds=False)
    stages = {label: np.flatnonzero(labels == label) for label in labels.unique()}
    colours = _LATER_IS_DARKER(np.linspace(1, 0, len(stages)))[::-1]
    best = targets.nearest(problem, runs)
    names, partial = targets.worst_fitted(study, best, np.full(len(best), 1 / len(best)))
    curves = [name for name in names if targets.is_curve(problem, name)]

    kinds = [f"{_MOST_DOTS} as dots"] * (len(curves) < len(names))
    kinds += [f"{_MOST_LINES} as lines"] * bool(curves)
    note = f"{len(runs):,} good runs. Of each stage's, up to {' and '.join(kinds)}."
    if lost := len(study.evidence) - len(runs):
        note += f" Not drawn: {lost:,} that failed or did not meet the requirement."
    key = targets.target_key(problem, names)
    if curves:
        key += [dot(label, colour, "s") for label, colour in zip(stages, colours, strict=True)]
    figure, grid, width = panels("Outputs against the targets", note + partial, len(names), key)
    for axes, name in zip(grid, names, strict=True):
        axes.set_title(fitted(name, width))
        values = problem.as_read(name, runs.values)
        if name in curves:
            _lines(axes, problem, name, values, stages, colours)
        else:
            _strips(axes, problem, name, values[:, 0], stages, colours)
            crowded = (max(map(len, stages)) + 1) * len(stages) > width
            slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
            axes.set_xticks(range(len(stages)), list(stages), minor=False, **slant)
    return figure


def _strips(
    axes: Axes,
    problem: Problem,
    name: str,
    values: np.ndarray,
    stages: dict[str, np.ndarray],
    colours: np.ndarray,
) -> None:
    rng = np.random.default_rng(0)
    for x, ((label, rows), colour) in enumerate(zip(stages.items(), colours, strict=True)):
        y = values[thinned(rows, _MOST_DOTS)]
        jitter = rng.uniform(-0.3, 0.3, len(y))
        axes.scatter(x + jitter, y, 9, color=colour, alpha=0.7, linewidths=0, label=label)
    axes.set(xlim=(-0.6, len(stages) - 0.4), ylabel=targets.quantity(problem, name))
    _tame(axes, values)
    targets.mark_range(axes, problem, name, upright=False)


def _lines(
    axes: Axes,
    problem: Problem,
    name: str,
    values: np.ndarray,
    stages: dict[str, np.ndarray],
    colours: np.ndarray,
) -> None:
    times = targets.time_axis(axes, problem, name)
    points = thinned(np.arange(len(times)), _MOST_TIMES)
    for (label, rows), colour in zip(stages.items(), colours, strict=True):
        lines = [np.c_[times, run][points] for run in values[thinned(rows, _MOST_LINES)]]
        axes.add_collection(LineCollection(lines, color=colour, lw=0.7, alpha=0.6, label=label))
    targets.mark_series(axes, times, *targets.observation(problem, name))
    _tame(axes, values.max(axis=1))
    axes.autoscale_view()


def _tame(axes: Axes, values: np.ndarray) -> None:
    """A few huge outputs would flatten the rest, so the axis turns logarithmic beyond those."""
    typical = np.quantile(np.abs(values), 0.75)
    if not 0 < 30 * typical < np.abs(values).max():
        return
    linear = 10 ** np.ceil(np.log10(typical))
    axes.set_yscale("symlog", linthresh=linear, linscale=np.log10(np.abs(values).max() / typical))
    locator = ticker.SymmetricalLogLocator(linthresh=linear, base=10)
    locator.set_params(numticks=5)
    axes.yaxis.set_major_locator(locator)
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_locator(ticker.NullLocator())
    axes.set_ylabel(f"{axes.get_ylabel()}\nlog scale beyond {linear:g}".strip())
