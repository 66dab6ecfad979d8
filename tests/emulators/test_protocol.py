"""Waves, their storage and their plots need no more of an emulator than the protocol."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import pytest

import emucal as ec
from emucal import plots
from emucal.emulators.protocol import LeftOut, Prediction, storable
from emucal.matching.waves import emulated_waves
from emucal.problem.state import Array


@storable
@dataclass(frozen=True)
class Linear:
    kind: ClassVar[str] = "linear"

    design: Array
    values: Array
    slopes: Array
    noise: float

    @property
    def idle(self):
        return self.slopes[1:] == 0

    def predict(self, x):
        rows = with_ones(x)
        noise = np.full(len(x), self.noise)
        return Prediction(rows @ self.slopes, noise, noise * self._leverage(rows))

    def leave_one_out(self):
        free = 1 - self._leverage(self.design)
        misses = (self.values - self.design @ self.slopes) / free
        return LeftOut(self.values, self.values - misses, misses * np.sqrt(free / self.noise))

    def _leverage(self, rows):
        return ((rows @ np.linalg.inv(self.design.T @ self.design)) * rows).sum(axis=1)


def with_ones(x):
    return np.column_stack([np.ones(len(x)), x])


def fit_linear(x, values):
    slopes, (squares,), rank, _ = np.linalg.lstsq(with_ones(x), values)
    return Linear(with_ones(x), values, slopes, squares / (len(x) - rank))


def simulate(params, seed):
    noise = np.random.default_rng(seed).normal(0, 0.03, 2)
    return {"path": 10 + np.array([params["a"] + params["b"], params["a"] - params["b"]]) + noise}


def test_waves_run_on_a_linear_regression(monkeypatch, tmp_path):
    monkeypatch.setattr(
        "emucal.engine.calls.emulated_waves", partial(emulated_waves, fit=fit_linear)
    )
    square, targets = dict.fromkeys("ab", ec.Real(0, 1)), {"path": ec.Series([11, 10], sd=0.04)}
    ec.Study(simulate, square, targets, path=tmp_path / "s", progress=False).history_match(120)

    study = ec.Study.open(tmp_path / "s")
    region = study.region
    assert {type(c.emulator) for b in region._nroy.rule.emulator_sets for c in b.components} == {
        Linear
    }
    # A disc of about 3.5 sds of 0.05, in outputs that stretch areas by 2.
    assert region.volume == pytest.approx(np.pi * 0.175**2 / 2, rel=0.3)
    assert region.contains({"a": [0.5, 0.7], "b": [0.5, 0.5]}).tolist() == [True, False]
    assert study.variance_terms().loc["path", "dominant"] == "observation"
    assert len(plots.validation(study).axes) == 3
