"""The epidemic at 1,000 runs: only the product of its two parameters can be learnt.

python -m experiments.epidemic [SEEDS]
"""

import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import emucal as ec
from experiments.common import each, show
from models.epidemic import model

BUDGET = 1000
STUDY = tomllib.loads(Path(model.__file__).with_name("study.toml").read_text(encoding="utf-8"))


def one(seed: int) -> dict[str, float]:
    priors = {name: ec.Real(**prior) for name, prior in STUDY["parameters"].items()}
    targets = {name: ec.Series(**target) for name, target in STUDY["targets"].items()}
    result = ec.Study(model.simulate, priors, targets, seed=seed, progress=False).calibrate(BUDGET)
    posterior = result.posterior
    particles, weights = posterior.particles, posterior.weights
    product = particles["contact_rate"] * particles["infection_probability"]
    low, high = np.quantile(product, [0.025, 0.975], weights=weights, method="inverted_cdf")
    # Along the ridge, from 0.6 / 0.8 to 5, the log of the contact rate is uniform.
    along = np.histogram(particles["contact_rate"], np.geomspace(0.75, 5, 5), weights=weights)[0]
    return {
        "product from": low,
        "product to": high,
        **{f"quarter {i + 1}": mass for i, mass in enumerate(along)},
        "ess": posterior.ess,
        "tolerance": posterior.tolerance,
        "volume": result.region.volume,
    }


def main(seeds: int = 10) -> None:
    index = range(1, seeds + 1)
    show("Each seed", pd.DataFrame(each(one, index), index=index), 3)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
