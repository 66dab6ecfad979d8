"""Keeps an outage, such as a server that has gone or a full disk, from being charged to the model.

A failure is held back until the simulator is seen to work, usually by the next run. Otherwise, when
the batch ends or the failures go on too long, a control run decides: parameters that worked, with a
fresh seed. If that fails too, the call stops, and the runs that were held back stay pending.
"""

import math
import os
import secrets
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import cycle, islice

from emucal.engine.failures import FIRST_FEW, details
from emucal.errors import EmucalError, SimulatorError
from emucal.runs.execute import Suspect, deferred_interrupt
from emucal.runs.machine import FAULTS, machine_fault
from emucal.runs.records import More, Outcome, Record, Request, no_more
from emucal.runs.runners import InProcess, Runner
from emucal.store.ledger import Call, Ledger

_UNLIKELY = 1e-4  # the chance of a streak of failures that is not put down to bad luck
_ON_WORKERS = 30  # the shortest streak that is worth abandoning the runs under way for


class _LongStreak(Exception):
    """Ends a runner's batch early, for a control run."""


class FaultChecked:
    """Makes a batch's runs, and records a failure only once the simulator is seen to work."""

    def __init__(self, runner: Runner, ledger: Ledger, call: Call) -> None:
        self._runner, self._ledger, self._call = runner, ledger, call
        self._waiting: dict[int, Request] = {}
        self._previous: dict[int, int] = {}  # the run that was started before each
        self._held: dict[int, Outcome] = {}
        self._has_worked = False
        self._patience = FIRST_FEW if isinstance(runner, InProcess) else _ON_WORKERS
        # For each fault of the machine, the run at which it last stopped a call. Until that run
        # works, the model may be causing the fault itself, so it is judged as any other failure.
        self._stops: dict[str, int] = ledger.setting("stopped_by") or {}

    def run(self, requests: Sequence[Request], record: Record, more: More = no_more) -> None:
        take = partial(self._take, record=record)
        self._add(requests)
        try:
            while self._waiting or self._add(more(0)):
                with suppress(_LongStreak):
                    self._runner.run([*self._waiting.values()], take, lambda n: self._add(more(n)))
                if self._held:
                    self._control()
                    self._release(record)
                    self._patience *= 2
        except KeyboardInterrupt:
            if self._held and self._streak(max(self._held)) < self._patience:
                self._release(record)
            raise
        except OSError as error:  # the runner's own: it cannot start a worker, say
            if (number := machine_fault(error)) is None:
                raise
            raise EmucalError(
                f"The runs cannot be made because of {FAULTS[number]}: {error}\nThe finished "
                "runs are kept. Mend that, or use fewer workers, and repeat the call."
            ) from error

    def _add(self, requests: Sequence[Request]) -> Sequence[Request]:
        for request in requests:
            self._previous[request.id] = next(reversed(self._previous), 0)
            self._waiting[request.id] = request
        return requests

    def _take(self, outcome: Outcome, record: Record) -> None:
        self._waiting.pop(outcome.id, None)
        if outcome.status == "ok":
            record(outcome)
            # It says nothing of the runs after it, since it may have started before an outage.
            return self._release(record, before=outcome.id)
        if isinstance(outcome, Suspect):
            self._stop_if_new(outcome)
        self._has_worked = self._has_worked or "ok" in self._statuses().values()
        if not self._has_worked:  # there is no control yet, so `false_start` judges these
            return record(outcome)
        self._held[outcome.id] = outcome
        if (streak := self._streak(outcome.id)) >= self._patience:
            self._patience = max(self._patience, self._unlikely_streak())
            if streak >= self._patience:
                raise _LongStreak

    def _release(self, record: Record, before: float = math.inf) -> None:
        for run in sorted(run for run in self._held if run < before):
            with deferred_interrupt():
                record(self._held.pop(run))

    def _control(self) -> None:
        """Stop the call unless a control works. A model that fails by chance gets more tries."""
        good = [run for run, status in self._statuses().items() if status == "ok"]
        last = self._held[max(self._held)]
        tries = max(2, self._unlikely_streak() - self._streak(last.id))
        for run in islice(cycle(reversed(good)), tries):
            # With its own seed, the run might find its cache, or overwrite its own files.
            control = Request(run, self._ledger.run(run).params, secrets.randbelow(2**31))
            if run_one(self._runner, control).status == "ok":
                return
        raise SimulatorError(
            "The simulator was working, but now fails even at parameters that worked. Look for a "
            "cause outside the model, such as a full disk or a folder or server that has gone, "
            "mend it and repeat the call. The finished runs are kept, and the last "
            f"{len(self._held)} that failed are not charged. {details(self._ledger, last)}"
        )

    def _streak(self, last: int) -> int:
        """The failures in a row up to that run, as planned, since failures often end first."""
        count = 0
        while last in self._held:
            count, last = count + 1, self._previous.get(last, 0)
        return count

    def _unlikely_streak(self) -> int:
        """After f failures in n runs, another has the chance (f + 1) / (n + 2)."""
        finished = [status for status in self._statuses().values() if status != "pending"]
        failed = sum(status not in ("ok", "invalid") for status in finished)
        return math.ceil(math.log(_UNLIKELY, (failed + 1) / (len(finished) + 2)))

    def _statuses(self) -> dict[int, str]:
        """Of all the call's runs, also those from before it was resumed."""
        planned = self._ledger.count(self._call)[0]
        return self._ledger.first_runs(self._call, planned, batches=planned)

    def _stop_if_new(self, suspect: Suspect) -> None:
        cause = FAULTS[suspect.errno]
        if cause in self._stops and self._ledger.run(self._stops[cause]).outcome.status != "ok":
            return
        with suppress(EmucalError):  # the study may be on the same full disk
            self._ledger.set(stopped_by=self._stops | {cause: suspect.id})
        raise EmucalError(
            f"A run was stopped by {cause}: {os.strerror(suspect.errno)}\n"
            "The run is not charged, and the finished runs are kept. Mend the cause and repeat the "
            "call. If the model does this only at certain parameters, just repeat the call: runs "
            "that fail this way while others work will then count as failed. "
            f"{details(self._ledger, suspect)}"
        )


def run_one(runner: Runner, request: Request) -> Outcome:
    outcomes: list[Outcome] = []
    runner.run([request], outcomes.append)
    return outcomes[0]
