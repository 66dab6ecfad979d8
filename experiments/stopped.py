"""A study that is stopped early, beside one whose budget was just those runs.

python -m experiments.stopped [SEEDS] [PROBLEM ...]
"""

import argparse
import warnings
from itertools import product
from typing import Any

import pandas as pd

import emucal as ec
from experiments.accuracy.measure import error
from experiments.accuracy.trial import PROBLEMS
from experiments.common import each, show

BUDGET, STOPS = 300, (100, 170, 250)


def one(case: tuple[str, int]) -> list[dict[str, Any]]:
    name, seed = case
    problem, rows = PROBLEMS[name], []
    warnings.filterwarnings("ignore", "This posterior is provisional")

    def score(posterior: ec.Posterior) -> float:
        exact = problem.scaled(problem.exact())
        return error(problem.scaled(posterior.particles), posterior.weights, exact)

    study = ec.Study(None, problem.parameters, problem.targets, seed=seed)
    for stop in STOPS:
        while left := stop - len(study.runs):
            for run in study.ask(BUDGET, left):
                study.tell(run.id, problem.simulate(run.params, run.seed))
        so_far = study.calibrate(BUDGET, time_limit=0).posterior
        whole = problem.study(seed).calibrate(stop).posterior
        row = {"stopped": score(so_far), "that budget": score(whole), "confirmed": so_far.confirmed}
        print(*case, stop, *(f"{key} {value:.3g}" for key, value in row.items()), flush=True)
        rows.append({"problem": name, "runs": stop} | row)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("seeds", nargs="?", type=int, default=3)
    parser.add_argument("problems", nargs="*", default=["stated", "ridge", "epidemic", "lynx"])
    args = parser.parse_args()
    found = each(one, product(args.problems, range(1, args.seeds + 1)))
    table = pd.DataFrame([row for rows in found for row in rows])
    table = table.groupby(["problem", "runs"]).median()
    show("Median errors", table.assign(ratio=table["stopped"] / table["that budget"]), 3)
