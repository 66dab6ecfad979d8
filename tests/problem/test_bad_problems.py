"""A bad problem is refused by name, before any run is spent."""

import numpy as np
import pytest
from scipy import stats

import emucal as ec


def never(params, seed):
    pytest.fail("a run was spent")


def study(**changes):
    given = {"simulator": never, "parameters": {"x": ec.Real(0, 1)}, "targets": {"y": ec.Value(0)}}
    return ec.Study(**given | changes, progress=False)


@pytest.mark.parametrize(
    ("kind", "arguments", "cause"),
    [
        (ec.Real, (1, 0), "reversed bounds"),
        (ec.Real, (1, 1), "equal bounds"),
        (ec.Real, (0, np.inf), "high must be finite"),
        (ec.Real, ("0", 1), "low must be a number"),
        (ec.Real, (0, 1, True), "positive low bound"),
        (ec.Integer, (5, 1), "reversed bounds"),
        (ec.Integer, (0, 1.5), "whole number"),
        (ec.Choice, ("ab",), "takes a list"),
        (ec.Choice, (["a", "a"],), "'a' twice"),
        (ec.Choice, (range(101),), "2 to 100 items"),
        (ec.Choice, ([None, 1],), "not None"),
        (ec.Shares, ([1, 2],), "must be strings"),
        (ec.Value, (np.nan,), "Value is NaN"),
        (ec.Value, (1, -1), "sd must be at least 0"),
        (ec.Interval, (2, 1), "reversed bounds"),
        (ec.Interval, (np.nan, 1), "low is NaN"),
        (ec.Interval, (-np.inf, np.inf), "one finite end"),
        (ec.Series, ([np.nan],), "no value that is not NaN"),
        (ec.Series, ([1, np.inf],), "Point 1 .* infinite"),
        (ec.Series, ([[1, 2]],), "one row"),
        (ec.Series, ([1, 2], [1, 2, 3]), "each of its 2 points"),
        (ec.Series, ([1, 2], 0, 0, 0, [1]), "2 values but 1 times"),
        (ec.Series, ([1, 2], 0, 0, 0, [1, 1]), "time 1 twice"),
        (ec.Series, ([1, 2], 0, 0, 0, ["May", "June"]), "neither numbers nor dates"),
    ],
)
def test_bad_prior_or_target(kind, arguments, cause):
    with pytest.raises(ec.ProblemError, match=cause):
        kind(*arguments)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"parameters": {}}, "`parameters` must be a dict with at least one"),
        ({"parameters": {"x": (0, 1)}}, "Parameter 'x' is"),
        ({"parameters": {"x": stats.norm}}, "frozen scipy"),
        ({"parameters": {"x": stats.norm(0, -1)}}, "'x'.*valid distribution"),
        ({"parameters": {"x": stats.poisson(3, loc=0.5)}}, "'x'.*whole numbers"),
        ({"parameters": {"s": ec.Shares(["a", "b"]), "s.a": ec.Real(0, 1)}}, "same name"),
        ({"parameters": {f"x{i}": ec.Real(0, 1) for i in range(201)}}, "limit is 200"),
        ({"targets": {"y": 3}}, "Target 'y' is 3"),
        ({"targets": {f"y{i}": ec.Value(0) for i in range(1001)}}, "limit is 1,000"),
        ({"targets": {f"y{i}": ec.Interval(0, 1) for i in range(101)}}, "limit is 100"),
        ({"targets": {"y": ec.Series(np.zeros(20_001))}}, "limit is 20,000"),
        ({"constraint": lambda p: p["x"] > 2}, "constraint holds for 0 of"),
        ({"constraint": lambda p: p["z"] > 0}, "constraint raised KeyError"),
        ({"simulator": lambda params: {}}, r"function of \(params, seed\), but it takes"),
        ({"simulator": "model.py"}, "`simulator` must be a function"),
        ({"requirement": lambda: True}, "`requirement` must be a function"),
        ({"seed": -1}, "`seed`"),
        ({"workers": 0}, "`workers`"),
        ({"timeout": 0}, "`timeout`"),
    ],
)
def test_bad_study_leaves_no_file(changes, cause, tmp_path):
    with pytest.raises(ec.ProblemError, match=cause):
        study(**changes, path=tmp_path / "study.emucal")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("call", "arguments", "cause"),
    [
        ("calibrate", {"budget": 5}, "budget of 5 is too small.*at least 15"),
        ("calibrate", {"budget": 10**7}, "limit is 1,000,000"),
        ("calibrate", {"budget": 40.5}, "whole number"),
        ("calibrate", {"budget": 40, "tolerance": -1}, "`tolerance`"),
        ("history_match", {"budget": 40, "cutoff": 0}, "`cutoff`"),
        ("abc", {"budget": 40, "method": "guidde"}, "Did you mean 'guided'"),
        ("abc", {"budget": 40, "region": "all"}, "`region` must come from history_match"),
    ],
)
def test_bad_call(call, arguments, cause):
    with pytest.raises(ec.ProblemError, match=cause):
        getattr(study(), call)(**arguments)
