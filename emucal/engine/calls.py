"""Each kind of call, from the user's arguments to what is stored of it and the stage to run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from emucal.emulators.misfit import without_huge
from emucal.engine import arguments
from emucal.engine.pilot import is_pilot, pilot_positions
from emucal.errors import ProblemError
from emucal.inference import stages
from emucal.inference.kernel import Tolerance
from emucal.inference.posterior import checked_tolerance
from emucal.matching import ensemble
from emucal.matching.plain import plain_waves
from emucal.matching.region import Region
from emucal.matching.waves import emulated_waves
from emucal.problem.problem import Problem
from emucal.problem.stage import Stage, State
from emucal.problem.validation import flag, number, whole
from emucal.search.optimize import optimize as search_stage

# Raise one whenever the stage's working state changes its shape or its meaning. A call that began
# under another version keeps its runs, which the stage sees as `History.inherited`.
_VERSIONS = {
    "calibrate": 4,
    "emulated waves": 3,
    "plain waves": 1,
    "ensemble_size": 1,
    "guided": 4,
    "rejection": 1,
    "smc": 1,
    "mcmc": 1,
    "optimize": 1,
}


@dataclass(frozen=True)
class Task:
    """A call that is checked and not yet stored. `key` and `options` are those of its `Call`."""

    key: State
    options: State
    stage: Stage


def stage_version(key: State) -> int:
    if key["call"] == "history_match":
        return _VERSIONS["emulated waves" if key["emulator"] else "plain waves"]
    return _VERSIONS[key["method"] if key["call"] == "abc" else key["call"]]


def calibrate(
    problem: Problem, budget: int, tolerance: Tolerance, summaries: str | None, start: Any = None
) -> Task:
    tolerance = checked_tolerance(tolerance)
    options = {"budget": arguments.budget(problem.space, budget), "tolerance": tolerance}
    key = {"call": "calibrate", "learned": arguments.summaries(problem, summaries)}
    position = (pilot_positions if is_pilot(start) else arguments.start)(problem.space, start)
    return Task(key, options, calibration_stage(key, options, position))


def calibration_stage(key: State, options: State, start: np.ndarray | None = None) -> Stage:
    tolerance, learned = options["tolerance"], key["learned"]
    return _emulating(partial(stages.calibrate, tolerance=tolerance, learned=learned, start=start))


def _emulating(stage: Stage) -> Stage:
    """A stage that fits emulators must not see a run that blew up."""
    return lambda past: stage(replace(past, measured=without_huge(past.problem, past.measured)))


def history_match(
    problem: Problem,
    budget: int,
    emulator: bool,
    cutoff: float,
    discrepancy: str | None,
    replicates: int | None,
    points: int | None,
    pairwise: bool,
) -> Task:
    budget, cutoff = arguments.budget(problem.space, budget), number(cutoff, "`cutoff`", least=0.1)
    key = {"call": "history_match", "emulator": flag(emulator, "emulator"), "cutoff": cutoff}
    if not emulator:
        plain = arguments.plain(problem, budget, cutoff, discrepancy, replicates, points, pairwise)
        return Task(key | asdict(plain), {"budget": budget}, partial(plain_waves, options=plain))
    if pairwise or (discrepancy, replicates, points) != (None, None, None):
        raise ProblemError(
            "`discrepancy`, `replicates`, `ensemble_points` and `pairwise` are options of "
            "plain history matching. Add emulator=False."
        )
    return Task(key, {"budget": budget}, _emulating(partial(emulated_waves, cutoff=cutoff)))


def ensemble_size(problem: Problem, budget: int, points: int, pairwise: bool) -> Task:
    points = whole(points, "`ensemble_points`", least=1)
    budget = whole(budget, "`budget`", least=20 * points, most=arguments.MAX_BUDGET)
    pairwise = arguments.pairwise(problem, pairwise)
    key = {"call": "ensemble_size", "points": points, "pairwise": pairwise}
    stage = partial(ensemble.ensemble_size, points=points, pairwise=pairwise)
    return Task(key, {"budget": budget}, stage)


def abc(
    problem: Problem,
    budget: int,
    region: Region | None,
    method: str,
    tolerance: Tolerance,
    threshold: float | str | None = None,
    summaries: str | None = None,
) -> Task:
    tolerance, nroy = checked_tolerance(tolerance), arguments.nroy(problem.space, region)
    method, limits = arguments.method(method, nroy), arguments.threshold(problem, threshold, nroy)
    if limits is not None:
        if tolerance not in ("auto", 0):
            raise ProblemError("Give a `threshold` or a `tolerance`, not both.")
        tolerance = 0.0
    learned = arguments.summaries(problem, summaries)
    kernel: State = {"tolerance": tolerance, "threshold": limits}
    key = {"call": "abc", "method": method, "region": region and region._origin, "learned": learned}
    if method == "mcmc":  # a chain follows its kernel; other samplers' runs can be weighed by any
        key |= kernel
    stage = partial(stages.abc, nroy=nroy, method=method, learned=learned, **kernel)
    return Task(
        key, {"budget": arguments.budget(problem.space, budget), **kernel}, _emulating(stage)
    )


def optimize(
    problem: Problem,
    budget: int,
    method: str,
    start: Any,
    weights: Mapping[str, float] | None,
    replicates: int | tuple[int, int],
    precision: float,
) -> Task:
    budget = arguments.budget(problem.space, budget)
    search = arguments.search(problem, budget, method, start, weights, replicates, precision)
    origin = start._origin if isinstance(start, Region) else search.start
    key = {"call": "optimize", "method": method, **asdict(search.objective)}
    key["start"] = origin.tolist() if isinstance(origin, np.ndarray) else origin
    return Task(key, {"budget": budget}, partial(search_stage, search=search))
