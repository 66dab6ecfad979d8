"""The front door. It checks what it is given, and composes the rest."""

import hashlib
import inspect
import os
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from emucal.engine.engine import Engine
from emucal.engine.identity import check_same_study, stored_problem
from emucal.errors import NoMatch, ProblemError, suggestion
from emucal.inference import stages
from emucal.inference.kernel import Tolerance
from emucal.inference.pool import Sample
from emucal.inference.posterior import Calibration, Posterior, checked_tolerance
from emucal.matching.region import Match, Region
from emucal.matching.waves import emulated_waves
from emucal.problem.checks import number, whole
from emucal.problem.problem import Problem, Requirement
from emucal.problem.space import Constraint, Space
from emucal.problem.stage import Stage, State
from emucal.problem.state import from_state, to_state
from emucal.problem.targets import Target
from emucal.progress import Status, show_progress
from emucal.runs.execute import Simulator
from emucal.runs.fingerprint import fingerprint
from emucal.runs.ledger import Call, Ledger, dumps
from emucal.runs.runners import open_runner
from emucal.runs.table import Runs

MAX_BUDGET = 1_000_000
MAX_WORKERS = 1024
_LOW_ESS = 10


class Study:
    """A simulator, its priors and its targets, with every run that was made of it.

    `simulator(params, seed)` makes one run and returns a dict of outputs. `path` is the one file
    that holds the study; without it, the study lives in memory. `constraint(params)` is part of
    the prior and costs no run; a run that fails `requirement(outputs)` is no match.
    """

    def __init__(
        self,
        simulator: Simulator | None,
        parameters: Mapping[str, Any],
        targets: Mapping[str, Target],
        *,
        path: str | os.PathLike[str] | None = None,
        seed: int = 0,
        workers: int = 1,
        timeout: float | None = None,
        constraint: Constraint | None = None,
        requirement: Requirement | None = None,
        progress: bool = True,
        trust_runs: bool = False,
    ) -> None:
        _check_function(simulator, "simulator", "params", "seed")
        _check_function(constraint, "constraint", "params")
        _check_function(requirement, "requirement", "outputs")
        problem = Problem(Space(parameters, constraint), targets, requirement)
        problem.space.allowed_share  # noqa: B018 (refuses an impossible constraint)
        seed = whole(seed, "`seed`", least=0)
        self._workers = whole(workers, "`workers`", least=1, most=MAX_WORKERS)
        self._timeout = None if timeout is None else number(timeout, "`timeout`", least=1e-3)
        self._simulator, self._progress, self._trust_runs = simulator, progress, trust_runs
        self._source = None if simulator is None else fingerprint(simulator)
        self._engine = Engine(Ledger(_as_path(path)), problem, seed)
        self._check_file()
        if self._engine.ledger.setting("parameters") is None:
            with self._engine.ledger.writing():
                self._describe()

    @classmethod
    def open(cls, path: str | os.PathLike[str], *, constraint: Constraint | None = None) -> "Study":
        """A stored study with its results. It needs no simulator, and refits nothing.

        The file holds no code: pass the study's `constraint` again for regions to apply it.
        """
        ledger = Ledger(_as_path(path), create=False)
        problem, problem_id = stored_problem(ledger, constraint)
        study = cls.__new__(cls)
        study._engine = Engine(ledger, problem, ledger.setting("seed"), problem_id)
        study._simulator = study._source = study._timeout = None
        study._workers, study._progress, study._trust_runs = 1, False, False
        return study

    def calibrate(self, budget: int, *, tolerance: Tolerance = "auto") -> Calibration:
        """History matching with emulators, then guided ABC, in at most `budget` runs.

        Repeating the call resumes it, and a larger budget continues it.
        """
        tolerance = checked_tolerance(tolerance)
        options = {"budget": self._budget(budget), "tolerance": tolerance}
        stage = partial(stages.calibrate, tolerance=tolerance)
        state = self._complete({"call": "calibrate"}, options, stage)
        return Calibration(self._region(state), _warn_if_thin(self._posterior(state)))

    def history_match(self, budget: int, *, cutoff: float = 3.0) -> Region:
        """Rule out the parameters that cannot match, in waves of at most `budget` runs in all."""
        cutoff = number(cutoff, "`cutoff`", least=0.1)
        key = {"call": "history_match", "emulator": True, "cutoff": cutoff}
        stage = partial(emulated_waves, cutoff=cutoff)
        return self._region(self._complete(key, {"budget": self._budget(budget)}, stage))

    def abc(
        self,
        budget: int,
        *,
        region: Region | None = None,
        method: str = "auto",
        tolerance: Tolerance = "auto",
    ) -> Posterior:
        """Sample the posterior from `region`, or the whole prior, in at most `budget` runs."""
        tolerance = checked_tolerance(tolerance)
        options = {"budget": self._budget(budget), "tolerance": tolerance}
        match = self._match(region)
        if method == "auto":
            method = "guided"
        if method not in stages.SAMPLERS:
            raise ProblemError(
                f"`method` must be one of {['auto', *stages.SAMPLERS]}, not {method!r}."
                f"{suggestion(str(method), stages.SAMPLERS)}"
            )
        where = region and hashlib.sha256(dumps(to_state(match.rule)).encode()).hexdigest()
        key = {"call": "abc", "method": method, "region": where}
        stage = partial(stages.abc, match=match, method=method, tolerance=tolerance)
        return _warn_if_thin(self._posterior(self._complete(key, options, stage)))

    @property
    def runs(self) -> Runs:
        return Runs(self._engine.ledger, self._engine.problem.space.columns)

    @property
    def status(self) -> Status | None:
        """Where the latest call stands."""
        call = self._latest()
        return self._engine.status(call) if call else None

    @property
    def finished(self) -> bool:
        """Whether the latest `calibrate` has ended."""
        call = self._latest("calibrate")
        return call is not None and self._engine.ledger.has_result(call)

    @property
    def result(self) -> Calibration | None:
        """The result of the latest `calibrate`, or None before it ends. May raise its NoMatch."""
        call = self._latest("calibrate")
        state = self._engine.ledger.result(call) if call else None
        if state is None:
            return None
        _raise_if_no_match(state)
        return Calibration(self._region(state), self._posterior(state))

    def _complete(self, key: State, options: State, stage: Stage) -> State:
        engine, ledger = self._engine, self._engine.ledger
        if self._simulator is None:
            return _raise_if_no_match(self._stored(key, options))
        runners = open_runner(self._simulator, workers=self._workers, timeout=self._timeout)
        with ledger.writing(), runners as runner, show_progress(self._progress) as update:
            self._check_file()
            self._describe()
            call = engine.begin(key, options, self._source)
            engine.complete(call, stage, runner, update)
        return _raise_if_no_match(ledger.result(call) or {})

    def _stored(self, key: State, options: State) -> State:
        for call in self._calls():
            wanted = Call(call.id, call.problem, key, options)
            if call.key == key and (state := self._engine.ledger.result(wanted)):
                return state
        raise ProblemError(
            "This study has no simulator, and holds no finished call with these arguments. "
            "To make runs, create the Study with its simulator and the same path."
        )

    def _calls(self) -> list[Call]:
        problem_id = self._engine.ledger.find_problem(self._engine.spec)
        return [call for call in self._engine.ledger.calls() if call.problem == problem_id]

    def _latest(self, kind: str | None = None) -> Call | None:
        return next((call for call in self._calls() if kind in (None, call.key["call"])), None)

    def _check_file(self) -> None:
        engine, source = self._engine, None if self._trust_runs else self._source
        check_same_study(engine.ledger, engine.problem.space, engine.seed, source)

    def _describe(self) -> None:
        engine = self._engine
        engine.ledger.add_problem(engine.spec)
        engine.ledger.set(parameters=engine.problem.space.spec(), seed=engine.seed)

    def _budget(self, budget: int) -> int:
        budget = whole(budget, "`budget`", most=MAX_BUDGET)
        dimension = self._engine.problem.space.dimension
        if budget < (least := 10 + 5 * dimension):
            raise ProblemError(
                f"A budget of {budget} is too small to be of use: with {dimension} free "
                f"parameters, give at least {least} runs, and better {100 * (dimension + 1)}."
            )
        return budget

    def _match(self, region: Region | None) -> Match:
        space = self._engine.problem.space
        if region is None:
            return Match.whole_prior(space)
        if not isinstance(region, Region):
            raise ProblemError(f"`region` must come from history_match, not be {region!r:.60}.")
        if region._space.spec() != space.spec():
            raise ProblemError("`region` comes from a study with other parameters.")
        return region._match

    def _region(self, state: State) -> Region:
        return Region(self._engine.problem.space, from_state(Match, state["region"]))

    def _posterior(self, state: State) -> Posterior:
        sample = from_state(Sample, state["posterior"])
        return Posterior(self._engine.problem, self._engine.evidence(), sample)

    def __repr__(self) -> str:
        problem = self._engine.problem
        return (
            f"<Study: {len(problem.space.priors)} parameters, {len(problem.targets)} targets, "
            f"{len(self.runs)} runs>"
        )


def _raise_if_no_match(state: State) -> State:
    if "no_match" in state:
        raise NoMatch(state["no_match"]["message"], state["no_match"]["targets"])
    return state


def _warn_if_thin(posterior: Posterior) -> Posterior:
    if posterior.ess < _LOW_ESS:
        warnings.warn(
            f"The posterior is worth only {posterior.ess:.1f} independent draws, too few for "
            "intervals. Repeat the call with a larger budget or tolerance.",
            stacklevel=3,
        )
    return posterior


def _as_path(path: str | os.PathLike[str] | None) -> Path | None:
    if path is not None and not isinstance(path, str | os.PathLike):
        raise ProblemError(f"`path` must be the name of a file, not {path!r}.")
    # Absolute, because a simulator may change the working directory.
    return None if path is None else Path(path).expanduser().absolute()


def _check_function(function: Any, what: str, *arguments: str) -> None:
    if function is None:
        return
    wanted = f"`{what}` must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise ProblemError(f"{wanted}, not {function!r:.60}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # a compiled function may have no signature to check
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ProblemError(f"{wanted}, but it takes {signature}.") from None
