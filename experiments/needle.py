"""A needle in twelve dimensions: eight active inputs, no noise, and a tiny posterior.

python -m experiments.needle [SEEDS]
"""

import sys

import numpy as np
import pandas as pd
from scipy import optimize, stats

import emucal as ec
from experiments.common import each, show, timed

BUDGET, SD = 1500, 0.02
NAMES = [f"x{i:02}" for i in range(12)]
ACTIVE = [0, 1, 3, 4, 6, 7, 9, 10]


def function(x: np.ndarray) -> np.ndarray:
    """Eight outputs of the eight active inputs, each bent by three of its neighbours."""
    a, b, c, d = (np.roll(x, -shift, axis=-1) for shift in range(4))
    return a + 0.5 * a**3 + 0.2 * np.sin(4 * b) + 0.4 * c * d


OBSERVED = function(np.array([0.2, 0.7, 0.4, 0.85, 0.55, 0.3, 0.65, 0.15]))


def exact() -> tuple[np.ndarray, np.ndarray, pd.DataFrame, float]:
    """Means, sds, draws and the volume that holds 99%, by importance sampling on the function."""
    fit = optimize.least_squares(lambda x: (function(x) - OBSERVED) / SD, np.full(8, 0.5))
    proposal = stats.multivariate_t(fit.x, 1.3 * np.linalg.inv(fit.jac.T @ fit.jac), df=10, seed=0)
    x = proposal.rvs(400_000)
    misfit = (((function(x) - OBSERVED) / SD) ** 2).sum(axis=1)
    ratio = ((x > 0) & (x < 1)).all(axis=1) / proposal.pdf(x)
    weights = ratio * np.exp(-misfit / 2)
    weights /= weights.sum()
    edge = np.quantile(misfit, 0.99, weights=weights, method="inverted_cdf")
    mean, sd = np.full(12, 0.5), np.full(12, np.sqrt(1 / 12))
    mean[ACTIVE] = weights @ x
    sd[ACTIVE] = np.sqrt(weights @ (x - weights @ x) ** 2)
    rng = np.random.default_rng(0)
    draws = rng.random((5000, 12))
    draws[:, ACTIVE] = rng.choice(x, 5000, p=weights)
    return mean, sd, pd.DataFrame(draws, columns=NAMES), float(np.mean(ratio * (misfit <= edge)))


def simulate(params: dict[str, float], seed: int) -> dict[str, float]:
    y = function(np.array([params[NAMES[i]] for i in ACTIVE]))
    return {f"y{i}": value for i, value in enumerate(y)}


def one(seed: int) -> dict[str, object]:
    targets = {f"y{i}": ec.Value(value, sd=SD) for i, value in enumerate(OBSERVED)}
    priors = dict.fromkeys(NAMES, ec.Real(0, 1))
    study = ec.Study(simulate, priors, targets, seed=seed, progress=False)
    result, seconds = timed(study, lambda: study.calibrate(BUDGET))
    posterior, (mean, sd, draws, _) = result.posterior, exact()
    summary = posterior.summary()
    return {
        "ess": posterior.ess,
        "tolerance": posterior.tolerance,
        "worst |z| of a mean": ((summary["mean"] - mean) / sd).abs().max() * np.sqrt(posterior.ess),
        "worst sd error": (summary["sd"] / sd - 1).abs().max(),
        "in waves": result.region.waves["runs"].sum(),
        "volume": result.region.volume,
        "kept": result.region.contains(draws).mean(),
        "idle": result.region.waves["idle"].iloc[-1],
        "seconds": seconds,
    }


def main(seeds: int = 4) -> None:
    print(f"99% of the posterior lies in {exact()[3]:.1e} of the prior.")
    index = range(1, seeds + 1)
    show("Each seed", pd.DataFrame(each(one, index), index=index))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
