"""The RISC farm model, from its recorded runs: the published figures, and the default method.

python -m experiments.risc
"""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

import emucal as ec
from experiments.common import each, reference_data, show
from models.risc import model

PARAMETERS = {name: ec.Choice([False, True]) for name in model.SWITCHES}


def study(simulator: Any, seed: int = 0) -> ec.Study:
    observed = model.read_runs(reference_data("risc_runs.csv")).observation()
    targets = {name: ec.Distance(observed[name], "mase") for name in model.OUTPUTS}
    return ec.Study(simulator, PARAMETERS, targets, seed=seed, progress=False)


def variances(runs: Any) -> pd.DataFrame:
    rows = []
    for variant in model.VARIANTS:
        replicates = [runs.run(variant, i) for i in range(1, 101)]
        series = {name: [run[name] for run in replicates] for name in model.OUTPUTS}
        rows.append({n: ec.metrics.ensemble_variance(s, "mase") for n, s in series.items()})
    table, switches = pd.DataFrame(rows), pd.DataFrame(model.VARIANTS)
    four = table[switches["succession"].astype(bool) & switches["leisure"].astype(bool)]
    return pd.DataFrame({"all 16": table.mean(), "succession and leisure": four.mean()}).T.round(3)


def published(runs: Any) -> pd.DataFrame:
    made: Counter[tuple[bool, ...]] = Counter()

    def in_recorded_order(params: dict[str, bool], seed: int) -> dict[str, Any]:
        """The paper scores replicate 1, and takes its variances from 1 to 100."""
        made[tuple(params.values())] += 1
        return runs.run(params, made[tuple(params.values())])

    region = study(in_recorded_order).history_match(
        1600,
        emulator=False,
        discrepancy="spread",
        replicates=100,
        ensemble_points=16,
        pairwise=True,
    )
    return region.waves.assign(variants=16 * region.waves["volume"])


def default(seed: int) -> dict[str, float]:
    simulator = model.make_simulator(reference_data("risc_runs.csv"))
    posterior = study(simulator, seed).calibrate(200).posterior
    true = (posterior.particles == pd.Series(model.TRUTH)).all(axis=1).to_numpy()
    others = posterior.particles[~true].assign(mass=posterior.weights[~true])
    masses = others.groupby(list(PARAMETERS))["mass"].sum()
    mass = float(np.sum(posterior.weights[true]))
    return {"rank of the truth": 1 + (masses > mass).sum(), "its mass": mass, "ess": posterior.ess}


def main() -> None:
    runs = model.read_runs(reference_data("risc_runs.csv"))
    show("Pairwise ensemble variance", variances(runs))
    show("The published procedure, from 16 variants", published(runs)[["runs", "variants"]])
    show("calibrate(200)", pd.DataFrame(each(default, range(1, 11)), index=range(1, 11)))


if __name__ == "__main__":
    main()
