"""A small stochastic model to replace with your own: animals colonise an island."""

import numpy as np


def simulate(params: dict[str, float], seed: int) -> dict[str, float]:
    """Make one run.

    `params` has one entry for each line under [parameters] in study.toml. Take all randomness
    from `seed`, so that a run can be repeated. Return a number for each name under [targets].
    """
    rng = np.random.default_rng(seed)
    counts = [20]
    for _ in range(30):
        crowding = counts[-1] / params["capacity"]
        counts.append(rng.poisson(counts[-1] * np.exp(params["growth"] * (1 - crowding))))
    return {"year_5": float(counts[5]), "plateau": float(np.mean(counts[-10:]))}
