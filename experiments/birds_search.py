"""Birds at 300 runs: what a search gives, beside what `calibrate` gives.

    python -m experiments.birds_search

A point is judged by 1,000 further runs at it, which no method's budget pays for.
"""

from typing import Any

import numpy as np
import pandas as pd

from experiments.accuracy.birds import BIRDS
from experiments.common import BIRDS_TARGETS, birds, each, show
from models.birds.model import simulate

BUDGET = 300


def chance_of_a_match(params: dict[str, float]) -> float:
    runs = pd.DataFrame([simulate(params, seed) for seed in range(1000)])
    inside = [runs[name].between(t.low, t.high) for name, t in BIRDS_TARGETS.items()]
    return float(np.all(inside, axis=0).mean())


def one(seed: int) -> dict[tuple[str, int], dict[str, Any]]:
    rows = {}
    for method in ("annealing", "cma-es"):
        study = birds(seed)
        fit = study.optimize(BUDGET, method=method)
        rows[method, seed] = {"runs": len(study.runs), **fit.params}
        rows[method, seed]["chance of a match"] = chance_of_a_match(fit.params)
    result = birds(seed).calibrate(BUDGET)
    summary = result.posterior.summary()
    rows["calibrate", seed] = {
        "runs": BUDGET,
        **summary["50%"],
        "chance of a match": chance_of_a_match(summary["50%"].to_dict()),
        **{
            f"{name} {end}": summary.loc[name, end]
            for name in summary.index
            for end in ("2.5%", "97.5%")
        },
        "ess": result.posterior.ess,
        "tolerance": result.posterior.tolerance,
        "volume": result.region.volume,
        "kept": result.region.contains(BIRDS.exact()).mean(),
    }
    return rows


def main() -> None:
    table = pd.DataFrame({k: v for rows in each(one, range(1, 11)) for k, v in rows.items()}).T
    show("Each seed", table.sort_index().dropna(axis=1))
    show("Over the seeds", table.groupby(level=0).agg(["min", "median", "max"]).T.dropna(how="all"))


if __name__ == "__main__":
    main()
