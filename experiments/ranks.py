"""Simulation-based calibration on birds: truths from the prior, and one run as the observation.

    python -m experiments.ranks [TRUTHS [FIRST]]
    python -m experiments.ranks control

If the posteriors are right, the share of each that lies below its truth is uniform. The control
ranks the same truths by brute-force ABC, which shows what chance and the tolerance alone give.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import emucal as ec
from experiments.common import BIRDS_PARAMETERS, birds, each, show
from models.birds.model import simulate

BUDGET = 500


def twin(index: int) -> tuple[dict[str, float], dict[str, float]]:
    rng = np.random.default_rng([1, index])
    truth = {name: rng.uniform(prior.low, prior.high) for name, prior in BIRDS_PARAMETERS.items()}
    return truth, simulate(truth, int(rng.integers(2**31)))


def one(index: int) -> dict[str, float]:
    truth, observed = twin(index)
    try:
        result = birds(index, {k: ec.Value(v) for k, v in observed.items()}).calibrate(BUDGET)
    except ec.NoMatch as error:  # counted as the most extreme rank, never dropped
        print(f"Truth {index}: {error}")
        return dict.fromkeys(truth, 0.0) | {"in region": 0.0, "no match": 1.0}
    posterior = result.posterior
    ranks = {name: posterior.weights @ (posterior.particles[name] < truth[name]) for name in truth}
    inside = float(result.region.contains(truth)[0])
    return ranks | {"in region": inside, "no match": 0.0, "tolerance": posterior.tolerance}


def control(truths: int = 150, tolerance: float = 0.75) -> None:
    """From 65,536 runs of the prior, with the noise measured among the truth's 60 neighbours."""
    low, high = np.array([[prior.low, prior.high] for prior in BIRDS_PARAMETERS.values()]).T
    points = low + (high - low) * stats.qmc.Sobol(2, rng=0).random(2**16)
    params = pd.DataFrame(points, columns=list(BIRDS_PARAMETERS)).to_dict("records")
    outputs = pd.DataFrame([simulate(p, seed) for seed, p in enumerate(params)]).to_numpy()
    ranks = []
    for index in range(truths):
        truth, observed = (np.array(list(part.values())) for part in twin(index))
        distance = (((points - truth) / (high - low) * [1, 4]) ** 2).sum(axis=1)
        scale = outputs[np.argsort(distance)[:60]].std(axis=0) + 1e-3
        log_k = -0.5 * (((outputs - observed) / scale / tolerance) ** 2).sum(axis=1)
        ranks.append(np.average(points < truth, axis=0, weights=np.exp(log_k - log_k.max())))
    show_ranks(pd.DataFrame(ranks, columns=list(BIRDS_PARAMETERS)))


def show_ranks(table: pd.DataFrame) -> None:
    rows = {}
    for name in BIRDS_PARAMETERS:
        counts = np.histogram(table[name].clip(0, 1), np.linspace(0, 1, 6))[0]
        rows[name] = {f"fifth {i + 1}": count for i, count in enumerate(counts)} | {
            "in the central 95%": table[name].between(0.025, 0.975).mean(),
            "chi-square p": stats.chisquare(counts).pvalue,
            "Kolmogorov-Smirnov p": stats.kstest(table[name], "uniform").pvalue,
        }
    show(f"Ranks of {len(table)} truths", pd.DataFrame(rows))


def main(truths: int = 150, first: int = 0) -> None:
    table = pd.DataFrame(each(one, range(first, first + truths)))
    show_ranks(table)
    show("Means", table[["in region", "no match", "tolerance"]].mean())


if __name__ == "__main__":
    control() if sys.argv[1:] == ["control"] else main(*map(int, sys.argv[1:]))
