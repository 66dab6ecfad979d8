"""The twin study of McCulloch et al. (2022) on birds: can known parameters be found again?

    python -m experiments.twins [TRUTHS]

The truths are a Latin hypercube, and each target is the range of ten runs at the truth.
"""

import sys
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

import emucal as ec
from experiments.common import BIRDS_PARAMETERS, birds, each, show
from models.birds.model import simulate

BUDGET = 500


def emulated(study: ec.Study) -> ec.Posterior:
    return study.calibrate(BUDGET).posterior


def plain(study: ec.Study) -> ec.Posterior:
    region = study.history_match(BUDGET // 2, emulator=False)
    return study.abc(BUDGET - len(study.runs), region=region, method="rejection")


def abc_alone(study: ec.Study) -> ec.Posterior:
    return study.abc(BUDGET, method="rejection")


def one(case: tuple[int, dict[str, float]]) -> list[dict[str, Any]]:
    index, truth = case
    runs = pd.DataFrame([simulate(truth, 10 * index + i) for i in range(10)])
    targets = {name: ec.Interval(column.min(), column.max()) for name, column in runs.items()}
    rows = []
    for path in (abc_alone, plain, emulated):
        study = birds(index, targets)
        try:
            posterior = path(study)
        except ec.NoMatch as error:  # counted as a miss, never dropped
            print(f"Truth {index}, {path.__name__}: {error}")
            posterior = None
        for name, value in truth.items():
            row = {"path": path.__name__, "parameter": name, "covered": False}
            if posterior is not None:
                mean, low, high = posterior.summary().loc[name, ["mean", "2.5%", "97.5%"]]
                row |= {"covered": low <= value <= high, "error": abs(mean - value)}
                row |= {"width": high - low, "ess": posterior.ess, "tolerance": posterior.tolerance}
            rows.append(row | {"runs": len(study.runs), "no match": posterior is None})
    return rows


def main(truths: int = 100) -> None:
    low, high = np.array([[prior.low, prior.high] for prior in BIRDS_PARAMETERS.values()]).T
    design = qmc.scale(qmc.LatinHypercube(2, rng=0).random(truths), low, high)
    cases = enumerate(pd.DataFrame(design, columns=list(BIRDS_PARAMETERS)).to_dict("records"))
    table = pd.DataFrame([row for rows in each(one, cases) for row in rows])
    show(f"Means over {truths} truths", table.groupby(["parameter", "path"], sort=False).mean())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
