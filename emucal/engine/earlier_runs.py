"""Runs made before a call: those of a table, of another study, and of earlier targets."""

import hashlib
import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from emucal.engine.failures import validated
from emucal.engine.identity import stored_space
from emucal.errors import ProblemError, suggestion
from emucal.inference.weights import pooled
from emucal.problem.parameters import Choice, Integer, Shares
from emucal.problem.problem import Problem
from emucal.problem.space import Space
from emucal.problem.stage import EarlierPool
from emucal.runs.records import Outcome, encode_outputs
from emucal.store.ledger import ADD_RUNS, Call, Ledger, Run
from emucal.store.queries import real_runs, visible_runs
from emucal.store.text import dumps
from emucal.tables.earlier import Earlier, earlier_runs

_FEWEST = 10  # runs of a pool, for its density to be estimated
_STEP = 1e-6


def earlier_pools(
    ledger: Ledger, space: Space, spec: dict[str, Any], but: Call | None = None
) -> list[EarlierPool]:
    """The study's runs whose proposal density is known, the latest first.

    Only a calibration's rounds reach all of the prior, and only under the constraint of `spec`.
    """
    pools, finished = [], {run for run, why in visible_runs(ledger, "abandoned") if why is None}
    for call in sorted(ledger.calls(), key=lambda call: -call.id):
        theirs = ledger.problem_spec(call.problem)
        if any(theirs[key] != spec[key] for key in ("constraint", "allowed_share")):
            continue
        if call.kind == ADD_RUNS:
            for pool in ledger.state(call, last=True).get("pools", []):
                spaces = [stored_space(spec) for spec in pool["spaces"]]
                pools.append(EarlierPool(np.array(pool["ids"]), np.array(pool["log"]), spaces))
        elif call.kind == "calibrate" and (but is None or call.id != but.id):
            batches = [b for b in ledger.batches(call) if finished.issuperset(b.ids.tolist())]
            pools.append(EarlierPool(*pooled(batches), [space]))
    return [pool for pool in pools if len(pool.ids) >= _FEWEST]


def read_runs(
    table: Any, problem: Problem, fixed: dict[str, Any], options: dict[str, Any]
) -> list[Earlier]:
    """The runs of a table, which needs no column for the `fixed` parameters."""
    space = problem.space
    if freed := fixed.keys() - space.fixed.keys():
        read = Space({name: p for name, p in space.parameters.items() if name not in freed})
        problem = Problem(read, problem.targets)
    runs = earlier_runs(table, problem, **options)
    if unsaid := {n: x for n, x in space.fixed.items() if n not in fixed | runs[0].params}:
        warnings.warn(
            f"The earlier runs have no column for {', '.join(map(repr, unsaid))}, so they are "
            f"taken to be made at this study's values. If they were, give fixed={unsaid}.",
            stacklevel=3,
        )
    params = [space.fixed | fixed | run.params for run in runs]
    return [
        replace(runs[i], params={name: params[i][name] for name in space.parameters})
        for i in _at_fixed_values(space, params, "earlier runs")
    ]


def _at_fixed_values(space: Space, params: list[dict[str, Any]], runs: str) -> list[int]:
    """Which of the `params` have the values that are fixed here. The rest are of another model."""
    kept, cause = np.ones(len(params), dtype=bool), ""
    for name, rows in space.departures(pd.DataFrame(params, dtype=object)).items():
        kept &= ~rows
        value = params[rows.argmax()][name]
        cause = f"{name!r} = {value!r}, and here it is fixed at {space.fixed[name]!r}"
    if not kept.any():
        raise ProblemError(
            f"None of the {runs} was made at this study's fixed values. One has {cause}. "
            "To use them, give it a prior that takes in both."
        )
    if not kept.all():
        message = f"{(~kept).sum()} of the {len(kept)} {runs} were left out"
        warnings.warn(f"{message}. One has {cause}.", stacklevel=4)
    return np.flatnonzero(kept).tolist()


