import numpy as np
import pytest
from scipy import stats

import emucal as ec


def simulate(params, seed):
    return {"y": params["x"] + np.random.default_rng(seed).normal(0, 0.3)}


def doubled(params, seed):
    noise = np.random.default_rng(seed).normal(0, 0.5)
    return {"next": 2 * params["x"] + noise, "path": [0, params["x"]], "label": "text"}


@pytest.fixture(scope="module")
def study():
    study = ec.Study(
        simulate, {"x": stats.norm(0, 1)}, {"y": ec.Value(1.5, sd=0.4)}, progress=False
    )
    with pytest.raises(ec.ProblemError, match="no posterior yet"):
        study.predict(doubled, 10)
    study.calibrate(600)
    return study


def test_the_prediction_is_the_conjugate_predictive(study):
    summary = study.predict(doubled, 1500).summary()
    exact = stats.norm(2 * 1.2, np.sqrt(4 * 0.2 + 0.25))
    error = np.sqrt(0.8 / study.result.posterior.ess + exact.var() / 1500)
    assert list(summary.index) == ["next", "path[0]", "path[1]"]
    row = summary.loc["next"]
    assert row[["mean", "sd"]].tolist() == pytest.approx([exact.mean(), exact.std()], abs=4 * error)
    assert row[["2.5%", "97.5%"]].tolist() == pytest.approx(exact.interval(0.95), abs=11 * error)
    assert (len(study.runs), study.status.used) == (600, 600)


def test_only_a_named_scenario_is_reused(study):
    made = []

    def shifted(by):
        return lambda params, seed: made.append(seed) or {"z": params["x"] + by}

    first = study.predict(shifted(0), 20, name="base")
    again = study.predict(shifted(0), 30, name="base")
    assert len(made) == 30
    assert again.outputs.iloc[:20].equals(first.outputs)
    means = [study.predict(shifted(by), 20).summary().loc["z", "mean"] for by in (0, 10)]
    assert means[1] - means[0] == pytest.approx(10, abs=0.5)


def test_failed_runs_are_listed_and_a_broken_scenario_stops(study):
    prediction = study.predict(lambda params, seed: {"z": 1 / (seed % 3)}, 60)
    assert len(prediction.failures) + len(prediction.outputs) == 60
    assert prediction.failures.str.contains("ZeroDivisionError").all()
    assert prediction.weights.sum() == pytest.approx(1)
    with pytest.raises(ec.SimulatorError, match="KeyError"):
        study.predict(lambda params, seed: {"z": params["typo"]}, 500)
