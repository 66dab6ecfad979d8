"""The metrics against known values and against their definitions, written out plainly."""

import tracemalloc
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from emucal import metrics
from emucal.metrics import ensemble_variance, frechet, mase, mmd, proportional, rmse

NAN = np.nan
POINTWISE = ["absolute", "euclidean", "rmse", "mase", "proportional"]
curves = st.lists(st.tuples(st.integers(-9, 9), st.integers(-9, 9)), min_size=1, max_size=8)


@pytest.mark.parametrize(
    ("name", "simulated", "observed", "expected"),
    [
        ("absolute", 3, 5, 2),
        ("absolute", [1, 2], [4, 6], 7),
        ("euclidean", [1, 2], [4, 6], 5),
        ("rmse", [[1], [2]], [4, 6], 12.5**0.5),
        ("euclidean", {"b": [2], "a": 1, "other": 9}, {"a": 4, "b": [6]}, 5),
        ("absolute", pd.Series({"b": 2, "a": 1}), pd.Series({"a": 1, "b": 5}), 3),
        ("absolute", {"b": 2, "a": 1}, pd.Series({"a": 1, "b": 5}), 3),
        ("absolute", pd.DataFrame({"b": [2], "a": [1]}), pd.DataFrame({"a": [1], "b": [5]}), 3),
        ("absolute", [1, 2], pd.Series([4, pd.NA]), 3),
        ("absolute", [1, 2], np.ma.array([4, 0], mask=[0, 1]), 3),
        ("mase", [1, 3, 9], [0, 2, 6], (5 / 3) / 3),
        ("mase", [1, 3, 0, 9], [0, 2, NAN, 8], 1 / 2),
        ("mase", [1, 0, 5], [0, NAN, 4], 1 / 4),
        ("proportional", [0, 1, 0], [0, 3, 5], 0 + 1 + 4),
        ("range_error", 135, (115, 135), 0),
        ("range_error", [100, 12, 45], [(115, 135), (10, 15), (15, 30)], 0.04 + 1),
        ("range_error", {"b": 12, "a": 100}, {"a": (115, 135), "b": (10, 15)}, 0.04),
        ("range_error", [100, NAN], [(115, 135), (NAN, NAN)], 0.04),
        ("range_error", 6, (-2, 2), 9),
        ("range_error", 0.6, (-0.3, 0.1 + 0.2), 4),
        ("range_error", [0, 3], [(0, 0), (0, 0)], 9),
        ("frechet", [0, 0, 5, 0], [0, 4, NAN, 0, 0], 1),
        ("mmd", [0], [2], np.sqrt(2 - 2 * np.exp(-2))),
    ],
)
def test_known_values(name, simulated, observed, expected):
    error = getattr(metrics, name)(simulated, observed)
    assert type(error) is float
    assert error == pytest.approx(expected)


@pytest.mark.parametrize("name", POINTWISE)
def test_a_missing_point_counts_for_nothing(name):
    metric = getattr(metrics, name)
    assert metric([1, 5, 2, NAN], [2, 3, 7, NAN]) == metric([1, 5, 2], [2, 3, 7])


@pytest.mark.parametrize(
    "clock",
    [np.asarray, lambda t: pd.Timestamp("2024-01-01") + pd.to_timedelta(t, unit="D")],
    ids=["numbers", "dates"],
)
def test_series_on_different_grids_meet_on_their_common_range(clock):
    simulated = pd.Series([20.0, 0, 8], clock([10, 0, 4]))
    observed = pd.Series([17.0, 50, 2, 99], clock([7, -1, 1, 11]))
    assert rmse(simulated, observed) == pytest.approx(np.sqrt(9 / 2))
    assert mase(simulated, observed) == pytest.approx(1.5 / np.mean([48, 15, 82]))


def test_weights_go_with_the_observed_points():
    assert proportional([1, 9, 0, -2], [3, NAN, 5, 2], weights=[2, NAN, 0.5, 0]) == 2 + 2
    with pytest.raises(ValueError, match="2 weights for 3"):
        proportional([1, 2, 3], [1, 2, 3], weights=[1, 2])


@pytest.mark.parametrize(
    ("name", "simulated", "observed", "message"),
    [
        ("rmse", [1, 2], [1, 2, 3], r"shape \(2,\) and `observed` \(3,\)"),
        ("rmse", 1, [1, 2], "shape"),
        ("rmse", np.ones((2, 3)), np.ones((3, 2)), "shape"),
        ("rmse", [1, NAN], [1, 2], "`simulated` is NaN"),
        ("rmse", [1, 2], [1, np.inf], "`observed` is infinite"),
        ("rmse", [1], [NAN], "no value"),
        ("rmse", "many", 1, "not a number"),
        ("rmse", {"a": 1}, {"b": 1}, "nothing named 'b'"),
        ("rmse", [1], {"b": 1}, "needs them"),
        ("rmse", pd.Series([1, 2]), pd.Series([1], [5]), "nothing was observed in that range"),
        (
            "rmse",
            pd.Series([1], [5]),
            pd.Series([1], pd.to_datetime(["2024"])),
            "no label in common",
        ),
        ("mase", [1, 2], [3, 3], "never changes"),
        ("mase", 1, 3, "two or more points"),
        ("proportional", -1, 1, "one sign"),
        ("range_error", 1, (1, 2, 3), "must be"),
        ("range_error", {"a": 1, "b": 1}, {"a": 1, "b": 2}, "must be"),
        ("range_error", 1, (3, 2), "reversed"),
        ("range_error", 1, (0, np.inf), "infinite"),
        ("range_error", [1, 2], (0, 3), "for 1 observed range"),
        ("frechet", [[1, 2]], [1, 2], "2 coordinates"),
        ("frechet", [], [1], "shape"),
        ("mmd", [1, NAN], [1], "NaN"),
    ],
)
def test_misshapen_input_is_named(name, simulated, observed, message):
    with pytest.raises(ValueError, match=message):
        getattr(metrics, name)(simulated, observed)


