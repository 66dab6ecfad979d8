"""Published models on real data, under priors that their posteriors fill a tiny part of.

The reference draws, and all data but the pelts, are read from the folder EMUCAL_REFERENCE_DATA.
A problem that lacks a file is left out of `REAL`, and `ABSENT` says why.
"""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import emucal as ec
from experiments.accuracy import hymod, stat5
from experiments.accuracy.observed import Observed
from experiments.accuracy.problem import DRAWS, Params, Priors, Problem
from experiments.accuracy.sampler import resample
from experiments.common import Absent, reference_data
from models.lynx import model as lynx

LYNX_NOISE = 0.1


@dataclass(frozen=True)
class RealProblem(Problem):
    observed: dict[str, Observed] = field(default_factory=dict)

    def log_likelihood(self, outputs: dict[str, Any], noise: float = 0.0) -> float:
        return sum(
            series.log_likelihood(outputs[name], noise) for name, series in self.observed.items()
        )

    def misfit(self, outputs: dict[str, Any]) -> float:
        return sum(series.misfit(outputs[name]) for name, series in self.observed.items())


def _problem(
    name: str,
    parameters: Priors,
    simulate: Callable,
    observed: dict[str, Observed],
    draws: pd.DataFrame,
    logs: bool,
) -> RealProblem:
    targets = {output: series.target() for output, series in observed.items()}
    exact = draws[list(parameters)]
    scored = tuple(parameters) if logs else ()
    return RealProblem(
        name, parameters, simulate, targets, lambda _: exact, logs=scored, observed=observed
    )


def _read(name: str, **options: Any) -> pd.DataFrame:
    return pd.read_csv(reference_data(f"real/{name}"), **options)


def _lynx(name: str) -> RealProblem:
    """As the study file of `make lynx` states it."""

    def law(distribution: str, **arguments: float) -> Any:
        return getattr(stats, distribution)(**arguments)

    study = tomllib.loads(Path(lynx.__file__).with_name("study.toml").read_text("utf-8"))
    parameters = {parameter: law(**prior) for parameter, prior in study["parameters"].items()}
    observed = {
        animal: Observed(np.array(pelts["values"]), law(**pelts["sd"]), log=pelts["log"])
        for animal, pelts in study["targets"].items()
    }
    draws = _read("lynx_posterior.csv")
    return _problem(name, parameters, lynx.simulate, observed, draws, logs=True)


def _noisy_pelts(params: Params, seed: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(seed)
    return {
        animal: path * rng.lognormal(0, LYNX_NOISE, len(path))
        for animal, path in lynx.simulate(params, seed).items()
    }


def _lynx_noisy(name: str) -> RealProblem:
    plain = _lynx(name)

    def solve(_: Problem) -> pd.DataFrame:
        """The noise is well below the misfit, so the draws without it need only even weights."""
        draws = plain.solve(plain)
        runs = [lynx.simulate(params, 0) for params in draws.to_dict("records")]
        ratios = [plain.log_likelihood(run, LYNX_NOISE) - plain.log_likelihood(run) for run in runs]
        return draws.iloc[resample(np.array(ratios), DRAWS, np.random.default_rng(0))]

    return replace(plain, simulate=_noisy_pelts, solve=solve)


def _hymod(name: str, size: ec.Real, correlation: float | None, log: bool = False) -> RealProblem:
    days = _read("hymod_input.csv", sep=";").iloc[:, 1:]
    rain, evaporation, flow = days.to_numpy(float).T.copy()
    offset = float(log)  # the errors are on log(flow + 1)
    observed = {"flow": Observed(flow[hymod.WARM_UP :] + offset, size, log, correlation)}
    draws = _read("hymod_posterior.csv")
    draws = draws[draws["variant"] == name.removeprefix("hymod_")]
    simulate = hymod.Hymod(rain, evaporation, offset)
    return _problem(name, hymod.PARAMETERS, simulate, observed, draws, logs=False)


def _stat5(name: str) -> RealProblem:
    table = _read("boehm_measurements.tsv", sep="\t")
    table = table.pivot(index="time", columns="observableId", values="measurement")
    observed = {
        output: Observed(column.loc[stat5.MINUTES].to_numpy(), stat5.WIDE)
        for output, column in table.items()
    }
    draws = _read("boehm_posterior.csv")
    return _problem(name, stat5.PARAMETERS, stat5.simulate, observed, draws, logs=True)


_MAKERS = {
    "lynx": _lynx,
    "lynx_noisy": _lynx_noisy,
    "hymod_plain": partial(_hymod, size=ec.Real(0.1, 100, log=True), correlation=None),
    "hymod_ar": partial(_hymod, size=ec.Real(0.1, 100, log=True), correlation=5),
    "hymod_logar": partial(_hymod, size=ec.Real(0.01, 3, log=True), correlation=10, log=True),
    "stat5": _stat5,
}


def available() -> tuple[dict[str, RealProblem], dict[str, str]]:
    """The problems whose files are there, and for each of the others the reason."""
    problems, absent = {}, {}
    for name, make in _MAKERS.items():
        try:
            problems[name] = make(name)
        except Absent as reason:
            absent[name] = str(reason)
    return problems, absent


REAL, ABSENT = available()
