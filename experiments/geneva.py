"""Covasim on real data: the canton of Geneva's daily cases and deaths in the spring of 2020.

    python -m experiments.covasim geneva

The data are used as they are in the file, as Counts, so the simulator returns expected counts. But
an agent stands for up to 50 people, and most days of a good run have no death at all. So each
output is averaged over the days around it, and given a small background.

There is no exact posterior: after 300 runs, two thirds of fresh runs at posterior draws should be
within a factor of 2 of both observed totals.
"""

from collections.abc import Mapping
from typing import Any

import covasim as cv
import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

import emucal as ec
from experiments.common import reference_data, show

AGENTS, PEOPLE = 10_000, 500_000
LEAD, DAYS = 7, 76  # the model starts on 18 February, a week before the data
BUDGET, FRESH_RUNS = 300, 30
OUTPUTS = {"cases": ("new_diagnoses", 2), "deaths": ("new_deaths", 4)}  # and the average's sd
BACKGROUND = 0.05  # a day
PARAMETERS = {
    "beta": ec.Real(0.01, 0.05),  # the chance of infection at a contact
    "infected": ec.Real(5, 200, log=True),  # on the first day
    "first_day": ec.Real(15, 30),  # of a cut in transmission: 4 to 19 March
    "first_cut": ec.Real(0.2, 1),  # the share of transmission that it leaves
    "second_day": ec.Real(31, 50),  # 20 March to 8 April
    "second_cut": ec.Real(0.05, 1),  # the share that it leaves of what the first one left
    "testing": ec.Real(0.005, 0.2, log=True),  # the daily chance of a test, given symptoms
    "fatality": ec.Real(0.3, 4, log=True),  # relative to Covasim's own
    "critical_days": ec.Real(3, 14),  # from critical care to death
}


def simulate(params: Mapping[str, float], seed: int) -> dict[str, np.ndarray]:
    days = [round(params["first_day"]), round(params["second_day"])]
    left = np.cumprod([params["first_cut"], params["second_cut"]])
    sim = cv.Sim(
        pop_size=AGENTS,
        pop_scale=PEOPLE / AGENTS,
        rescale=True,
        pop_type="hybrid",
        pop_infected=round(params["infected"]),
        n_days=LEAD + DAYS - 1,  # day 0 counts too
        beta=params["beta"],
        rel_death_prob=params["fatality"],
        interventions=[cv.change_beta(days, left), cv.test_prob(symp_prob=params["testing"])],
        rand_seed=seed,
        verbose=0,
    )
    sim["dur"]["crit2die"]["par1"] = params["critical_days"]
    sim.run()
    return {
        name: gaussian_filter1d(np.array(sim.results[key].values, float), days)[LEAD:] + BACKGROUND
        for name, (key, days) in OUTPUTS.items()
    }


def counts() -> pd.DataFrame:
    return pd.read_csv(reference_data("real/geneva.csv"))[list(OUTPUTS)]


def study(**options: Any) -> ec.Study:
    targets = {
        name: ec.Counts(y.to_numpy(), dispersion=ec.Real(0.1, 1000, log=True))
        for name, y in counts().items()
    }
    return ec.Study(simulate, PARAMETERS, targets, **options)


def judge(study: ec.Study, budget: int, fresh_runs: int) -> None:
    """Calibrate, and print the result, what the study says of it, and how fresh runs do."""
    posterior = study.calibrate(budget).posterior
    show(f"Geneva after {budget} runs, with an ESS of {posterior.ess:.0f}", posterior.summary())
    show("The dispersions", posterior.errors())
    if hasattr(ec.Study, "verdict"):
        print(f"\nVerdict, {study.verdict.tone}: {study.verdict.headline}\n{study.verdict.reason}")
    for finding in study.diagnose():
        print(f"\n{finding.kind}: {finding}")
    draws = posterior.sample(fresh_runs).to_dict("records")
    totals = pd.DataFrame(pd.DataFrame(simulate(p, seed)).sum() for seed, p in enumerate(draws))
    ratios = totals / counts().sum()
    near = ((ratios >= 0.5) & (ratios <= 2)).all(axis=1)
    show("Fresh runs' totals, over the observed ones", ratios.quantile([0, 0.1, 0.5, 0.9, 1]), 3)
    print(f"\n{near.sum()} of {fresh_runs} ({near.mean():.0%}) are within a factor of 2 on both.")
