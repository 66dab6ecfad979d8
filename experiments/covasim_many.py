"""Someone else's model with many parameters: Covasim, as a twin, on three weekly series.

    pip install covasim
    python -m experiments.covasim_many [--seed N] [--path FILE] [--report FILE]

The truth is drawn from the middle of the prior. After 500 runs, the 95% intervals should hold at
least 85% of its 18 values, and the report should name those that the data do not inform.
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

import covasim as cv
import numpy as np

import emucal as ec
from experiments.accuracy.problem import from_unit
from experiments.common import show, timed

AGENTS, WEEKS, BUDGET = 10_000, 11, 500
OUTPUTS = {"diagnoses": "new_diagnoses", "admissions": "new_severe", "deaths": "new_deaths"}
FACTORS = ("rel_symp_prob", "rel_severe_prob", "rel_crit_prob", "rel_death_prob")
DURATIONS = ("exp2inf", "inf2sym", "sym2sev", "mild2rec", "crit2die")  # in days
PARAMETERS = {
    "beta": ec.Real(0.01, 0.04, log=True),
    "infected": ec.Real(20, 200, log=True),
    "lockdown_day": ec.Real(20, 40),
    "lockdown": ec.Real(0.2, 0.9),  # the share of transmission that it leaves
    "reopening": ec.Real(0.3, 1),  # the same, from day 55
    "testing": ec.Real(0.02, 0.4, log=True),
    "screening": ec.Real(0.0005, 0.02, log=True),  # the daily chance of a test without symptoms
    "asymp_factor": ec.Real(0.3, 1),
    "school": ec.Real(0.2, 1),  # the weight of a contact there
    "rel_symp_prob": ec.Real(0.6, 1.1),
    "rel_severe_prob": ec.Real(0.5, 3, log=True),
    "rel_crit_prob": ec.Real(0.7, 2, log=True),
    "rel_death_prob": ec.Real(0.7, 2, log=True),
    "exp2inf": ec.Real(3, 6),
    "inf2sym": ec.Real(0.5, 2.5),
    "sym2sev": ec.Real(4, 10),
    "mild2rec": ec.Real(6, 11),
    "crit2die": ec.Real(4, 14),
}


def simulate(params: Mapping[str, float], seed: int) -> dict[str, np.ndarray]:
    days, left = [round(params["lockdown_day"]), 55], [params["lockdown"], params["reopening"]]
    sim = cv.Sim(
        pop_size=AGENTS,
        pop_type="hybrid",
        pop_infected=round(params["infected"]),
        n_days=7 * WEEKS - 1,  # day 0 counts too
        interventions=[
            cv.change_beta(days, left),
            cv.test_prob(symp_prob=params["testing"], asymp_prob=params["screening"]),
        ],
        rand_seed=seed,
        verbose=0,
        **{name: params[name] for name in ("beta", "asymp_factor", *FACTORS)},
    )
    sim["beta_layer"]["s"] = params["school"]
    for name in DURATIONS:
        sim["dur"][name]["par1"] = params[name]
    sim.run()
    return {n: np.reshape(sim.results[key].values, (WEEKS, 7)).sum(1) for n, key in OUTPUTS.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1, help="of the truth and of the study")
    parser.add_argument("--path", type=Path, help="store the study there, and resume it")
    parser.add_argument("--report", type=Path, help="write the HTML report there")
    args = parser.parse_args()
    middle = np.random.default_rng(args.seed).uniform(0.1, 0.9, (1, len(PARAMETERS)))
    truth = from_unit(PARAMETERS, middle).iloc[0]
    targets = {name: ec.Series(y) for name, y in simulate(truth.to_dict(), args.seed).items()}
    study = ec.Study(simulate, PARAMETERS, targets, path=args.path, seed=args.seed)
    result, seconds = timed(study, lambda: study.calibrate(BUDGET))
    summary = result.posterior.summary().assign(truth=truth)
    summary["covered"] = summary["truth"].between(summary["2.5%"], summary["97.5%"])
    show(f"ESS {result.posterior.ess:.0f}, and {seconds:.0f} s outside the model", summary)
    print(f"\n{summary['covered'].sum()} of {len(summary)} truths are covered.")
    print(f"Verdict, {study.verdict.tone}: {study.verdict.headline}")
    for finding in study.diagnose():
        print(f"\n{finding.kind}: {finding}")
    if args.report:
        study.report(args.report)


if __name__ == "__main__":
    main()
