"""The birds posterior by brute force: run the whole prior and keep the runs that match.

    python -m experiments.birds_reference

The first call takes about 12 minutes on one core. Later calls read experiments/cache/.
"""

import hashlib
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

from models.birds import model

RUNS = 1_000_000
CACHE = Path(__file__).with_name("cache")
STUDY = tomllib.loads(Path(model.__file__).with_name("study.toml").read_text(encoding="utf-8"))


def reference(runs: int = RUNS, cache: Path = CACHE) -> pd.DataFrame:
    """Equally weighted draws of `scouting` and `survival` from the exact posterior.

    They are the matches among `runs` runs of the prior, indexed by the seed of the run.
    """
    # A changed model or problem must not be judged against old matches. The model is known by
    # what it returns, so that editing a comment does not cost a million runs.
    probes = [model.simulate({"scouting": 0.2, "survival": 0.978}, seed) for seed in range(10)]
    key = hashlib.sha256(repr((probes, STUDY["parameters"], STUDY["targets"])).encode())
    path = cache / f"birds-{runs}-{key.hexdigest()[:12]}.csv"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        _matches(runs).to_csv(partial)
        partial.replace(path)
    return pd.read_csv(path, index_col="seed")


def _matches(runs: int) -> pd.DataFrame:
    names, targets = list(STUDY["parameters"]), STUDY["targets"]
    low, high = ([prior[end] for prior in STUDY["parameters"].values()] for end in ("low", "high"))
    # Seeded outside the runs' own range, so that no run shares the design's random stream.
    design = np.random.default_rng(2**31).uniform(low, high, size=(runs, len(names)))
    seeds = []
    for seed, point in enumerate(design):
        outputs = model.simulate(dict(zip(names, point, strict=True)), seed)
        if all(ends["low"] <= outputs[name] <= ends["high"] for name, ends in targets.items()):
            seeds.append(seed)
    return pd.DataFrame(design[seeds], columns=names, index=pd.Index(seeds, name="seed"))


def main() -> None:
    matches = reference()
    print(f"{len(matches):,} matches in {RUNS:,} runs ({len(matches) / RUNS:.3%})")
    print(matches.describe(percentiles=[0.025, 0.5, 0.975]).round(4))


if __name__ == "__main__":
    main()
