"""Predictions: runs of other functions, *scenarios*, at draws from a posterior.

Paired scenarios make one call, whose runs go pair by pair and, within a pair, by sorted name. A
pair's particle and seed depend on neither the budget nor the scenarios, so a later call can copy
the runs of any scenario that it shares with this one.
"""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from emucal.engine import arguments
from emucal.engine.driver import Driver
from emucal.engine.engine import Engine, Update
from emucal.engine.failures import FIRST_FEW, FailureStreak, details
from emucal.engine.faults import FaultChecked, run_one
from emucal.engine.prediction import Prediction, Scenarios, prediction
from emucal.engine.replay import same_scenario
from emucal.engine.results import latest_posterior
from emucal.errors import ProblemError, SimulatorError
from emucal.inference.posterior import Posterior
from emucal.inference.proposal import systematic
from emucal.problem.stage import State
from emucal.problem.stage_names import SCENARIO
from emucal.problem.validation import whole
from emucal.progress import Status
from emucal.runs.execute import Simulator
from emucal.runs.fingerprint import fingerprint
from emucal.runs.records import Outcome, Request
from emucal.runs.runners import AnyScenario, Runner, ScenarioRunner
from emucal.store.ledger import Call, Ledger, run_seed

# From the number of runs planned so far, the positions of the rest, and any seeds that they share.
Draw = Callable[[int], tuple[np.ndarray, list[int] | None]]

_GOLDEN = (np.sqrt(5) - 1) / 2
# Beyond any run's id: a calibration's seeds were selected for matching, and would bias a pair.
_FIRST_SEED = 2**30


def predict(
    driver: Driver, scenario: Any, budget: int, posterior: Posterior | None, name: str | None
) -> Prediction | Scenarios:
    """`scenario` is one function, or a dict of them. With no `posterior`, it is the latest."""
    engine, name = driver.engine, None if name is None else str(name)
    runnable = partial(
        arguments.runnable,
        space=engine.problem.space,
        targets=None,
        timeout=driver.timeout,
        executor=driver.executor,
    )
    if isinstance(scenario, Mapping):
        budget = _checked_budget(scenario, budget)
        ready = {key: runnable(each) for key, each in scenario.items()}
        simulator: Simulator = AnyScenario({key: each for key, (each, _) in ready.items()})
        timeout = next((limit for _, limit in ready.values() if limit), None)
    else:
        arguments.function(scenario, "scenario", "params", "seed")
        budget = whole(budget, "`budget`", least=2, most=arguments.MAX_BUDGET)
        simulator, timeout = runnable(scenario)
    posterior = arguments.posterior(engine.problem.space, posterior or latest_posterior(engine))
    with engine.ledger.writing(), driver.running(simulator, timeout) as (runner, update):
        if isinstance(scenario, Mapping):
            return _predict_paired(engine, posterior, name, scenario, budget, runner, update)
        return _predict_one(engine, posterior, name, simulator, budget, runner, update)


def _checked_budget(scenarios: Mapping[Any, Any], budget: int) -> int:
    """Check the scenarios, and round the budget down to whole pairs."""
    if not scenarios:
        raise ProblemError('Give at least one scenario, as in {"base": f, "cut": g}.')
    for name, scenario in scenarios.items():
        if not isinstance(name, str) or not name:
            raise ProblemError(f"A scenario's name must be text, not {name!r:.60}.")
        if scenario is None:
            raise ProblemError(f"The scenario {name!r} must be a function of (params, seed).")
        arguments.function(scenario, f"scenario[{name!r}]", "params", "seed")
    budget, count = whole(budget, "`budget`", most=arguments.MAX_BUDGET), len(scenarios)
    if budget < 2 * count:
        raise ProblemError(
            f"`budget` counts the runs of all the scenarios, so give at least {2 * count}."
        )
    return budget - budget % count


