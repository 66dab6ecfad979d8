"""Birds at 1,000 runs and tolerance 0, on ten seeds, beside brute force.

python -m experiments.birds [FIRST_SEED]
"""

import sys
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import emucal as ec
from experiments.accuracy.birds import BIRDS
from experiments.common import BIRDS_PARAMETERS, BIRDS_TARGETS, agreement, each, show, timed
from models.birds.model import simulate

BUDGET = 1000


def one(seed: int) -> tuple[dict[str, Any], ec.Posterior]:
    with TemporaryDirectory() as folder:
        path = f"{folder}/birds.emucal"
        study = ec.Study(
            simulate, BIRDS_PARAMETERS, BIRDS_TARGETS, path=path, seed=seed, progress=False
        )
        result, seconds = timed(study, lambda: study.calibrate(BUDGET, tolerance=0))
        row = {
            "runs": len(study.runs),
            "ess": result.posterior.ess,
            "volume": result.region.volume,
            "kept": result.region.contains(BIRDS.exact()).mean(),
            "ms a run": 1000 * seconds / BUDGET,
        }
    return row, result.posterior


def main(first: int = 1) -> None:
    exact, seeds = BIRDS.exact(), range(first, first + 10)
    rows, posteriors = zip(*each(one, seeds), strict=True)
    table = pd.DataFrame(rows, index=pd.Index(seeds, name="seed"))
    show("Each seed", table)
    show("Over the seeds", table.agg(["min", "median", "mean", "max"]))
    show(f"Pooled, beside {len(exact):,} brute-force matches", agreement(list(posteriors), exact))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
