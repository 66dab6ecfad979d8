"""Runs that were made before the study. They train its emulators, and are never particles."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np

from emucal.engine.engine import Engine
from emucal.engine.watch import judged
from emucal.errors import ProblemError
from emucal.runs.records import Outcome, encode_outputs
from emucal.store.ledger import ADD_RUNS
from emucal.store.text import dumps
from emucal.tables.earlier import Earlier


def add_earlier(engine: Engine, runs: Sequence[Earlier]) -> int:
    """Store those that lie in the prior and are not stored yet, and say how many that was."""
    problem, ledger = engine.problem, engine.ledger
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
        judged(problem, Outcome(0, "ok", encode_outputs(r.outputs), 0.0, None)) for r in runs
    ]
    if all(outcome.status != "ok" for outcome in outcomes):
        raise ProblemError(f"No earlier run is usable. In the first: {outcomes[0].error}")

    # Equal rows may be real replicates, so it is their count that is compared.
    stored, rows = Counter(ledger.finished_as_text()), []
    for i in np.flatnonzero(~outside).tolist():
        key = (dumps(runs[i].params, canonical=True), dumps(outcomes[i].outputs, canonical=True))
        stored[key] -= 1
        if stored[key] < 0:
            rows.append((positions[i], runs[i].params, runs[i].seed, outcomes[i]))
    if rows:
        ledger.add_finished(ledger.add_problem(engine.spec), {"call": ADD_RUNS}, "earlier", rows)
    return len(rows)