@given(curves, curves)
def test_frechet_follows_its_recursion(a, b):
    gap = cdist(a, b)

    @cache
    def leash(i, j):
        if min(i, j) < 0:
            return 0 if i == j else np.inf
        return max(gap[i, j], min(leash(i - 1, j), leash(i, j - 1), leash(i - 1, j - 1)))

    assert frechet(a, b) == pytest.approx(leash(len(a) - 1, len(b) - 1))


@given(curves, curves, curves)
def test_frechet_and_mmd_are_distances(a, b, c):
    for metric in (frechet, lambda x, y: mmd(x, y, bandwidth=3)):
        assert metric(a, a) == 0
        assert metric(a, b) == pytest.approx(metric(b, a))
        assert metric(a, c) <= metric(a, b) + metric(b, c) + 1e-7


@given(st.lists(st.tuples(st.integers(1, 99), st.integers(1, 99)), min_size=1), st.floats(0.1, 9))
def test_relative_metrics_have_no_unit(pairs, unit):
    a, b = np.array([*pairs, (1, 200)], dtype=float).T
    for metric in (mase, proportional):
        assert metric(a * unit, b * unit) == pytest.approx(metric(a, b))


def test_mmd_equals_the_full_kernel_matrices():
    rng = np.random.default_rng(0)
    a, b = rng.normal(0.3, 1, (500, 2)).round(1), rng.normal(0, 1, (300, 2)).round(1)
    width = np.median([d for d in pdist(b) if d > 0])

    def mean_kernel(x, y):
        return np.exp(-0.5 * (cdist(x, y) / width) ** 2).mean()

    squared = mean_kernel(a, a) + mean_kernel(b, b) - 2 * mean_kernel(a, b)
    assert mmd(a, b) == pytest.approx(np.sqrt(squared))


@pytest.mark.parametrize("metric", [frechet, mmd])
def test_long_inputs_need_no_full_matrix(metric):
    a, b = np.random.default_rng(0).normal(size=(2, 3000))
    tracemalloc.start()
    try:
        metric(a, b)
        assert tracemalloc.get_traced_memory()[1] < 8 * 3000**2 / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", [*POINTWISE, "frechet", "mmd"])
@pytest.mark.parametrize("grid", ["none", "shared", "shifted"])
def test_ensemble_variance_follows_its_definitions(name, grid):
    metric, rng = getattr(metrics, name), np.random.default_rng(1)
    runs = list(rng.gamma(2, size=(6, 5)))
    if grid != "none":
        shift = 0.1 * (grid == "shifted")
        runs = [pd.Series(run, np.array([3, 0, 1, 2, 4]) + i * shift) for i, run in enumerate(runs)]
    pairs = [max(metric(a, b), metric(b, a)) for a, b in combinations(runs, 2)]
    assert ensemble_variance(runs, name) == pytest.approx(np.var(pairs, ddof=1))
    errors = [metric(run, runs[0]) for run in runs]
    assert ensemble_variance(runs, metric, runs[0]) == pytest.approx(np.var(errors, ddof=1))


def test_ensemble_variance_refuses_what_has_none():
    with pytest.raises(ValueError, match="at least 3"):
        ensemble_variance([1, 2], "absolute")
    with pytest.raises(ValueError, match="Give the `observed`"):
        ensemble_variance([[1, 2]] * 3, "range_error")
    with pytest.raises(ValueError, match="Did you mean 'rmse'"):
        ensemble_variance([1, 2, 3], "rsme")


def test_the_efficiencies_are_one_less_the_usual_ones():
    observed = np.array([1.0, 2, 3, 6])
    assert metrics.nse(observed, observed) == 0
    assert metrics.nse(np.full(4, 3), observed) == 1
    assert metrics.nse(observed + 1, observed) == pytest.approx(4 / 14)
    assert metrics.kge(observed, observed) == pytest.approx(0, abs=1e-12)
    assert metrics.kge(2 * observed, observed) == pytest.approx(2**0.5)
    assert metrics.kge(6 - observed, observed) == pytest.approx(2)
    # The mean as a forecast has the efficiency 1 - √2 (Knoben et al. 2019).
    assert metrics.kge(np.full(4, 3), observed) == pytest.approx(2**0.5)
    with pytest.raises(ValueError, match="mean of 0"):
        metrics.kge(observed, observed - 3)
