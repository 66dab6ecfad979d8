"""Lining up a simulated output with an observation, point by point, for the metrics.

NaN in the observation is missing data. NaN in the simulation is an error wherever it would be
used, since leaving the point out would reward a run for failing.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from emucal.problem.containers import as_numbers, standard_container
from emucal.problem.labels import Labels, is_default, same_index
from emucal.problem.times import as_clock


def paired(simulated: Any, observed: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The simulated and observed values that can be compared, and a mask of which those are
    among all the observed points.
    """
    ours, theirs = _lined_up(simulated, observed)
    used = ~np.isnan(theirs)
    if not used.any():
        raise ValueError("`observed` has no value that is not missing.")
    return finite(ours[used], "simulated"), finite(theirs[used], "observed"), used


def points(data: Any, what: str) -> np.ndarray:
    """A curve or a sample as (n, dimension), less the observation's missing points."""
    values = in_order(data, what)
    if values.ndim > 2 or not values.size:
        raise ValueError(
            f"`{what}` must be numbers, or rows of coordinates, not the shape {values.shape}."
        )
    values = values.reshape(len(np.atleast_1d(values)), -1)
    if what == "observed":
        values = values[~np.isnan(values).any(axis=1)]
        if not len(values):
            raise ValueError("`observed` has no point that is not missing.")
    return finite(values, what)


def in_order(data: Any, what: str) -> np.ndarray:
    """The values, in order of time if they have times."""
    values, clock = numbers(data, what), clock_of(standard_container(data))
    return values if clock is None else values[np.argsort(clock[0], kind="stable")]


def numbers(data: Any, what: str) -> np.ndarray:
    try:
        return as_numbers(data)
    except ValueError as error:
        raise ValueError(f"`{what}` {error}.") from None


def finite(values: np.ndarray, what: str) -> np.ndarray:
    if not np.isfinite(values).all():
        kind = "NaN" if np.isnan(values).any() else "infinite"
        raise ValueError(f"`{what}` is {kind} at a point that is compared.")
    return values


def clock_of(data: Any) -> tuple[np.ndarray, bool] | None:
    """The times of a pandas object and whether they are dates, or None if it has no times."""
    if not isinstance(data, pd.Series | pd.DataFrame) or isinstance(data.index, pd.MultiIndex):
        return None
    try:
        return as_clock(data.index)
    except ValueError:
        return None


def by_label(
    simulated: pd.Series, observed: pd.Index, needed: np.ndarray, *, or_position: bool = False
) -> Any:
    """The simulated values in the order of the observed labels, if both have labels.

    Labels with none in common are an error or, with `or_position`, a warning.
    """
    if is_default(simulated.index) or is_default(observed):
        return numbers(simulated, "simulated")
    labels = Labels.of(observed)
    try:
        if or_position:
            return labels.pair(simulated, needed, "the simulated values")
        taken = labels.take(simulated, needed)
    except ValueError as error:
        raise ValueError(f"`simulated` {error}.") from None
    if taken is None:
        raise ValueError(
            f"`simulated` and `observed` have no label in common: they begin with "
            f"{list(simulated.index[:2])} and {list(observed[:2])}."
        )
    return numbers(taken, "simulated")


def by_name(simulated: Any, observed: Any) -> Iterator[tuple[Any, Any]]:
    """Each observed item with the simulated one of its name. Other simulated ones are ignored."""
    if not isinstance(simulated, Mapping | pd.Series | pd.DataFrame):
        raise ValueError(f"`observed` has names, so `simulated` needs them: {simulated!r:.60}.")
    for name, theirs in observed.items():
        if name not in simulated:
            raise ValueError(f"`simulated` has nothing named {name!r}.")
        yield simulated[name], theirs


def _lined_up(simulated: Any, observed: Any) -> tuple[np.ndarray, np.ndarray]:
    """Two flat arrays with an entry for every observed point."""
    simulated, observed = standard_container(simulated), standard_container(observed)
    series = isinstance(simulated, pd.Series) and isinstance(observed, pd.Series)
    if series and not same_index(simulated.index, observed.index):
        our_clock, their_clock = clock_of(simulated), clock_of(observed)
        if our_clock and their_clock and our_clock[1] == their_clock[1] and not simulated.empty:
            return _interpolated(simulated, observed, our_clock[0], their_clock[0])
        needed = ~np.isnan(numbers(observed, "observed"))
        simulated, named = by_label(simulated, observed.index, needed), False
    elif isinstance(observed, pd.DataFrame):
        named = isinstance(simulated, Mapping | pd.DataFrame)
    elif isinstance(observed, pd.Series):
        named = isinstance(simulated, Mapping)
    else:
        named = isinstance(observed, Mapping)
    if named:
        parts = [np.stack(_lined_up(*pair)) for pair in by_name(simulated, observed)]
        ours, theirs = np.hstack([np.empty((2, 0)), *parts])
        return ours, theirs
    ours, theirs = numbers(simulated, "simulated"), numbers(observed, "observed")
    if ours.squeeze().shape != theirs.squeeze().shape:
        raise ValueError(
            f"`simulated` has the shape {ours.shape} and `observed` {theirs.shape}. To compare "
            "series on different grids, make both a pandas.Series indexed by time."
        )
    return ours.ravel(), theirs.ravel()


def _interpolated(
    simulated: pd.Series, observed: pd.Series, times: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The simulation at the observed times. Those outside its range count as missing."""
    clock = np.sort(times)
    if not (np.isfinite(clock).all() and np.isfinite(wanted).all()):
        raise ValueError("A time in the index of `simulated` or `observed` is missing.")
    slack = 1e-9 * np.ptp(clock)
    inside = (clock[0] - slack <= wanted) & (wanted <= clock[-1] + slack)
    values = np.where(inside, numbers(observed, "observed"), np.nan)
    if np.isnan(values).all():
        raise ValueError(
            f"`simulated` runs from {simulated.index.min()} to {simulated.index.max()}, "
            "and nothing was observed in that range."
        )
    return np.interp(wanted, clock, in_order(simulated, "simulated")), values
