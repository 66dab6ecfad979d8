"""Birds by the published procedure: the runs that 1,000 particles cost on each path.

    python -m experiments.birds_published

Two thresholds on `range_error` are shown: the procedure's own start, 3 × the last wave's summed
variances, and 1, the value in the authors' code.
"""

import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

import emucal as ec
from experiments.common import BIRDS_TARGETS, birds, each, show
from models.birds.model import simulate

PARTICLES = 1000
RANGES = [[target.low, target.high] for target in BIRDS_TARGETS.values()]


def criteria(params: dict[str, float], seed: int) -> dict[str, list[float]]:
    outputs = simulate(params, seed)
    return {"criteria": [outputs[name] for name in BIRDS_TARGETS]}


def study_at(seed: int, threshold: float) -> ec.Study:
    return birds(seed, {"criteria": ec.Distance(RANGES, "range_error", threshold)}, criteria)


def until_enough(call: Callable[[int], ec.Posterior]) -> ec.Posterior:
    """Continue a call until its particles are worth 1,000 equal ones."""
    budget = PARTICLES
    while (posterior := call(budget)).ess < PARTICLES - 1e-6:
        budget += max(10, int(0.9 * budget * (PARTICLES / posterior.ess - 1)))
    return posterior


def one(case: tuple[int, bool]) -> dict[str, Any]:
    seed, lowered = case
    warnings.filterwarnings("ignore", "The threshold")  # the table shows that it accepts all
    plain = study_at(seed, 0)
    region = plain.history_match(1000, emulator=False, discrepancy="spread", replicates=30)
    in_waves, survival = len(plain.runs), region.sample(5000)["survival"]
    start = 3 * region.waves[["ensemble[criteria]", "discrepancy[criteria]"]].iloc[-1].sum()
    threshold = 1.0 if lowered else start
    alone, emulated = study_at(seed, 0), study_at(seed, threshold)
    rejection: dict[str, Any] = {"method": "rejection", "threshold": threshold}
    until_enough(lambda budget: alone.abc(budget, **rejection))
    until_enough(lambda budget: plain.abc(budget, region=region, **rejection))
    until_enough(lambda budget: emulated.calibrate(budget, tolerance=0).posterior)
    return {
        "threshold": threshold,
        "plain waves": in_waves,
        "survival from": survival.min(),
        "survival to": survival.max(),
        "ABC alone": len(alone.runs),
        "plain": len(plain.runs),
        "emulated": len(emulated.runs),
        "emulated / plain": len(emulated.runs) / len(plain.runs),
    }


def main() -> None:
    seeds = range(1, 6)
    for lowered, title in ((False, "At the starting threshold"), (True, "At a threshold of 1")):
        table = pd.DataFrame(each(one, [(seed, lowered) for seed in seeds]), index=seeds)
        table.loc["median"] = table.median()
        show(title, table)


if __name__ == "__main__":
    main()
