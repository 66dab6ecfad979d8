"""One method on one problem, at one budget and seed."""

import time
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

import emucal as ec
from experiments.accuracy import releases
from experiments.accuracy.measure import coverage, error
from experiments.accuracy.problem import CACHE, Problem
from experiments.accuracy.problems import TUNING
from experiments.accuracy.unseen import UNSEEN
from experiments.accuracy.wide import WIDE

PROBLEMS = TUNING | UNSEEN
BASELINED = list(PROBLEMS)  # those whose targets the first release and SNPE can state
PROBLEMS |= WIDE
if hasattr(ec, "Counts"):
    from experiments.accuracy.errors import ERRORS
    from experiments.accuracy.many import MANY
    from experiments.accuracy.real import ABSENT, REAL

    PROBLEMS |= ERRORS | REAL | MANY
else:
    ABSENT = {}
if hasattr(getattr(ec, "Counts", None), "aggregate"):
    from experiments.accuracy.measured import MEASURED

    PROBLEMS |= MEASURED
# Never tune on these.
HELD_OUT = [*UNSEEN, "hymod_logar", "wide_market", "wide_beetles", "farms", "lakes"]
PEERS = ("snpe", "pyvbmc", "esmda")  # each is a module with `draws(problem, budget, seed)`
WARNINGS = ("unreliable", "poor_fit", "low_ess", "unconverged")
# `held` is the share of the exact draws in the final region, and `volume` the prior's share.
# `best` is the least negative log likelihood of a run, for STAT5.
SCORES = ["error", "coverage", "ess", "tolerance", "ms", "held", "volume", "best"]
WORDS = ["tone", "findings"]
TRIAL = ["method", "problem", "budget", "seed"]
BASELINES = Path(__file__).with_name("baselines.csv")


@dataclass(frozen=True)
class Trial:
    method: str
    problem: str
    budget: int
    seed: int


def run(trial: Trial, path: Path) -> dict[str, Any]:
    """The trial's row, which is also printed and added to the CSV file at `path`."""
    if trial.method in releases.RELEASES:
        folder = releases.folder(trial.method)
        assert Path(ec.__file__).is_relative_to(folder), f"{ec.__file__} was imported"
    problem, method = PROBLEMS[trial.problem], _peer if trial.method in PEERS else _calibrate
    row = asdict(trial) | {"key": problem.key()}
    row |= dict.fromkeys(SCORES, np.nan) | dict.fromkeys(WORDS, "")
    try:
        row |= method(problem, trial)
    except Exception as failure:  # counted, never dropped
        row |= _failed(trial, failure)
    scores = "  ".join(f"{name} {row[name]:.4g}" for name in SCORES if not np.isnan(row[name]))
    print(*asdict(trial).values(), "", scores, "", row["tone"], row["findings"], flush=True)
    append([row], path)
    return row


def append(rows: list[dict[str, Any]], path: Path) -> None:
    with FileLock(CACHE / "accuracy.lock"):
        table = pd.DataFrame(rows)
        table.to_csv(path, mode="a", header=not path.exists(), index=False, float_format="%.5g")


def kept(path: Path = BASELINES) -> pd.DataFrame:
    """The rows of that file, without those of a problem that has changed since."""
    if not path.exists():
        return pd.DataFrame(columns=[*TRIAL, "key", *SCORES, *WORDS])
    rows = pd.read_csv(path, dtype=dict.fromkeys(["key", *WORDS], str))
    keys = {name: PROBLEMS[name].key() for name in set(rows["problem"]) & set(PROBLEMS)}
    rows = rows[rows["key"] == rows["problem"].map(keys)]
    return rows.fillna(dict.fromkeys(WORDS, "")).drop_duplicates(TRIAL)


def _failed(trial: Trial, failure: Exception) -> dict[str, Any]:
    print(f"{trial}: {failure!r}")
    return {"error": np.inf, "coverage": 0.0, "held": 0.0, "findings": type(failure).__name__}


def _calibrate(problem: Problem, trial: Trial) -> dict[str, Any]:
    study, exact = problem.study(trial.seed), problem.exact()
    # Processor time, since other work on the machine would count in the time on the clock.
    start, result = time.process_time(), None
    try:
        result = study.calibrate(trial.budget)
    except ec.NoMatch as failure:
        row = _failed(trial, failure) | {"tone": "bad"}
    seconds = time.process_time() - start - study.runs.info["seconds"].sum()
    kinds = sorted({finding.kind for finding in study.diagnose()})
    if result is None:
        kinds.insert(0, "NoMatch")
    else:
        posterior = result.posterior
        particles = problem.scaled(posterior.particles)
        row = {
            "error": error(particles, posterior.weights, problem.scaled(exact)),
            "coverage": coverage(posterior.summary(), exact),
            "ess": posterior.ess,
            "tolerance": posterior.tolerance,
            "held": result.region.contains(exact).mean(),
            "volume": result.region.volume,
            "tone": study.verdict.tone if hasattr(ec.Study, "verdict") else "",
        }
        if problem.name == "idle":
            widths = (posterior.summary()["sd"] / exact.std()).filter(like="idle")
            print(f"The idle sds are {widths.min():.2f} to {widths.max():.2f} of the prior's.")
    if problem.name == "stat5":
        runs = study.runs.outputs.dropna().to_dict("records")
        row["best"] = np.nanmin([problem.misfit(outputs) for outputs in runs])
    return row | {"ms": 1000 * seconds / max(len(study.runs), 1), "findings": " ".join(kinds)}


def _peer(problem: Problem, trial: Trial) -> dict[str, Any]:
    peer, exact = import_module(f"experiments.accuracy.{trial.method}"), problem.exact()
    start = time.process_time()
    draws = peer.draws(problem, trial.budget, trial.seed)
    seconds = time.process_time() - start
    return {
        "error": error(problem.scaled(draws), None, problem.scaled(exact)),
        "coverage": coverage(draws.describe(percentiles=[0.025, 0.975]).T, exact),
        "ms": 1000 * seconds / trial.budget,
    }
