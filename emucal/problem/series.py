"""The Series target: a vector of observations, on its own time grid if it has one."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import cholesky_banded, solve_banded

from emucal.errors import ProblemError
from emucal.problem.containers import as_numbers, bounded, standard_container
from emucal.problem.labels import (
    Labels,
    aligned,
    are_spans_of_years,
    as_series,
    from_dict,
    labels_of,
)
from emucal.problem.targets import (
    NO_LOG,
    Columns,
    Grid,
    Target,
    error_size,
    is_prior,
    log_ratio,
    refuse_percentages,
)
from emucal.problem.times import as_clock
from emucal.problem.validation import flag, number, set_fields


@dataclass(frozen=True, eq=False)
class Series(Target):
    """Observed `values`, in which NaN is a missing point.

    `sd` and `discrepancy` are scalars, one a point, or the prior of one size to infer. With `log`
    they are on the log scale. The discrepancies of two points Δt apart have the correlation
    exp(-Δt / `correlation`), with Δt in steps, in the units of `times`, or in days for dates.
    With `times`, the simulator returns a `pandas.Series`, which is interpolated to them.
    Without, `values` and an output that both have labels (an index, or a dict's keys) are paired
    by those.
    """

    _usage = "Series(values)"

    values: Any
    sd: Any = 0
    discrepancy: Any = 0
    correlation: float = 0
    times: Any = None
    log: bool = False

    def __post_init__(self) -> None:
        given = from_dict(self.values)
        try:
            values = as_numbers(given).copy()
        except ValueError as error:
            raise ProblemError(f"The target Series {error}.") from None
        if values.ndim != 1:
            raise ProblemError(f"A Series takes one row of numbers, not the shape {values.shape}.")
        if np.isinf(values).any():
            raise ProblemError(f"Point {np.isinf(values).argmax()} of the Series is infinite.")
        present = ~np.isnan(values)
        if not present.any():
            raise ProblemError("The target Series has no value that is not NaN.")
        if flag(self.log, "log") and (values <= 0).any():
            at = (values <= 0).argmax()
            raise ProblemError(f"Point {at} of the Series is {values[at]:g}, {NO_LOG}.")
        clock, dated = np.arange(len(values), dtype=float), False
        if self.times is not None:
            clock, dated = _checked_times(self.times, len(values))
        labels = labels_of(given)
        set_fields(
            self,
            values=values,
            sd=_per_point(self.sd, present, labels, "sd"),
            discrepancy=_per_point(self.discrepancy, present, labels, "discrepancy"),
            correlation=number(self.correlation, "A Series' correlation", least=0),
            log=bool(self.log),
            _all_clock=clock,
            _dated=dated,
        )
        if self.log:
            refuse_percentages(self)
        self._label(labels if self.times is None else None)

    def _label(self, labels: Labels | None) -> None:
        set_fields(self, _labels=labels)
        # Errors are correlated between neighbours in time, in whatever order they were listed.
        if labels and self.correlation and (ranks := labels.ranks_in_time()) is not None:
            set_fields(self, _all_clock=ranks)

    @property
    def _present(self) -> np.ndarray:
        """The points that are not missing, in order of time."""
        order = np.argsort(vars(self)["_all_clock"])
        return order[~np.isnan(self.values[order])]

    @property
    def _clock(self) -> np.ndarray:
        return vars(self)["_all_clock"][self._present]

    @property
    def _grid(self) -> Grid:
        return Grid(self._clock, self.times is not None, vars(self)["_dated"])

    @property
    def _point_labels(self) -> list[str]:
        if vars(self)["_dated"]:
            dates = pd.to_datetime(self._clock, unit="D").round("ms")
            return [date.isoformat().removesuffix("T00:00:00") for date in dates]
        if self.times is not None:
            return [f"{time:.12g}" for time in self._clock]
        levels = labels.levels if (labels := vars(self)["_labels"]) else [range(len(self.values))]
        return [", ".join(str(level[at]) for level in levels) for at in self._present]

    def _columns(self) -> Columns:
        at = self._present
        match = np.zeros(len(at)) if self.log else self.values[at]
        sizes = (self._size(name) * np.ones(len(self.values)) for name in ("sd", "discrepancy"))
        return Columns(match, match, *(size[at] for size in sizes))

    def _residuals(self, outputs: np.ndarray) -> np.ndarray:
        return log_ratio(outputs, self.values[self._present]) if self.log else outputs

    def _outputs(self, columns: np.ndarray) -> np.ndarray:
        return self.values[self._present] * np.exp(columns) if self.log else columns

    def _measure(self, output: Any) -> np.ndarray:
        _warn_if_it_ordered_the_rows(output)
        if self.times is not None:
            output = from_dict(output)
        elif labels := vars(self)["_labels"]:
            output = labels.pair(output, ~np.isnan(self.values), "the simulator's output")
        values = as_numbers(output)
        if self.times is None:
            if values.size != len(self.values) or values.squeeze().ndim > 1:
                unlabelled = labels and not labels.default and as_series(output) is not None
                raise ValueError(
                    f"has the shape {values.shape} where the target has {len(self.values)} points"
                    + (
                        ". Its index 0, 1, 2… is no label; if those are times, give `times`"
                        if unlabelled
                        else ""
                    )
                )
            return values.ravel()[self._present]
        output, values = as_series(output), values.ravel()
        if output is None or output.empty:
            raise ValueError("must be a pandas.Series indexed by time, as the target has `times`")
        if output.index.nlevels > 1:
            raise ValueError(
                f"is indexed by {list(output.index.names)}, where the target's `times` need one "
                "row for each time. Select or sum the rows, and index them by time alone"
            )
        clock, dated = as_clock(output.index)
        if dated != vars(self)["_dated"]:
            kinds = ("numbers", "dates")
            raise ValueError(f"is indexed by {kinds[dated]}, and the target by {kinds[not dated]}")
        wanted, slack = self._clock, 1e-9 * np.ptp(clock)
        if not (clock.min() - slack <= wanted[0] and wanted[-1] <= clock.max() + slack):
            raise ValueError(
                f"runs from {output.index.min()} to {output.index.max()}, "
                "which does not cover the target's times"
            )
        order = np.argsort(clock, kind="stable")
        return np.interp(wanted, clock[order], values[order])

    @property
    def _correlated(self) -> bool:
        return self.correlation > 0 and len(self._clock) > 1

    def _precision(self) -> np.ndarray:
        """The bands of the discrepancies' inverse correlation, which is tridiagonal."""
        rho = np.exp(-np.maximum(np.diff(self._clock) / self.correlation, 1e-9))
        bands = np.zeros((3, len(rho) + 1))
        bands[0, 1:] = bands[2, :-1] = -rho / (1 - rho**2)
        bands[1] = 1 + np.r_[rho**2 / (1 - rho**2), 0] + np.r_[0, rho**2 / (1 - rho**2)]
        return bands

    def _stated_times(
        self, sd: np.ndarray, discrepancy: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        d = discrepancy[:, None]
        return sd[:, None] ** 2 * vectors + d * solve_banded((1, 1), self._precision(), d * vectors)

    def _stated_solve(
        self, sd: np.ndarray, discrepancy: np.ndarray, extra: np.ndarray, vectors: np.ndarray
    ) -> np.ndarray:
        # With Q the inverse correlation: (A + D Q⁻¹ D)⁻¹ = D⁻¹ (Q D⁻¹ A D⁻¹ + I)⁻¹ Q D⁻¹.
        precision = self._precision()
        d = np.maximum(discrepancy, 1e-6 * np.sqrt(np.hypot(sd, discrepancy) ** 2 + extra))
        left = precision * ((sd**2 + extra) / d**2)
        left[1] += 1
        v = vectors / d[:, None]
        right = precision[1, :, None] * v
        right[:-1] += precision[0, 1:, None] * v[1:]
        right[1:] += precision[2, :-1, None] * v[:-1]
        return solve_banded((1, 1), left, right) / d[:, None]

    def _stated_log_det(self, sd: np.ndarray, discrepancy: np.ndarray, extra: np.ndarray) -> float:
        # With R = √A D⁻¹: det(A + D Q⁻¹ D) = det(D)² det(R Q R + I) / det(Q).
        d = np.maximum(discrepancy, 1e-6 * np.sqrt(np.hypot(sd, discrepancy) ** 2 + extra))
        r = np.sqrt(sd**2 + extra) / d
        bands = self._precision()[:2] * [np.roll(r, 1) * r, r**2] + [[0], [1]]
        return float(2 * np.log(d * cholesky_banded(bands)[1]).sum())

    def _spec(self) -> dict[str, Any]:
        times: Any = None if self.times is None else vars(self)["_all_clock"].tolist()
        if vars(self)["_dated"]:
            times = [t.isoformat() for t in pd.to_datetime(times, unit="D").round("ms")]
        lists = {name: self._size_spec(name) for name in ("values", "sd", "discrepancy")}
        spec = {"kind": "Series", **lists, "correlation": self.correlation, "times": times}
        if labels := vars(self)["_labels"]:
            spec |= labels.spec()
        return spec | {"log": True} if self.log else spec

    @classmethod
    def _from_spec(cls, spec: Mapping[str, Any]) -> "Series":
        series = cls(**{key: spec[key] for key in spec.keys() - {"kind", "labels"}})
        series._label(Labels(**spec["labels"]) if "labels" in spec else None)
        return series


def _warn_if_it_ordered_the_rows(output: Any) -> None:
    """A DataFrame's column "day" is taken for its time before any target is known."""
    named = isinstance(output, pd.Series) and output.name and output.name == output.index.name
    if named and not output.is_monotonic_increasing:
        warnings.warn(
            f"The column {output.name!r} has a target, but was also taken for the time, and so set "
            "the order of the other columns. If it is no time, rename it or return a dict.",
            stacklevel=2,
        )


def _checked_times(times: Any, n: int) -> tuple[np.ndarray, bool]:
    try:
        times = bounded(times)
        clock, dated = as_clock(times)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"The target Series {error}.") from None
    if len(clock) != n:
        raise ProblemError(f"The Series has {n} values but {len(clock)} times.")
    if not np.isfinite(clock).all():
        raise ProblemError(f"Time {np.isfinite(clock).argmin()} of the Series is missing.")
    if len(np.unique(clock)) < n:
        twice = pd.Index(standard_container(times))[pd.Index(clock).duplicated()][0]
        raise ProblemError(f"The Series has the time {twice} twice.")
    if dated and are_spans_of_years(standard_container(times)):
        warnings.warn(
            "The `times` look like spans of years, such as the fiscal year 2001/02, but are read "
            "as months. Give each as the one year that your model calls it.",
            stacklevel=4,
        )
    return clock, dated


def _per_point(given: Any, present: np.ndarray, labels: Labels | None, what: str) -> Any:
    if is_prior(given):
        return error_size(given, f"A Series' {what}")
    given = aligned(labels, given, present, what)
    try:
        values = np.where(present, np.broadcast_to(as_numbers(given), present.shape), 0.0)
    except ValueError:
        raise ProblemError(
            f"A Series' {what} must be one number, or one for each of its {len(present)} points. "
            "A prior stands for one size that all the points share."
        ) from None
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ProblemError(f"A Series' {what} must be finite and at least 0 at every point.")
    return values
