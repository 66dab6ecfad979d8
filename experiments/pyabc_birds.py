"""Birds at 3,000 runs and tolerance 0, on ten seeds, beside pyABC's SMC.

    python -m experiments.pyabc_birds [pyabc]

With the argument `pyabc`, only that half is run. Its results are kept in experiments/cache/.

pyABC is given every doubt. It is never cut off: each seed goes on until its population at
epsilon 0 is complete, over budget or under, and is scored on the runs that it made. Its population
size and quantile are the best of a trial on other seeds, which is not charged to it. "Recycled"
credits it also with the exact matches in its earlier populations, which it does not return.
"""

import json
import logging
import sys
from itertools import product
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from experiments.accuracy.birds import BIRDS
from experiments.accuracy.problem import CACHE
from experiments.common import BIRDS_PARAMETERS, BIRDS_TARGETS, agreement, birds, each, show
from models.birds.model import simulate

BUDGET, SEEDS = 3000, range(1, 11)
POPULATIONS, QUANTILES, TRIAL_SEEDS = (40, 60, 90), (0.3, 0.5), range(101, 104)
OVERSHOOT = 1.5  # a setting is eligible if its median seed ends within this many budgets
RATE, RECYCLED = "ess per 1,000", "recycled per 1,000"
INSTALL = """This script needs pyABC. Install it apart, so that no pinned package moves:
    pip install --target FOLDER -c constraints.txt pyabc==0.13.0
    PYTHONPATH=FOLDER python -m experiments.pyabc_birds"""


def distance(outputs: dict[str, float], _observed: dict[str, float]) -> float:
    """Euclidean, over the gaps to the intervals in units of their widths: 0 for a match."""
    gaps = [
        max(target.low - outputs[name], outputs[name] - target.high, 0) / (target.high - target.low)
        for name, target in BIRDS_TARGETS.items()
    ]
    return float(np.linalg.norm(gaps))


def effective(weights: Any) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum()) if len(weights) else 0.0


def run_pyabc(population: int, quantile: float, seed: int) -> dict[str, Any]:
    try:
        import pyabc  # type: ignore[import-not-found]
    except ModuleNotFoundError:
        raise SystemExit(INSTALL) from None
    logging.getLogger("ABC").setLevel(logging.WARNING)
    np.random.seed(seed)  # noqa: NPY002 (pyABC draws from the global state)
    rng, runs = np.random.default_rng(seed), 0

    def model(params: dict[str, float]) -> dict[str, float]:
        nonlocal runs
        runs += 1
        return simulate(params, int(rng.integers(2**31)))

    priors = {n: pyabc.RV("uniform", p.low, p.high - p.low) for n, p in BIRDS_PARAMETERS.items()}
    smc = pyabc.ABCSMC(
        model,
        pyabc.Distribution(**priors),
        distance,
        population_size=population,
        eps=pyabc.QuantileEpsilon(alpha=quantile),
        sampler=pyabc.SingleCoreSampler(),
    )
    with TemporaryDirectory() as folder:
        smc.new(f"sqlite:///{folder}/birds.db", dict.fromkeys(BIRDS_TARGETS, 0.0))
        history = smc.run(minimum_epsilon=0)
        particles, weights = history.get_distribution()
        populations = [history.get_weighted_distances(t) for t in range(history.max_t + 1)]
    assert not populations[-1]["distance"].any(), "pyABC stopped above epsilon 0"
    recycled = sum(effective(each_one.query("distance == 0")["w"]) for each_one in populations)
    return {
        "row": {**score(runs, effective(weights)), RECYCLED: 1000 * recycled / runs},
        "particles": particles.assign(weight=weights).to_dict("list"),
    }


def cached_pyabc(population: int, quantile: float, seed: int) -> dict[str, Any]:
    path = CACHE / f"pyabc-birds-{population}-{quantile}-{seed}.json"
    if not path.exists():
        result = json.dumps(run_pyabc(population, quantile, seed))
        CACHE.mkdir(exist_ok=True)
        path.write_text(result)
    return json.loads(path.read_text())


def best_settings() -> tuple[int, float]:
    trial = pd.DataFrame(
        {
            settings: pd.DataFrame(cached_pyabc(*settings, s)["row"] for s in TRIAL_SEEDS).median()
            for settings in product(POPULATIONS, QUANTILES)
        }
    ).T.rename_axis(["population", "quantile"])
    show(f"pyABC's trial: medians of {len(TRIAL_SEEDS)} other seeds", trial)
    population, quantile = trial.loc[trial["runs"] <= OVERSHOOT * BUDGET, RATE].idxmax()
    return int(population), float(quantile)


def run_emucal(seed: int) -> tuple[dict[str, float], Any]:
    study = birds(seed)
    posterior = study.calibrate(BUDGET, tolerance=0).posterior
    return score(len(study.runs), posterior.ess), posterior


def score(runs: int, ess: float) -> dict[str, float]:
    return {"runs": runs, "ess": ess, RATE: 1000 * ess / runs}


def medians(title: str, rows: Any) -> pd.Series:
    table = pd.DataFrame(rows, index=pd.Index(SEEDS, name="seed"))
    show(title, pd.concat([table, table.agg(["median"])]))
    return table.median()


def pooled(samples: list[pd.DataFrame]) -> pd.Series:
    """Moments and 95% intervals, with each sample counted by its effective size."""
    weights = np.concatenate([s["weight"] * effective(s["weight"]) for s in samples])
    statistics = {}
    for name in BIRDS_PARAMETERS:
        x = np.concatenate([sample[name] for sample in samples])
        statistics[name, "mean"] = np.average(x, weights=weights)
        statistics[name, "sd"] = np.sqrt(np.cov(x, aweights=weights))
        for level in (0.025, 0.975):
            at = np.quantile(x, level, weights=weights, method="inverted_cdf")
            statistics[name, f"{level:.1%}"] = at
    return pd.Series(statistics, dtype=float)


def main(only: str = "") -> None:
    if only not in ("", "pyabc"):
        raise SystemExit(__doc__)
    settings, exact = best_settings(), BIRDS.exact()
    results = [cached_pyabc(*settings, seed) for seed in SEEDS]
    title = "pyABC, with a population of {} and the quantile {}".format(*settings)
    theirs = medians(title, [result["row"] for result in results])
    samples = {
        "reference": [exact.assign(weight=1 / len(exact))],
        "pyABC": [pd.DataFrame(result["particles"]) for result in results],
    }
    if not only:
        rows, posteriors = zip(*each(run_emucal, SEEDS), strict=True)
        ours = medians("emucal", rows)[RATE]
        print(f"\nRatio of medians: {ours / theirs[RATE]:.2f} (target: at least 3)")
        print(f"With pyABC's earlier matches recycled: {ours / theirs[RECYCLED]:.2f}")
        show("emucal beside brute force, in standard errors", agreement(list(posteriors), exact))
        samples["emucal"] = [p.particles.assign(weight=p.weights) for p in posteriors]
    show("Pooled posteriors", pd.DataFrame({name: pooled(s) for name, s in samples.items()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
