"""Sugarscape on the published map: its variances, and 1,000 runs on ten seeds beside brute force.

    python -m experiments.sugarscape [FIRST_SEED]

The first call spends about two minutes on brute force. Later calls read experiments/cache/.
"""

import hashlib
import sys
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import emucal as ec
from experiments.common import each, reference_data, show
from models.sugarscape.model import Simulator, make_simulator

BUDGET = 1000
REPLICATES = 1600  # at each point, for brute force
OBSERVED = 66
CACHE = Path(__file__).with_name("cache")
PARAMETERS = {"metabolism": ec.Integer(1, 4), "vision": ec.Integer(1, 16)}
POINTS = pd.MultiIndex.from_product([range(1, 5), range(1, 17)], names=list(PARAMETERS))
RIDGES = {"(3, 1-4)": list(product([3], range(1, 5))), "(4, 4-8)": list(product([4], range(4, 9)))}
# "Independent" is another implementation of the same rules; "published" is McCulloch et al. (2022).
FIGURES = pd.DataFrame(
    [[84.6, 12.6, 13.0], [85.3, 12.3, 12.05], [68.6, 17.3, 18.34], [66.5, 19.1, np.nan]],
    pd.MultiIndex.from_tuples([(1, 1), (2, 10), (4, 7), (4, 6)], names=list(PARAMETERS)),
    ["independent mean", "independent variance", "published variance"],
)


def simulator() -> Simulator:
    return make_simulator(reference_data("sugar_map.txt"))


def populations(point: tuple[int, int], replicates: int = REPLICATES) -> list[int]:
    simulate, params = simulator(), dict(zip(PARAMETERS, point, strict=True))
    first = POINTS.get_loc(point) * replicates  # no two points share a seed
    return [simulate(params, first + i)["population"] for i in range(replicates)]


def brute_force() -> pd.DataFrame:
    """The population in every replicate, with a row for each point of the prior."""
    # The model is known by what it returns, so that editing a comment costs no runs.
    key = hashlib.sha256(repr([populations(point, 1) for point in POINTS]).encode())
    path = CACHE / f"sugarscape-{REPLICATES}-{key.hexdigest()[:12]}.csv"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        partial = path.with_suffix(".partial")
        pd.DataFrame(each(populations, POINTS), POINTS).to_csv(partial)
        partial.replace(path)
    return pd.read_csv(path, index_col=list(PARAMETERS))


def one(seed: int) -> tuple[dict[str, Any], pd.Series]:
    targets = {"population": ec.Value(OBSERVED)}
    study = ec.Study(simulator(), PARAMETERS, targets, seed=seed, progress=False)
    posterior = study.calibrate(BUDGET).posterior
    weighted = posterior.particles.assign(mass=posterior.weights)
    mass = weighted.groupby(list(PARAMETERS))["mass"].sum().reindex(POINTS, fill_value=0)
    return {"runs": len(study.runs), "tolerance": posterior.tolerance, "ess": posterior.ess}, mass


def on_ridges(mass: pd.Series) -> dict[str, float]:
    return {name: mass.loc[points].sum() for name, points in RIDGES.items()}


def total_variation(mass: Any, exact: pd.Series) -> float:
    """Of one distribution, or its mean over rows of them."""
    return float(np.abs(np.asarray(mass) - exact.to_numpy()).sum(axis=-1).mean() / 2)


def by_chance(ess: float, exact: pd.Series) -> float:
    """The mean total variation of so many independent draws from the exact posterior."""
    draws = round(ess)
    return total_variation(np.random.default_rng(0).multinomial(draws, exact, 1000) / draws, exact)


def main(first: int = 1) -> None:
    runs, seeds = brute_force(), range(first, first + 10)
    measured = runs.loc[FIGURES.index].agg(["mean", "var"], axis=1)
    show(f"The population in {REPLICATES:,} runs a point", measured.join(FIGURES))

    matches = (runs == OBSERVED).sum(axis=1)
    exact = matches / matches.sum()
    title = f"The exact posterior: {matches.sum():,} matches in {runs.size:,} runs"
    show(title, exact.unstack().round(3))

    rows, masses = zip(*each(one, seeds), strict=True)
    for row, mass in zip(rows, masses, strict=True):
        row.update(on_ridges(mass), tv=total_variation(mass, exact))
        row["tv by chance"] = by_chance(row["ess"], exact)
    table, pooled = pd.DataFrame(rows, pd.Index(seeds, name="seed")), sum(masses) / len(masses)
    show("Each seed: the mass on each ridge, and total variation from brute force", table, 3)
    beside = {
        "brute force": on_ridges(exact),
        "pooled seeds": {**on_ridges(pooled), "tv": total_variation(pooled, exact)},
    }
    show("Over the seeds", pd.DataFrame(beside).T, 3)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
