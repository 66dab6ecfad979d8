"""A call turned inside out: runs are handed out, made elsewhere, and their results brought back."""

from dataclasses import dataclass
from typing import Any

from emucal.engine.engine import Engine
from emucal.engine.failures import validated
from emucal.errors import ProblemError, suggestion
from emucal.problem.stage import Stage
from emucal.problem.validation import number, whole
from emucal.progress import Status
from emucal.runs.records import Outcome, Request, encode_outputs
from emucal.store.ledger import Call


class Conflict(ProblemError):
    """A run already has another result."""


class UnknownRun(ProblemError):
    """No such run was handed out."""


@dataclass(frozen=True)
class AskTell:
    """Its user holds the ledger's write lock. Only `plan` is slow."""

    engine: Engine
    call: Call
    stage: Stage

    def waiting(self) -> list[Request]:
        """The runs of the current batch that have no result yet."""
        return [] if self.finished else self.engine.ledger.pending(self.call)

    def plan(self, wanted: int = 1) -> list[Request]:
        """`waiting`, after planning the next batch or concluding if the last batch is complete."""
        return self.engine.advance(self.call, self.stage, wanted)

    def conclude_if_spent(self) -> None:
        """Once the budget is used, nobody need ask again for the call to end."""
        if self.status.used >= self.status.budget:
            self.plan()

    @property
    def status(self) -> Status:
        return self.engine.status(self.call)

    @property
    def finished(self) -> bool:
        return self.engine.ledger.has_result(self.call)

    def check(
        self, run_id: int, outputs: Any, failed: str | None = None, seconds: float | None = None
    ) -> Outcome | None:
        """The outcome to record, or None if the run has this result already. Changes nothing."""
        run_id, ledger = whole(run_id, "The run's id"), self.engine.ledger
        if not ledger.was_planned(run_id):
            raise UnknownRun(f"No run {run_id} was asked for in this study.")
        seconds = 0.0 if seconds is None else number(seconds, "`seconds`", least=0)
        if (outputs is None) == (failed is None):
            raise ProblemError(f"Give run {run_id} either its outputs or why it `failed`.")
        if failed is not None:
            outcome = Outcome(run_id, "error", None, seconds, str(failed)[:20_000])
        else:
            try:
                encoded = encode_outputs(outputs)
            except (TypeError, ValueError) as error:
                raise ProblemError(f"Run {run_id}: {error}") from None
            outcome = validated(self.engine.problem, Outcome(run_id, "ok", encoded, seconds, None))

        stored = ledger.run(run_id).outcome
        if stored.status == "pending":
            self._refuse_misspelt_output(outcome)
            return outcome
        if not _same(stored.outputs, outcome.outputs):
            was = "as failed" if stored.outputs is None else f"as {stored.outputs!r:.300}"
            raise Conflict(f"Run {run_id} is stored {was}, and a result cannot be changed.")
        return None

    def record(self, outcome: Outcome) -> None:
        """Commit it. Raises SimulatorError afterwards if the first runs have all failed."""
        self.engine.record(self.call, outcome)

    def _refuse_misspelt_output(self, outcome: Outcome) -> None:
        """A misspelt name must not cost a run that went well."""
        if outcome.status != "invalid" or outcome.outputs is None:
            return
        targets = self.engine.problem.targets
        for name in targets.keys() - outcome.outputs.keys():
            hint = suggestion(name, outcome.outputs.keys() - targets.keys())
            if hint or not self.engine.ledger.has_good_runs():
                raise ProblemError(
                    f"Run {outcome.id} has no output {name!r}, and was not stored.{hint} "
                    "If the run did not give it, mark the run as failed."
                )


def _same(a: Any, b: Any) -> bool:
    """Equal as data: 1 is 1.0, and NaN is NaN."""
    if isinstance(a, dict) and isinstance(b, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return bool(a == b or (a != a and b != b))
