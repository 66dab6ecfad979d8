"""Turn the lines under [parameters] and [targets] into priors and targets."""

from collections.abc import Callable
from math import isfinite, isnan
from pathlib import Path
from typing import Any

from scipy import stats

from emucal.errors import ProblemError, suggestion
from emucal.interface import schema
from emucal.interface.functions import FileFunction
from emucal.problem.counts import Counts
from emucal.problem.distance import Distance
from emucal.problem.parameters import Choice, Fixed, Integer, Real, Shares, as_parameter
from emucal.problem.series import Series
from emucal.problem.targets import Interval, Target, Value

_PRIOR_KEYS = (*schema.RealPrior.model_fields, "choices", "shares", "distribution")
_TARGET_KEYS = (
    schema.ValueTarget.model_fields
    | schema.IntervalTarget.model_fields
    | schema.SeriesTarget.model_fields
    | schema.FileSeriesTarget.model_fields
    | schema.CountsTarget.model_fields
    | schema.DistanceTarget.model_fields
)


def prior(name: str, entry: object) -> Any:
    """The prior or the fixed value that one line under [parameters] states."""
    if isinstance(entry, Fixed):
        return as_parameter(name, entry)
    if not isinstance(entry, dict):
        raise ProblemError(
            f"parameter {name!r} should be like {{ low = 0, high = 1 }} or {{ choices = [1, 2] }}, "
            f"or one number, text or boolean at which it is fixed, not {entry!r}."
        )
    return _prior(entry, f"parameter {name!r}")


def _prior(entry: object, where: str) -> Any:
    if not isinstance(entry, dict) or not entry:
        raise ProblemError(f"{where} should be like {{ low = 0, high = 1 }}, not {entry!r}.")
    if "distribution" in entry:
        return _distribution(entry, where)
    if "choices" in entry:
        return _build(where, Choice, schema.ChoicePrior.parse(entry, where).choices)
    if "shares" in entry:
        return _build(where, Shares, schema.SharesPrior.parse(entry, where).shares)
    # Sorted so that a misspelt "distribution" is blamed, and not the arguments that go with it.
    suspects = sorted(entry, key=lambda key: not suggestion(key, ["distribution"]))
    schema.check_keys(suspects, _PRIOR_KEYS, where)
    if entry.get("type") == "integer":
        whole = schema.IntegerPrior.parse(entry, f"integer {where}")
        return _build(where, Integer, whole.low, whole.high)
    real = schema.RealPrior.parse(entry, where)
    return _build(where, Real, real.low, real.high, log=real.log)


def target(name: str, entry: object, folder: Path) -> Target:
    """The target that one line under [targets] states. Its files are sought in `folder`."""
    where = f"target {name!r}"
    if isinstance(entry, dict):
        schema.check_keys(entry, _TARGET_KEYS, where)
        if entry.keys() & {"file", "column", "row", "where"}:
            return _from_file(entry, where, folder)
        if "type" in entry:
            raise ProblemError(
                f"'type' in {where} is for a 'file'. Without one, counts are written like "
                "{ counts = [3, 8] }."
            )
        if "counts" in entry:
            _refuse_normal_errors(entry, where)
            counts = _arguments(schema.CountsTarget, entry, where, "has counts")
            return _build(where, Counts, counts.pop("counts"), **counts)
        _refuse_count_errors(entry, where, "write them as counts = [3, 8]")
        if "values" in entry:
            series = _arguments(schema.SeriesTarget, entry, where, "is a series")
            return _build(where, Series, **series)
        if isinstance(entry.get("value"), list):
            raise ProblemError(f"{where} has a list as its 'value'. For a series, write 'values'.")
        if "value" in entry:
            value = _arguments(schema.ValueTarget, entry, where, "has a value")
            return _build(where, Value, **value)
        if "low" in entry or "high" in entry:
            interval = _arguments(schema.IntervalTarget, entry, where, "is an interval")
            return _build(where, Interval, **interval)
        if "observed" in entry or "metric" in entry:
            return _distance(entry, where, folder)
    raise ProblemError(
        f"{where} should be like {{ value = 66, sd = 2 }}, {{ low = 115, high = 135 }}, "
        "{ values = [3, 8, 24], sd = 2 }, { counts = [3, 8, 24] } or "
        f'{{ observed = [3, 8, 24], metric = "rmse" }}, not {entry!r}.'
    )


