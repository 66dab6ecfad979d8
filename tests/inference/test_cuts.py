"""What the emulators would rule out is still looked at."""

import numpy as np
import pytest

import emucal as ec

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_rare_outcome_is_still_looked_for_where_it_is_rarest():
    def colony(params, seed):
        """It fails with the chance exp(-4 x). Otherwise it may reach any size, and mostly 500 x."""
        rng, x = np.random.default_rng(seed), params["x"]
        fails = rng.random() < np.exp(-4 * x)
        return {"size": rng.uniform(0, 5) if fails else 5 + 500 * x * rng.uniform(0.8, 1)}

    study = ec.Study(colony, {"x": ec.Real(0, 1)}, {"size": ec.Interval(0, 5)}, progress=False)
    result = study.calibrate(200)
    assert result.region.contains({"x": [0.1, 0.5, 0.8]}).all()
    assert (study.runs.parameters["x"][40:] > 0.5).sum() > 15
    exact = 0.25 - 1 / np.expm1(4)
    error = 0.21 / np.sqrt(result.posterior.ess)
    assert result.posterior.summary().loc["x", "mean"] == pytest.approx(exact, abs=3 * error)


def test_a_narrow_window_that_one_run_has_hit_is_kept():
    def lamp(params, seed):
        noise, dial = np.random.default_rng(seed).normal(size=2), params["dial"]
        lit = 0.55 < dial < 0.8 or 0.1 < dial < 0.17
        return {"light": lit * (20 + noise[0]), "heat": params["power"] + 0.04 * noise[1]}

    priors = dict.fromkeys(("dial", "power"), ec.Real(0, 1))
    targets = {"light": ec.Value(20, sd=1), "heat": ec.Value(0.7, sd=0.04)}
    posterior = ec.Study(lamp, priors, targets, progress=False).calibrate(180).posterior
    share, exact = posterior.weights[posterior.particles["dial"] < 0.3].sum(), 0.07 / 0.32
    assert share == pytest.approx(exact, abs=3 * np.sqrt(exact * (1 - exact) / posterior.ess))
    assert share > 0.05
