"""Birds at 3,000 runs in all and tolerance 0: emulated matching beside plain matching.

python -m experiments.birds_paths
"""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import emucal as ec
from experiments.birds_reference import reference
from experiments.common import agreement, birds, each, show

BUDGET = 3000
PICTURE = Path(__file__).parent.parent / "docs" / "birds-waves.png"


def one(seed: int) -> dict[str, tuple[ec.Region, ec.Posterior, int]]:
    study = birds(seed)
    result = study.calibrate(BUDGET, tolerance=0)
    paths = {"emulated": (result.region, result.posterior, len(study.runs))}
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


def main() -> None:
    exact, seeds = reference(), range(1, 11)
    results = each(one, seeds)
    rows: dict[Any, Any] = {
        (path, seed): {
            "runs": runs,
            "in waves": region.waves["runs"].sum(),
            "volume": region.volume,
            "kept": region.contains(exact).mean(),
            "ess": posterior.ess,
        }
        for seed, paths in zip(seeds, results, strict=True)
        for path, (region, posterior, runs) in paths.items()
    }
    table = pd.DataFrame(rows).T.sort_index()
    show("Each seed", table)
    show("Medians", table.groupby(level=0).median())
    show("Worst", table.groupby(level=0)[["kept", "ess"]].min())
    largest = {p: agreement([r[p][1] for r in results], exact)["z"].abs().max() for p in results[0]}
    show("Largest |z| of the pooled posterior against brute force", pd.Series(largest))
    plot(each(waves, seeds))


if __name__ == "__main__":
    main()
