"""Simulation-based calibration on birds: truths from the prior, and one run as the observation.

    python -m experiments.ranks [TRUTHS]

If the posteriors are right, the share of each that lies below its truth is uniform.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import emucal as ec
from experiments.common import BIRDS_PARAMETERS, birds, each, show
from models.birds.model import simulate

BUDGET = 500


def one(index: int) -> dict[str, float]:
    rng = np.random.default_rng([1, index])
    truth = {name: rng.uniform(prior.low, prior.high) for name, prior in BIRDS_PARAMETERS.items()}
    observed = simulate(truth, int(rng.integers(2**31)))
    try:
        result = birds(index, {k: ec.Value(v) for k, v in observed.items()}).calibrate(BUDGET)
    except ec.NoMatch as error:  # counted as the most extreme rank, never dropped
        print(f"Truth {index}: {error}")
        return dict.fromkeys(truth, 0.0) | {"in region": 0.0, "no match": 1.0}
    posterior = result.posterior
    ranks = {name: posterior.weights @ (posterior.particles[name] < truth[name]) for name in truth}
    inside = float(result.region.contains(truth)[0])
    return ranks | {"in region": inside, "no match": 0.0, "tolerance": posterior.tolerance}


def main(truths: int = 150) -> None:
    table = pd.DataFrame(each(one, range(truths)))
    rows = {}
    for name in BIRDS_PARAMETERS:
        counts = np.histogram(table[name].clip(0, 1), np.linspace(0, 1, 6))[0]
        rows[name] = {f"fifth {i + 1}": count for i, count in enumerate(counts)} | {
            "in the central 95%": table[name].between(0.025, 0.975).mean(),
            "chi-square p": stats.chisquare(counts).pvalue,
            "Kolmogorov-Smirnov p": stats.kstest(table[name], "uniform").pvalue,
        }
    show(f"Ranks of {truths} truths", pd.DataFrame(rows))
    show("Means", table[["in region", "no match", "tolerance"]].mean())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
