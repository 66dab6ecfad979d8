"""Six sbibm tasks at 1,000 runs, observations 1 to 3, by the published two-sample test (C2ST).

    python -m experiments.sbibm [TASK ...]

0.5 is perfect. It takes about 25 minutes of one core.
"""

import sys

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold, cross_val_score
from sklearn.neural_network import MLPClassifier

from experiments.accuracy.measure import error
from experiments.common import each, reference_data, show
from experiments.sbibm_tasks import TASKS, study

BUDGET = 1000


def c2st(draws: pd.DataFrame, reference: pd.DataFrame) -> float:
    x = ((pd.concat([reference, draws]) - reference.mean()) / reference.std()).to_numpy("float32")
    labels = np.arange(len(x)) < len(reference)
    network = MLPClassifier((10 * x.shape[1],) * 2, max_iter=10_000, random_state=1)
    return cross_val_score(network, x, labels, cv=KFold(5, shuffle=True, random_state=1)).mean()


def one(case: tuple[str, int]) -> dict[str, float]:
    task, number = case
    folder = reference_data(f"sbibm/{task}/{number}")
    result = study(task, pd.read_csv(folder / "observation.csv").to_numpy()[0], number).calibrate(
        BUDGET
    )
    posterior = result.posterior
    reference = pd.read_csv(folder / "reference_posterior_samples.csv.bz2")
    reference.columns = posterior.particles.columns
    row = {
        "confirmed": c2st(posterior.sample(10_000), reference),
        "error": error(posterior.particles, posterior.weights, reference),
        "kept": result.region.contains(reference).mean(),
        "volume": result.region.volume,
        "tolerance": posterior.tolerance,
    }
    print(*case, *(f"{name} {value:.3f}" for name, value in row.items()), flush=True)
    return row


def main(*tasks: str) -> None:
    published = pd.read_csv(reference_data("sbibm/published_c2st.csv")).query(f"runs == {BUDGET}")
    scores = published.groupby(["task", "algorithm"])["c2st"].mean().unstack()
    cases = pd.MultiIndex.from_product([tasks or TASKS, (1, 2, 3)], names=["task", "observation"])
    table = pd.DataFrame(each(one, cases), index=cases)
    means = table.groupby("task", sort=False).mean()
    means["least kept"] = table["kept"].groupby("task").min()
    means["SMC-ABC"] = scores["SMC-ABC"]
    means["best neural"] = scores.filter(regex="N[LPR]E").min(axis=1)
    show("Means over the observations", means, 3)


if __name__ == "__main__":
    main(*sys.argv[1:])
