"""What a call says before it adds runs to a stored study, so that none is spent by surprise."""

import sys
import warnings
from typing import Any

from emucal.engine import results
from emucal.engine.engine import Engine
from emucal.engine.measuring import without
from emucal.formatting import counted, summary_cells
from emucal.store.ledger import Call
from emucal.store.queries import real_runs
from emucal.store.text import dumps


def changes(before: dict[str, Any], now: dict[str, Any]) -> dict[str, bool]:
    """What differs between two problems, and whether the earlier one had it."""
    theirs, ours = _demands(before), _demands(now)
    return {name: name in theirs for name in theirs | ours if theirs.get(name) != ours.get(name)}


def _demands(spec: dict[str, Any]) -> dict[str, str]:
    targets = without(spec, "pairing")["targets"]  # which a stored problem may lack
    demands = {f"target {name!r}": target for name, target in targets.items()}
    demands["requirement"] = spec["requirement"]
    demands["constraint"] = spec["constraint"] and [spec["constraint"], spec["allowed_share"]]
    return {name: dumps(demand, canonical=True) for name, demand in demands.items() if demand}


def announce(engine: Engine, call: Call, progress: bool) -> None:
    """A new budget for a changed problem is a warning. The rest is shown as progress."""
    ledger = engine.ledger
    planned, finished = ledger.count(call)
    if ledger.has_result(call) or finished >= call.options["budget"] or not ledger.has_good_runs():
        return
    earlier = next((c for c in ledger.calls() if c.kind == call.kind and ledger.count(c)[0]), call)
    changed = [] if planned else changes(ledger.problem_spec(earlier.problem), engine.spec)
    if not (changed or (progress and sys.stderr)):
        return
    text = (
        f"The study holds {counted(len(real_runs(ledger)), 'run')}, and this call will make up to "
        f"{call.options['budget'] - finished:,} more."
    )
    if progress and call.kind == "calibrate" and (found := results.provisional(engine, call)):
        table = summary_cells(found.summary())[["2.5%", "50%", "97.5%"]].to_string(max_rows=12)
        text += f" The stored runs already give:\n{table}"
    if not changed:
        return print(text, file=sys.stderr)
    advice = "To answer from them alone, give time_limit=0. A smaller budget may well do."
    warnings.warn(
        f"The {', '.join(list(changed)[:5])}{' and more' * (len(changed) > 5)} changed, so the "
        f"budget starts afresh. {text}" + f"\n{advice}" * (call.kind == "calibrate"),
        stacklevel=5,
    )
