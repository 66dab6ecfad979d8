"""How the steps of an output make up the value at each observed time: held, interpolated or summed.

Each function gives a sparse matrix with a row an observed point and a column a step. `clock` is in
ascending order, and times within `leeway` of each other are one.
"""

import numpy as np
from scipy import sparse

from emucal.problem.times import Times, as_dates

_REGULAR = 1.2  # the longest step over the shortest, as for months


def picked(columns: np.ndarray, count: int) -> sparse.csr_array:
    rows = np.arange(len(columns))
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(rows), count))


def held(wanted: np.ndarray, clock: np.ndarray, leeway: float) -> sparse.csr_array:
    """Of two steps at one time, as before and after an event, that takes the later."""
    return picked(np.searchsorted(clock, wanted + leeway, "right") - 1, len(clock))


def interpolated(wanted: np.ndarray, clock: np.ndarray, leeway: float) -> sparse.csr_array:
    before = np.searchsorted(clock, wanted + leeway, "right") - 1
    after, since = np.minimum(before + 1, len(clock) - 1), wanted - clock[before]
    share = np.zeros((len(wanted), 1))
    between = (since > leeway) & (after > before)
    share[between, 0] = since[between] / (clock[after] - clock[before])[between]
    return sparse.csr_array(
        picked(before, len(clock)) * (1 - share) + picked(after, len(clock)) * share
    )


def summed(ends: np.ndarray, clock: np.ndarray) -> sparse.csr_array:
    """Over the steps between the two rows of `ends`, neither of which is at a step."""
    first, beyond = np.searchsorted(clock, ends)
    starts = np.r_[0, np.cumsum(beyond - first)]
    columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], beyond - first)
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(first), len(clock)))


def integrated(ends: np.ndarray, clock: np.ndarray) -> sparse.csr_array:
    """Each step for as long as it holds between the `ends`."""
    until = np.r_[clock[1:], np.inf]
    weights = summed(
        np.array([clock[np.searchsorted(clock, ends[0], "right") - 1], ends[1]]), clock
    )
    low, high = np.repeat(ends, np.diff(weights.indptr), axis=1)
    weights.data = np.minimum(until[weights.indices], high)
    weights.data -= np.maximum(clock[weights.indices], low)
    return weights


def spans(times: Times) -> np.ndarray:
    """What each point covers, as (2, points): a period itself, and else the time since the last."""
    if times.length.any():
        return np.array([times.local, times.local + times.length])
    distinct, at = np.unique(times.local, return_inverse=True)
    first = 2 * distinct[0] - distinct[1]
    if times.dated and (months := _months_ended(distinct)) is not None:
        first = (2 * months[0].astype(int) - months[1].astype(int) + 1).astype("M8[M]")
        first = first.astype("M8[D]").astype(float) - 1 + distinct[0] % 1
    return np.array([np.r_[first, distinct[:-1]][at], times.local])


def is_regular(clock: np.ndarray) -> bool:
    steps = np.diff(np.unique(clock))
    return bool(len(steps) and steps.max() < _REGULAR * steps.min())


def _months_ended(days: np.ndarray) -> np.ndarray | None:
    """Months differ in length, so from the ends of months the first point goes back by months."""
    dates = as_dates(days)
    return dates.to_numpy().astype("M8[M]") if dates.is_month_end.all() else None
