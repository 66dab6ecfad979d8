"""How a search's error fell."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from emucal.errors import ProblemError
from emucal.report.plots import style
from emucal.report.plots.canvas import house_style, sheet
from emucal.report.snapshot import Snapshot


@house_style()
def search(study: Snapshot) -> Figure:
    if study.search is None or np.isnan(study.search.errors).all():
        raise ProblemError("There is no search to draw: `optimize` has made no good run.")
    errors, fit = study.search.errors, study.search.fit
    runs, best = np.arange(1, len(errors) + 1), np.fmin.accumulate(errors)
    key = [style.dot("a run", style.SKY), Line2D([], [], color=style.BLUE, label="best so far")]
    note = f"The error of each of the search's {len(errors):,} runs. A failed run has none."
    if fit is not None and fit.runs:
        label = "the winner, by fresh runs"
        key.append(Line2D([], [], color=style.VERMILION, linestyle="--", label=label))
    figure = sheet("The search", note, 3.0, key)
    axes = figure.add_subplot()
    shown = style.thinned(np.arange(len(errors)), 5000)
    axes.plot(runs[shown], errors[shown], ".", color=style.SKY)
    axes.step(runs, best, where="post", color=style.BLUE)
    if fit is not None and fit.runs:
        axes.axhline(fit.error, color=style.VERMILION, linestyle="--")
    low, high = np.nanmin(errors), np.nanmax(errors)
    if 0 < 30 * low < high:
        axes.set_yscale("log")
        style.log_ticks(axes.yaxis, low, high)
    axes.set(xlabel="runs", ylabel="error")
    return figure