def add_table(
    ledger: Ledger,
    problem: Problem,
    spec: dict[str, Any],
    runs: Sequence[Earlier],
    fixed: dict[str, Any],
) -> int:
    """Store those that lie in the prior and are new, and say how many. None is ever a particle."""
    if not runs:
        raise ProblemError("The table of earlier runs has no rows.")
    positions = problem.space.positions(problem.space.table([run.params for run in runs]))
    outside = np.isnan(positions).any(axis=1)
    if outside.all():
        raise ProblemError(
            f"No earlier run lies within the priors. The first has {runs[0].params}."
        )
    if outside.any():
        warnings.warn(
            f"{outside.sum()} of {len(runs)} earlier runs lie outside the priors and were left "
            f"out. The first has {runs[int(outside.argmax())].params}.",
            stacklevel=3,
        )
    outcomes = [
        validated(problem, Outcome(0, "ok", encode_outputs(r.outputs), 0.0, None)) for r in runs
    ]
    if all(outcome.status != "ok" for outcome in outcomes):
        raise ProblemError(f"No earlier run is usable. In the first: {outcomes[0].error}")

    stored, rows = _stored_ids(ledger), []
    for i in np.flatnonzero(~outside).tolist():
        if same := stored[_content(runs[i].params, outcomes[i].outputs)]:
            same.pop()
        else:
            rows.append(Run(positions[i].tolist(), runs[i].params, runs[i].seed, outcomes[i]))
    if invalid := [row for row in rows if row.outcome.status != "ok"]:
        warnings.warn(
            f"{len(invalid)} of {len(runs)} earlier runs lack what the targets need, as a run that "
            "stopped early does. They are stored as invalid, and count as failed runs. In the "
            f"first, with {invalid[0].params}: {invalid[0].outcome.error} If such runs ended "
            "properly, fill in their remaining steps (with the last value, or 0 after an "
            "extinction), and add the table to a new study.",
            stacklevel=3,
        )
    if rows:
        new = dict(enumerate(rows, ledger.last_id() + 1))
        varied = {name: value for name, value in runs[0].params.items() if name not in fixed}
        state = _fixed_once(ledger, [varied, outcomes[0].outputs], fixed)
        ledger.add_finished(ledger.add_problem(spec), new, state)
    return len(rows)


def add_study(
    ledger: Ledger,
    problem: Problem,
    spec: dict[str, Any],
    other: Ledger,
    fixed: dict[str, Any],
    check: Callable[[Ledger, dict[int, Run]], None],
) -> int:
    """Store the `other` study's runs that lie in the prior and are new, and say how many.

    `check` refuses those of another simulator.
    """
    space, name = problem.space, other.path or "The other study"
    if not other.has_good_runs():
        raise ProblemError(f"{name} holds no good run.")
    old = stored_space(other.setting("parameters"))
    _check_parameters(old, space, fixed, name)
    real = {run for (run,) in real_runs(other)}
    # Whatever spoilt a false start says nothing about where in the prior runs fail.
    runs = {
        run: other.run(run)
        for run, abandoned, status in visible_runs(other, "abandoned", "status")
        if run in real and (not abandoned or (abandoned, status) == ("false start", "ok"))
    }

    ids, given = list(runs), [run.params | fixed for run in runs.values()]
    taken = _at_fixed_values(space, given, f"runs of {name}")
    runs = {ids[i]: runs[ids[i]] for i in taken}
    # A value that was fixed takes the type that its prior gives, as 10 becomes 10.0.
    freed = {n: x for n, x in old.fixed.items() if n in space.priors}
    known = _as_received(space, freed, str(name)) | space.fixed
    params = [{n: (given[i] | known)[n] for n in space.parameters} for i in taken]
    before = np.array([run.position for run in runs.values()])
    positions, log_ratio = _moved(old, space, before, params)
    inside = np.isfinite(positions).all(axis=1)
    inside[inside] = space.allowed(positions[inside])
    if not inside.any():
        raise ProblemError(f"No run of {name} lies within the priors. The first has {params[0]}.")
    if not inside.all():
        message = f"{(~inside).sum()} of the {len(runs)} runs of {name} lie outside the priors"
        message += " or the constraint" * (space.constraint is not None)
        warnings.warn(f"{message} and were left out.", stacklevel=3)
    rows = {
        i: Run(positions[row].tolist(), params[row], run.seed, run.outcome)
        for row, (i, run) in enumerate(runs.items())
        if inside[row]
    }
    _check_outputs(problem, [row.outcome for row in rows.values()], name)

    ours = _ids_here(ledger, rows, max(real))
    at, pools = dict(zip(runs, log_ratio.tolist(), strict=True)), []
    # One constraint's code can close over another limit, which only its effect gives away.
    as_there = spec | {"allowed_share": _allowed_share(old, space)}
    # Runs at one value of what was free are a slice, which has no density.
    sliced = old.priors.keys() & space.fixed.keys()
    for pool in [] if sliced else earlier_pools(other, old, as_there):
        kept = np.isin(pool.ids, list(rows))
        log = pool.log_intensity[kept] + [at[run] for run in pool.ids[kept].tolist()]
        if np.isfinite(log).all() and runs.keys() >= set(pool.ids.tolist()):
            spaces = [each.spec() for each in [*pool.spaces, old]]
            pools.append({"ids": [ours[i] for i in pool.ids[kept]], "log": log, "spaces": spaces})
    new = {ours[i]: row for i, row in rows.items() if ours[i] > ledger.last_id()}
    if new:
        check(other, rows)
        first = next(iter(runs.values()))
        state = _fixed_once(ledger, [first.params, first.seed], fixed) | {"pools": pools}
        ledger.add_finished(ledger.add_problem(spec), new, state)
    return len(new)


