"""Simulation-based calibration on birds: truths from the prior, and one run as the observation.

    python -m experiments.ranks [TRUTHS [FIRST]]

If the posteriors are right, the share of each that lies below its truth is uniform.

The observation has errors that the targets state, so at tolerance 0 the ranks must be uniform.

Brute force with the same kernel shows what chance alone gives. Ranks
without the importance weights count the data twice, and show what too narrow a posterior gives.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import emucal as ec
from experiments.common import BIRDS_PARAMETERS, birds, each, show
from models.birds.model import simulate

BUDGET = 1000
PRIOR_RUNS = 2**16
ERRORS = {"abundance": 5, "vacancy": 3, "variation": 2}


def one(index: int) -> dict[str, Any]:
    rng, errors = np.random.default_rng([1, index]), pd.Series(ERRORS)
    truth = pd.Series({name: rng.uniform(p.low, p.high) for name, p in BIRDS_PARAMETERS.items()})
    observed = pd.Series(simulate(dict(truth), int(rng.integers(2**31))))[errors.index]
    observed += rng.normal(0, errors)
    study = birds(index, {name: ec.Value(observed[name], sd) for name, sd in errors.items()})
    try:
        result = study.calibrate(BUDGET, tolerance=0)
    except ec.NoMatch as error:  # counted as the most extreme rank, never dropped
        print(f"Truth {index}: {error}")
        return {"ranks": {"emucal": 0 * truth}, "facts": {"no match": 1, "in region": 0}}

    posterior = result.posterior
    case = {"truth": truth, "observed": observed, "variance": errors**2}
    case["ranks"] = {
        "emucal": posterior.weights @ (posterior.particles < truth),
        "unweighted": kernel_ranks(case, study.runs.parameters, study.runs.outputs),
    }
    summary = posterior.summary()
    case["facts"] = {
        "no match": 0,
        "in region": result.region.contains(dict(truth))[0],
        "ess": posterior.ess,
        **truth.between(summary["2.5%"], summary["97.5%"]).add_prefix("interval holds "),
    }
    return case


def kernel_ranks(case: dict[str, Any], params: pd.DataFrame, outputs: pd.DataFrame) -> np.ndarray:
    """The truth's ranks among runs that are weighed by the kernel alone."""
    log_k = -0.5 * ((outputs - case["observed"]) ** 2 / case["variance"]).sum(axis=1)
    return np.average(params < case["truth"], axis=0, weights=np.exp(log_k - log_k.max()))


def prior_runs() -> tuple[pd.DataFrame, pd.DataFrame]:
    low, high = np.array([[prior.low, prior.high] for prior in BIRDS_PARAMETERS.values()]).T
    points = stats.qmc.scale(stats.qmc.Sobol(2, rng=0).random(PRIOR_RUNS), low, high)
    params = pd.DataFrame(points, columns=list(BIRDS_PARAMETERS))
    return params, pd.DataFrame([simulate(p, i) for i, p in enumerate(params.to_dict("records"))])


def uniformity(ranks: np.ndarray) -> dict[str, Any]:
    return {
        "by fifth": np.histogram(ranks.clip(0, 1), np.linspace(0, 1, 6))[0],
        "mean": ranks.mean(),
        "in the central 95%": np.mean(np.abs(ranks - 0.5) < 0.475),
        "Kolmogorov-Smirnov p": stats.kstest(ranks, "uniform").pvalue,
    }


def main(truths: str = "400", first: str = "0") -> None:
    indices = range(int(first), int(first) + int(truths))
    cases, runs = each(one, indices), prior_runs()
    for case in (case for case in cases if not case["facts"]["no match"]):
        case["ranks"]["brute force"] = kernel_ranks(case, *runs)
    rows = {}
    for i, name in enumerate(BIRDS_PARAMETERS):
        ranks = pd.DataFrame([{k: list(v)[i] for k, v in c["ranks"].items()} for c in cases])
        for kind, column in ranks.items():
            gap = column - ranks["brute force"]
            rows[name, kind] = uniformity(column.dropna().to_numpy())
            rows[name, kind] |= {"less brute force": gap.mean(), "its standard error": gap.sem()}
    show(f"Ranks of {truths} truths", pd.DataFrame(rows).T.infer_objects())
    show("Means", pd.DataFrame([case["facts"] for case in cases]).mean())


if __name__ == "__main__":
    main(*sys.argv[1:])
