"""Failed runs: recognising them, and stopping when the simulator is plainly broken."""

from dataclasses import replace

from emucal.errors import EmucalError, ProblemError, SimulatorError, suggestion
from emucal.problem.problem import Problem
from emucal.runs.ledger import Ledger
from emucal.runs.records import Outcome, decode_outputs

FIRST_FEW = 8  # a model that fails on half the prior trips this once in 256 studies
_STREAK = 30


def judged(problem: Problem, outcome: Outcome) -> Outcome:
    """The outcome, marked "invalid" if an output with a target is missing, NaN or misshapen."""
    if outcome.outputs is not None:
        try:
            problem.measure(decode_outputs(outcome.outputs))
        except ValueError as error:
            return replace(outcome, status="invalid", error=str(error))
    return outcome


class Watch:
    """Sees the outcomes of one sitting, and says when to stop."""

    def __init__(self, problem: Problem, ledger: Ledger) -> None:
        self._problem, self._ledger = problem, ledger
        self._first: dict[int, Outcome | None] = {}
        self._good = self._failed = self._streak = 0

    def expect(self, ids: list[int]) -> None:
        """Name a call's first runs. Going by the order planned keeps quick failures from ruling."""
        self._first = dict.fromkeys(ids[:FIRST_FEW])

    def false_start(self, outcome: Outcome) -> EmucalError | None:
        if outcome.id not in self._first:
            return None
        if outcome.status == "ok":
            self._first = {}
            return None
        self._first[outcome.id] = outcome
        seen = [each for each in self._first.values() if each is not None]
        complete = len(seen) == len(self._first)
        if outcome.id == min(self._first) or complete:
            for name in self._problem.targets:
                if all(each.outputs is not None and name not in each.outputs for each in seen):
                    outputs = list(outcome.outputs or {})
                    hint = suggestion(name, set(outputs) - set(self._problem.targets))
                    if hint or complete:
                        return ProblemError(
                            f"The target {name!r} is not among the simulator's outputs, which "
                            f"are {outputs!r:.500}.{hint} The runs so far are kept."
                        )
        if not complete:
            return None
        return SimulatorError(f"The first {len(seen)} runs all failed. {self._details(seen[0])}")

    def breakdown(self, outcome: Outcome) -> EmucalError | None:
        """A simulator that worked, and now always fails, would burn the budget in moments."""
        if outcome.status == "ok":
            self._good, self._failed, self._streak = self._good + 1, self._failed + self._streak, 0
            return None
        self._streak += 1
        if self._streak < _STREAK or self._good < _STREAK or self._failed > self._good / 20:
            return None
        return SimulatorError(
            f"The simulator was working, but its last {self._streak} runs all failed. The runs "
            f"are kept; repeat the call to go on. {self._details(outcome)}"
        )

    def _details(self, outcome: Outcome) -> str:
        params, seed = self._ledger.query("SELECT params, seed FROM runs WHERE id = ?", outcome.id)[
            0
        ]
        return f"Run {outcome.id}, with parameters {params} and seed {seed}:\n{outcome.error}"
