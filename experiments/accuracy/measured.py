"""Data as they were measured: totals, events, limits, replicates and errors that last.

Each exact likelihood is written from the plain arrays, with none of the library's pairing.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import emucal as ec
from experiments.accuracy.errors import _averaged, _column, _problem, _with_luck
from experiments.accuracy.problem import Params, Problem

DAYS = pd.date_range("2024-01-01", "2024-06-30")
_WAVE = {"height": ec.Real(5, 100, log=True), "day": ec.Real(30, 150), "width": ec.Real(8, 50)}
_TRUE_WAVE = {"height": 20.6, "day": 80, "width": 25}
_DECAY = {"dose": ec.Real(1, 100, log=True), "rate": ec.Real(0.02, 1), "floor": ec.Real(0, 1)}
_TRUE_DECAY = {"dose": 20, "rate": 0.4, "floor": 0.3}
SIZE, LENGTH = ec.Real(0.05, 5, log=True), ec.Real(1, 100, log=True)


def _wave(p: Params, luck: float = 0.0) -> np.ndarray:
    since = (np.arange(len(DAYS)) - _column(p, "day")) / _column(p, "width")
    return 0.2 + _column(p, "height") * np.exp(0.05 * luck - since**2 / 2)


def _daily(params: Params, seed: int) -> dict:
    return {"y": pd.Series(_wave(params, np.random.default_rng(seed).standard_normal()), DAYS)}


def _weekly_counts() -> Problem:
    def totals(p: Params, luck: float) -> np.ndarray:
        daily = _wave(p, luck)
        return daily.reshape(*daily.shape[:-1], 26, 7).sum(axis=-1)

    def exact(p: Params) -> np.ndarray:
        return _with_luck(lambda z: stats.poisson.logpmf(seen, totals(p, z)).sum(axis=1))

    seen = np.random.default_rng(1).poisson(totals(_TRUE_WAVE, 0.5))
    target = ec.Counts(seen, times=DAYS[6::7], aggregate="sum")
    return _problem("weekly_counts", _WAVE, _daily, {"y": target}, exact)


def _monthly_means() -> Problem:
    months = DAYS.month.to_numpy()[:, None] == np.arange(1, 7)
    shares = months / months.sum(axis=0)
    seen = np.random.default_rng(1).normal(_wave(_TRUE_WAVE) @ shares, 0.8)

    def exact(p: Params) -> np.ndarray:
        return _with_luck(lambda z: stats.norm.logpdf(seen, _wave(p, z) @ shares, 0.8).sum(axis=1))

    times = pd.period_range("2024-01", periods=6, freq="M")
    target = ec.Series(seen, sd=0.8, times=times, aggregate="mean")
    return _problem("monthly_means", _WAVE, _daily, {"y": target}, exact)


_EVENTS = np.r_[0, np.sort(np.random.default_rng(0).uniform(0, 12, 9))]


def _decay(p: Params, t: np.ndarray, luck: float = 0.0) -> np.ndarray:
    level = _column(p, "floor") + _column(p, "dose") * np.exp(-_column(p, "rate") * t)
    return level * np.exp(luck)


def _levels(times: np.ndarray, noise: float, params: Params, seed: int) -> dict:
    luck = noise * np.random.default_rng(seed).standard_normal()
    return {"y": pd.Series(_decay(params, times, luck), times)}


def _decaying(
    name: str, steps: np.ndarray, noise: float, target: ec.Series, given: Callable
) -> Problem:
    """`given(p, luck)` is the log likelihood of one run."""

    def exact(p: Params) -> np.ndarray:
        return _with_luck(lambda z: given(p, noise * z)) if noise else given(p, 0.0)

    return _problem(name, _DECAY, partial(_levels, steps, noise), {"y": target}, exact)


def _events() -> Problem:
    times = np.arange(1.0, 15)
    last = np.array([_EVENTS[t >= _EVENTS].max() for t in times])
    seen = np.random.default_rng(1).normal(_decay(_TRUE_DECAY, last), 0.4)
    target = ec.Series(seen, sd=0.4, times=times, interpolate="previous")

    def given(p: Params, luck: float) -> np.ndarray:
        return stats.norm.logpdf(seen, _decay(p, last, luck), 0.4).sum(axis=1)

    return _decaying("events", _EVENTS, 0.05, target, given)


def _replicates() -> Problem:
    times = np.repeat([1.0, 2, 4, 8, 12], 3)
    seen = np.random.default_rng(1).normal(_decay(_TRUE_DECAY, times), 0.5)

    def given(p: Params, luck: float) -> np.ndarray:
        return stats.norm.logpdf(seen, _decay(p, times, luck), 0.5).sum(axis=1)

    return _decaying("replicates", np.arange(13.0), 0.05, ec.Series(seen, 0.5, times=times), given)


def _limits(name: str, noise: float, sd: float | ec.Real, points: int) -> Problem:
    """An assay that reads from 0.8 to 12, to about 25%. Half of the points are beyond that."""
    times = np.linspace(0, 16, points)
    drawn = _decay(_TRUE_DECAY, times) * np.random.default_rng(1).lognormal(0, 0.25, points)
    seen, below, above = drawn.clip(0.8, 12), drawn < 0.8, drawn > 12

    def with_size(p: Params, luck: float, size: float) -> np.ndarray:
        z = np.log(seen / _decay(p, times, luck)) / size
        inside = -(z[:, ~below & ~above] ** 2) / 2 - np.log(size)
        tails = stats.norm.logcdf(np.hstack([z[:, below], -z[:, above]]))
        return inside.sum(axis=1) + tails.sum(axis=1)

    def given(p: Params, luck: float) -> np.ndarray:
        if isinstance(sd, ec.Real):
            return _averaged(partial(with_size, p, luck), sd)
        return with_size(p, luck, sd)

    target = ec.Series(seen, sd=sd, log=True, below=below, above=above, times=times)
    return _decaying(name, times, noise, target, given)


STEPS = np.arange(100)
TREND = {"level": ec.Real(0, 20), "slope": ec.Real(-0.1, 0.1), "swing": ec.Real(0, 8)}


def trend(p: Params) -> np.ndarray:
    season = _column(p, "swing") * np.sin(2 * np.pi * STEPS / 50)
    return _column(p, "level") + _column(p, "slope") * STEPS + season


def flow(params: Params, seed: int) -> dict:
    return {"y": trend(params) + np.random.default_rng(seed).normal(0, 0.1)}


def correlation(length: float) -> np.ndarray:
    return np.exp(-np.abs(STEPS[:, None] - STEPS) / length)


def _lasting() -> Problem:
    truth = {"level": 10, "slope": 0.03, "swing": 3}
    seen = np.random.default_rng(1).multivariate_normal(trend(truth), correlation(10))

    def given(p: Params, length: float) -> np.ndarray:
        """The run's own noise is one shift of the whole series (Sherman and Morrison)."""
        inverse, gaps = np.linalg.inv(correlation(length)), seen - trend(p)
        squares, shifted = (gaps @ inverse * gaps).sum(axis=1), gaps @ inverse.sum(axis=1)
        log_det = -np.linalg.slogdet(inverse)[1]

        def with_size(size: float) -> np.ndarray:
            share = 0.1**2 / size**2
            wider = 1 + share * inverse.sum()
            distance = (squares - share * shifted**2 / wider) / size**2
            return -(distance + log_det + np.log(wider)) / 2 - len(STEPS) * np.log(size)

        return _averaged(with_size, SIZE)

    target = ec.Series(seen, discrepancy=SIZE, correlation=LENGTH)
    return _problem(
        "lasting", TREND, flow, {"y": target}, lambda p: _averaged(partial(given, p), LENGTH)
    )


MEASURED = {
    problem.name: problem
    for problem in (
        _weekly_counts(),
        _monthly_means(),
        _events(),
        _replicates(),
        _limits("limits", 0.1, 0.25, 33),
        _limits("limits_few", 0.25, 0.25, 9),
        _limits("limits_inferred", 0.0, SIZE, 33),
        _limits("limits_inferred_noisy", 0.1, SIZE, 17),
        _lasting(),
    )
}