def _fixed_once(ledger: Ledger, first_run: Any, fixed: dict[str, Any]) -> dict[str, Any]:
    """What to store with runs, so that they are never taken in again at other `fixed` values."""
    name = hashlib.sha256(dumps(first_run, canonical=True).encode()).hexdigest()
    for call in (call for call in ledger.calls() if call.kind == ADD_RUNS):
        state = ledger.state(call, last=True)
        if state.get("source") == name and state["fixed"] != fixed:
            raise ProblemError(
                f"These runs are stored already, with fixed={state['fixed']}, and a stored run "
                "cannot be changed. If that was a slip, start this study again under another path."
            )
    return {"source": name, "fixed": fixed}


def is_study(file: Any) -> bool:
    try:
        with Path(file).expanduser().open("rb") as stream:
            return stream.read(16) == b"SQLite format 3\0"
    except (OSError, TypeError, ValueError):
        return False


def checked_fixed(space: Space, fixed: Mapping[str, Any] | None) -> dict[str, Any]:
    """The value that each new parameter had in earlier runs, as the simulator would get it."""
    if not isinstance(fixed, Mapping | None):
        raise ProblemError('`fixed` must be a dict of parameter values, such as {"c": 0.0}.')
    return _as_received(space, fixed or {}, "`fixed`")


