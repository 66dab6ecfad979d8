"""Twins whose errors last ten steps: do the intervals cover, and is a missing correlation found?

    python -m experiments.lasting [TRUTHS] [--budget 100]

Each truth is drawn from the prior, and has 100 points with errors of sd 1. Half of the studies are
told that size, and half infer it.
"""

import argparse
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import emucal as ec
from experiments.accuracy.measured import LENGTH, SIZE, TREND, correlation, flow
from experiments.accuracy.problem import from_unit
from experiments.common import each, show

# How long the errors last, and the correlation that the target is given.
ARMS = {"lasting, inferred": (10, LENGTH), "lasting, ignored": (10, 0), "independent": (1e-3, 0)}


def one(case: tuple[int, str, int]) -> dict[str, Any]:
    number, arm, budget = case
    rng, (length, stated) = np.random.default_rng([2**29, number]), ARMS[arm]
    truth = from_unit(TREND, rng.random((1, len(TREND)))).iloc[0]
    seen = rng.multivariate_normal(flow(truth, 2**29 + number)["y"], correlation(length))
    target = ec.Series(seen, discrepancy=SIZE if number % 2 else 1, correlation=stated)
    study = ec.Study(flow, TREND, {"y": target}, seed=number, progress=False)
    try:
        summary = study.calibrate(budget).posterior.summary()
        covered = truth.between(summary["2.5%"], summary["97.5%"]).mean()
    except ec.NoMatch:
        covered = 0.0
    kinds = {finding.kind for finding in study.diagnose()}
    print(number, arm, f"{covered:.2f}", *sorted(kinds), flush=True)
    found = {kind: kind in kinds for kind in ("correlated_errors", "poor_fit", "conflict")}
    return {"arm": arm, "covered": covered} | found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("truths", nargs="?", type=int, default=40)
    parser.add_argument("--budget", type=int, default=100)
    args = parser.parse_args()
    rows = pd.DataFrame(each(one, product(range(args.truths), ARMS, [args.budget])))
    show(f"Shares of {args.truths} twins", rows.groupby("arm", sort=False).mean(), 3)
