"""Writes the stored study of the current format: `python tests/formats/write.py`.

Run it once, when a format version is new. A released version's file is never written again.
"""

import gzip
import json
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import stats

import emucal as ec
from emucal.runs.database import FORMAT_VERSION

PARAMETERS = {"x": stats.norm(0.5, 0.3), "c": ec.Choice(["up", "down"])}
TARGETS = {
    "path": ec.Series(0.5 * np.arange(14), sd=1, discrepancy=0.5, correlation=3),
    "last": ec.Interval(4, np.inf),
    "start": ec.Distance([0, 0.5], "rmse", threshold=0.6),
}


def simulate(params, seed):
    if seed % 15 == 0:
        raise RuntimeError("unlucky")
    path = params["x"] * np.arange(14) + np.random.default_rng(seed).normal(0, 0.3, 14)
    path = path.round(2) + 0.5 * (params["c"] == "up")
    return {"path": path, "last": path[-1], "start": path[:2]}


def figures(study):
    """Every kind of call, and numbers from its result. On a stored study this makes no run."""
    result = study.calibrate(50)
    plain = study.history_match(30, emulator=False)
    points = pd.DataFrame({"x": [0.1, 0.5, 0.6], "c": ["up", "down", "up"]})
    posteriors = [
        result.posterior,
        study.abc(25, region=plain, method="smc"),
        study.abc(40, method="mcmc"),
    ]
    fit = study.optimize(25)
    return [
        len(study.runs),
        *(r.volume for r in (result.region, plain)),
        *result.region.implausibility(points),
        *plain.implausibility(points),
        *(x for p in posteriors for x in (p.ess, p.tolerance, *p.summary()["mean"])),
        fit.params["x"],
        fit.error,
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with TemporaryDirectory() as folder:
        path = Path(folder) / "study.emucal"
        study = ec.Study(simulate, PARAMETERS, TARGETS, path=path, progress=False)
        expected = figures(study)
        stored = Path(__file__).with_name(f"version-{FORMAT_VERSION}.emucal.gz")
        with stored.open("xb") as file:
            file.write(gzip.compress(path.read_bytes(), mtime=0))
    stored.with_name(f"version-{FORMAT_VERSION}.json").write_text(json.dumps(expected) + "\n")
