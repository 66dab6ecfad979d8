import numpy as np
import pytest
from scipy import special, stats

import emucal as ec
from experiments.accuracy import real, stat5
from experiments.accuracy.observed import Observed
from experiments.accuracy.wide import PATCHES


def problem(name):
    if name in real.ABSENT:
        pytest.skip(real.ABSENT[name])
    return real.REAL[name]


def test_stat5_has_its_published_optimum():
    rates = [0.0269825, 1e-5, 0.00617023, 0.0163679, 97749, 15766.5]
    outputs = stat5.simulate(dict(zip(stat5.PARAMETERS, rates, strict=True)), 0)
    assert problem("stat5").misfit(outputs) == pytest.approx(stat5.OPTIMUM, abs=0.01)


@pytest.mark.parametrize("name", ["lynx", "hymod_plain", "hymod_ar", "hymod_logar"])
def test_the_likelihood_falls_over_the_reference_draws_as_a_posterior_would(name):
    # Twice its fall is roughly chi-squared, so its sd is near √(parameters / 2).
    stated = problem(name)
    draws = stated.solve(stated).head(200).to_dict("records")
    logs = [stated.log_likelihood(stated.simulate(params, 0)) for params in draws]
    assert np.std(logs) == pytest.approx(np.sqrt(len(stated.parameters) / 2), rel=0.35)


def test_absent_data_leave_a_reason_and_no_problem(tmp_path, monkeypatch):
    monkeypatch.setenv("EMUCAL_REFERENCE_DATA", str(tmp_path))
    problems, absent = real.available()
    assert not problems
    assert "hymod_input.csv" in absent["hymod_ar"]


def test_correlated_errors_agree_with_a_dense_covariance():
    seen, *outputs = np.random.default_rng(0).normal(size=(3, 12))
    series = Observed(seen, ec.Real(0.1, 10, log=True), correlation=3)
    shape = np.exp(-np.abs(np.subtract.outer(range(12), range(12))) / 3)
    laws = [stats.multivariate_normal(seen, size**2 * shape) for size in np.geomspace(0.1, 10, 200)]
    first, second = special.logsumexp([law.logpdf(outputs) for law in laws], axis=0)
    ours = series.log_likelihood(outputs[0]) - series.log_likelihood(outputs[1])
    assert ours == pytest.approx(first - second, abs=0.01)


def test_a_chains_likelihood_is_that_of_its_simulator():
    # The ratio of two likelihoods averages 1 over runs made at the denominator's parameters.
    chain, truth = PATCHES.simulate, {"strays": 0.02, "spread": 0.7, "loss": 0.45, "rescue": 2}
    pair = {name: value * np.array([1, 1.015]) for name, value in truth.items()}
    logs = np.array([chain.log_likelihood(chain(truth, seed), pair) for seed in range(400)])
    ratios = np.exp(logs[:, 1] - logs[:, 0])
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))
    assert 0.1 < ratios.std() < 1
