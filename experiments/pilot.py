"""Does a pilot on a cheap model save runs, and can a wrong one bias the answer?

    python -m experiments.pilot [SEEDS] [CASE ...]

`slow clock` is lynx with rates that act too weakly, and `overcount` reports too many animals.
`wrong optimum` is lynx within priors that leave out the right one. `a tenth` is the stochastic
epidemic among a tenth of its people.
"""

import argparse
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import emucal as ec
from experiments.accuracy import epidemic
from experiments.accuracy.measure import error
from experiments.accuracy.problem import Params, cached
from experiments.accuracy.trial import PROBLEMS
from experiments.common import each, show
from models.lynx import model as lynx

PILOT_RUNS = 300


def slow_clock(params: Params, seed: int) -> dict[str, np.ndarray]:
    rates = {name: 0.77 * params[name] for name in ("alpha", "beta", "gamma", "delta")}
    return lynx.simulate({**params, **rates}, seed)


def overcount(params: Params, seed: int) -> dict[str, np.ndarray]:
    return {animal: 1.45 * path for animal, path in lynx.simulate(params, seed).items()}


def a_tenth(params: Params, seed: int) -> dict[str, np.ndarray]:
    rng, size = np.random.default_rng(seed), epidemic.DISPERSION
    fewer = {**params, "imported": params["imported"] / 10}
    means = 10 * epidemic.expected_reports(fewer, rng, epidemic.PEOPLE // 10)
    return {"cases": rng.negative_binomial(size, size / (size + means))}


FAST = {"alpha": ec.Real(1, 2.5), "gamma": ec.Real(1.2, 2.5)}
CASES = {  # the real problem and its budget; the pilot's model, and the priors that it changes
    "slow clock": ("lynx_noisy", 80, slow_clock, {}),
    "overcount": ("lynx_noisy", 80, overcount, {}),
    "wrong optimum": ("lynx_noisy", 300, lynx.simulate, FAST),
    "a tenth": ("epidemic", 80, a_tenth, {}),
}


def pilot(case: str) -> pd.DataFrame:
    name, _, simulate, priors = CASES[case]
    parameters, targets = {**PROBLEMS[name].parameters, **priors}, PROBLEMS[name].targets
    study = ec.Study(simulate, parameters, targets, progress=False)
    return study.calibrate(PILOT_RUNS).posterior.sample(1000)


def one(trial: tuple[str, int, bool]) -> dict[str, Any]:
    case, seed, piloted = trial
    problem, budget = PROBLEMS[CASES[case][0]], CASES[case][1]
    start = cached(f"pilot-{case.replace(' ', '-')}", partial(pilot, case))
    exact, study = problem.scaled(problem.exact()), problem.study(seed)
    try:
        found = study.calibrate(budget, start=start if piloted else None).posterior
        score = error(problem.scaled(found.particles), found.weights, exact)
    except ec.NoMatch:
        score = np.inf
    row = {"pilot's error": error(problem.scaled(start), None, exact), "error": score}
    row["wrong, with no bad verdict"] = score > 1 and study.verdict.tone != "bad"
    stages = study.runs.info.groupby("stage", sort=False).size().tolist()
    print(*trial, *(f"{key} {value:.3g}" for key, value in row.items()), stages, flush=True)
    return {"case": case, "piloted": piloted} | row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="?", type=int, default=5)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    args = parser.parse_args()
    trials = product(range(1, args.seeds + 1), args.cases, (True, False))
    alone = ("slow clock", "a tenth")  # their problems are also run with no pilot
    trials = [(case, seed, piloted) for seed, case, piloted in trials if piloted or case in alone]
    table = pd.DataFrame(each(one, trials)).groupby(["case", "piloted"], sort=False)
    wanted = {"pilot's error": "first", "error": ["median", "max"]}
    show("Over the seeds", table.agg(wanted | {"wrong, with no bad verdict": "sum"}), 3)
