"""The summaries of a long series keep what it tells of the parameters."""

import numpy as np
from scipy.linalg import eigh

import emucal as ec
from emucal.emulators import reduction
from emucal.emulators.likelihood import fit_likelihood
from emucal.problem.problem import MeasuredRuns, Problem
from emucal.problem.space import Space

DAYS = np.arange(60)
# A level, a trend, and a step on one day, as a lockdown makes.
EFFECTS = np.array([np.full(60, 0.2), (DAYS - 30) / 60, 0.5 * (DAYS > 23)])


def least_efficiency(seed):
    """Of the information in the whole series, the share kept in the direction that loses most."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(400, 3))
    t = x @ EFFECTS + rng.normal(size=(400, 60))
    problem = Problem(Space(dict.fromkeys("abc", ec.Real(0, 1))), {"y": ec.Series(np.zeros(60))})
    vectors = reduction.informative(problem, x, t, 400, np.ones(60), np.ones(60, dtype=bool), 3)
    kept = EFFECTS @ vectors @ np.linalg.solve(vectors.T @ vectors, vectors.T @ EFFECTS.T)
    return eigh(kept, EFFECTS @ EFFECTS.T)[0].min()


def test_a_step_that_depends_on_a_parameter_is_kept(monkeypatch):
    assert np.median([least_efficiency(seed) for seed in range(5)]) > 0.93
    monkeypatch.setattr(reduction, "_MOST_BREAKS", 0)
    assert np.median([least_efficiency(seed) for seed in range(5)]) < 0.88


def test_noise_is_seldom_taken_for_a_break():
    rng, level = np.random.default_rng(0), np.full((60, 1), 60**-0.5)
    curves = [
        reduction._with_breaks(level, *np.split(rng.normal(size=(80, 63)), [3], 1), np.ones(60))
        for _ in range(200)
    ]
    assert np.mean([c.shape[1] > 1 for c in curves]) < 0.05 + 3 * np.sqrt(0.05 / 200)


def test_a_stray_case_on_a_quiet_day_does_not_rule_out_the_near_runs():
    rng = np.random.default_rng(0)
    x = rng.random((80, 1))
    cases = rng.poisson(np.outer(1 + 20 * x, np.arange(20))).astype(float)
    cases[x.argmax(), 0] = 1
    seen = np.r_[1, 3 * np.arange(1, 20)]
    problem = Problem(Space({"a": ec.Real(0, 1)}), {"y": ec.Series(seen)})
    likelihood = fit_likelihood(problem, MeasuredRuns(np.arange(80), x, cases), None, most=80)
    grid = np.linspace(0, 1, 101)[:, None]
    assert abs(grid[likelihood(grid, 0.0).argmax(), 0] - 0.1) < 0.04