def _arguments(
    table: type[schema.Table], entry: dict[str, Any], where: str, which: str
) -> dict[str, Any]:
    """The entry's keys, checked, with a prior for each error size that is written as one."""
    stated = table.parse(entry, f"{where}, which {which}").model_dump(exclude_none=True)
    for key in schema.SIZES:
        if isinstance(stated.get(key), dict):
            stated[key] = _prior(stated[key], f"the prior of {key!r} in {where}")
    return stated


def _refuse_normal_errors(entry: dict[str, Any], where: str) -> None:
    for key in ("sd", "discrepancy", "correlation", "log"):
        if key in entry:
            raise ProblemError(
                f"{where} has counts, which take no {key!r}: their error follows from their size. "
                "For more scatter than chance gives, state a 'dispersion'."
            )


def _refuse_count_errors(entry: dict[str, Any], where: str, remedy: str) -> None:
    for key in ("dispersion", "trials"):
        if key in entry:
            raise ProblemError(f"{key!r} in {where} is only for counts. If they are, {remedy}.")


def _from_file(entry: dict[str, Any], where: str, folder: Path) -> Target:
    from emucal.tables.observations import read_counts, read_series

    kind = entry.get("type", "series")
    if kind not in ("series", "counts"):
        raise ProblemError(f"""'type' in {where} should be "counts" or "series", not {kind!r}.""")
    if kind == "counts":
        _refuse_normal_errors(entry, where)
        stated = _arguments(schema.FileCountsTarget, entry, where, "has counts from a file")
    else:
        _refuse_count_errors(entry, where, 'add type = "counts"')
        stated = _arguments(schema.FileSeriesTarget, entry, where, "is a series from a file")
    path = schema.TableFile(file=stated.pop("file")).path(folder)
    del stated["type"]
    not_read = ("discrepancy", "correlation", "dispersion", *schema.Timing.model_fields)
    options = {key: stated.pop(key) for key in not_read if key in stated}
    read, build = (read_counts, Counts) if kind == "counts" else (read_series, Series)
    return _build(where, build, **_build(where, read, path, **stated), **options)


def _distance(entry: dict[str, Any], where: str, folder: Path) -> Distance:
    stated = _arguments(schema.DistanceTarget, entry, where, "is a distance")
    _check_numbers(stated["observed"], where)
    if ":" in stated["metric"] or stated["metric"].endswith(".py"):
        stated["metric"] = _build(
            f"'metric' in {where}", FileFunction.find, entry["metric"], folder
        )
    return _build(where, Distance, **stated)


def _check_numbers(observed: Any, where: str) -> None:
    """Numpy would take a quoted number or a stray `true`, which are mistakes here."""
    if isinstance(observed, list | dict):
        for item in observed.values() if isinstance(observed, dict) else observed:
            _check_numbers(item, where)
    elif type(observed) not in (int, float):
        raise ProblemError(f"'observed' in {where} should hold only numbers, not {observed!r}.")


def _build(where: str, kind: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    try:
        return kind(*args, **options)
    except ProblemError as error:
        raise ProblemError(f"{where}: {error}") from None


def _distribution(entry: dict[str, Any], where: str) -> Any:
    families = {
        name: family
        for name, family in vars(stats).items()
        if isinstance(family, stats.rv_continuous | stats.rv_discrete)
    }
    arguments = dict(entry)
    name = str(arguments.pop("distribution"))
    if name not in families:
        raise ProblemError(
            f"{where}: scipy.stats has no distribution {name!r} of one variable."
            + suggestion(name, families)
        )
    family, where = families[name], f"{where} (scipy.stats.{name})"
    shapes = family.shapes.replace(",", " ").split() if family.shapes else []
    placing = ["loc", "scale"] if isinstance(family, stats.rv_continuous) else ["loc"]
    schema.check_keys(arguments, shapes + placing, where)
    for key in shapes:
        if key not in arguments:
            raise ProblemError(f"{where} needs the key {key!r}.")
    for key, number in arguments.items():
        # An infinite shape is in order: it leaves one end of a truncated normal open.
        if type(number) not in (int, float) or (key in placing and not isfinite(number)):
            raise ProblemError(f"{key!r} in {where} should be a number, not {number!r}.")
    frozen = family(**arguments)
    if isnan(frozen.support()[0]):
        raise ProblemError(f"{where} is not defined for {arguments}.")
    return frozen
