import numpy as np
import pandas as pd
import pytest

from experiments.accuracy import trial
from experiments.accuracy.measure import coverage, error
from experiments.accuracy.problem import from_unit
from experiments.accuracy.problems import TUNING


def normal(n, seed, rho=0.0):
    draws = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, rho], [rho, 1]], n)
    return pd.DataFrame(draws * [1, 50], columns=["a", "b"])


@pytest.mark.parametrize("n", [25, 100])
def test_exact_draws_score_as_their_number_says(n):
    exact = normal(4000, 0)
    errors = [error(normal(n, seed), None, exact) for seed in range(1, 41)]
    assert np.mean(errors) == pytest.approx(1.3 / np.sqrt(n), rel=0.12)


def test_a_shift_of_one_sd_scores_one():
    exact = normal(4000, 0)[["b"]]
    assert error(exact + 50, None, exact) == pytest.approx(1, abs=0.05)


def test_a_lost_ridge_is_caught_although_the_margins_are_right():
    assert error(normal(4000, 1), None, normal(4000, 0, rho=0.99)) > 1


def test_weights_and_choices_count():
    exact = pd.DataFrame({"bait": ["seed"] * 80 + ["fruit"] * 20, "fixed": 3})
    particles = pd.DataFrame({"bait": ["fruit", "seed"], "fixed": 3})
    assert error(particles, [0.2, 0.8], exact) == pytest.approx(0)
    assert error(particles, [0.6, 0.4], exact) == pytest.approx(1)


def test_coverage_averages_over_the_parameters_with_an_interval():
    exact = pd.DataFrame({"a": range(10), "b": range(10), "bait": "seed"})
    summary = pd.DataFrame({"2.5%": [0, 5, np.nan], "97.5%": 9}, ["a", "b", "bait=seed"])
    assert coverage(summary, exact) == pytest.approx(0.75)


def test_the_two_modes_agree_with_brute_force():
    problem = TUNING["two_modes"]
    # Near the observation in each output, by half its noise. The box holds the whole posterior.
    points = np.random.default_rng(0).uniform([0.25, 0.08], [0.7, 0.35], (150_000, 2))
    design = from_unit(problem.parameters, points)
    runs = pd.DataFrame(problem.simulate(p, i) for i, p in enumerate(design.to_dict("records")))
    gaps = runs - pd.Series({name: target.value for name, target in problem.targets.items()})
    matches = design[(gaps.abs() < [0.03, 0.015, 0.75]).all(axis=1)]
    assert len(matches) > 150
    assert error(matches, None, problem.solve(problem)) < 3 * 1.3 / np.sqrt(len(matches))


def test_a_failure_is_a_row_with_an_infinite_error(tmp_path, monkeypatch):
    monkeypatch.setattr(trial, "CACHE", tmp_path)
    monkeypatch.setattr(trial, "_calibrate", lambda *args: 1 / 0)
    trial.run(trial.Trial("current", "ridge", 200, 1), tmp_path / "rows.csv")
    assert pd.read_csv(tmp_path / "rows.csv")["error"].tolist() == [np.inf]
