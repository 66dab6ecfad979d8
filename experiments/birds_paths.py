"""Birds at 3,000 runs in all: emulated matching beside plain matching.

    python -m experiments.birds_paths [SEEDS]

The first path has the defaults. The others have tolerance 0, which is exact.
"""

import sys
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import emucal as ec
from experiments.accuracy.birds import BIRDS
from experiments.accuracy.measure import error
from experiments.common import birds, each, show

BUDGET = 3000
PICTURE = Path(__file__).parent.parent / "docs" / "birds-waves.png"


def one(seed: int) -> dict[str, tuple[ec.Region, ec.Posterior, int]]:
    paths = {}
    for name, tolerance in (("emulated", "auto"), ("emulated, tolerance 0", 0)):
        study = birds(seed)
        result = study.calibrate(BUDGET, tolerance=tolerance)
        paths[name] = (result.region, result.posterior, len(study.runs))
    for method in ("rejection", "smc"):
        study = birds(seed)
        region = study.history_match(BUDGET // 2, emulator=False)
        posterior = study.abc(BUDGET - len(study.runs), region=region, method=method, tolerance=0)
        paths[f"plain, {method}"] = (region, posterior, len(study.runs))
    return paths


def waves(seed: int) -> dict[str, pd.DataFrame]:
    """Each kind of wave left to stop by itself."""
    kinds = {"emulated": True, "plain": False}
    return {k: birds(seed).history_match(BUDGET, emulator=on).waves for k, on in kinds.items()}


def plot(tables: list[dict[str, pd.DataFrame]]) -> None:
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for kind, colour in (("emulated", "#0072B2"), ("plain", "#D55E00")):
        for table in (each_seed[kind] for each_seed in tables):
            runs, volume = [0, *table["runs"].cumsum()], [1, *table["volume"]]
            (line,) = axes.plot(runs, volume, "o-", color=colour, alpha=0.6, ms=3, lw=1)
        line.set_label(f"{kind} waves")
    axes.set(xlabel="runs", ylabel="region, as a share of the prior", ylim=(0, 1.03))
    axes.legend(frameon=False)
    figure.savefig(PICTURE, dpi=110)


def main(count: int = 5) -> None:
    exact, seeds = BIRDS.exact(), range(1, count + 1)
    results = each(one, seeds)
    rows: dict[Any, Any] = {
        (path, seed): {
            "runs": runs,
            "in waves": region.waves["runs"].sum(),
            "volume": region.volume,
            "kept": region.contains(exact).mean(),
            "ess": posterior.ess,
            "error": error(posterior.particles, posterior.weights, exact),
        }
        for seed, paths in zip(seeds, results, strict=True)
        for path, (region, posterior, runs) in paths.items()
    }
    table = pd.DataFrame(rows).T.sort_index()
    show("Each seed", table)
    show("Medians", table.groupby(level=0).median())
    show("Worst", table.groupby(level=0)[["kept", "ess"]].min())
    plot(each(waves, seeds))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