def _predict_one(
    engine: Engine,
    posterior: Posterior,
    name: str | None,
    scenario: Simulator,
    budget: int,
    runner: Runner,
    update: Update,
) -> Prediction:
    """Only one with a name resumes or continues."""
    ledger, problem = engine.ledger, engine.ledger.add_problem(engine.spec)
    label = len(ledger.calls()) if None in (name, posterior._origin) else name

    def key(source: str) -> State:
        key = {"call": SCENARIO, "name": label, "source": source, "posterior": posterior._origin}
        return ledger.scenario_key(problem, key, posterior._runs.positions, posterior.weights)

    def check(outcome: Outcome) -> None:
        if outcome.status != "ok" and _all_failed(ledger, call, outcome, 0, 1):
            count = len(ledger.first_runs(call, FIRST_FEW))
            raise SimulatorError(f"The scenario's first {count} runs all failed:\n{outcome.error}")

    def draw(planned: int) -> tuple[np.ndarray, None]:
        """Each particle as often as its weight says."""
        rng = np.random.default_rng([engine.seed, call.id, planned])
        rows = rng.permutation(systematic(posterior.weights * (budget - planned), rng))
        return posterior._runs.positions[rows], None

    sources = [fingerprint(scenario), *(ledger.setting("scenarios") or {})]
    found = {source: ledger.find_call(problem, key(source)) for source in sources}
    earlier = {s: ledger.run_ids(Call(at, problem, {}, {})) for s, at in found.items() if at}
    with same_scenario(ledger, scenario, earlier, partial(run_one, runner)) as source:
        call = ledger.begin(problem, key(source), {"budget": budget})
        _complete(engine, call, draw, runner, update, check)
    ids = ledger.run_ids(call)[:budget]
    runs = [ledger.run(run) for run in ids]
    return prediction(engine.problem.space, runs, pd.Index(ids, name="run"), posterior.ess)


def _predict_paired(
    engine: Engine,
    posterior: Posterior,
    name: str | None,
    scenarios: Mapping[str, Simulator],
    budget: int,
    runner: Runner,
    update: Update,
) -> Scenarios:
    """`runner` runs AnyScenario."""
    ledger, sources = engine.ledger, {}
    calls = [c for c in ledger.calls() if "scenarios" in c.key and c.key["name"] == name]
    with ExitStack() as stack:
        for each, function in scenarios.items():
            theirs = (call for call in calls if each in call.key["scenarios"])
            earlier = {call.key["scenarios"][each]: _ids(ledger, call, each) for call in theirs}
            make = partial(run_one, ScenarioRunner(runner, partial(_always, each)))
            sources[each] = stack.enter_context(same_scenario(ledger, function, earlier, make))
        return _complete_pairs(engine, posterior, name, sources, budget, runner, update)


def _always(name: str, run: int) -> str:
    return name


def _complete_pairs(
    engine: Engine,
    posterior: Posterior,
    name: str | None,
    sources: dict[str, str],
    budget: int,
    runner: Runner,
    update: Update,
) -> Scenarios:
    ledger, names = engine.ledger, sorted(sources)
    origin = posterior._origin or len(ledger.calls())
    key = {"call": SCENARIO, "name": name, "scenarios": sources, "posterior": origin}
    options = {"budget": budget, "order": list(sources), "ess": posterior.ess}
    call = ledger.begin(ledger.add_problem(engine.spec), key, options)
    places: dict[int, tuple[int, int]] = {}

    def place(run: int) -> tuple[int, int]:
        """The run's pair, and its scenario's place in `names`."""
        if run not in places:
            places.update({r: divmod(i, len(names)) for i, r in enumerate(ledger.run_ids(call))})
        return places[run]

    earlier = {each: _earlier_runs(ledger, call, each) for each in names}
    streaks = [FailureStreak(ledger) for _ in names]

    def known(request: Request) -> Outcome | None:
        pair, at = place(request.id)
        return _stored_outcome(ledger, earlier[names[at]], pair, request)

    def check(outcome: Outcome) -> None:
        at = place(outcome.id)[1]
        if outcome.status != "ok" and _all_failed(ledger, call, outcome, at, len(names)):
            raise SimulatorError(
                f"The first runs of the scenario {names[at]!r} all failed. The runs of the others "
                f"are kept. {details(ledger, outcome)}"
            )
        try:
            streaks[at].check(outcome)
        except SimulatorError as error:
            raise SimulatorError(f"In the scenario {names[at]!r}: {error}") from None

    def draw(planned: int) -> tuple[np.ndarray, list[int]]:
        """Golden-ratio steps follow the weights wherever they stop."""
        pairs = np.arange(planned, budget) // len(names)
        levels = (np.random.default_rng(engine.seed).random() + _GOLDEN * pairs) % 1
        rows = np.searchsorted(np.cumsum(posterior.weights)[:-1], levels, side="right")
        seeds = [run_seed(engine.seed, _FIRST_SEED + pair) for pair in pairs.tolist()]
        return posterior._runs.positions[rows], seeds

    routed = ScenarioRunner(runner, lambda run: names[place(run)[1]])
    _complete(engine, call, draw, routed, update, check, known)
    return _scenarios(engine, call)


