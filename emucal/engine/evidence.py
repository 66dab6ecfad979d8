"""From stored runs to evidence: each run measured against one problem's targets."""

from dataclasses import dataclass

import numpy as np

from emucal.problem.problem import Evidence, Problem
from emucal.runs.records import decode_outputs
from emucal.store.ledger import Ledger


@dataclass(frozen=True)
class Reading:
    position: list[float]
    columns: np.ndarray | None  # None is no match


class Reader:
    """Measures each run once. The verdicts of the user's code (a requirement, a metric) are
    stored, so that the study opens without that code.
    """

    def __init__(self, ledger: Ledger, problem: Problem, problem_id: int, has_code: bool) -> None:
        self._ledger, self._problem = ledger, problem
        self._problem_id, self._has_code = problem_id, has_code
        self._readings: dict[int, Reading | None] = {}

    def evidence(self, *, store_verdicts: bool = False) -> Evidence:
        return self._gather(0, store_verdicts)

    def extended(self, known: Evidence) -> Evidence:
        """`known` and the runs since, for a writer that has planned every run since itself."""
        new = self._gather(int(known.ids.max(initial=0)), True)
        return Evidence(
            np.r_[known.ids, new.ids],
            np.vstack([known.positions, new.positions]),
            np.vstack([known.values, new.values]),
        )

    def _gather(self, after: int, store_verdicts: bool) -> Evidence:
        rows = self._ledger.finished("abandoned", after=after)
        finished = [row for row in rows if row[1] != "stale"]
        verdicts = self._ledger.verdicts(self._problem_id, after) if self._has_code else {}
        kept: dict[int, Reading] = {}
        for run, abandoned in finished:
            if run not in self._readings:
                self._readings[run] = self._read(run, verdicts)
            reading = self._readings[run]
            # Whatever spoilt a false start says nothing about where in the prior runs fail.
            if reading is not None and not (abandoned and reading.columns is None):
                kept[run] = reading
        if store_verdicts and self._has_code:
            new = {run: reading.columns for run, reading in kept.items() if run not in verdicts}
            self._ledger.add_verdicts(self._problem_id, new)

        positions = np.empty((len(kept), self._problem.space.dimension))
        values = np.full((len(kept), len(self._problem.low)), np.nan)
        for row, reading in enumerate(kept.values()):
            positions[row] = reading.position
            if reading.columns is not None:
                values[row] = reading.columns
        return Evidence(np.array(list(kept), dtype=int), positions, values)

    def _read(self, run_id: int, verdicts: dict[int, list[float] | None]) -> Reading | None:
        """None for a run that has no bearing on this problem."""
        run, problem = self._ledger.run(run_id), self._problem
        if run_id in verdicts:
            verdict = verdicts[run_id]
            return Reading(run.position, None if verdict is None else np.array(verdict))
        if run.outcome.outputs is None:
            return Reading(run.position, None)
        outputs = decode_outputs(run.outcome.outputs)
        if run.outcome.status == "ok" and not problem.targets.keys() <= outputs.keys():
            return None  # it was made before the simulator gave this output, and did not fail
        try:
            columns = problem.measure(outputs)
        except ValueError:
            return Reading(run.position, None)
        return Reading(run.position, columns if problem.meets_requirement(outputs) else None)
