"""The housing market on the São Paulo index: direct and two-level search, at 300 runs each.

python -m experiments.housing [REPEATS [REPEATS_OF_CALIBRATE]]

Every winner is judged alike, by its mean error over fresh runs outside the budget. The published
figures are from the paper's own model and priors, so they are a guide and no like-for-like test.
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import emucal as ec
from emucal.search import fit_modes
from experiments.common import each, reference_data, show
from models.housing.model import simulate, start_from

BUDGET = 300
FRESH = 20
PARAMETERS = {
    "price0": ec.Real(10, 200),
    "wtp": ec.Real(0, 0.3),
    "savings": ec.Real(50, 500),
    "profit_margin": ec.Real(0, 1),
    "lower_price": ec.Real(0, 1),
    "no_sell": ec.Integer(1, 12),
}
SEARCHES = [
    (route, method) for route in ("direct", "two-level") for method in ("cma-es", "metropolis")
]
# RMSE as mean (sd) over 130 calibrations, for the paper's two search methods.
PUBLISHED = pd.DataFrame(
    {"direct": ["28.86 (16.24)", "16.81 (10.07)"], "two-level": ["20.35 (9.36)", "9.77 (1.13)"]},
    index=["first method", "second method"],
).T


def best_particle(study: ec.Study, index: np.ndarray) -> dict[str, Any]:
    particles = study.calibrate(BUDGET).posterior.particles
    errors = study.runs.outputs.loc[particles.index, "price"].map(
        lambda x: ec.metrics.rmse(x, index)
    )
    return particles.loc[errors.idxmin()].to_dict()


def one(case: tuple[str, str, int, np.ndarray, dict[str, float]]) -> dict[str, Any]:
    route, method, seed, index, start = case
    warnings.filterwarnings("ignore", "The best point is on a bound")
    # So simple a market cannot follow a real index exactly, which `calibrate` must be told.
    # One discrepancy for all points leaves the searches' error the plain RMSE.
    target = ec.Series(index, discrepancy=5, correlation=12)
    study = ec.Study(simulate, PARAMETERS, {"price": target}, seed=seed, progress=False)
    if route == "calibrate":
        params = best_particle(study, index)
    else:
        begin = start if route == "two-level" else None
        params = study.optimize(BUDGET, method=method, start=begin).params
    seeds = np.random.default_rng(seed).integers(2**31, size=FRESH)
    fresh = [simulate(params, int(each_seed))["price"] for each_seed in seeds]
    return {
        "route": route,
        "method": method,
        "rmse": np.mean([ec.metrics.rmse(run, index) for run in fresh]),
        "frechet": np.mean([ec.metrics.frechet(run, index) for run in fresh]),
        "runs": len(study.runs),
    }


def main(repeats: int = 130, calibrations: int = 30) -> None:
    index = pd.read_csv(reference_data("fipezap_sao_paulo.csv"))["index"].to_numpy()
    start = start_from(fit_modes(index)[0])
    cases = [(*search, seed) for search in SEARCHES for seed in range(repeats)]
    cases += [("calibrate", "best particle", seed) for seed in range(calibrations)]
    table = pd.DataFrame(each(one, [(*case, index, start) for case in cases]))
    spread = ["mean", "std"]
    summary = table.groupby(["route", "method"], sort=False).agg(
        {"rmse": ["count", *spread], "frechet": spread, "runs": "mean"}
    )
    show("The two-level start", pd.Series(start))
    show("Ours (target: two-level RMSE at most 9.8, with an sd of at most 1.2)", summary)
    show("Published RMSE, mean (sd)", PUBLISHED)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
