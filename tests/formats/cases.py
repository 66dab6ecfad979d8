"""A small study for each kind of call, and the figures that must never change once it is stored.

The stored studies know `Model` and `doubled` by their source, so leave those as they are.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

import emucal as ec


class Model:
    """Counts its runs, and is interrupted in the run after `last`."""

    def __init__(self, last=None):
        self.last, self.made = last, 0

    def __call__(self, params, seed):
        if self.made == self.last:
            raise KeyboardInterrupt
        self.made += 1
        x, b, rng = params["x"], params.get("b", 0.0), np.random.default_rng(seed)
        if b > 0.85:
            raise RuntimeError("too large")
        path = x * np.arange(1, 4) + b + rng.normal(0, 0.05) + rng.normal(0, 0.05, 3)
        return {"y": round(x + rng.normal(0, 0.05), 4), "path": path.round(3), "exact": x**2 + b}


def doubled(params, seed):
    doubled.made += 1
    return {"z": 2 * params["x"] + np.random.default_rng(seed).normal(0, 0.1)}


doubled.made = 0

LINE = {"parameters": {"x": ec.Real(0, 1)}, "targets": {"y": ec.Value(0.5, sd=0.05)}}
FAR = LINE | {"targets": {"y": ec.Value(5, sd=0.05)}}
# A joint test, a deterministic emulator, and runs that fail.
PLANE = {
    "parameters": {"x": ec.Real(0, 1), "b": ec.Real(0, 1)},
    "targets": {"path": ec.Series([0.8, 1.3, 1.8], sd=0.05), "exact": ec.Interval(0.4, 0.7)},
}
CELLS = LINE | {"parameters": {"x": ec.Integer(-3, 4)}, "targets": {"y": ec.Value(1, sd=0.4)}}
# A region too small to be found by rejection.
NEEDLE = LINE | {"targets": {"exact": ec.Value(0.25, sd=0.0002)}}


def calibrate(study):
    result = study.calibrate(50)
    return [result.region, result.posterior, result.posterior.at(1), result.posterior.adjusted()]


def no_match(study):
    try:
        study.calibrate(90)
    except ec.NoMatch as error:
        return [str(error), list(error.targets)]


def samplers(study, region=None, methods=("guided", "rejection", "smc", "mcmc")):
    return [study.abc(40, region=region, method=method) for method in methods]


def in_emulated(*methods):
    def calls(study):
        region = study.history_match(30)
        return [region, *samplers(study, region, methods)]

    return calls


def in_plain(*methods):
    def calls(study):
        region = study.history_match(50, emulator=False, discrepancy="spread", replicates=3)
        return [region, *samplers(study, region, methods)]

    return calls


def in_calibrated(study):
    region = study.calibrate(30).region
    return [study.abc(20, region=region, method="rejection"), study.optimize(20, start=region)]


def thresholds(study):
    region = study.history_match(60, emulator=False, discrepancy="spread", replicates=4)
    return [
        region,
        study.abc(30, region=region, method="rejection", threshold="published"),
        study.abc(30, method="guided", threshold=0.1),
    ]


def optimize(study):
    region = study.history_match(30)
    return [study.optimize(25, start=start) for start in (None, {"x": 0.2}, region)]


def predict(study):
    posterior = study.abc(40)
    return [
        study.predict(doubled, 8, name="twice", posterior=each)
        for each in (posterior, posterior.at(1), posterior.adjusted())
    ]


def add_runs(study):
    x = np.linspace(0.05, 0.95, 12)
    study.add_runs(pd.DataFrame({"x": x, "y": x + 0.04 * np.cos(40 * x)}))
    return [study.calibrate(30).posterior]


def ask_and_tell(study):
    model = Model()
    while requests := study.ask(30):
        for request in requests:
            study.tell(request.id, model(request.params, request.seed))
    return [study.result.region, study.result.posterior]


def foreign_region(study, other):
    region = other.history_match(30)
    return [study.abc(30, region=region, method="rejection"), study.optimize(20, start=region)]


FINISHED = {
    "calibrate": (LINE, calibrate),
    "calibrate-tolerance": (LINE, lambda s: [s.calibrate(40, tolerance=0.5).posterior]),
    "calibrate-no-match": (FAR, no_match),
    "history-match": (PLANE, lambda s: [s.history_match(60, cutoff=2.5)]),
    "history-match-needle": (NEEDLE, lambda s: [s.history_match(30)]),
    "history-match-cells": (CELLS, lambda s: [s.history_match(60, emulator=False)]),
    "ensemble-size": (LINE, lambda s: [s.ensemble_size(90)]),
    "abc": (LINE, samplers),
    "abc-emulated-1": (LINE, in_emulated("guided", "rejection")),
    "abc-emulated-2": (LINE, in_emulated("smc", "mcmc")),
    "abc-plain-1": (LINE, in_plain("guided", "rejection")),
    "abc-plain-2": (LINE, in_plain("smc", "mcmc")),
    "abc-calibrated": (LINE, in_calibrated),
    "abc-threshold": (LINE, thresholds),
    "optimize": (LINE, optimize),
    "predict": (LINE, predict),
    "add-runs": (LINE, add_runs),
    "ask-and-tell": (LINE, ask_and_tell),
}
FOREIGN = "foreign-region"  # whose region is that of the study "optimize"

# The runs that are made before the cut, the budget, and the call.
CUT = {
    "cut-calibrate-first-wave": (5, 80, lambda s, n: s.calibrate(n).posterior),
    "cut-calibrate-waves": (17, 80, lambda s, n: s.calibrate(n).posterior),
    "cut-calibrate-rounds": (48, 80, lambda s, n: s.calibrate(n).posterior),
    "cut-calibrate-last": (78, 80, lambda s, n: s.calibrate(n).posterior),
    "cut-guided": (24, 60, lambda s, n: s.abc(n, method="guided")),
    "cut-guided-last": (58, 60, lambda s, n: s.abc(n, method="guided")),
    "cut-history-match": (24, 60, lambda s, n: s.history_match(n)),
    "cut-plain": (33, 80, lambda s, n: s.history_match(n, emulator=False)),
    "cut-rejection": (20, 60, lambda s, n: s.abc(n, method="rejection")),
    "cut-smc": (17, 40, lambda s, n: s.abc(n, method="smc")),
    "cut-mcmc": (41, 60, lambda s, n: s.abc(n, method="mcmc")),
    "cut-optimize": (13, 40, lambda s, n: s.optimize(n)),
    "cut-ensemble-size": (35, 90, lambda s, n: s.ensemble_size(n)),
}


def study(problem, path, model):
    return ec.Study(model, **problem, path=path, progress=False)


def cut_off(name, path):
    last, budget, call = CUT[name]
    with suppress(KeyboardInterrupt):
        call(study(LINE, path, Model(last)), budget)


def figures(result):
    """What a user can read from a result, as plain data."""
    if isinstance(result, list):
        return [figures(each) for each in result]
    if isinstance(result, ec.Region):
        points = pd.DataFrame({"x": np.linspace(0.2, 0.7, 11), "b": np.linspace(0.9, -0.1, 11)})
        draws = result.sample(200)
        if draws["x"].dtype.kind == "i":
            points["x"] = np.arange(-5, 6)
        points = pd.concat([points[draws.columns], draws[:4]])
        return {
            "volume": result.volume,
            "stop_reason": result.stop_reason,
            "waves": _table(result.waves),
            "implausibility": result.implausibility(points).tolist(),
            "contains": result.contains(points).tolist(),
            "sample": _table(draws[:4]),
        }
    if isinstance(result, ec.Posterior):
        return {
            "ess": result.ess,
            "tolerance": result.tolerance,
            "threshold": result.threshold,
            "runs": result.particles.index.tolist(),
            "weights": result.weights.tolist(),
            "summary": _table(result.summary()),
            "sample": _table(result.sample(4)),
        }
    if isinstance(result, ec.Fit):
        return [result.params, result.error, result.runs, _table(result.history)]
    if hasattr(result, "failures"):
        return [result.outputs.index.tolist(), _table(result.summary())]
    return result


def state(opened):
    """What a study shows without a call."""
    status = opened.status
    return {
        "runs": len(opened.runs),
        "status": [status.stage, status.used, status.budget],
        "volume": opened.region and opened.region.volume,
        "variance_terms": _table(opened.variance_terms()),
    }


def _table(frame):
    return {str(name): column.tolist() for name, column in frame.items()}
