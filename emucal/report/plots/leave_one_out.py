"""Whether the newest emulators predict the runs that they were not shown."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from emucal.emulators.bank import Component
from emucal.emulators.basis import Basis
from emucal.emulators.transforms import Transform
from emucal.errors import ProblemError
from emucal.report.plots.canvas import house_style, panels
from emucal.report.plots.style import BLUE, GREY, VERMILION, dot, fitted, round_ticks
from emucal.report.snapshot import Snapshot

_MOST_EMULATORS = 11
_FAR = 3  # predicted sds


@house_style()
def validation(study: Snapshot) -> Figure:
    bank = study.bank
    if bank is None:
        raise ProblemError("There is no emulator to validate: none has been fitted.")
    if not bank.components:
        raise ProblemError(
            "There is no emulator to validate: the outputs were constant, or too few runs good."
        )
    bases = [basis for basis in bank.bases for _ in range(basis.vectors.shape[1])]
    shown = list(zip(bank.components, bases, strict=True))
    note = (
        f"Each of {len(bank.ids):,} runs is predicted from the others by the newest emulators. "
        "Scatter about the line includes the model's own noise, and is no fault if it was "
        "foreseen: about 95% should lie within 2 sd."
    )
    if len(shown) > _MOST_EMULATORS:
        note += f" Showing the {_MOST_EMULATORS} worst of {len(shown)} emulators."
        shown = sorted(shown, key=lambda pair: -pair[0].inflation)[:_MOST_EMULATORS]
    key = [dot(f"within {_FAR} predicted sd", BLUE), dot("further out", VERMILION, "X")]
    figure, grid, width = panels("Leave-one-out validation", note, len(shown) + 1, key, height=2.6)
    for axes, (component, basis) in zip(grid, shown, strict=False):
        _predictions(axes, component, basis, width)
    residuals = [c.emulator.leave_one_out().residuals for c in bank.components]
    _residuals(grid[-1], np.concatenate(residuals))
    return figure


def _predictions(axes: Axes, component: Component, basis: Basis, width: int) -> None:
    y, x, residuals = component.emulator.leave_one_out()
    far = np.abs(residuals) > _FAR
    axes.scatter(x[~far], y[~far], 9, BLUE, alpha=0.6, linewidths=0, label="near")
    axes.scatter(x[far], y[far], 30, VERMILION, marker="X", linewidths=0, label="far")
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    axes.plot(ends, ends, color="0.4", lw=0.8, zorder=0)
    verdict = f"{np.mean(np.abs(residuals) <= 2):.0%} within 2 sd"
    if not component.valid:
        verdict += "; FAILED"
    elif component.inflation >= 1.05:
        verdict += f"; sd × {component.inflation:.1f}"
    colour = "black" if component.valid else VERMILION
    axes.set_title(f"{fitted(component.name, width)}\n{verdict}", color=colour)
    _ticks(axes, Transform() if basis.reduced else basis.transform, ends)


def _ticks(axes: Axes, transform: Transform, ends: list[float]) -> None:
    """The points stay on the scale that was emulated; the ticks give the output's own units."""
    low, high = transform.inverse(np.array(ends))
    if transform.kind == "identity":
        ticks = np.asarray(round_ticks(4).tick_values(low, high))
    else:
        even = transform.inverse(np.linspace(ends[0], ends[1], 9)[1::2])
        rounded = (np.unique([float(f"{v:.{digits}g}") for v in even]) for digits in range(1, 18))
        ticks = next((ticks for ticks in rounded if len(ticks) == len(even)), even)
    ticks = ticks[(ticks >= low) & (ticks <= high)]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(transform(ticks), [f"{tick:.6g}" for tick in ticks])
    remark = f" ({transform.kind} scale)" * (transform.kind != "identity")
    axes.set(xlabel=f"predicted{remark}", ylabel="simulated")


def _residuals(axes: Axes, residuals: np.ndarray) -> None:
    edges, z = np.linspace(-5, 5, 26), np.linspace(-5, 5, 101)
    density = np.histogram(residuals.clip(-5, 5), edges, density=True)[0]
    axes.stairs(density, edges, fill=True, color=GREY)
    axes.plot(z, stats.norm.pdf(z), color="black", lw=1)
    axes.set(title="All the errors,\nand the normal curve", xlabel="predicted sds", yticks=[])
    axes.spines["left"].set_visible(False)
