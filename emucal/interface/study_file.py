"""A study file, read and checked."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from emucal.engine.provenance import note_sources
from emucal.errors import EmucalError, ProblemError
from emucal.interface import entries, schema
from emucal.interface.functions import FileFunction
from emucal.interface.options import find_ledger
from emucal.interface.output import RESERVED
from emucal.interface.toml_text import read_toml
from emucal.problem.targets import Target
from emucal.runs.command import Command
from emucal.runs.execute import Simulator
from emucal.study import Start, Study

_PYTHON_OPTION = re.compile(rf"\b({'|'.join(schema.EarlierRuns.model_fields)})=")
_IN_TOML = (
    "\nIn a study file, options are written like this: earlier_runs = "
    '[{ file = "old.csv", columns = { name = "its header" }, where = { "a column" = 1 } }]'
)


@dataclass(frozen=True)
class StudyFile:
    """What a study file states, in the form that `Study` takes."""

    path: Path
    simulator: FileFunction | Command | None
    parameters: dict[str, Any]
    targets: dict[str, Target]
    timeout: float | None
    constraint: FileFunction | None
    requirement: FileFunction | None
    calibrate: schema.Calibrate
    earlier_runs: list[tuple[Path, dict[str, Any]]]  # each file, and its options for `add_runs`
    scenarios: dict[str, Simulator]  # loaded only for a prediction
    predict: schema.Predict
    data_files: list[Path]

    def budget(self, option: int | None) -> int:
        """The command's `option`, or else the file's."""
        budget = option or self.calibrate.budget
        if budget is None:
            raise ProblemError(
                f"{self.path}: no budget. Add one under [calibrate], or pass --budget."
            )
        return budget

    def time_limit(self, option: str | None) -> float | None:
        """In seconds: the command's `option`, or else the file's."""
        if not isinstance(given := option or self.calibrate.time_limit, str):
            return given
        if not (
            found := re.fullmatch(r"(\d{1,12}(?:\.\d*)?|\.\d+) *([smhd]?)", given.strip().lower())
        ):
            raise ProblemError(f"A time limit is in seconds, or like 90m or 8h, not {given!r}.")
        return float(found[1]) * {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}[found[2]]

    def start(self, ledger: Path) -> Start:
        """Once the study at `ledger` has begun, its pilot need no longer be there."""
        if not isinstance(start := self.calibrate.start, str):
            return start
        path = self.path.parent / start.replace("\\", "/")
        try:
            if (posterior := Study.open(find_ledger(path)).posterior) is None:
                raise ProblemError(f"{path} has no posterior yet. Finish that study first.")
        except ProblemError as error:
            if ledger.exists() and Study.open(ledger)._engine.latest("calibrate"):
                return None
            raise ProblemError(f"{self.path}: 'start' in [calibrate]: {error}") from None
        return posterior

    def study(self, path: Path | None, *, seed: int | None = None, **options: Any) -> Study:
        """The study, stored at `path`, with its earlier runs. `options` go to `Study`."""
        study = Study(
            self.simulator if options.get("executor") is None else _portable(self.simulator),
            self.parameters,
            self.targets,
            path=path,
            seed=self.calibrate.seed if seed is None else seed,
            batch_size=self.calibrate.batch_size,
            overlap=self.calibrate.overlap,
            timeout=self.timeout,
            constraint=self.constraint,
            requirement=self.requirement,
            **options,
        )
        with suppress(EmucalError), study._engine.ledger.writing():  # the call reports a busy file
            note_sources(study._engine.ledger, [self.path, *self.data_files])
        for file, reading in self.earlier_runs:
            try:
                study.add_runs(file, **reading)
            except ProblemError as error:
                advice = _IN_TOML if _PYTHON_OPTION.search(str(error)) else ""
                raise ProblemError(f"'earlier_runs' in [calibrate]: {error}{advice}") from None
        return study

    @contextmanager
    def running(self, path: Path, *, workers: int | None = None, **options: Any) -> Iterator[Study]:
        """The study, with the file's workers or scheduler. `workers` takes precedence over both."""
        if workers or self.calibrate.scheduler is None:
            yield self.study(path, workers=workers or self.calibrate.workers, **options)
        else:
            with _dask_client(self.calibrate.scheduler) as client:
                yield self.study(path, executor=client, **options)


def read_study_file(path: Path, *, model: bool = True, predicting: bool = False) -> StudyFile:
    """Read `path` and import the functions it names. Every fault is a `ProblemError`.

    `model=False` is for runs made elsewhere: the simulator is neither needed nor looked for.
    `predicting` loads the scenarios, and the simulator if there is one.
    """
    try:
        return _interpret(path, model, predicting)
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None


