"""Following the report's list of calls gives the same weights."""

import hashlib
from pathlib import Path

import numpy as np
import pytest

import emucal as ec
from emucal.report.settings import settings

pytestmark = pytest.mark.filterwarnings("ignore:The posterior is worth only")


def simulate(params, seed):
    return {"y": params["x"] + np.random.default_rng(seed).normal(0, 0.05)}


def new_study():
    return ec.Study(simulate, {"x": ec.Real(0, 1)}, {"y": ec.Value(0.4, sd=0.1)}, progress=False)


def test_the_recipe_repeats_the_study_and_its_last_call_alone_does_not():
    study = new_study()
    study.abc(15, method="rejection")
    for budget in (25, 40):
        weights = study.calibrate(budget, start={"x": 0.5}).posterior.weights
    rows = settings(study._snapshot())
    calls = [text for name, text in rows.items() if name.startswith("call")]

    def following(texts):
        fresh = new_study()
        for text in texts:
            eval(f"fresh.{text}")
        return fresh.posterior.weights

    assert np.array_equal(following(calls), weights)
    assert not np.array_equal(following(calls[-1:]), weights)
    assert (
        hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:16] in rows["file test_recipe.py"]
    )
    assert rows["the model's packages"] == f"numpy {np.__version__}"


def test_a_budget_that_changed_midway_is_flagged():
    study = new_study()
    study.ask(30)
    assert "inexact" not in settings(study._snapshot())["call 1"]
    study.ask(60)
    assert "inexact" in settings(study._snapshot())["call 1"]
