"""Adding to a study: holding its file, and having its runs made here or elsewhere."""

import math
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from time import monotonic
from typing import Any

from emucal.engine.ask_tell import AskTell
from emucal.engine.calls import Task, calibration_stage
from emucal.engine.engine import Engine, Update
from emucal.engine.faults import run_one
from emucal.engine.identity import check_same_study
from emucal.engine.measuring import revised_spec
from emucal.engine.notice import announce
from emucal.engine.replay import Known, Make, Model, check_code, compare_stored, judge, same_model
from emucal.engine.results import calibration, matched, so_far
from emucal.errors import ProblemError
from emucal.inference.posterior import Calibration
from emucal.problem.stage import State
from emucal.progress import Status, show_progress
from emucal.runs.execute import Simulator
from emucal.runs.records import Outcome, Request
from emucal.runs.runners import Runner, open_runner
from emucal.store.ledger import Call, Ledger, Run


@dataclass
class Driver:
    """With its defaults it is that of a stored study, which has no simulator."""

    engine: Engine
    simulator: Simulator | None = None
    trust_runs: bool = False
    workers: int = 1
    executor: Any = None
    timeout: float | None = None
    runner_timeout: float | None = None  # None for a Command, which keeps the time itself
    progress: bool = False
    _asked: bool = False

    def attach(self) -> None:
        """Refuse the file of another study, and store the problem in a new file."""
        check_same_study(self.engine.ledger, self.engine.problem.space, self.engine.seed)
        if self.simulator and not self.trust_runs:
            check_code(self.engine.ledger, Model(self.simulator))
        if self.engine.ledger.setting("parameters") is None:
            with self.engine.ledger.writing():
                self._store_problem()

    def complete(self, task: Task) -> State:
        """The task's result, after making the runs that it still needs. May raise NoMatch."""
        if self.simulator is None:
            return matched(self._stored_result(task))
        with self.writing():
            return matched(self.engine.ledger.result(self._run(task, math.inf)) or {})

    def calibrate(self, task: Task, time_limit: float) -> Calibration:
        """Provisional, if the time is up first."""
        engine, deadline = self.engine, monotonic() + time_limit
        if time_limit == math.inf or (time_limit and self.simulator is None):
            return calibration(engine, self.complete(task))
        # Only to read, it leaves the file to a process that may be adding to it.
        stored = None if self.simulator else engine.find(task.key, task.options)
        with nullcontext() if stored else self.writing():
            call = stored or (self._run(task, deadline) if time_limit else self._begin(task))
            if (state := engine.ledger.result(call)) is None:
                return so_far(engine, call, store=not stored)
        return calibration(engine, matched(state))

    def _run(self, task: Task, deadline: float) -> Call:
        assert self.simulator is not None
        with self.running(self.simulator, self.runner_timeout) as (runner, update):
            self._revise()
            with self._same_model(partial(_replay, runner, update)):
                call = self.engine.begin(task.key, task.options)
                announce(self.engine, call, self.progress)
                self.engine.complete(call, task.stage, runner, update, deadline)
        return call

    def _begin(self, task: Task) -> Call:
        """With no run, and so with no replay."""
        self._revise()
        seen = Known.of(self.engine.ledger).seen
        if self.simulator and seen and Model(self.simulator).digest not in seen:
            warnings.warn(
                "A value that the simulator reads may have changed since the stored runs. With "
                "time_limit=0 that is not tested: the answer is that of the stored runs.",
                stacklevel=5,
            )
        return self.engine.begin(task.key, task.options)

    @contextmanager
    def ask_tell(self, task: Task | None) -> Iterator[AskTell]:
        """That of this calibration or, with None, of the latest one."""
        engine = self.engine
        with self.writing():
            if task is not None:
                # Between two asks the caller runs the model, which may change what it holds.
                if not self._asked:
                    with self._same_model(self._make):
                        self._asked = True
                yield AskTell(engine, engine.begin(task.key, task.options), task.stage)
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
            check_same_study(self.engine.ledger, self.engine.problem.space, self.engine.seed)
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

    def check_other(self, other: Ledger, runs: dict[int, Run]) -> None:
        """Refuse another study's runs, as this simulator would take them, unless it made them."""
        ledger, problem = self.engine.ledger, self.engine.problem
        if self.simulator is None:
            if ledger.has_good_runs() and not self.trust_runs:
                compare_stored(ledger, other)
            if not ledger.setting("simulator"):
                ledger.set(simulator=other.setting("simulator"))
            return
        if not self.trust_runs:
            judge(other, problem, Known.of(other), Model(self.simulator), runs.get, self._make)
        if not ledger.setting("simulator"):
            ledger.set(simulator=Known().noting(Model(self.simulator)))

    def _same_model(self, make: Make) -> AbstractContextManager[None]:
        if self.simulator is None:
            return nullcontext()
        engine = self.engine
        return same_model(engine.ledger, engine.problem, self.simulator, make, self.trust_runs)

    def _make(self, request: Request) -> Outcome:
        assert self.simulator is not None
        with self.running(self.simulator, self.runner_timeout) as (runner, update):
            return _replay(runner, update, request)

    def _revise(self) -> None:
        engine = self.engine
        engine.spec = revised_spec(engine.ledger, engine.problem, engine.spec)
        if "revision" in engine.spec and not engine.calls():
            warnings.warn(
                "The requirement or a metric has changed, since it judges the stored runs "
                "otherwise. They are kept, and the call starts afresh from them.",
                stacklevel=5,
            )

    def _store_problem(self) -> None:
        engine = self.engine
        engine.ledger.add_problem(engine.spec)
        # Kept apart from the problem, so that answering the question does not start a new one.
        told = engine.problem.targets.items()
        engine.ledger.set(no_totals=[n for n, t in told if vars(t).get("running_total") is False])
        engine.ledger.set(parameters=engine.problem.space.spec(), seed=engine.seed)


def _replay(runner: Runner, update: Update, request: Request) -> Outcome:
    update(Status(f"replay of run {request.id}", 0, 1))
    return run_one(runner, request)
