"""Birds at 1,000 runs and tolerance 0, on twenty seeds and two sets of intervals.

python -m experiments.birds [FIRST_SEED]
"""

import sys
from functools import partial
from tempfile import TemporaryDirectory
from typing import Any

import pandas as pd

import emucal as ec
from experiments.accuracy.birds import BIRDS, BIRDS_OTHER
from experiments.accuracy.problem import Problem
from experiments.common import BIRDS_PARAMETERS, agreement, each, show, timed
from models.birds.model import simulate

BUDGET = 1000


def one(problem: Problem, seed: int) -> tuple[dict[str, Any], ec.Posterior]:
    with TemporaryDirectory() as folder:
        path = f"{folder}/birds.emucal"
        study = ec.Study(
            simulate, BIRDS_PARAMETERS, problem.targets, path=path, seed=seed, progress=False
        )
        result, seconds = timed(study, lambda: study.calibrate(BUDGET, tolerance=0))
        row = {
            "runs": len(study.runs),
            "ess": result.posterior.ess,
            "volume": result.region.volume,
            "kept": result.region.contains(problem.exact()).mean(),
            "ms a run": 1000 * seconds / BUDGET,
        }
    return row, result.posterior


def main(first: int = 21) -> None:
    for problem in (BIRDS, BIRDS_OTHER):
        exact, seeds = problem.exact(), range(first, first + 20)
        rows, posteriors = zip(*each(partial(one, problem), seeds), strict=True)
        table = pd.DataFrame(rows, index=pd.Index(seeds, name="seed"))
        show(f"{problem.name}, by seed", table)
        show("Over the seeds", table.agg(["min", "median", "mean", "max"]))
        show(f"Pooled, beside {len(exact):,} exact draws", agreement(list(posteriors), exact))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
