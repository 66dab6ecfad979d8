"""Adding to a study: holding its file, and having its runs made here or elsewhere."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from emucal.engine.ask_tell import AskTell
from emucal.engine.calls import Task, calibration_stage
from emucal.engine.engine import Engine, Update
from emucal.engine.identity import check_same_study
from emucal.engine.results import matched
from emucal.errors import ProblemError
from emucal.problem.stage import State
from emucal.progress import show_progress
from emucal.runs.execute import Simulator
from emucal.runs.runners import Runner, open_runner


@dataclass(frozen=True)
class Driver:
    """With its defaults it is that of a stored study, which has no simulator."""

    engine: Engine
    simulator: Simulator | None = None
    source: str | None = None  # the simulator's fingerprint
    trust_runs: bool = False
    workers: int = 1
    executor: Any = None
    timeout: float | None = None
    runner_timeout: float | None = None  # None for a Command, which keeps the time itself
    progress: bool = False

    @property
    def required_source(self) -> str | None:
        """The fingerprint that the simulator of stored runs must match, if any."""
        return None if self.trust_runs else self.source

    def attach(self) -> None:
        """Refuse the file of another study, and store the problem in a new file."""
        self._check_file()
        if self.engine.ledger.setting("parameters") is None:
            with self.engine.ledger.writing():
                self._store_problem()

    def complete(self, task: Task) -> State:
        """The task's result, after making the runs that it still needs. May raise NoMatch."""
        engine = self.engine
        if self.simulator is None:
            return matched(self._stored_result(task))
        with self.writing(), self.running(self.simulator, self.runner_timeout) as (runner, update):
            call = engine.begin(task.key, task.options, self.source)
            engine.complete(call, task.stage, runner, update)
        return matched(engine.ledger.result(call) or {})

    @contextmanager
    def ask_tell(self, task: Task | None) -> Iterator[AskTell]:
        """That of this calibration or, with None, of the latest one."""
        engine = self.engine
        with self.writing():
            if task is not None:
                yield AskTell(engine, engine.begin(task.key, task.options, self.source), task.stage)
            elif call := engine.latest("calibrate"):
                yield AskTell(engine, call, calibration_stage(call.key, call.options))
            else:
                raise ProblemError("No run has been asked for under these targets. Ask first.")

    @contextmanager
    def running(
        self, function: Simulator, timeout: float | None
    ) -> Iterator[tuple[Runner, Update]]:
        """A runner of `function`, and what shows its progress."""
        runners = open_runner(
            function, workers=self.workers, timeout=timeout, executor=self.executor
        )
        with runners as runner, show_progress(self.progress) as update:
            yield runner, update

    @contextmanager
    def writing(self) -> Iterator[None]:
        if self.engine.lost_code:
            raise ProblemError(
                "This study had a constraint, a requirement or a metric of its own, which a stored "
                "study cannot hold. To add to it, create the Study again with the same path."
            )
        with self.engine.ledger.writing():
            self._check_file()
            self._store_problem()
            yield

    def _stored_result(self, task: Task) -> State:
        for call in self.engine.calls():
            wanted = replace(call, options=task.options)
            if call.key == task.key and (state := self.engine.ledger.result(wanted)):
                return state
        raise ProblemError(
            "This study has no simulator, and holds no finished call with these arguments. Its "
            "latest results are `region`, `posterior` and `fit`. "
            "To make runs, create the Study with its simulator and the same path."
        )

    def _check_file(self) -> None:
        engine = self.engine
        check_same_study(engine.ledger, engine.problem.space, engine.seed, self.required_source)

    def _store_problem(self) -> None:
        engine = self.engine
        engine.ledger.add_problem(engine.spec)
        # Kept apart from the problem, so that answering the question does not start a new one.
        told = engine.problem.targets.items()
        engine.ledger.set(no_totals=[n for n, t in told if vars(t).get("running_total") is False])
        engine.ledger.set(parameters=engine.problem.space.spec(), seed=engine.seed)
