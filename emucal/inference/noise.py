"""The tolerance's unit, for the samplers that are not guided.

They measure the noise with the same fit as guided ABC, so that a tolerance means one thing in all.
The fit has no say in where they propose.
"""

import numpy as np

from emucal.emulators.bank import fit_bank
from emucal.emulators.scale import tolerance_scale
from emucal.matching.region import Match
from emucal.matching.waves import training_runs
from emucal.problem.covariance import Scale
from emucal.problem.stage import History


def measure_scale(history: History, match: Match) -> Scale:
    problem, space, runs = history.problem, history.problem.space, history.evidence
    firm = np.minimum(match.rule.firm_score(space, runs.positions), 1e300)
    bank = fit_bank(problem, training_runs(space, runs, firm))
    return tolerance_scale(problem, bank, runs, space.features(match.population.points[:300]))[0]
