"""The stages behind `Study.abc` and `Study.calibrate`."""

from dataclasses import replace

import numpy as np

from emucal.errors import ProblemError
from emucal.inference.guided import guided, refined
from emucal.inference.kernel import Tolerance
from emucal.inference.mcmc import mcmc
from emucal.inference.pool import Sample, hopeless
from emucal.inference.posterior import weigh
from emucal.inference.rejection import rejection
from emucal.inference.smc import smc
from emucal.matching.region import Match
from emucal.matching.waves import emulated_waves
from emucal.problem.stage import Done, History, Plan
from emucal.problem.state import from_state, to_state

SAMPLERS = {"guided": guided, "rejection": rejection, "smc": smc, "mcmc": mcmc}


def abc(
    history: History,
    match: Match,
    method: str,
    tolerance: Tolerance,
    threshold: list[float] | None = None,
    learned: bool = False,
) -> Plan | Done:
    step = _sample(history, match, method, tolerance, threshold, learned)
    if isinstance(step, Done) and match.waves:
        step.state["region"] = to_state(match)
    return step


def calibrate(
    history: History, tolerance: Tolerance, learned: bool = False, start: np.ndarray | None = None
) -> Plan | Done:
    """Waves on at most half the budget, then guided ABC on the rest."""
    rounds = history.staged("abc")
    if rounds:
        region = rounds[0].state["region"]
    else:
        step = hopeless(history, tolerance) or emulated_waves(history, 3.0, start, before_abc=True)
        if isinstance(step, Plan) or "no_match" in step.state:
            return step
        if history.left <= 0:
            raise ProblemError(f"The waves took {history.used} runs; ABC needs a larger budget.")
        region = step.state["region"]
    match = history.remember("region", from_state, Match, region)

    step = _sample(history, match, "guided", tolerance, None, learned)
    if isinstance(step, Plan):
        return step if rounds else replace(step, state=step.state | {"region": region})
    if "posterior" in step.state:
        sample = from_state(Sample, step.state["posterior"])
        particles, _ = weigh(history.problem, history.evidence, sample)
        match = refined(history, match, particles, sample.tolerance)
    return Done(step.state | {"region": to_state(match)}, match.population.volume, step.ess)


def _sample(
    history: History,
    match: Match,
    method: str,
    tolerance: Tolerance,
    threshold: list[float] | None,
    learned: bool,
) -> Plan | Done:
    history = replace(history, problem=history.problem.within(threshold).with_summaries(learned))
    step = hopeless(history, tolerance) or SAMPLERS[method](history, match, tolerance)
    if "posterior" in step.state:
        step.state["posterior"]["threshold"] = threshold
    return replace(step, volume=match.population.volume)
