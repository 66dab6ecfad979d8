"""The tolerance's unit. Every sampler measures it by one fit, so a tolerance means one thing."""

import numpy as np

from emucal.emulators.emulator_set import EmulatorSet, fit_emulators
from emucal.emulators.scale import tolerance_scale
from emucal.matching.region import NROY
from emucal.matching.rules import WaveRule
from emucal.matching.waves import training_runs
from emucal.problem.covariance import Scale
from emucal.problem.stage import History

_WORTH_A_REFIT = 0.15  # the share of its own runs that a fit must rule out


def measure_scale(history: History, nroy: NROY, fits: int = 1) -> Scale:
    problem, emulators = history.problem, nested_emulators(history, nroy, fits)[-1]
    region = problem.space.features(nroy.population.points[:300])
    return tolerance_scale(problem, emulators, history.measured, region)


def nested_emulators(history: History, nroy: NROY, fits: int) -> list[EmulatorSet]:
    """Far runs spoil a fit near the match, so each is made within the outer cutoff of the last."""
    space, runs = history.problem.space, history.measured
    if history.cache.get("nested", (None,))[0] == (key := (len(runs), fits)):
        return history.cache["nested"][1]
    outer, found = np.minimum(nroy.rule.outer_score(space, runs.positions), 1e300), []
    while True:
        training = training_runs(space, runs, outer)
        found.append(fit_emulators(history.problem, training).with_floor(runs))
        if len(found) == fits or space.large:
            break
        newest = WaveRule.of(found[-1:]).outer_score(space, runs.positions)
        if np.mean(newest[np.searchsorted(runs.ids, training.ids)] > 1) <= _WORTH_A_REFIT:
            break
        outer = np.maximum(outer, newest)
    history.cache["nested"] = key, found
    return found
