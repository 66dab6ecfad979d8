"""The modes against their equations, integrated apart from the fitter."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from emucal import ProblemError
from emucal.search.behaviour import fit_modes
from experiments.modes import MODES, made

T = np.linspace(0, 60, 50)


def logistic(t):
    return 200 / (1 + 19 * np.exp(-0.15 * t))


def solved(slopes, first):
    return solve_ivp(lambda _, s: slopes(*s), (0, 60), first, t_eval=T, rtol=1e-9, atol=1e-9).y[0]


EXACT = {
    "exponential_growth": (3 + 2 * np.exp(0.05 * T), {"start": 5, "rate": 0.05, "floor": 3}),
    "goal_seeking": (20 + 70 * np.exp(-0.1 * T), {"start": 90, "rate": 0.1, "goal": 20}),
    "oscillation": (
        7 + 2 * np.exp(0.005 * T) * np.sin(2 * np.pi * T / 13),
        {"level": 7, "amplitude": 2, "period": 13, "damping": -0.005},
    ),
    "s_shaped": (logistic(T), {"start": 10, "rate": 0.15, "plateau": 200}),
    "overshoot": (
        solved(lambda x, y: [0.4 * x * (1 - y / 80), (x - y) / 5], [0.1, 0.03]),
        {"rate": 0.4, "plateau": 80, "delay": 5},
    ),
    "collapse": (
        solved(lambda x, r: [x * (0.6 * r - 0.2), -0.01 * x * r], [0.05, 1]),
        {"rate": 0.4, "loss_rate": 0.2},
    ),
}


@pytest.mark.parametrize("name", MODES)
def test_parameters_come_back_in_the_units_of_the_data(name):
    values, truth = EXACT[name]
    best = fit_modes(values, T + 1990)[0]
    assert best.name == name
    assert {key: best.params[key] for key in truth} == pytest.approx(truth, rel=0.01)
    np.testing.assert_allclose(best.curve(T + 1990), values, atol=0.002 * np.ptp(values))


@pytest.mark.parametrize("name", ["s_shaped", "overshoot", "collapse"])
def test_the_right_mode_comes_first_in_noise(name):
    series = made(name, seed=1001)
    modes = fit_modes(series)
    assert modes[0].name == name and {mode.name for mode in modes} == set(MODES)
    for mode in modes:
        assert mode.rmse == pytest.approx(
            np.sqrt(np.mean((mode.curve(series.index) - series) ** 2))
        )


def test_the_simpler_mode_wins_a_tie():
    values = logistic(0.3 * T) + 5 * (-1) ** np.arange(len(T))  # the noise hides the slight bend
    best, *others = fit_modes(values)
    assert best.name == "exponential_growth"
    assert min(mode.rmse for mode in others) < best.rmse


def test_a_falling_dated_series_with_gaps_in_any_order():
    days = np.arange(60)
    series = pd.Series(1e6 - logistic(days), index=pd.date_range("2020-01-01", periods=60))
    series.iloc[[7, 8, 30]] = np.nan
    best = pickle.loads(pickle.dumps(fit_modes(series.sample(frac=1, random_state=0))[0]))
    assert best.params["rate"] == pytest.approx(0.15, rel=1e-3)
    assert best.params["plateau"] == pytest.approx(1e6 - 200, abs=0.1)
    assert best.curve("2020-01-31") == pytest.approx([1e6 - logistic(30)], abs=0.1)
    with pytest.raises(ProblemError, match="fitted to dates, not numbers"):
        best.curve([30])


def test_the_sao_paulo_index_is_s_shaped(reference_data):
    best = fit_modes(pd.read_csv(reference_data / "fipezap_sao_paulo.csv")["index"])[0]
    assert best.name == "s_shaped" and best.rmse < 2


@pytest.mark.parametrize(
    ("values", "times", "message"),
    [
        ([*range(7), np.nan], None, "takes 8 values .* has 7"),
        ([3] * 9, None, "3 throughout"),
        (range(9), range(8), "9 values but 8 times"),
        ([*range(9), np.inf], None, "infinite"),
        (np.eye(9), None, "one row"),
    ],
)
def test_bad_input_is_explained(values, times, message):
    with pytest.raises(ProblemError, match=message):
        fit_modes(values, times)


def test_repeated_times_are_replicates():
    times = np.arange(12.0)
    values = 100 / (1 + np.exp(6 - times))
    once, twice = fit_modes(values, times), fit_modes([*values + 1, *values - 1], [*times, *times])
    assert twice[0].name == once[0].name and twice[0].rmse == pytest.approx(1, abs=0.01)