def _interpret(path: Path, model: bool, predicting: bool) -> StudyFile:
    tables, folder = read_toml(path), path.absolute().parent
    schema.check_tables(tables)
    simulator = schema.Simulator.parse(tables.get("simulator", {}), "[simulator]")
    calibrate = schema.Calibrate.parse(tables.get("calibrate", {}), "[calibrate]")
    predict = schema.Predict.parse(tables.get("predict", {}), "[predict]")
    model = model and (_runs(simulator) or not predicting)
    _check_settings(simulator, calibrate, model)
    scenarios = {
        name: _scenario(name, entry, simulator)
        for name, entry in tables.get("scenarios", {}).items()
    }
    if predicting and not scenarios:
        raise ProblemError(
            "the table [scenarios] is missing or empty. Give it a line for each, like base = {} "
            "and cut = { arguments = { share = 0.3 } }."
        )
    earlier_runs = [_earlier(entry, folder) for entry in calibrate.earlier_runs]
    parameters = {name: entries.prior(name, entry) for name, entry in tables["parameters"].items()}
    for name in RESERVED:
        if name in parameters:
            raise ProblemError(
                f"parameter {name!r} clashes with the column of that name in posterior.csv. "
                "Rename the parameter."
            )

    def find(key: str, reference: str) -> FileFunction:
        try:
            return FileFunction.find(reference, folder)
        except ProblemError as error:
            raise ProblemError(f"{key!r} in [simulator]: {error}") from None

    def load() -> FileFunction | Command:
        if simulator.command is None:
            return find("function", simulator.function or "")
        return _command(simulator, folder)

    def load_scenario(name: str, stated: schema.Scenario) -> Simulator:
        try:
            if stated.command is not None:
                return _command(stated, folder)
            function = FileFunction.find(stated.function or "", folder, stated.arguments)
        except ProblemError as error:
            raise ProblemError(f"scenario {name!r}: {error}") from None
        return function if calibrate.scheduler is None else _portable(function)

    # The imports come last: they can be slow, and a typo should not wait for them.
    targets = {
        name: entries.target(name, entry, folder) for name, entry in tables["targets"].items()
    }
    constraint, requirement = simulator.constraint, simulator.requirement
    return StudyFile(
        path=path,
        simulator=load() if model else None,
        parameters=parameters,
        targets=targets,
        timeout=simulator.timeout,
        constraint=None if constraint is None else find("constraint", constraint),
        requirement=None if requirement is None else find("requirement", requirement),
        calibrate=calibrate,
        earlier_runs=earlier_runs,
        scenarios={name: load_scenario(name, s) for name, s in scenarios.items() if predicting},
        predict=predict,
        data_files=[
            schema.TableFile(file=entry["file"]).path(folder)
            for entry in tables["targets"].values()
            if isinstance(entry, dict) and "file" in entry
        ],
    )


def _portable(simulator: Any) -> Any:
    """The function itself, for another machine, which may lack the file."""
    return simulator.__emucal_source__() if isinstance(simulator, FileFunction) else simulator


def _runs(model: schema.Model) -> bool:
    return model.function is not None or model.command is not None


def _command(model: schema.Model, folder: Path) -> Command:
    return Command(model.command or [], outputs=model.outputs, folder=folder, **model.reading)


def _scenario(name: str, entry: Any, simulator: schema.Simulator) -> schema.Scenario:
    """One that names no function or command has the simulator's."""
    where = f"scenario {name!r}"
    table = {"function": entry} if isinstance(entry, str) else entry
    if not isinstance(table, dict):
        hint = " The budget belongs under [predict]." * (name == "budget")
        raise ProblemError(
            f'{where} should be like "model.py:lockdown" or {{ arguments = {{ share = 0.3 }} }}, '
            f"not {entry!r}.{hint}"
        )
    stated = schema.Scenario.parse(table, where)
    if not _runs(stated):
        own = simulator.model_dump(include=set(schema.Model.model_fields), exclude_none=True)
        stated = schema.Scenario.parse(own | table, where)
    if not _runs(stated):
        raise ProblemError(f"{where} needs a 'function' or a 'command', as [simulator] has none.")
    _check_model(stated, where)
    if stated.arguments and stated.command is not None:
        raise ProblemError(
            f"'arguments' in {where} are for a function. Give the scenario a 'command' of its own."
        )
    return stated


def _earlier(entry: str | dict[str, Any], folder: Path) -> tuple[Path, dict[str, Any]]:
    table = {"file": entry} if isinstance(entry, str) else entry
    stated = schema.EarlierRuns.parse(table, "an entry of 'earlier_runs'")
    return stated.path(folder), stated.model_dump(exclude={"file"}, exclude_unset=True)


def _check_settings(simulator: schema.Simulator, calibrate: schema.Calibrate, model: bool) -> None:
    if model and not _runs(simulator):
        raise ProblemError(
            "[simulator] needs the key 'function' or 'command' to make runs. If they are made "
            "elsewhere, use `emucal ask` and `emucal tell`, or `emucal serve`."
        )
    _check_model(simulator, "[simulator]")
    if calibrate.scheduler is not None and calibrate.workers != 1:
        raise ProblemError("[calibrate] takes 'workers' or a 'scheduler', not both.")


def _check_model(model: schema.Model, where: str) -> None:
    if model.function is not None and model.command is not None:
        raise ProblemError(f"{where} takes a 'function' or a 'command', not both.")
    if model.outputs is not None and model.command is None:
        raise ProblemError(f"'outputs' in {where} is the file that a 'command' writes.")
    if model.reading and model.outputs is None:
        raise ProblemError(
            f"{next(iter(model.reading))!r} in {where} says how to read the table that a "
            "'command' writes, so it needs 'outputs'. For observations, give it in the target."
        )


@contextmanager
def _dask_client(address: str) -> Iterator[Any]:
    """A client, whose closing leaves the cluster running."""
    try:
        from distributed import Client
    except ImportError:
        raise ProblemError("A 'scheduler' needs Dask: pip install 'emucal[dask]'.") from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ProblemError(
            f"Cannot reach the Dask scheduler at {address!r} ({error}). Give the address that "
            "`dask scheduler` prints, like 'tcp://127.0.0.1:8786'."
        ) from None
    try:
        yield client
    finally:
        client.close()
