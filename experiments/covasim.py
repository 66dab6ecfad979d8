"""The main job on someone else's model: calibrate Covasim to a twin's daily diagnoses.

    pip install covasim
    python -m experiments.covasim [TWIN ...] [--report FOLDER]
    python -m experiments.covasim geneva [--path FILE] [--seed N] [--report FOLDER]

Each of three twins is one run at known parameters, given as a plain Series. After 200 runs, 90% of
fresh runs at posterior draws should be within a factor of 2 of the observed total, beta's sd should
be under 0.3 of its prior's, and the 95% intervals should hold the truth. `geneva` is real
data: see experiments/geneva.py.
"""

import argparse
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import covasim as cv
import numpy as np
import pandas as pd
from scipy import stats

import emucal as ec
from experiments import geneva
from experiments.common import each, show

AGENTS, DAYS, LOCKDOWN_DAY = 20_000, 80, 35
BUDGET, FRESH_RUNS = 200, 40
PARAMETERS = {
    "beta": ec.Real(0.005, 0.05, log=True),  # the chance of infection at a contact
    "infected": ec.Real(5, 200, log=True),  # on the first day
    "lockdown": ec.Real(0.1, 0.9),  # the share of transmission that it leaves
    "testing": ec.Real(0.02, 0.4),  # the daily chance that someone with symptoms is tested
}
TRUTHS = {
    1: {"beta": 0.016, "infected": 40, "lockdown": 0.4, "testing": 0.12},
    2: {"beta": 0.024, "infected": 15, "lockdown": 0.25, "testing": 0.25},
    3: {"beta": 0.012, "infected": 90, "lockdown": 0.7, "testing": 0.07},
}


def simulate(params: Mapping[str, float], seed: int) -> dict[str, np.ndarray]:
    sim = cv.Sim(
        pop_size=AGENTS,
        pop_type="hybrid",
        pop_infected=round(params["infected"]),
        n_days=DAYS - 1,  # day 0 counts too
        beta=params["beta"],
        interventions=[
            cv.change_beta(LOCKDOWN_DAY, params["lockdown"]),
            cv.test_prob(symp_prob=params["testing"]),
        ],
        rand_seed=seed,
        verbose=0,
    )
    sim.run()
    return {"diagnoses": np.array(sim.results["new_diagnoses"].values)}


def one(twin: int, budget: int, fresh_runs: int, report: Path | None) -> dict[str, Any]:
    truth = pd.Series(TRUTHS[twin])
    observed = simulate(TRUTHS[twin], twin)["diagnoses"]
    targets = {"diagnoses": ec.Series(observed)}
    study = ec.Study(simulate, PARAMETERS, targets, seed=twin, progress=False)
    posterior = study.calibrate(budget).posterior
    draws = posterior.sample(fresh_runs).to_dict("records")
    totals = pd.Series([simulate(p, seed)["diagnoses"].sum() for seed, p in enumerate(draws, 100)])
    # The observation and a fresh run each carry the model's noise, so even the exact posterior
    # misses at times.
    noise = np.log([simulate(TRUTHS[twin], s)["diagnoses"].sum() for s in range(200, 216)])
    ceiling = 2 * stats.norm.cdf(np.log(2) / (np.sqrt(2) * noise.std(ddof=1))) - 1
    summary, beta = posterior.summary().assign(truth=truth), PARAMETERS["beta"]
    prior_sd = stats.loguniform(beta.low, beta.high).std()
    covered = summary["truth"].between(summary["2.5%"], summary["97.5%"])
    show(f"Twin {twin}", summary)
    if report:
        report.mkdir(parents=True, exist_ok=True)
        study.report(report / f"covasim-{twin}.html")
    return {
        "observed total": observed.sum(),
        "within a factor of 2": (totals / observed.sum()).between(0.5, 2).mean(),
        "noise alone allows": ceiling,
        "beta's sd / prior's": summary.at["beta", "sd"] / prior_sd,
        f"covered, of {len(truth)}": covered.sum(),
        "ess": posterior.ess,
        "tolerance": posterior.tolerance,
        "seconds a run": study.runs.info["seconds"].median(),
        "findings": " ".join(sorted({finding.kind for finding in study.diagnose()})),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("twins", nargs="*", metavar="TWIN", help="1, 2 or 3; or geneva")
    parser.add_argument("--budget", type=int, help=f"{BUDGET}, or {geneva.BUDGET} for geneva")
    parser.add_argument("--fresh-runs", type=int, help=f"{FRESH_RUNS}, or {geneva.FRESH_RUNS}")
    parser.add_argument("--report", type=Path, metavar="FOLDER", help="write HTML reports there")
    parser.add_argument("--path", type=Path, help="geneva: store the study there, and resume it")
    parser.add_argument("--seed", type=int, default=1, help="geneva: the study's seed")
    parser.add_argument("--workers", type=int, default=1, help="geneva: runs to make at once")
    args = parser.parse_args()
    if args.twins == ["geneva"]:
        study = geneva.study(path=args.path, seed=args.seed, workers=args.workers)
        geneva.judge(study, args.budget or geneva.BUDGET, args.fresh_runs or geneva.FRESH_RUNS)
        if args.report:
            args.report.mkdir(parents=True, exist_ok=True)
            study.report(args.report / "covasim-geneva.html")
        return
    if not set(args.twins) <= set(map(str, TRUTHS)):
        parser.error("give any of the twins 1, 2 and 3, or geneva alone")
    twins, budget = list(map(int, args.twins or TRUTHS)), args.budget or BUDGET
    fresh_runs = args.fresh_runs or FRESH_RUNS
    calibrate = partial(one, budget=budget, fresh_runs=fresh_runs, report=args.report)
    table = pd.DataFrame(each(calibrate, twins), pd.Index(twins, name="twin"))
    show(f"After {budget} runs", table)


if __name__ == "__main__":
    main()
