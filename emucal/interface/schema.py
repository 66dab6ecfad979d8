"""The keys that a study file may hold, and the messages for a wrong one."""

from collections.abc import Collection, Iterable
from datetime import date, datetime
from math import inf
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from emucal.errors import ProblemError, suggestion

REQUIRED_TABLES = ("parameters", "targets")
TABLES = ("simulator", *REQUIRED_TABLES, "calibrate", "scenarios", "predict")
SIZES = ("sd", "discrepancy", "dispersion", "correlation")  # these take a prior or a number
_PRIOR = "a prior like { low = 0.1, high = 10, log = true }"
_SIZE = f"a number, or {_PRIOR}"
_PER_POINT = f"a number, a list with one for each point, or {_PRIOR}"
_TIMES = 'a list of numbers, of dates or of months like "2020-04"'
_MASK = "a list with true or false for each point"
_COLUMNS = 'like { sheep = "count sheep" }'
_NAME = 'a header in quotes or, under a header of several rows, a list like ["North", "price"]'
_LABELS = 'one value for each column, like { place = "North" }'

_Name = str | Annotated[list[str], Field(min_length=1)]
_Labels = dict[str, str | bool | int | float]
_Size = float | dict[str, Any]
_Times = list[float] | list[datetime | date | str]


def check_keys(keys: Iterable[str], known: Collection[str], where: str) -> None:
    """Refuse the first key that is not known, offering the nearest that is."""
    for key in keys:
        if key not in known:
            raise ProblemError(
                f"unknown key {key!r} in {where}.{suggestion(key, known)} "
                f"The keys there are: {', '.join(known)}."
            )


def check_tables(tables: dict[str, Any]) -> None:
    """Refuse a file that has a table too many or too few."""
    for name, table in tables.items():
        if not isinstance(table, dict):
            raise ProblemError(f"the key {name!r} belongs under a heading like [calibrate].")
        if name not in TABLES:
            raise ProblemError(
                f"unknown table [{name}].{suggestion(name, TABLES)} "
                f"The tables are: {', '.join(TABLES)}."
            )
    for name in REQUIRED_TABLES:
        if not tables.get(name):
            raise ProblemError(f"the table [{name}] is missing or empty.")


class Table(BaseModel):
    """One TOML table. Strict, since a quoted number or a stray `true` is a mistake."""

    model_config = ConfigDict(strict=True, frozen=True)

    @classmethod
    def parse(cls, table: dict[str, Any], where: str) -> Self:
        check_keys(table, cls.model_fields, where)
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            fault = error.errors()[0]
        key = str(fault["loc"][0])
        if fault["type"] == "missing":
            raise ProblemError(f"{where} needs the key {key!r}.")
        expected = cls.model_fields[key].description
        rule = f"should be {expected}" if expected else fault["msg"].removeprefix("Input ")
        raise ProblemError(f"{key!r} in {where} {rule}, not {table[key]!r}.")


class Reading(Table):
    """The options that settle how a file of rows and columns is read."""

    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    missing: list[str | int | float] | None = Field(
        default=None, description='a list of codes for a missing value, like ["***", -99.99]'
    )


class Model(Reading):
    """A function or a program that makes runs."""

    function: str | None = None
    command: list[str] | None = Field(
        None, description='a list of strings, like ["Rscript", "model.R", "{seed}"]'
    )
    outputs: str | None = None
    columns: dict[str, str] | None = Field(None, description=_COLUMNS)

    @property
    def reading(self) -> dict[str, Any]:
        """The options that are given for the file `outputs`."""
        return self.model_dump(include={*Reading.model_fields, "columns"}, exclude_none=True)


class Simulator(Model):
    timeout: float | None = Field(None, gt=0, allow_inf_nan=False)
    constraint: str | None = None
    requirement: str | None = None


class Scenario(Model):
    arguments: dict[str, Any] = Field(
        {}, description="a table of the function's further arguments, like { cut = 0.3 }"
    )


class Predict(Table):
    budget: int | None = Field(None, gt=0)