def _as_received(space: Space, fixed: Mapping[str, Any], source: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in fixed.items():
        if name in space.fixed:
            _at_fixed_values(space, [{name: value}], "earlier runs")
            values[name] = space.fixed[name]
            continue
        if name not in space.priors:
            hint = suggestion(str(name), space.parameters)
            raise ProblemError(f"`fixed` names no parameter {name!r}.{hint}")
        params = space.params(np.full((1, space.dimension), 0.5))[0] | {name: value}
        position = space.positions(space.table([params]))
        if np.isnan(position).any():
            raise ProblemError(
                f"{source} has {name!r} = {value!r}, which its prior excludes. Widen the prior to "
                "take it in, or the earlier runs say nothing about this study."
            )
        if _is_discrete(space, name) or isinstance(value, Mapping):
            values[name] = space.params(position)[0][name]
        else:
            values[name] = float(value)
    return values


def _allowed_share(old: Space, new: Space) -> float | None:
    """The share of the `old` prior that the `new` constraint allows, if that can be told."""
    try:
        return Space(new.fixed | old.parameters, new.constraint).allowed_share
    except ProblemError:
        return None


def _check_parameters(old: Space, new: Space, fixed: Mapping[str, Any], name: Any) -> None:
    for parameter in old.priors:
        if parameter not in new.parameters:
            raise ProblemError(
                f"{name} varied {parameter!r}, which is no parameter here, so its effect would "
                f"pass for noise.{suggestion(parameter, new.priors.keys() - old.priors.keys())}"
            )
        if parameter in fixed:
            raise ProblemError(f"{name} varied {parameter!r}, so `fixed` must not name it.")
        if parameter in new.priors and set(old.columns_of(parameter)) != set(
            new.columns_of(parameter)
        ):
            raise ProblemError(f"{name} had other shares for {parameter!r}.")
    for parameter, value in old.fixed.items():
        had = f"{name} had {parameter!r} fixed at {value!r}"
        if fixed.get(parameter, value) != value:
            raise ProblemError(f"{had}, so `fixed` must not give it another value.")
        if parameter not in new.parameters:
            message = f"{had}, which is no parameter here. Its runs hold only if the simulator"
            warnings.warn(f"{message} still uses that value.", stacklevel=4)
    for parameter in sorted(new.parameters.keys() - old.parameters.keys() - fixed.keys()):
        raise ProblemError(
            f"{name} has no parameter {parameter!r}. Give the value that it had in those runs, "
            f"as fixed={{{parameter!r}: ...}}."
        )


def _moved(
    old: Space, new: Space, before: np.ndarray, params: list[dict[str, Any]]
) -> tuple[np.ndarray, np.ndarray]:
    """The runs' new positions, and the log of the old prior over the new; NaN if there is none."""
    positions, before = new.marginal(new.positions(new.table(params))), old.marginal(before)
    was, now, log_ratio = old.spec(), new.spec(), np.zeros(len(params))
    for name, at in new.coordinates.items():
        prior, earlier = new.priors[name], old.priors.get(name)
        if earlier is None:
            log_ratio += np.nan  # a slice has no density
        elif dumps(was[name], canonical=True) == dumps(now[name], canonical=True):
            positions[:, at] = before[:, old.coordinates[name]]
        elif isinstance(prior, Integer | Choice) and isinstance(earlier, Integer | Choice):
            # A proposal's density varies within a value's cell, so the run keeps its place there.
            within = before[:, old.coordinates[name]] * earlier._levels % 1
            positions[:, at] += (within - 0.5) / prior._levels
            log_ratio += np.log(prior._levels / earlier._levels)
        elif isinstance(prior, Shares) or _is_discrete(old, name) or _is_discrete(new, name):
            log_ratio += np.nan
        else:
            u, v = before[:, old.coordinates[name].start], np.nan_to_num(positions[:, at.start])
            log_ratio += np.log(_slope(prior, v) / _slope(earlier, u))
    log_ratio += sum(copula.log_density(before[:, copula.at]) for copula in old.copulas)
    log_ratio -= sum(copula.log_density(positions[:, copula.at]) for copula in new.copulas)
    return new.from_marginal(positions), log_ratio


def _is_discrete(space: Space, name: str) -> bool:
    return bool(space.discrete[space.coordinates[name]].any())


def _slope(prior: Any, u: np.ndarray) -> np.ndarray:
    """Of the quantile function, which is 1 over the density."""
    low, high = np.maximum(u - _STEP, u / 2), np.minimum(u + _STEP, (1 + u) / 2)
    return (prior._values(high) - prior._values(low)) / (high - low)


def _check_outputs(problem: Problem, outcomes: list[Outcome], name: Any) -> None:
    good = [validated(problem, outcome) for outcome in outcomes if outcome.status == "ok"]
    if causes := [outcome.error for outcome in good if outcome.status != "ok"]:
        lack = f"good runs of {name} lack what these targets need"
        if len(causes) == len(good):
            raise ProblemError(f"The {lack}, so they cannot be used. In the first: {causes[0]}")
        message = f"{len(causes)} of the {len(good)} {lack}, and will be set aside."
        warnings.warn(f"{message} In the first: {causes[0]}", stacklevel=4)


def _ids_here(ledger: Ledger, rows: dict[int, Run], last_there: int) -> dict[int, int]:
    """Each run's id in this study: its own if it is stored already, and otherwise a new one."""
    stored, ids = _stored_ids(ledger), {}
    for i, row in rows.items():
        if same := stored[_content(row.params, row.outcome.outputs)]:
            ids[i] = same.pop()
    # Seeds go by the id, so later runs must have ids that the other study never used.
    new = [i for i in rows if i not in ids]
    first = max(ledger.last_id(), last_there - len(new)) + 1
    return ids | {i: run for run, i in enumerate(new, first)}


def _stored_ids(ledger: Ledger) -> defaultdict[str, list[int]]:
    """By their content, the latest first. Equal runs may be real replicates, so each one counts."""
    stored = defaultdict(list)
    for run, params, outputs in reversed(real_runs(ledger, "params", "outputs")):
        stored[_content(json.loads(params), json.loads(outputs or "null"))].append(run)
    return stored


def _content(params: dict[str, Any], outputs: dict[str, Any] | None) -> str:
    """Without zones, since earlier releases stored a table's times as the same instants in UTC."""
    return dumps([params, _without_zones(outputs)], canonical=True)


def _without_zones(stored: Any) -> Any:
    if not isinstance(stored, dict):
        return stored
    dropped = ("zone", "offsets") if stored.get("__emucal__") == "index" else ()
    return {key: _without_zones(value) for key, value in stored.items() if key not in dropped}