def _complete(
    engine: Engine,
    call: Call,
    draw: Draw,
    runner: Runner,
    update: Update,
    check: Callable[[Outcome], None],
    known: Callable[[Request], Outcome | None] = lambda request: None,
) -> None:
    """As `Engine.complete`, for runs that are not the simulator's: no target judges them.

    `check` sees each new outcome, and `known` may give a stored one in place of a run. A
    lowered budget leaves the later runs pending, since no plan depends on them.
    """
    ledger, budget = engine.ledger, call.options["budget"]
    while (planned := ledger.count(call)[0]) < budget:
        positions, seeds = draw(planned)
        params = engine.problem.space.params(positions)
        ledger.add_batch(
            call, (SCENARIO, None, None, {}), positions, params, engine.seed, seeds=seeds
        )
    last = ledger.run_ids(call)[budget - 1]
    for request in ledger.pending(call, up_to=last):
        if outcome := known(request):
            ledger.record(replace(outcome, id=request.id))
    requests = ledger.pending(call, up_to=last)
    status = Status(SCENARIO, budget - len(requests), budget)

    def record(outcome: Outcome) -> None:
        nonlocal status
        ledger.record(outcome)
        update(status := replace(status, used=status.used + 1))
        check(outcome)

    update(status)
    FaultChecked(runner, ledger, call).run(requests, record)


def latest_scenarios(engine: Engine) -> Scenarios | None:
    """Of the latest paired call under the study's targets, as far as it has come."""
    ledger = engine.ledger
    problem = ledger.find_problem(engine.spec)
    for call in ledger.calls():
        paired = call.problem == problem and "scenarios" in call.key
        if paired and not ledger.is_abandoned(call) and ledger.count(call)[1]:
            return _scenarios(engine, call)
    return None


def _scenarios(engine: Engine, call: Call) -> Scenarios:
    options, predictions = call.options, {}
    pairs = options["budget"] // len(options["order"])
    for name in options["order"]:
        runs = [engine.ledger.run(run) for run in _ids(engine.ledger, call, name)[:pairs]]
        index = pd.RangeIndex(len(runs), name="pair")
        predictions[name] = prediction(engine.problem.space, runs, index, options["ess"])
    return Scenarios(predictions, pairs, call.key["posterior"])


def _ids(ledger: Ledger, call: Call, name: str) -> list[int]:
    """The runs of one scenario of a paired call, by pair."""
    names = sorted(call.key["scenarios"])
    return ledger.run_ids(call)[names.index(name) :: len(names)]


def _earlier_runs(ledger: Ledger, call: Call, name: str) -> list[tuple[list[int], bool]]:
    """For each other call that had this scenario: its runs, and whether its failures stand."""
    return [
        (_ids(ledger, other, name), not ledger.is_abandoned(other))
        for other in ledger.calls()
        if other.id != call.id
        and other.key.get("scenarios", {}).get(name) == call.key["scenarios"][name]
        and other.key["name"] == call.key["name"]
    ]


def _stored_outcome(
    ledger: Ledger, earlier: list[tuple[list[int], bool]], pair: int, request: Request
) -> Outcome | None:
    for ids, failures_stand in earlier:
        if pair < len(ids):
            run = ledger.run(ids[pair])
            usable = run.outcome.status == "ok" or (failures_stand and run.outcome.error)
            if usable and (run.params, run.seed) == (request.params, request.seed):
                return run.outcome
    return None


def _all_failed(ledger: Ledger, call: Call, outcome: Outcome, at: int, count: int) -> bool:
    """Whether this ends the first runs of scenario `at` of `count`. If so, the call is given up."""
    first = dict(list(ledger.first_runs(call, FIRST_FEW * count).items())[at::count])
    failed = outcome.id in first and not {"ok", "pending"} & set(first.values())
    if failed:
        ledger.abandon([call], "false start")
    return failed
