"""Do the 95% intervals from 200 runs hold the truth 95% of the time?

    python -m experiments.accuracy.twins [TRUTHS] [MODEL ...]

Each truth is drawn from the prior, and one run at it is the observation. The models are `smooth`,
`birds` and `rough`. A study that ends in NoMatch counts as a miss. There are 100 truths unless
stated, which gives each share a standard error of about 2%.
"""

import argparse
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

import emucal as ec
from experiments.accuracy.problem import Params, from_unit, values
from experiments.common import BIRDS_PARAMETERS, each, show
from models.birds.model import simulate as birds

BUDGET = 200
CUBE = dict.fromkeys("abc", ec.Real(0, 1))


def smooth(params: Params, seed: int) -> dict[str, float]:
    a, b, c = (params[name] for name in "abc")
    centres = [a + b**2, np.exp(b - c), np.sin(2 * c) + a * b, (1 + c) / (1 + a)]
    outputs = np.random.default_rng(seed).normal(centres, 0.04 + 0.04 * a)
    return {f"y{i}": float(y) for i, y in enumerate(outputs)}


def rough(params: Params, seed: int) -> dict[str, float]:
    """Steps, a saw-tooth and a chequerboard, under noise that has no variance."""
    a, b, c = (params[name] for name in "abc")
    centres = [
        np.floor(4 * a) / 4 + 0.3 * b,
        b + 0.4 * (3 * c % 1),
        c + 0.5 * ((int(3 * a) + int(3 * b)) % 2),
        a - c + (a + b > 1),
    ]
    outputs = centres + 0.04 * np.random.default_rng(seed).standard_t(1.5, len(centres))
    return {f"y{i}": float(y) for i, y in enumerate(outputs)}


MODELS = {"smooth": (smooth, CUBE), "birds": (birds, BIRDS_PARAMETERS), "rough": (rough, CUBE)}


def one(case: tuple[int, str]) -> list[dict[str, Any]]:
    """A row for each parameter."""
    index, model = case
    simulate, parameters = MODELS[model]
    rng = np.random.default_rng([2**31, index])
    truth = from_unit(parameters, rng.random((1, len(parameters)))).iloc[0]
    targets = values(simulate(truth.to_dict(), int(rng.integers(2**31))))
    study = ec.Study(simulate, parameters, targets, seed=index, progress=False)
    try:
        summary = study.calibrate(BUDGET).posterior.summary().loc[truth.index]
    except ec.NoMatch:
        summary = pd.DataFrame(np.nan, truth.index, ["2.5%", "97.5%"])
    low, high = summary["2.5%"], summary["97.5%"]
    warned = any(finding.kind in ("unreliable", "poor_fit") for finding in study.diagnose())
    covered = truth.between(low, high)
    print(model, index, f"covered {covered.sum()} of {len(truth)}", "warned" * warned, flush=True)
    return [
        {
            "model": model,
            "parameter": name,
            "covered": covered[name],
            "width": (high[name] - low[name]) / (prior.high - prior.low),
            "warned": warned,
            "no match": np.isnan(low[name]),
        }
        for name, prior in parameters.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("truths", nargs="?", type=int, default=100)
    parser.add_argument("models", nargs="*", help=", ".join(MODELS))
    args = parser.parse_args()
    if unknown := set(args.models) - set(MODELS):
        parser.error(f"no such model: {', '.join(sorted(unknown))}")
    cases = product(range(args.truths), args.models or MODELS)
    rows = pd.DataFrame([row for rows in each(one, cases) for row in rows])
    table = rows.groupby(["model", "parameter"], sort=False).mean().sort_index()
    table.insert(1, "se", np.sqrt(table["covered"] * (1 - table["covered"]) / args.truths))
    show(f"Shares of {args.truths} truths; the width is a share of the prior's", table, 3)
    show("Covered, over all parameters", rows.groupby("model")["covered"].mean(), 3)


if __name__ == "__main__":
    main()
