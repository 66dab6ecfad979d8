"""A change that matters is refused, and one that does not costs two runs at most."""

import importlib
import os
import random
import subprocess
import sys
import time
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import emucal as ec
from emucal.runs import runners
from tests.runs.ways import WAYS

pytestmark = pytest.mark.filterwarnings("ignore:The posterior is worth only")


@pytest.fixture
def made(monkeypatch):
    """Every call of a simulator, counted where no simulator can see it."""
    requests, execute = [], runners.execute
    monkeypatch.setattr(runners, "execute", lambda f, r: requests.append(r) or execute(f, r))
    return requests


@pytest.fixture
def fit(make, made):
    def search(simulator, budget=15, **changes):
        """How many runs the call made."""
        before = len(made)
        make(simulator=simulator, **changes).optimize(budget)
        return len(made) - before

    return search


@pytest.mark.parametrize("way", WAYS)
def test_ways_to_configure_a_model(way, fit, make, tmp_path, monkeypatch):
    _, configure = WAYS[way](tmp_path, monkeypatch)
    runs = fit(simulator := configure())
    assert fit(simulator) == 0
    with pytest.warns(UserWarning, match="made again"):
        assert fit(simulator := configure(label="b")) == 2
    assert fit(simulator) == 0
    with pytest.raises(ec.ProblemError, match="simulator has changed.*now gives another `y`"):
        fit(configure(scale=1.01))
    assert len(make(simulator=None).runs) == runs


def holding(read, value):
    return lambda params, seed: {"y": params["x"] * read(value)}


@pytest.mark.parametrize(
    ("build", "read"),
    [
        (lambda v: np.eye(1, 5000, 2500) * v, np.sum),
        (lambda v: pd.DataFrame({"a": ["x"], "b": [v]}), lambda table: table["b"].sum()),
        (lambda v: dict.fromkeys(range(99), v), lambda table: table[98]),
        (lambda v: {"delay": [stats.gamma(a=v)]}, lambda held: held["delay"][0].mean()),
        (lambda v: [np.mean, np.median][v - 1], lambda f: f([0, 0, 3])),
    ],
)
def test_whatever_holds_the_value(build, read, fit):
    fit(holding(read, build(1)))
    assert fit(holding(read, build(1))) == 0
    with pytest.raises(ec.ProblemError, match="`value"):
        fit(holding(read, build(2)))


def test_a_second_call_on_one_study_sees_the_change(make):
    rain = [1.0]
    study = make(simulator=holding(sum, rain))
    study.optimize(15)
    rain[0] = 2.0
    with pytest.raises(ec.ProblemError, match="`value` differs"):
        study.optimize(20)


def test_a_change_that_shows_only_far_from_the_fit(fit):
    def capped(cap):
        return lambda params, seed: {"y": min(abs(params["x"] - 0.5), cap) + 0.5}

    fit(capped(1))
    with pytest.raises(ec.ProblemError, match="`cap`"):
        fit(capped(0.1))


def test_a_small_change_on_a_large_offset(fit):
    def dated(lag):
        return lambda params, seed: {"y": 2459000 + params["x"] + lag}

    fit(dated(0))
    with pytest.raises(ec.ProblemError, match="`lag`"):
        fit(dated(0.01))


def test_an_output_with_no_target_may_differ_until_it_gets_one(fit):
    def timed(z):
        return lambda params, seed: {"y": params["x"], "z": z, "took": time.perf_counter()}

    fit(timed(1))
    with pytest.warns(UserWarning, match="but for `took`, `z`"):
        assert fit(timed(2)) == 2
    assert fit(timed(2)) == 0
    with pytest.raises(ec.ProblemError, match="another `z`"):
        fit(timed(2), targets={"z": ec.Value(2, sd=1)})


LEVEL = 0


def test_a_model_that_does_not_repeat_itself_is_judged_by_what_it_carries(fit, monkeypatch):
    def unseeded(rain, loud=False):
        return lambda params, seed: {"y": rain * params["x"] + LEVEL + random.random() + 0 * loud}

    fit(unseeded(1))
    monkeypatch.setitem(globals(), "LEVEL", 1)
    with pytest.warns(UserWarning, match="`loud`, `.*LEVEL`.*do not repeat"):
        assert fit(unseeded(1, loud=True)) == 2
    with pytest.raises(ec.ProblemError, match="the value of `rain`"):
        fit(unseeded(2))


def test_runs_taken_on_trust_are_not_replayed_later(fit):
    def model(params, seed, rain, label):
        return {"y": rain * params["x"], "label": label}

    fit(partial(model, rain=1, label="a"))
    fit(partial(model, rain=2, label="a"), 30, trust_runs=True)
    with pytest.warns(UserWarning, match="gave the same"):
        fit(partial(model, rain=2, label="b"), 30)


def test_another_studys_runs_are_replayed_too(make, fit):
    fit(holding(abs, 1))
    old = make(simulator=None)
    with pytest.raises(ec.ProblemError, match="now gives another"):
        make(simulator=holding(abs, 2), path=None).add_runs(old)
    with pytest.warns(UserWarning, match="gave the same"):
        assert make(simulator=holding(abs, -1), path=None).add_runs(old)


