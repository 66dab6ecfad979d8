import numpy as np
import pytest

import emucal as ec

METHODS = ["cma-es", "annealing", "metropolis"]
UNIT = ec.Real(0, 1)
TIMES = np.linspace(0, 1, 12)


def line(params, seed, noise=0.0):
    return {
        "y": params["a"] + params["b"] * TIMES + np.random.default_rng(seed).normal(0, noise, 12)
    }


def noisy(params, seed):
    return line(params, seed, 0.1)


def study(simulator=line, **options):
    targets = {"y": ec.Series(0.3 + 0.6 * TIMES)}
    return ec.Study(simulator, {"a": UNIT, "b": UNIT}, targets, progress=False, **options)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_finds_the_least_squares_line(method):
    searched = study()
    fit = searched.optimize(300, method=method)
    assert fit.params == pytest.approx({"a": 0.3, "b": 0.6}, abs=0.02)
    residuals = line(fit.params, 0)["y"] - 0.3 - 0.6 * TIMES
    assert fit.error == pytest.approx(np.sqrt(np.mean(residuals**2)))
    assert len(fit.runs) == 2  # a deterministic model needs no more
    assert len(searched.runs) <= 300


@pytest.mark.parametrize("method", METHODS)
def test_the_error_comes_from_fresh_runs_not_the_luckiest(method):
    searched = study(noisy)
    fit = searched.optimize(300, method=method)
    assert (searched.runs.parameters.loc[fit.runs] == fit.params).all(axis=None)
    errors = [ec.metrics.rmse(noisy(fit.params, s)["y"], 0.3 + 0.6 * TIMES) for s in range(500)]
    error = 4 * np.std(errors) / np.sqrt(len(fit.runs))
    assert fit.error == pytest.approx(np.mean(errors), abs=error)
    assert fit.history["best"].iloc[-1] < np.mean(errors) - error
    assert np.mean(errors) < 0.125  # the noise alone gives 0.098


@pytest.mark.parametrize("method", METHODS)
def test_constraints_requirements_integers_and_choices_are_honoured(method):
    def mixed(params, seed):
        off = abs(params["x"] - 0.8) + 0.1 * abs(params["n"] - 12) + (params["c"] != "right")
        return {"off": off, "n": params["n"]}

    priors = {"x": UNIT, "n": ec.Integer(0, 20), "c": ec.Choice(["left", "right", "up"])}
    rules = {"constraint": lambda p: p["x"] < 0.6, "requirement": lambda o: o["n"] <= 9}
    searched = ec.Study(mixed, priors, {"off": ec.Value(0)}, progress=False, **rules)
    fit = searched.optimize(400, method=method)
    assert fit.params == {"x": pytest.approx(0.6, abs=0.03), "n": 9, "c": "right"}
    assert (searched.runs.parameters["x"] < 0.6).all()


@pytest.mark.parametrize("prior", [UNIT, ec.Choice([0.1, 0.3, 0.9])])
def test_one_parameter_is_enough(prior):
    one = ec.Study(lambda p, s: {"y": p["x"]}, {"x": prior}, {"y": ec.Value(0.3)}, progress=False)
    assert one.optimize(150).params["x"] == pytest.approx(0.3, abs=0.005)


def test_weights_share_the_error_between_targets():
    targets = {"low": ec.Value(0.2, sd=0.1), "high": ec.Value(0.8, sd=0.1)}
    both = ec.Study(
        lambda p, s: dict.fromkeys(targets, p["x"]), {"x": UNIT}, targets, progress=False
    )
    assert both.optimize(150).params["x"] == pytest.approx(0.5, abs=0.01)
    assert both.optimize(150, weights={"high": 2}).params["x"] == pytest.approx(0.6, abs=0.01)


def test_it_stops_when_it_no_longer_improves():
    searched = study(noisy)
    assert searched.optimize(5000).stop_reason == "it no longer improved"
    assert len(searched.runs) < 1000


def test_adaptive_replicates_go_where_the_error_is_uncertain():
    searched = study(noisy)
    searched.optimize(400, replicates=(2, 6), precision=0.1)
    counts = searched.runs.parameters[searched.runs.info["stage"] == "search"].value_counts()
    assert (counts.min(), counts.max()) == (2, 6)


def test_a_start_is_run_first_and_a_region_is_kept_to():
    searched = study(noisy)
    searched.optimize(40, start={"a": 0.25, "b": 0.5})
    assert searched.runs.parameters.iloc[0].tolist() == pytest.approx([0.25, 0.5])
    region = searched.history_match(80, emulator=False)
    before = len(searched.runs)
    searched.optimize(60, start=region)
    assert region.contains(searched.runs.parameters.iloc[before:]).all()


def test_a_best_point_on_a_bound_is_warned_of():
    far = ec.Study(lambda p, s: {"y": p["x"]}, {"x": UNIT}, {"y": ec.Value(3)}, progress=False)
    with pytest.warns(UserWarning, match="on a bound of 'x'"):
        assert far.optimize(100).on_bound == ["x"]


@pytest.mark.parametrize("method", METHODS)
def test_an_interrupted_search_resumes_continues_and_reopens(method, tmp_path):
    stops = {17, 60}

    def interrupted(params, seed):
        if len(searched.runs) in stops:
            stops.remove(len(searched.runs))
            raise KeyboardInterrupt
        return noisy(params, seed)

    options, fit = {"method": method, "replicates": (2, 3)}, None
    while fit is None:
        searched = study(interrupted, path=tmp_path / "s.emucal")
        try:
            fit = searched.optimize(100, **options)
        except KeyboardInterrupt:
            continue
    unbroken = study(noisy).optimize(100, **options)
    assert (fit.params, fit.error) == (unbroken.params, unbroken.error)
    longer = searched.optimize(200, **options)
    assert len(longer.history) > len(fit.history)
    assert len(searched.runs) <= 200
    assert ec.Study.open(tmp_path / "s.emucal").optimize(200, **options).params == longer.params


def test_its_runs_train_the_emulators_and_its_fit_seeds_the_first_wave():
    targets = {"a": ec.Value(0.3, sd=0.05), "b": ec.Value(0.6, sd=0.05)}
    searched = ec.Study(lambda p, s: p, {"a": UNIT, "b": UNIT}, targets, progress=False)
    fit = searched.optimize(25)
    result = searched.calibrate(200, start=fit)
    first = searched.runs.parameters[searched.runs.info["stage"] == "wave 1"]
    assert first.iloc[0].to_dict() == pytest.approx(fit.params)
    assert (first.max() - first.min() > 0.7).all()
    assert set(fit.runs) <= set(result.region._match.rule.banks[0].ids)
    assert not set(fit.runs) & set(result.posterior.particles.index)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "cmaes"}, "Did you mean 'cma-es'"),
        ({"start": {"a": 0.5}}, "lacks 'b'"),
        ({"start": {"a": 0.5, "b": 7}}, "'b' = 7"),
        ({"weights": {"Y": 1}}, "Did you mean 'y'"),
        ({"replicates": (5, 2)}, "at least 5"),
        ({"replicates": 50}, "at least 260"),
    ],
)
def test_bad_options_cost_no_run(options, message):
    searched = study()
    with pytest.raises(ec.ProblemError, match=message):
        searched.optimize(100, **options)
    assert len(searched.runs) == 0
