"""Do the 95% intervals hold the truth 95% of the time?

    python -m experiments.accuracy.twins [TRUTHS] [MODEL ...] [--budget 200]

Each truth is drawn from the prior, and one run at it is the observation. The models are `smooth`,
`birds`, `rough`, `wide`, or any of many.py. A study that ends in NoMatch counts as a miss.
There are 100 truths unless stated, which gives each share a standard error of about 2%.
"""

import argparse
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import emucal as ec
from experiments.accuracy import many
from experiments.accuracy.problem import Params, Problem, from_unit
from experiments.common import BIRDS_PARAMETERS, each, show
from models.birds.model import simulate as birds

WARNINGS = ("unreliable", "poor_fit", "unconverged")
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


def wide(params: Params, seed: int) -> dict[str, np.ndarray]:
    """Ten weeks of reports of an epidemic among 1,000 people, which may fizzle or take them all."""
    rng, reports = np.random.default_rng(seed), np.zeros(10, int)
    susceptible, infectious = 990, 10
    for day in range(70):
        infected = rng.binomial(susceptible, -np.expm1(-params["beta"] * infectious / 1000))
        recovered = rng.binomial(infectious, params["gamma"])
        susceptible, infectious = susceptible - infected, infectious + infected - recovered
        reports[day // 7] += rng.binomial(infected, params["report"])
    return {"cases": reports}


MODELS = {
    "smooth": (smooth, CUBE),
    "birds": (birds, BIRDS_PARAMETERS),
    "rough": (rough, CUBE),
    "wide": (
        wide,
        {"beta": ec.Real(0.05, 1), "gamma": ec.Real(0.02, 0.5), "report": ec.Real(0.1, 1)},
    ),
}


class Twin(NamedTuple):
    model: str
    budget: int
    number: int  # decides the truth, the observation and the study's seed


def stated(model: str, number: int) -> tuple[Problem, pd.Series]:
    """The problem and its truth. It has no exact draws."""
    if model in many.MODELS:
        problem = many.MODELS[model].twin(model, number + 1, within=1)
        return problem, problem.truth
    simulate, parameters = MODELS[model]
    rng = np.random.default_rng([2**31, number])
    truth = from_unit(parameters, rng.random((1, len(parameters)))).iloc[0]
    seen = simulate(truth.to_dict(), int(rng.integers(2**31)))
    targets = {name: ec.Series(y) if np.ndim(y) else ec.Value(float(y)) for name, y in seen.items()}
    return Problem(model, parameters, simulate, targets, lambda _: pd.DataFrame()), truth


def one(twin: Twin) -> list[dict[str, Any]]:
    """A row for each parameter. A study with no posterior covers nothing."""
    problem, truth = stated(twin.model, twin.number)
    study, failure = problem.study(twin.number), None
    summary, kinds = pd.DataFrame(np.nan, truth.index, ["2.5%", "97.5%"]), set()
    try:
        summary = study.calibrate(twin.budget).posterior.summary().loc[truth.index]
        kinds = {finding.kind for finding in study.diagnose()}
    except Exception as error:  # counted, never dropped
        failure = error
    low, high = summary["2.5%"], summary["97.5%"]
    warned, no_match = bool(kinds & set(WARNINGS)), isinstance(failure, ec.NoMatch)
    covered = truth.between(low, high)
    notes = f"{failure!r:.200}" if failure else " ".join(sorted(kinds))
    print(*twin, f"covered {covered.sum()} of {len(truth)}", notes, flush=True)
    return [
        twin._asdict()
        | {
            "parameter": name,
            "covered": covered[name],
            "width": (high[name] - low[name]) / (prior.high - prior.low),
            "warned": warned,
            "no match": no_match,
            "crashed": failure is not None and not no_match,
        }
        for name, prior in problem.parameters.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("truths", nargs="?", type=int, default=100)
    parser.add_argument("models", nargs="*", help=", ".join(MODELS))
    parser.add_argument("--budget", type=int, default=200)
    args = parser.parse_args()
    if unknown := set(args.models) - {*MODELS, *many.MODELS}:
        parser.error(f"no such model: {', '.join(sorted(unknown))}")
    twins = [
        Twin(model, args.budget, number)
        for number, model in product(range(args.truths), args.models or MODELS)
    ]
    rows = pd.DataFrame([row for rows in each(one, twins) for row in rows])
    table = rows.drop(columns=["budget", "number"]).groupby(["model", "parameter"]).mean()
    table.insert(1, "se", np.sqrt(table["covered"] * (1 - table["covered"]) / args.truths))
    show(f"Shares of {args.truths} truths; the width is a share of the prior's", table, 3)
    show("Covered, over all parameters", rows.groupby("model")["covered"].mean(), 3)
    studies = rows.drop_duplicates(["model", "number"]).groupby("model")
    show("Studies with no posterior", studies[["no match", "crashed"]].sum())


if __name__ == "__main__":
    main()