def test_the_loaded_code_counts_and_not_its_file(fit, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    file, text = tmp_path / "edited.py", "def simulate(p, seed):\n    {}\n    return {{'y': {}}}\n"
    file.write_text(text.format("", "p['x']"))
    monkeypatch.setitem(sys.modules, "edited", module := importlib.import_module("edited"))
    file.write_text(text.format("", "2 * p['x']"))
    fit(module.simulate)
    with pytest.raises(ec.ProblemError, match="changed"):
        fit(importlib.reload(module).simulate)
    fit(module.simulate, path=tmp_path / "other")
    file.write_text(text.format('"""Twice x."""  # a remark', "(2\n * p['x'])"))
    assert fit(importlib.reload(module).simulate, path=tmp_path / "other") == 0


@pytest.mark.parametrize(
    "body",
    [
        "from inner_pack.core import f",
        "import inner_pack.core; f = inner_pack.core.f",
        "from inner_pack import core; f = core.f",
        "f = importlib.import_module('inner_pack.core').f",
    ],
)
def test_a_module_that_the_simulator_imports_as_it_runs(body, fit, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (folder := tmp_path / "inner_pack").mkdir()
    (folder / "__init__.py").touch()
    (folder / "core.py").write_text("from .rates import RATE\nf = lambda x: RATE * x\n")
    names = {"importlib": importlib}
    exec(f"def simulate(p, seed):\n    {body}\n    return {{'y': f(p['x'])}}", names)

    def in_a_new_script(rates):
        (folder / "rates.py").write_text(rates)
        try:
            return fit(names["simulate"])
        finally:
            for name in [name for name in sys.modules if name.startswith("inner_pack")]:
                del sys.modules[name]

    assert in_a_new_script("RATE = 1") > 0 == in_a_new_script("RATE = 1  # a day")
    with pytest.warns(UserWarning, match="gave the same"):
        assert in_a_new_script("RATE, UNUSED = 1, 2") == 2
    with pytest.raises(ec.ProblemError, match="inner_pack.rates.py.*another `y`"):
        in_a_new_script("RATE = 2")


def test_a_function_that_is_looked_up_by_name(fit):
    exec("f = lambda x: x\nsimulate = lambda p, _: {'y': globals()['f'](p['x'])}", names := {})
    fit(names["simulate"])
    exec("f = lambda x: 2 * x", names)
    with pytest.raises(ec.ProblemError, match="changed"):
        fit(names["simulate"])


def test_a_warm_cache_does_not_hide_a_change(fit):
    rain = [1]
    simulator = holding(lambda read: read(), cache(lambda: rain[0]))
    fit(simulator)
    rain[0] = 2
    with pytest.raises(ec.ProblemError, match="another `y`"):
        fit(simulator)


def test_an_unchanged_script_replays_nothing_in_a_new_process(tmp_path):
    (tmp_path / "run.py").write_text(
        "import logging, numpy as np, pandas as pd, emucal as ec\n"
        "from scipy import stats\n"
        "NAMES, rng, delay = {'a', 'b', 'c'}, np.random.default_rng(), stats.gamma(2)\n"
        "log, calls, data = logging.getLogger(), [], pd.DataFrame({'rain': [1.0], 'site': 'a'})\n"
        "def simulate(params, seed):\n"
        "    calls.append((rng, log, NAMES))\n"
        "    return {'y': params['x'] * data['rain'].sum() * delay.mean()}\n"
        "ec.Study(simulate, {'x': ec.Real(0, 1)}, {'y': ec.Value(0.4)}, path='s').optimize(15)\n"
        "print(len(calls))\n"
    )
    counts = [
        subprocess.check_output(
            [sys.executable, "run.py"], cwd=tmp_path, env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    ]
    assert int(counts[0]) > 0 == int(counts[1])


def test_a_requirement_or_a_metric_that_judges_otherwise_starts_afresh(make):
    limit = [0.3]
    study = make(requirement=lambda outputs: outputs["z"] < limit[0])
    assert study.optimize(30).params["x"] < 0.3
    limit[0] = 2
    with pytest.warns(UserWarning, match="requirement or a metric has changed"):
        assert study.optimize(30).params["x"] > 0.35
    limit[0], runs = 0.3, len(study.runs)
    assert study.optimize(30).params["x"] < 0.3 and len(study.runs) == runs

    def nearest(to):
        target = ec.Distance(0, lambda simulated, observed: abs(simulated - to))
        return make(targets={"z": target}).optimize(30).params["x"]

    assert nearest(0.2) == pytest.approx(0.2, abs=0.1)
    with pytest.warns(UserWarning, match="requirement or a metric has changed"):
        assert nearest(0.8) == pytest.approx(0.8, abs=0.1)


def test_a_named_scenario_with_a_new_value_is_made_again(make):
    study = make()
    study.abc(30, method="rejection")
    means = [
        study.predict(holding(abs, by), 6, name="rain").outputs["y"].mean() for by in (1, 9, 1)
    ]
    assert means[0] == means[2] < means[1] / 4