class Calibrate(Table):
    budget: int | None = Field(None, gt=0)
    seed: int = Field(0, ge=0)
    tolerance: Literal["auto"] | Annotated[float, Field(ge=0, allow_inf_nan=False)] = Field(
        "auto", description='"auto" or a number that is 0 or more'
    )
    workers: int = Field(1, gt=0)
    scheduler: str | None = Field(None, min_length=1)
    batch_size: int = Field(1, gt=0)
    overlap: bool = False
    time_limit: Annotated[float, Field(ge=0, allow_inf_nan=False)] | str | None = Field(
        None, description='a number of seconds, or a time like "90m" or "8h"'
    )
    start: str | dict[str, Any] | None = Field(
        None, description="the path of a stored study, or a value for each parameter"
    )
    summaries: Literal["learned"] | None = None
    earlier_runs: list[str | dict[str, Any]] = Field(
        [], description='a list of files, like ["old.csv"] or [{ file = "old.csv", decimal = "," }]'
    )


class TableFile(Reading):
    file: str

    def path(self, folder: Path) -> Path:
        return folder / self.file.replace("\\", "/")


class EarlierRuns(TableFile):
    columns: dict[str, str] = Field({}, description=_COLUMNS)
    where: _Labels = Field({}, description='one value for each column, like { "wolves?" = true }')
    ignore: list[str] = Field([], description='a list of columns, like ["label"]')
    fixed: dict[str, Any] = Field({}, description="a value for each new parameter, like { c = 0 }")


class RealPrior(Table):
    low: float
    high: float
    log: bool = False
    type: Literal["real", "integer"] = "real"


class IntegerPrior(Table):
    low: int
    high: int
    type: Literal["integer"]


class ChoicePrior(Table):
    choices: list[str | bool | int | float] = Field(
        description="a list of strings, numbers or booleans"
    )


class SharesPrior(Table):
    shares: list[str] = Field(description="a list of names")


class ValueTarget(Table):
    value: float
    sd: _Size = Field(0.0, description=_SIZE)
    discrepancy: _Size = Field(0.0, description=_SIZE)
    log: bool = False


class Timing(Table):
    """How a model's steps make up an observed point."""

    aggregate: Literal["sum", "mean"] | None = None
    interpolate: Literal["linear", "previous"] | None = None
    running_total: bool | None = None


class SeriesTarget(Timing):
    values: list[float] = Field(description="a list of numbers, with nan for a missing one")
    times: _Times | None = Field(None, description=_TIMES)
    sd: _Size | list[float] = Field(0.0, description=_PER_POINT)
    discrepancy: _Size | list[float] = Field(0.0, description=_PER_POINT)
    correlation: _Size = Field(0.0, description=_SIZE)
    log: bool = False
    below: list[bool] | None = Field(None, description=_MASK)
    above: list[bool] | None = Field(None, description=_MASK)


class CountsTarget(Timing):
    counts: float | list[float] = Field(
        description="a whole number, or a list of them with nan for a missing one"
    )
    times: _Times | None = Field(None, description=_TIMES)
    dispersion: _Size | None = Field(None, description=_SIZE)
    trials: float | list[float] | None = Field(
        None, description="a number or a list with one for each count (a column needs a 'file')"
    )


class FileTarget(Timing, TableFile):
    column: _Name | None = Field(None, description=_NAME)
    time: _Name | None = Field(None, description=_NAME)
    where: _Labels | None = Field(None, description=_LABELS)
    row: _Labels | None = Field(None, description=_LABELS)
    type: Literal["series", "counts"] = "series"


class FileSeriesTarget(FileTarget):
    sd: _Size | list[float] | _Name = Field(0.0, description=f"the name of a column, {_PER_POINT}")
    discrepancy: _Size | list[float] = Field(0.0, description=_PER_POINT)
    correlation: _Size = Field(0.0, description=_SIZE)
    log: bool = False


class FileCountsTarget(FileTarget):
    dispersion: _Size | None = Field(None, description=_SIZE)
    trials: float | list[float] | _Name | None = Field(
        None, description="a number, a list with one for each count, or the name of a column"
    )


class DistanceTarget(Table):
    observed: float | list[Any] | dict[str, Any] = Field(
        description="a number, a list of numbers or a table of them"
    )
    metric: str
    threshold: float = 0
    discrepancy: _Size = Field(0.0, description=_SIZE)


class IntervalTarget(Table):
    low: float = -inf
    high: float = inf
    discrepancy: _Size = Field(0.0, description=_SIZE)
