"""The engine: it lets a stage plan, stores the plan, and takes in the results."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from emucal.engine.identity import has_good_runs, problem_spec
from emucal.engine.watch import Watch, judged
from emucal.errors import ProblemError
from emucal.problem.problem import Evidence, Problem
from emucal.problem.stage import Batch, Done, History, Stage, State
from emucal.progress import Status
from emucal.runs.ledger import Call, Ledger
from emucal.runs.records import Outcome, Request, decode_outputs
from emucal.runs.runners import Runner


class Engine:
    def __init__(
        self, ledger: Ledger, problem: Problem, seed: int, problem_id: int | None = None
    ) -> None:
        """`problem_id` is for a problem that was read from the ledger, and so has lost its code."""
        self.ledger, self.problem, self.seed = ledger, problem, seed
        self.stored = problem_id is not None
        self.spec = ledger.problem_spec(problem_id) if problem_id else problem_spec(problem)
        self._rows: dict[int, tuple[list[float], np.ndarray | None]] = {}
        self._memory: tuple[int, list[Batch], dict[Any, Any]] = (0, [], {})

    def begin(self, key: State, options: State, source: str | None) -> Call:
        """Start or resume a call. `source` is the simulator's fingerprint."""
        ledger = self.ledger
        if source is not None and source != ledger.setting("simulator"):
            if not has_good_runs(ledger):
                self._start_afresh(ledger.calls())
                ledger.set(stale_until=self._last_run())
                self._rows.clear()
            ledger.set(simulator=source)
        for earlier in ledger.calls():
            if (earlier.problem, earlier.key) == (ledger.find_problem(self.spec), key):
                self._check_budget(Call(earlier.id, earlier.problem, key, options), earlier)
                break
        return ledger.begin(ledger.add_problem(self.spec), key, options)

    def advance(self, call: Call, stage: Stage) -> list[Request]:
        """The runs that the call is waiting for, planning them if need be; none when it is done."""
        if self.ledger.has_result(call):
            return []
        if pending := self.ledger.pending(call):
            return pending
        history = self._history(call)
        # One thread is as fast at these sizes, and gives the same bits on any number of cores.
        with threadpool_limits(1):
            step = stage(history)
        if isinstance(step, Done):
            name = "no match" if "no_match" in step.state else "finished"
            self.ledger.add_result(call, (name, step.volume, step.ess, step.state))
            return []
        assert 0 < len(step.positions) <= history.left, "a stage must plan within the budget"
        header = (step.stage, step.volume, step.ess, step.state)
        params = self.problem.space.params(step.positions)
        self.ledger.add_batch(call, header, step.positions, params, self.seed)
        return self.ledger.pending(call)

    def complete(
        self, call: Call, stage: Stage, runner: Runner, update: Callable[[Status], None]
    ) -> None:
        """Make runs until the call is done."""
        watch, status = Watch(self.problem, self.ledger), self.status(call)

        def record(outcome: Outcome) -> None:
            nonlocal status
            outcome = judged(self.problem, outcome)
            self.ledger.record(outcome)
            status = Status(status.stage, status.used + 1, status.budget, status.volume, status.ess)
            update(status)
            if error := watch.false_start(outcome):
                # Whatever was wrong says nothing about where in the prior runs fail.
                self._start_afresh([call])
                self.ledger.set(
                    false_starts=[*(self.ledger.setting("false_starts") or []), call.id]
                )
                raise error
            if error := watch.breakdown(outcome):
                raise error

        update(status)
        while requests := self.advance(call, stage):
            status = self.status(call)
            if status.used == 0:
                watch.expect([request.id for request in requests])
            update(status)
            runner.run(requests, record)
        update(self.status(call))

    def status(self, call: Call) -> Status:
        stage, volume, ess = self.ledger.progress(call)
        return Status(stage, self.ledger.count(call)[1], call.options["budget"], volume, ess)

    def evidence(self, *, writing: bool = False) -> Evidence:
        """Every finished run, measured against this problem's targets."""
        ledger, problem_id = self.ledger, self.ledger.find_problem(self.spec)
        finished = ledger.query(
            "SELECT runs.id, call FROM runs JOIN batches ON batch = batches.id "
            "WHERE status != 'pending' ORDER BY runs.id"
        )
        # The verdicts of the user's code are stored, so that the study opens without that code.
        has_code = self.spec["requirement"] is not None or self.problem.has_metric_code
        for run, _ in finished:
            if run not in self._rows:
                self._rows[run] = self._read(run, problem_id if has_code else None)
        if writing and has_code and problem_id is not None and not self.stored:
            known = {
                i for (i,) in ledger.query("SELECT run FROM verdicts WHERE problem = ?", problem_id)
            }
            ledger.add_verdicts(
                problem_id, {i: self._rows[i][1] for i, _ in finished if i not in known}
            )

        stale, false_starts = (
            ledger.setting("stale_until") or 0,
            ledger.setting("false_starts") or [],
        )
        ids = [
            run
            for run, call in finished
            if run > stale and (self._rows[run][1] is not None or call not in false_starts)
        ]
        positions = np.empty((len(ids), self.problem.space.dimension))
        values = np.full((len(ids), len(self.problem.low)), np.nan)
        for row, run in enumerate(ids):
            positions[row], columns = self._rows[run]
            if columns is not None:
                values[row] = columns
        return Evidence(np.array(ids, dtype=int), positions, values)

    def _read(self, run: int, verdicts_of: int | None) -> tuple[list[float], np.ndarray | None]:
        position, outputs, verdict = self.ledger.query(
            "SELECT position, outputs, (SELECT columns FROM verdicts WHERE problem = ? "
            "AND run = id) FROM runs WHERE id = ?",
            verdicts_of,
            run,
        )[0]
        columns = None
        if verdict is not None:
            columns = None if verdict == "null" else np.array(json.loads(verdict))
        elif outputs is not None:
            decoded = decode_outputs(json.loads(outputs))
            try:
                columns = self.problem.measure(decoded)
            except ValueError:
                return json.loads(position), None
            columns = columns if self.problem.meets_requirement(decoded) else None
        return json.loads(position), columns

    def _history(self, call: Call) -> History:
        """Built from the ledger alone, so that a resumed study sees what an unbroken one does."""
        if self._memory[0] != call.id:
            self._memory = (call.id, [], {})
        _, batches, cache = self._memory
        batches += [Batch(*row) for row in self.ledger.batches(call, skip=len(batches))]
        rng = np.random.default_rng([self.seed, call.id, len(batches)])
        evidence = self.evidence(writing=True)
        return History(self.problem, evidence, batches, call.options["budget"], rng, cache)

    def _check_budget(self, call: Call, earlier: Call) -> None:
        planned, _ = self.ledger.count(call)
        settled = self.ledger.has_result(call) or self.ledger.has_result(earlier)
        if planned > call.options["budget"] and not settled and not self.ledger.abandoned(call):
            raise ProblemError(
                f"This call has planned {planned} runs already, so its budget cannot be lowered "
                f"to {call.options['budget']}. Give at least {planned}."
            )

    def _start_afresh(self, calls: list[Call]) -> None:
        for call in calls:
            self.ledger.abandon(call)

    def _last_run(self) -> int:
        return self.ledger.query("SELECT coalesce(max(id), 0) FROM runs")[0][0]
