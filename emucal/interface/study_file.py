"""A study file, read and checked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from emucal.errors import ProblemError
from emucal.interface import entries, schema
from emucal.interface.functions import FileFunction
from emucal.interface.posterior_csv import RESERVED
from emucal.interface.toml_text import read_toml
from emucal.problem.targets import Target


@dataclass(frozen=True)
class StudyFile:
    """What a study file states, in the form that `Study` takes."""

    simulator: FileFunction
    parameters: dict[str, Any]
    targets: dict[str, Target]
    timeout: float | None
    constraint: FileFunction | None
    requirement: FileFunction | None
    calibrate: schema.Calibrate


def read_study_file(path: Path) -> StudyFile:
    """Read `path` and import the functions it names. Every fault is a `ProblemError`."""
    try:
        return _interpret(read_toml(path), path.absolute().parent)
    except ProblemError as error:
        raise ProblemError(f"{path}: {error}") from None


def _interpret(tables: dict[str, Any], folder: Path) -> StudyFile:
    schema.check_tables(tables)
    simulator = schema.Simulator.parse(tables["simulator"], "[simulator]")
    calibrate = schema.Calibrate.parse(tables.get("calibrate", {}), "[calibrate]")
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

    # The imports come last: they can be slow, and a typo should not wait for them.
    targets = {
        name: entries.target(name, entry, folder) for name, entry in tables["targets"].items()
    }
    constraint, requirement = simulator.constraint, simulator.requirement
    return StudyFile(
        simulator=find("function", simulator.function),
        parameters=parameters,
        targets=targets,
        timeout=simulator.timeout,
        constraint=None if constraint is None else find("constraint", constraint),
        requirement=None if requirement is None else find("requirement", requirement),
        calibrate=calibrate,
    )
